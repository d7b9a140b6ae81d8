"""The equilibrium of an endless lattice under a mean deformation, and its stability."""

import itertools

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.bloch import Bloch, share_out
from vme_fenicsx.analysis.lattice.condensed import CondensedTile
from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.analysis.statics.assembly import TileAssembly, TileGroup
from vme_fenicsx.analysis.statics.increment import Equilibrium
from vme_fenicsx.analysis.statics.loads import Load
from vme_fenicsx.analysis.statics.system import System
from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.walls import walls_of
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.parallel import on_root

_MOST_CONDENSED = 1500


class StretchedLattice:
    """One tile whose displacement is (F - I) X plus a periodic part. Collective.

    The load parameter takes F along a straight line from I, at 0, to a target, at 1.

    Args:
        free: The axes whose stretches are unknowns, so that they carry no mean stress.
        length: The shortest side of the tiles that the cell is made of.
    """

    def __init__(
        self, medium: Medium, target: Floats, free: list[int], length: float, comm: MPI.Intracomm
    ) -> None:
        self.medium, self._target, self._free, self._comm = medium, target, free, comm
        self.bloch, cell, dim = Bloch(medium), medium.cell, medium.cell.dim
        # The displacement of each unit entry of the deformation gradient, as columns.
        x = cell.x - cell.x.mean(axis=0)
        self._affine = np.einsum("ik,nj->nikj", np.eye(dim), x).reshape(x.size, -1)
        self._periodic = self.bloch.space(np.zeros(sum(medium.joined)))
        loose = sp.csr_array(self._affine[:, [axis * (dim + 1) for axis in free]])
        self._fit = Cholesky(self._periodic.T @ self._periodic).solve
        tiles = TileAssembly(comm, [TileGroup(cell, medium.kind, 0, np.zeros((1, dim)))])
        basis = sp.csr_array(sp.hstack([self._periodic, loose]))
        self.system = System(tiles, basis, length, self._motions)

    def _motions(self, u: Floats) -> sp.csc_array:
        """The translations, and the twist of a rod."""
        cell, joined = self.medium.cell, list(self.medium.joined)
        fields = np.tile(np.eye(cell.dim), (cell.nodes, 1))
        if cell.dim == 3 and sum(joined) == 1:
            moved, (period,) = u.reshape(-1, 3), cell.lattice[joined]
            lower, upper = (
                cell.groups[face][0] for face in cell.surface.opposite(joined.index(True))
            )
            twist = np.cross(period + moved[upper] - moved[lower], cell.x + moved)
            fields = np.column_stack([fields, twist.ravel() / np.abs(twist).max()])
        values = np.pad(self._fit(self._periodic.T @ fields), ((0, len(self._free)), (0, 0)))
        size, count = values.shape
        rows = np.tile(np.arange(size), count)
        return sp.csc_array((values.T.ravel(), rows, size * np.arange(count + 1)))

    def load(self, t: float) -> Load:
        """That of a load parameter."""
        change = t * (self._target - np.eye(len(self._target)))
        return Load(self._affine @ change.ravel(), np.zeros(len(self._affine)))

    def gradient(self, state: Equilibrium, t: float | None = None) -> Floats:
        """The mean deformation gradient in a state, or at a load parameter very near to it."""
        eye = np.eye(len(self._target))
        gradient = eye + state.t * (self._target - eye)
        gradient[self._free, self._free] += state.q[len(state.q) - len(self._free) :]
        return eye + (gradient - eye) * t / state.t if t and state.t else gradient

    def stress(self, state: Equilibrium) -> Floats:
        """The mean first Piola-Kirchhoff stress."""
        cell = self.medium.cell
        return (state.internal.force @ self._affine).reshape(cell.dim, cell.dim) / cell.volume

    def stiffness(self, state: Equilibrium) -> sp.csr_array:
        """The tile's tangent in a state."""
        return self._comm.allreduce(state.tangent.share())

    def soft_direction(self, tangent: sp.csr_array) -> Floats | None:
        """A direction in which the acoustic tensor of the effective tangent is not positive."""
        return on_root(self._comm, lambda: self._soft_direction(tangent))

    def _soft_direction(self, tangent: sp.csr_array) -> Floats | None:
        bloch, basis, cell = self.bloch, self._periodic, self.medium.cell
        held = tangent + sp.diags_array(10 * bloch.noise * bloch.mass)  # Against drift.
        fields = self._affine - Cholesky(held, basis).solve(tangent @ self._affine)
        joined = list(bloch.joined)
        moduli = (fields.T @ (tangent @ fields)).reshape((cell.dim,) * 4)
        mixes = np.random.default_rng(0).standard_normal((4000 * (sum(joined) > 1), sum(joined)))
        directions = (
            np.vstack([np.eye(sum(joined)), mixes]) @ np.linalg.pinv(cell.lattice[joined]).T
        )
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        acoustic = np.einsum("ijkl,dj,dl->dik", moduli, directions, directions, optimize=True)
        least, size = np.linalg.eigvalsh(acoustic)[:, 0], np.linalg.norm(cell.lattice, axis=1).max()
        noise = 100 * bloch.noise * bloch.mass.sum() * size**2
        return directions[least.argmin()] if least.min() < -noise else None

    def growing(self, tangent: sp.csr_array, points: Floats) -> Floats:
        """Those of some wave vectors that have a wave which grows."""
        bloch, cell = self.bloch, self.medium.cell
        held = sp.csr_array(tangent + sp.diags_array(100 * bloch.noise * bloch.mass))
        shared, condensed = cell.interface_nodes * cell.dim, None
        nodal = bloch.trace.shared == cell.interface_nodes < cell.nodes
        if nodal and shared <= _MOST_CONDENSED and len(points) > 4:
            condensed = CondensedTile(held, shared)

        def grows(point: Floats) -> bool:
            basis = bloch.space(point)
            if condensed:
                return condensed.inverse(basis) is None
            return Cholesky(held, basis).negative > 0

        return points[np.array(share_out(self._comm, grows, points), dtype=bool)]

    def fastest(self, tangent: sp.csr_array, points: Floats) -> Floats:
        """Those of some wave vectors whose lowest wave grows fastest, with its equals."""
        bloch = Bloch(self.medium, "lumped", tangent)
        lowest = np.array(share_out(self._comm, lambda p: bloch.waves(p, 1).frequencies[0], points))
        return points[lowest <= lowest.min() + 1e-3 * abs(lowest.min())]

    def crossed(self, state: Equilibrium) -> bool:
        """Whether any walls have passed through each other."""
        cell, joined = self.medium.cell, np.array(self.medium.joined)
        if cell.dim == 1:
            return False
        walls = walls_of(cell)
        x = (walls.sample @ (cell.x + state.u.reshape(cell.x.shape)))[None]
        exposed = walls.pores.copy()
        for axis in np.flatnonzero(~joined).tolist():
            for face in cell.surface.opposite(axis):
                exposed[cell.surface.on_face[face]] = True
        turns = np.array(list(itertools.product(*((0, 1, -1) if j else (0,) for j in joined))))
        shifts = turns @ cell.lattice @ self.gradient(state).T
        tile = walls.deformed(x, np.zeros((1, cell.dim)), exposed[None])
        return bool(walls.first_crossing(tile, walls, tile, np.zeros((len(turns), 2)), shifts))
