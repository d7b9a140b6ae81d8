"""The fine scale as unknowns of its own, and the mass that couples it to the coarse scale.

A *fine vector* holds a value for each interior node of each tile, in the tile's rotated frame. A
motion is stored times √D and a force over √D, so that the fine mass is the identity.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints, aligned, aligned_zeros
from vme_fenicsx.engine.kernels.interior import Columns, Factors
from vme_fenicsx.engine.spaces.interface import Interface, TileClass
from vme_fenicsx.linalg.schur import Schur


class InteriorGroup:
    """The interiors of one class of tiles.

    Attributes:
        part: Their entries of a fine vector, a matrix with a column for each tile.
        dofs: Each tile's entries of an interface vector, as `[unknown][component][tile]`.
        scale: 1/√D at each interior node.
    """

    def __init__(self, interface: Interface, members: TileClass, start: int) -> None:
        body = interface.body
        self.members, self.layout, self.cell = members, body.layout, body.cell
        self.kind = body.kinds[members.kind]
        self.scale = body.cell.mass(self.kind)[body.cell.interface_nodes :] ** -0.5
        self.columns = Columns(body.layout, members.tiles, self.scale)
        self.part = slice(start, start + self.columns.shape[0] * self.columns.shape[1])
        self.dofs = members.unknowns.T[:, None] * body.dim + np.arange(body.dim)[:, None]
        self.rotation = self.columns.rotation[:, :, : len(members.tiles)]
        self.turned = False

    def matrix(self, vector: Floats) -> Floats:
        """A view of this group's part of a fine vector."""
        return vector[self.part].reshape(self.columns.shape)

    def coefficients(self, q: Floats) -> Floats:
        """The coarse unknowns of each tile in its own frame, as padded columns."""
        local = q[self.dofs]
        if self.turned:
            local = np.einsum("ijt,nit->njt", self.rotation, local)
        width = self.columns.shape[1]
        padded = aligned_zeros(local.shape[0] * local.shape[1] * width).reshape(-1, width)
        padded[:, : local.shape[2]] = local.reshape(len(padded), -1)
        return padded

    def add_forces(self, forces: Floats, r: Floats) -> None:
        """The transpose of `coefficients`, added to an interface vector."""
        local = forces[:, : self.dofs.shape[2]].reshape(self.dofs.shape)
        if self.turned:
            local = np.einsum("ijt,njt->nit", self.rotation, local)
        r += np.bincount(self.dofs.ravel(), local.ravel(), len(r))

    @cached_property
    def trace(self) -> sp.csr_array:
        """The tile's basis on its shared nodes, for all components."""
        return sp.csr_array(sp.kron(self.members.basis, sp.eye_array(self.cell.dim), format="csr"))

    @cached_property
    def _stiffness(self) -> sp.csr_array:
        """At rest, on the coarse unknowns and then the fine ones."""
        scale = sp.diags_array(np.repeat(self.scale, self.cell.dim))
        basis = sp.csr_array(sp.block_diag([self.trace, scale]))
        return sp.csr_array(basis.T @ self.cell.stiffness(self.kind) @ basis)

    @cached_property
    def condensed(self) -> Schur:
        """Its `complement` is the stiffness of the extended coarse functions."""
        return Schur(self._stiffness, self.trace.shape[1])

    @cached_property
    def extension(self) -> Floats:
        """E: the interior's motion of least strain energy for each coarse unknown."""
        return np.ascontiguousarray(self.condensed.extension)

    @cached_property
    def coarse_mass(self) -> Floats:
        """The mass of the extended coarse functions."""
        mass = np.repeat(self.cell.mass(self.kind), self.cell.dim)[: self.trace.shape[0]]
        own = self.trace.T @ sp.diags_array(mass) @ self.trace
        return own.toarray() + self.extension.T @ self.extension

    def implicit_factors(self, beta: float) -> Factors:
        """Of D + β K on the interior, at rest."""
        fine = self._stiffness[self.trace.shape[1] :, self.trace.shape[1] :]
        return Factors(self.layout, sp.eye_array(fine.shape[0]) + beta * fine)

    @cached_property
    def _mean_gradient(self) -> Floats:
        """The weights of nodal values in the mean gradient, which favours the stiff regions."""
        cell = self.cell
        moduli = np.array([material.longitudinal_modulus for material in self.kind])
        weights = cell.quadrature_weights * moduli[cell.region, None]
        means = np.zeros((cell.nodes, cell.dim))
        np.add.at(means, cell.connectivity, np.einsum("eq,eqnj->enj", weights, cell.gradients))
        return means / weights.sum()

    def turn(self, u: Floats) -> None:
        """Turn each tile's frame with its stiffest parts, whose stiffness must not be misplaced."""
        gradients = np.einsum(
            "bnil,nj->blij", self.layout.shaped(u), self._mean_gradient, optimize=True
        )
        dim = self.cell.dim
        mean = gradients.reshape(-1, dim, dim)[self.members.tiles] + np.eye(dim)
        self.rotation[:] = nearest_rotation(mean).transpose(1, 2, 0)
        self.turned = True


