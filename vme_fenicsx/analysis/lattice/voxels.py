"""A lattice whose cell is a grid of equal boxes, each with its own mix of two materials."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.inertia import mass_matrix
from vme_fenicsx.analysis.lattice.periodic import affine_fields, bloch_factors
from vme_fenicsx.arrays import Floats
from vme_fenicsx.linalg.mumps import Cholesky, Mumps
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind

# The stiffness and the mass of a void, as shares of the solid's. Its own modes are then far above.
_VOID = 1e-6, 1e-9
# The q of the stiffness s / (1 + q (1 - s)) of a share s. Above 2, a mix is softer than the bound
# of Hashin and Shtrikman. This interpolation is known as RAMP.
_PENALTY = 4.0


class VoxelLattice:
    """Its methods take the share of the first material in each voxel, in the grid's flat order.

    Args:
        voxel: One linear element.
        kind: The first material, and the second unless that is void.
        mass: The name of a `mass_matrix`.
    """

    def __init__(self, voxel: UnitCell, counts: Sequence[int], kind: Kind, mass: str) -> None:
        dim, self.count = voxel.dim, int(np.prod(counts))
        self.volume = voxel.volume * self.count
        self._affine = affine_fields(voxel)
        pairs = [(voxel.stiffness((m,)), mass_matrix(voxel, (m,), mass)) for m in kind]
        first, *second = ([matrix.toarray() for matrix in pair] for pair in pairs)
        second = (
            second[0] if second else [share * own for share, own in zip(_VOID, first, strict=True)]
        )
        self._least = second
        self._gain = [a - b for a, b in zip(first, second, strict=True)]
        contrast = np.trace(first[0]) / np.trace(second[0])
        self._q = float(np.clip(contrast, 1 / (1 + _PENALTY), 1 + _PENALTY)) - 1
        speed = min(material.wave_speed for material in kind)
        self._shift = 1e-2 * (speed / (np.linalg.norm(voxel.lattice, axis=1) * counts).max()) ** 2

        corners = np.indices(counts).reshape(dim, -1).T[:, None] + voxel.xi.round().astype(int)
        self._crossed = np.repeat(corners == counts, dim, axis=1)
        nodes = np.ravel_multi_index(tuple(corners.T), counts, mode="wrap").T
        self._dofs = dofs = (nodes[..., None] * dim + np.arange(dim)).reshape(self.count, -1)
        self._size = size = self.count * dim
        entries, self._slots = np.unique(
            (dofs[:, :, None] * size + dofs[:, None]).ravel(), return_inverse=True
        )
        self._pattern = entries % size, np.searchsorted(entries, np.arange(size + 1) * size)
        self._factors = Mumps(MPI.COMM_SELF)

    def _stiffening(self, shares: Floats) -> tuple[Floats, Floats]:
        """The first material's share of each voxel's stiffness, and its derivative."""
        below = 1 + self._q * (1 - shares)
        return shares / below, (1 + self._q) / below**2

    def _assembled(
        self, which: int, weights: Floats, phases: np.ndarray | None = None
    ) -> sp.csr_array:
        blocks = self._least[which] + weights[:, None, None] * self._gain[which]
        if phases is not None:
            blocks = blocks * phases.conj()[:, :, None] * phases[:, None]
        data = np.bincount(self._slots, blocks.real.ravel())
        if np.iscomplexobj(blocks):
            data = data + 1j * np.bincount(self._slots, blocks.imag.ravel())
        return sp.csr_array((data, *self._pattern), (self._size, self._size))

    def stiffness(self, shares: Floats) -> tuple[Floats, Floats]:
        """The effective stiffness in Voigt form, and its derivative by each share."""
        weights, slopes = self._stiffening(shares)
        matrix, least, gain = self._assembled(0, weights), self._least[0], self._gain[0]
        local = least @ self._affine + weights[:, None, None] * (gain @ self._affine)
        forces = np.column_stack(
            [np.bincount(self._dofs.ravel(), f.ravel()) for f in np.moveaxis(local, 2, 0)]
        )
        # The loads are in balance, so springs on one node only stop the translations.
        diagonal, dim = matrix.diagonal(), self._size // self.count
        held = np.arange(self._size) // dim == diagonal.argmax() // dim
        self._factors.factorise(matrix + sp.diags_array(held * np.trace(least + gain / 2)))
        fields = self._affine - self._factors.solve(forces)[self._dofs]
        turned = fields.swapaxes(1, 2) / self.volume
        gained = turned @ (gain @ fields)
        total = (turned @ (least @ fields)).sum(axis=0) + np.tensordot(weights, gained, 1)
        return total, slopes[:, None, None] * gained

    def frequencies(self, shares: Floats, point: Floats, count: int) -> tuple[Floats, Floats]:
        """The lowest of a wave vector, and their derivatives by band and then share."""
        weights, slopes = self._stiffening(shares)
        phases = np.where(self._crossed, bloch_factors(point), 1).prod(axis=2)
        mass = self._assembled(1, shares, phases)
        shifted = self._assembled(0, weights, phases) + self._shift * mass
        values, modes = Cholesky(shifted).modes(mass, count, tolerance=1e-6)
        squares = np.maximum(1 / values - self._shift, rigid := 1e-4 * self._shift)
        fields = modes[self._dofs] * phases[:, :, None]
        stiffer, heavier = (
            (fields.conj() * (gain @ fields)).real.sum(axis=1).T for gain in self._gain
        )
        rates = (slopes * stiffer - squares[:, None] * heavier) / (2 * np.sqrt(squares))[:, None]
        rates[squares == rigid] = 0
        return np.sqrt(squares) / (2 * np.pi), rates / (2 * np.pi)
