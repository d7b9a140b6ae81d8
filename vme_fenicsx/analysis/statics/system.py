"""The equations of equilibrium on the unknowns of joined and supported tiles."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vme_fenicsx.analysis.statics.assembly import TileAssembly, TileMatrix
from vme_fenicsx.analysis.statics.contact import StaticContact, Touch
from vme_fenicsx.analysis.statics.loads import Load, Loads
from vme_fenicsx.analysis.statics.pressure import Follower
from vme_fenicsx.analysis.statics.rigid import FreeMotions, pins, unhindered
from vme_fenicsx.analysis.statics.structure import Structure
from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.spaces.interface import by_component
from vme_fenicsx.linalg.mumps import Mumps
from vme_fenicsx.linalg.substructures import Repeated, Substructures

# Identical tiles are condensed if each is repeated this often, by dimension, and the dense matrices
# have no more rows than this.
_REPEATS, _WIDEST = {1: 2, 2: 2, 3: 6}, 9000
# As a share of the largest stiffness.
_FAINT = 1e-11


class Inverse(NamedTuple):
    """A factorised matrix. It is valid until its system factorises another.

    Attributes:
        negative: As in `Mumps`.
        condensed: Whether identical tiles were condensed, which counts no negative eigenvalues.
    """

    solve: Callable[[np.ndarray], np.ndarray]
    negative: int = 0
    symmetric: bool = True
    condensed: bool = False


def _restrained(inverse: Inverse, momenta: Floats, springs: Floats) -> Inverse:
    """The inverse for solutions that have no momenta, if a matrix resists their motions a little.

    Args:
        inverse: That of the matrix with some springs on its diagonal, whose forces are undone.
    """
    pinned, count = np.flatnonzero(springs), momenta.shape[1]
    border = np.pad(momenta / np.abs(momenta).max(axis=0), ((0, 0), (0, len(pinned))))
    border[pinned, count + np.arange(len(pinned))] = 1
    responses = np.column_stack([inverse.solve(column) for column in border.T])
    matrix = border.T @ responses - np.diag(np.r_[np.zeros(count), 1 / springs[pinned]])
    factors, negative = scipy.linalg.lu_factor(matrix), inverse.negative
    if negative and inverse.symmetric:  # By Sylvester's law of inertia.
        first, across = matrix[:count, :count], matrix[:count, count:]
        second = matrix[count:, count:] - across.T @ np.linalg.solve(first, across)
        positive = sum(int((np.linalg.eigvalsh(part) > 0).sum()) for part in (first, second))
        negative = max(negative + positive - count, 0)

    def solve(forces: Floats) -> Floats:
        x = inverse.solve(forces)
        return x - responses @ scipy.linalg.lu_solve(factors, border.T @ x)

    return inverse._replace(solve=solve, negative=negative)


class System:
    """Tiles whose nodal displacement is `basis @ unknowns + load.given`. Collective.

    Args:
        length: The shortest side of a tile.
        motions: For a displacement, the rigid motions that nothing resists, as columns of unknowns.
        unknown: If the basis only copies unknowns, the one of each nodal entry, or -1.

    Attributes:
        slack: The unknowns of cut elements that glued nodes follow. Those nodes may be too few to
            decide them, so they get a faint spring in the tangent.
        contact: That with rigid bodies, if there is any.
    """

    def __init__(
        self,
        tiles: TileAssembly,
        basis: sp.csr_array,
        length: float,
        motions: Callable[[Floats], sp.csc_array],
        followers: Sequence[Follower] = (),
        unknown: Ints | None = None,
    ) -> None:
        self.tiles, self.basis, self.length, self.motions = tiles, basis, length, motions
        self.followers, self._unknown, self.size = followers, unknown, basis.shape[1]
        self.contact: StaticContact | None = None
        self.slack = np.zeros(self.size, dtype=bool)
        self.comm, self._factors = tiles.comm, Mumps(tiles.comm)
        cells = [(group.cell, m) for group in tiles.groups for m in group.kind]
        # About the largest entry of the stiffness matrix, and the largest spacing of nodes.
        self.spacing = max(float(cell.spacing.max()) for cell, _ in cells)
        self.stiffness = max(m.longitudinal_modulus for _, m in cells)
        self.stiffness *= self.spacing ** (tiles.dim - 2)

    @staticmethod
    def of(structure: Structure, loads: Loads) -> "System":
        """That of a structure on its supports."""
        dim, join = structure.dim, structure.join
        free = (loads.held < 0) & np.repeat(structure.bearing, dim)
        motions = FreeMotions(structure, free, loads.held >= 0)
        if structure.glued:
            basis, unknown = sp.csr_array(by_component(join, dim)[:, free]), None
        else:
            unknown = np.where(free, np.cumsum(free) - 1, -1).reshape(-1, dim)[join.indices].ravel()
            columns, starts = unknown[unknown >= 0], np.r_[0, np.cumsum(unknown >= 0)]
            basis = sp.csr_array(
                (np.ones(len(columns)), columns, starts), (len(unknown), free.sum())
            )
        system = System(structure.tiles, basis, structure.length, motions, loads.followers, unknown)
        if structure.glued:
            system.slack = np.repeat(structure.volumes[structure.masters] == 0, dim)[free]
        return system

    @property
    def linear(self) -> bool:
        """Whether its tangent never changes."""
        return self.tiles.linear and not (self.followers or self.contact)

    def touch(self, load: Load, u: Floats, last: Touch | None = None) -> Touch | None:
        """See `StaticContact`."""
        return self.contact.touch(load.poses, u, last) if self.contact else None

    def free_motions(self, u: Floats, touch: Touch | None) -> sp.csc_array:
        """Those `motions` that the rigid bodies do not hinder either."""
        motions = self.motions(u)
        if touch and motions.shape[1]:
            return unhindered(motions, touch.hindered() @ self.basis)
        return motions

    @cached_property
    def metric(self) -> sp.csr_array:
        """The lumped mass of the unknowns."""
        return sp.csr_array(self.basis.T @ (self.basis * self.tiles.lumped_mass[:, None]))

    def external(self, load: Load, u: Floats, touch: Touch | None = None) -> Floats:
        """The nodal vector of the applied forces at a displacement."""
        force = load.force.copy() if self.followers else load.force
        for follower, pressure in zip(self.followers, load.pressures, strict=True):
            np.add.at(force, follower.entries, follower.force(pressure, u))
        return force + touch.nodal() if touch else force

    def following(self, load: Load, u: Floats) -> sp.csr_array | None:
        """The stiffness that pressures add, on nodal vectors, if there is any."""
        pairs = zip(self.followers, load.pressures, strict=True)
        parts = [-follower.tangent(pressure, u) for follower, pressure in pairs if pressure.any()]
        return sum(parts[1:], parts[0]) if parts else None

    def is_symmetric(self, following: sp.csr_array | None) -> bool:
        """Whether that stiffness is symmetric, as it is if the loaded surface's edges are held."""
        if following is None or not self.size:
            return True
        added = self.basis.T @ following @ self.basis
        return bool(abs(added - added.T).max() <= 1e-9 * abs(following).max())

    def _repeated(self, matrix: TileMatrix) -> list[Repeated] | None:
        groups = self.tiles.groups
        if matrix.blocks is None or self._unknown is None:
            return None
        count, dim = sum(map(len, groups)), self.tiles.dim
        shared = [group.cell.interface_nodes * dim for group in groups]
        sides = np.sort(np.ptp(np.vstack([group.centres for group in groups]), axis=0) + 1)
        if (
            count < _REPEATS[dim] * len(groups)
            or max(shared) * max(sides[:-1].prod() / 2, 1) > _WIDEST
        ):
            return None
        return [
            Repeated(block, rows, self._unknown[g.entries()].reshape(len(g), -1), g.centres)
            for g, block, rows in zip(groups, matrix.blocks, shared, strict=True)
        ]

    def factorise(
        self,
        matrix: TileMatrix,
        diagonal: np.ndarray | None = None,
        following: sp.csr_array | None = None,
        shift: float = 0.0,
        condense: bool = True,
        touch: Touch | None = None,
    ) -> Inverse:
        """Factorise the sum of the tiles' matrix and some others.

        Args:
            diagonal: On the unknowns.
            following: The result of `following`.
            shift: A multiple of `metric`.

        Raises:
            Singular: The sum has no inverse.
        """
        diagonal = np.zeros(self.size) if diagonal is None else diagonal
        if not self.size:
            return Inverse(np.copy)
        diagonal = diagonal + _FAINT * self.stiffness * self.slack
        plain = following is None and not (shift or touch)
        if condense and plain and (blocks := self._repeated(matrix)):
            return Inverse(Substructures(blocks, diagonal).solve, condensed=True)
        rest, symmetric = sp.diags_array(diagonal), self.is_symmetric(following)
        if shift:
            rest = rest + shift * self.metric
        if following is not None:
            rest = rest + self.basis.T @ following @ self.basis
        if touch:
            rest = rest + self.basis.T @ touch.matrix() @ self.basis
        share = sp.csr_array(self.basis.T) @ (matrix.share() @ self.basis)
        self._factors.factorise(share + rest * (self.comm.rank == 0), symmetric)
        return Inverse(self._factors.solve, int(self._factors.negative), symmetric)

    def floating(
        self,
        matrix: TileMatrix,
        u: Floats,
        following: sp.csr_array | None = None,
        shift: float = 0.0,
        mass: Callable[[np.ndarray], np.ndarray] | None = None,
        springs: bool = True,
        touch: Touch | None = None,
    ) -> Inverse:
        """The same for a structure that may be free: solutions have no part of a rigid motion.

        Springs hold the free motions. They carry no force, since each load is first balanced by
        the inertia of a rigid acceleration.

        Args:
            mass: The product with another mass matrix than `metric`.
            springs: False if the shift alone holds the motions.
        """
        motions = self.free_motions(u, touch)
        if not motions.shape[1]:
            return self.factorise(matrix, None, following, shift, touch=touch)
        diagonal = np.zeros(self.size)
        diagonal[pins(motions)] = self.stiffness * springs
        inverse = self.factorise(matrix, diagonal, following, shift, touch=touch)
        momenta = self.metric @ motions
        if touch:
            return _restrained(inverse, momenta.toarray(), diagonal)
        if mass:
            momenta = sp.hstack(
                [sp.csc_array(mass(m.toarray().ravel())[:, None]) for m in motions.T]
            )
        gram = scipy.linalg.cho_factor((motions.T @ momenta).toarray())

        def solve(forces: np.ndarray) -> np.ndarray:
            x = inverse.solve(forces - momenta @ scipy.linalg.cho_solve(gram, motions.T @ forces))
            return x - motions @ scipy.linalg.cho_solve(gram, momenta.T @ x)

        return inverse._replace(solve=solve)

    def close(self) -> None:
        """Free the factors."""
        self._factors.close()