def nearest_rotation(matrices: Floats) -> Floats:
    """The rotation in the polar decomposition of each of some matrices."""
    left, _, right = np.linalg.svd(matrices)
    left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right


class FineScale:
    """The fine vectors of a rank's tiles. Collective.

    Attributes:
        scratch: A fine vector for any short-lived use.
        root_mass: The square root of the mass of the whole body.
    """

    def __init__(self, interface: Interface) -> None:
        self.interface, self.body = interface, interface.body
        self.groups: list[InteriorGroup] = []
        self.size = 0
        for members in interface.classes():
            self.groups.append(InteriorGroup(interface, members, self.size))
            self.size = self.groups[-1].part.stop
        self.scratch = self.zeros()
        masses = self.body.kernel.mass.sum(axis=(1, 2))[self.body.kernel.pattern]
        self.root_mass = float(np.sqrt(self.body.comm.allreduce(masses.sum())))

    def zeros(self) -> Floats:
        """A new fine vector."""
        return aligned_zeros(self.size)

    @staticmethod
    def _aligned(vector: Floats) -> Floats:
        return vector if vector.ctypes.data % 64 == 0 else aligned(vector)

    def _gather(self, nodal: Floats, power: int, out: Floats | None) -> Floats:
        out = self.zeros() if out is None else out
        for group in self.groups:
            group.columns.gather(nodal, power, out[group.part])
        return out

    def force(self, nodal: Floats, out: Floats | None = None) -> Floats:
        """The fine vector of a nodal force."""
        return self._gather(nodal, 1, out)

    def motion(self, nodal: Floats) -> Floats:
        """The fine vector of a nodal displacement, velocity or acceleration."""
        return self._gather(nodal, -1, None)

    def add(self, motion: Floats, factor: float, base: Floats | None, out: Floats) -> None:
        """Set the interior nodes of `out` to those of `base` plus a factor times a motion."""
        motion = self._aligned(motion)
        for group in self.groups:
            group.columns.scatter(motion[group.part], factor, base, out)

    def apply(self, matrices: Sequence[Floats], q: Floats, out: Floats | None = None) -> Floats:
        """The fine vector that a matrix for each group makes of the coarse unknowns."""
        out = self.zeros() if out is None else out
        for group, matrix in zip(self.groups, matrices, strict=True):
            group.columns.multiply(matrix, group.coefficients(q), group.matrix(out))
        return out

    def add_transposed(self, matrices: Sequence[Floats], vector: Floats, r: Floats) -> None:
        """The transpose of `apply`, added to this rank's part of an interface vector."""
        vector = self._aligned(vector)
        for group, matrix in zip(self.groups, matrices, strict=True):
            group.add_forces(group.columns.multiply(matrix.T, group.matrix(vector)), r)

    @cached_property
    def scale(self) -> Floats:
        """1/√D for each entry."""
        dim = self.body.dim
        parts = (np.repeat(g.scale, dim * g.columns.shape[1]) for g in self.groups)
        return np.concatenate([np.zeros(0), *parts])

    def entries(self) -> Iterator[tuple[InteriorGroup, Ints]]:
        """For each group, the entry of each tile, node and component; -1 on the interface."""
        cell = self.body.cell
        for group in self.groups:
            numbers = group.matrix(np.arange(self.size)).T[: len(group.members.tiles)]  # type: ignore[arg-type]
            numbers = numbers.reshape(len(numbers), -1, cell.dim)
            yield (
                group,
                np.pad(numbers, ((0, 0), (cell.interface_nodes, 0), (0, 0)), constant_values=-1),
            )
