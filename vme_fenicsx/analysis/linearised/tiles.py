"""The internal force and the sparse tangent matrix of some tiles of one cell and one kind.

Equilibrium, modes, bands under a stretch, EI-SSM and the error indicator all use this tangent.
Arrays at the quadrature points end in the indices `[element][point][tile]`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.analysis.linearised.points import MaterialPoints, swelling
from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.model import warp
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.cuts import VANISHING
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.smoothing import shift_matrix

# The share of a step over which its linear part is measured.
_PROBE = 1e-3


@cached_on_cell(maxsize=1)
def _pattern(cell: UnitCell) -> tuple[Ints, Ints, sp.csc_array]:
    """The columns and row starts of a tile's matrix, and the map that sums elements into it.

    An element's entries are by column node, row node, row component and column component.
    """
    dim, size = cell.dim, cell.nodes * cell.dim
    first, axes = cell.connectivity.astype(np.int64) * dim, np.arange(dim)
    keys = (first[:, None, :, None, None] + axes[:, None]) * size + first[..., None, None, None]
    entries, place = np.unique((keys + axes).ravel(), return_inverse=True)
    total = sp.csc_array((np.ones(len(place)), place, np.arange(len(place) + 1)))
    return entries % size, np.searchsorted(entries, size * np.arange(size + 1)), total


class Strained(NamedTuple):
    """The state of all points of some tiles.

    Attributes:
        lowest_J: The least det F. Unless it is positive, there may be no `points`.
        points: Those of each region.
    """

    lowest_J: float
    points: list[MaterialPoints]


class LinearisedTiles:
    """Tiles whose displacements are given as one vector, by tile, node and component.

    Args:
        offsets: A stress-free change of the geometry, as `[tile][node][component]`.
        living: With offsets, whether each element of each tile is kept.

    Attributes:
        history_size: The length of the vector that holds the history of the plastic regions.
    """

    def __init__(
        self,
        cell: UnitCell,
        kind: Kind,
        count: int,
        offsets: Floats | None,
        living: Bools | None = None,
    ) -> None:
        self.cell, self.kind, self.count = cell, kind, count
        self._regions = [np.flatnonzero(cell.region == region) for region in range(len(kind))]
        self._shape = (*cell.quadrature_weights.shape, count)
        self._weights, self._inverse = cell.quadrature_weights[..., None], None
        if offsets is not None:
            F0 = self._gradients(offsets) + self._identity
            self._weights, self._inverse = self._weights * warp.determinant(F0), warp.inverse(F0)
        if living is not None and self._inverse is not None:
            self._weights *= np.where(living.T[:, None], 1, VANISHING)
            self._inverse *= living.T[:, None]
        self._histories = [
            (m.law.history * isinstance(m.law.memory, Plasticity), len(inside), *self._shape[1:])
            for m, inside in zip(kind, self._regions, strict=True)
        ]
        self._ends = np.cumsum(np.prod(self._histories, axis=1))
        self.history_size = int(self._ends[-1])
        self._smoothed = [region for region, m in enumerate(kind) if m.law.projected]

    @property
    def _identity(self) -> Floats:
        return np.eye(self.cell.dim)[:, :, None, None, None]

    def _gradients(self, u: Floats) -> Floats:
        values = warp.gradients(self.cell, u.reshape(self.count, *self.cell.x.shape))
        if self._inverse is None:
            return values
        return np.einsum("ik...,kj...->ij...", values, self._inverse)

    def _pulled_back(self, tensor: np.ndarray) -> np.ndarray:
        """A tensor that acts on F, by its first two indices, as one that acts on ∇u."""
        if self._inverse is None:
            return tensor
        return np.einsum("ik...,jk...->ij...", tensor, self._inverse)

    @cached_property
    def _shift(self) -> sp.csr_array:
        """From the dilatation at the points to the shift that smoothing adds to it."""
        cell, count = self.cell, self.count
        if self._inverse is None:
            one = shift_matrix(cell, self.kind, cell.quadrature_weights)
            return sp.csr_array(sp.kron(one, sp.eye_array(count), format="csr"))
        each = [shift_matrix(cell, self.kind, self._weights[..., tile]) for tile in range(count)]
        order = np.arange(self._weights.size).reshape(count, -1).T.ravel()
        return sp.csr_array(sp.block_diag(each, format="csr"))[order][:, order]

    def strain(self, u: Floats, history: Floats | None = None, flows: bool = True) -> Strained:
        """The points at a displacement, after a step from a history or else from rest.

        Args:
            flows: Whether that step may be plastic.
        """
        history = np.zeros(self.history_size) if history is None else history
        F = self._gradients(u) + self._identity
        lowest = float(warp.determinant(F).min())
        if not lowest > 0 and not all(m.law.linear for m in self.kind):
            return Strained(-np.inf, [])
        parts = [F[:, :, inside] for inside in self._regions]
        shift = np.zeros(self._shape)
        for region in self._smoothed:
            shift[self._regions[region]] = swelling(self.kind[region], parts[region], 0)[0]
        if self._smoothed:
            shift = (self._shift @ shift.ravel()).reshape(self._shape)
        pasts = map(np.reshape, np.split(history, self._ends[:-1]), self._histories)
        regions = zip(self.kind, parts, self._regions, pasts, strict=True)
        points = [
            MaterialPoints.at(m, part, shift[at], past, flows) for m, part, at, past in regions
        ]
        return Strained(lowest, points)

    def history(self, state: Strained) -> tuple[Floats, float]:
        """The vector of the history in a state, and the plastic work of the step to it."""
        steps = [points.step for points in state.points]
        works = ((steps[r].work * self._weights[at]).sum() for r, at in enumerate(self._regions))
        return np.concatenate([step.history.ravel() for step in steps]), float(sum(works))

    def _mean_stress(self, stresses: dict[int, Floats]) -> Floats:
        """The derivative of the energy by each point's own dilatation, through the smoothing."""
        mean = np.zeros(self._shape)
        for region in self._smoothed:
            mean[self._regions[region]] = stresses[region][-1]
        return (self._shift.T @ (self._weights * mean).ravel()).reshape(self._shape) / self._weights

    def _piola(self, state: Strained) -> Floats:
        dim = self.cell.dim
        stresses = {region: points.stress() for region, points in enumerate(state.points)}
        piola = np.empty((dim * dim, *self._shape))
        for region, inside in enumerate(self._regions):
            piola[:, inside] = stresses[region][: dim * dim]
        mean = self._mean_stress(stresses) if self._smoothed else piola
        for region in self._smoothed:
            inside, points = self._regions[region], state.points[region]
            piola[:, inside] += mean[inside] * swelling(points.material, points.F, 1)
        return piola.reshape(dim, dim, *self._shape)

    def _second_piola(self, state: Strained) -> Floats:
        piola = self._piola(state)
        F = np.empty_like(piola)
        for inside, points in zip(self._regions, state.points, strict=True):
            F[:, :, inside] = points.F
        return np.einsum("ik...,kj...->ij...", warp.inverse(F), piola)

    def overshoot(self, before: Floats, u: Floats, state: Strained) -> Floats | None:
        """The part of the second Piola-Kirchhoff stress that is not linear in a step to a state.

        A linear update adds spurious membrane strain to walls that rotate. Newton's method takes
        far longer steps if its tangent leaves out that stress. Plastic and linear materials get
        None.
        """
        if self.history_size or any(m.law.linear for m in self.kind):
            return None
        start, near = (self.strain(before + s * (u - before)) for s in (0, _PROBE))
        if not (start.points and near.points):
            return None
        first, second, last = map(self._second_piola, (start, near, state))
        excess = last - first - (second - first) / _PROBE
        return (excess + excess.swapaxes(0, 1)) / 2

    def force(self, state: Strained) -> Floats:
        """The internal force."""
        cell, dim = self.cell, self.cell.dim
        weighted = self._pulled_back(self._piola(state) * self._weights)
        nodal = warp.gradient_matrix(cell).T @ np.moveaxis(weighted, 0, 3).reshape(
            -1, dim * self.count
        )
        return nodal.reshape(-1, self.count).T.ravel()

    def tangent(
        self, state: Strained, frequency: complex = 0.0, overshoot: Floats | None = None
    ) -> sp.csr_array:
        """The derivative of the force, with a block for each tile.

        It is exact without `overshoot`, except that a plastic tangent is made symmetric.

        Args:
            frequency: As for `MaterialPoints.tangent`.
            overshoot: A stress whose geometric stiffness is left out.
        """
        dim, size = self.cell.dim, self.cell.dim**2
        tangents = [points.tangent(frequency) for points in state.points]
        moduli = np.empty((size, size, *self._shape), dtype=np.result_type(*tangents))
        for inside, tangent in zip(self._regions, tangents, strict=True):
            moduli[:, :, inside] = tangent[:size, :size]
        if overshoot is not None:
            for first in range(0, size, dim):
                moduli[first : first + dim, first : first + dim] -= overshoot
        if not self._smoothed:
            return self._assemble(moduli)
        mean = self._mean_stress({r: state.points[r].stress() for r in self._smoothed})
        slopes, mixed = np.zeros((size, *self._shape)), np.zeros_like(moduli[0])
        bulk = np.zeros_like(moduli[0, 0])
        for region in self._smoothed:
            inside, (material, F, *_) = self._regions[region], state.points[region]
            curvature = swelling(material, F, 2).reshape(size, size, *F.shape[2:])
            moduli[:, :, inside] += mean[inside] * curvature
            slopes[:, inside] = swelling(material, F, 1)
            mixed[:, inside], bulk[inside] = tangents[region][:size, -1], tangents[region][-1, -1]
        shifts = self._shift @ self._rows(slopes)
        own = sp.diags_array((bulk * self._weights / 2).ravel()) @ shifts
        half = shifts.T @ (self._rows(mixed * self._weights) + own)
        return sp.csr_array(self._assemble(moduli) + half + half.T)

    def _rows(self, tensor: np.ndarray) -> sp.csr_array:
        """The matrix from displacements to the product of a tensor and F at each point."""
        cell, dim = self.cell, self.cell.dim
        tensor = self._pulled_back(tensor.reshape(dim, dim, *self._shape))
        values = np.einsum("ijeqt,eqnj->eqtni", tensor, cell.gradients, optimize=True)
        nodes = cell.connectivity[:, None, None] + cell.nodes * np.arange(self.count)[:, None]
        columns = np.broadcast_to(nodes[..., None] * dim + np.arange(dim), values.shape)
        starts = np.arange(0, values.size + 1, values[0, 0, 0].size)
        shape = (len(starts) - 1, self.count * cell.x.size)
        return sp.csr_array((values.ravel(), columns.ravel(), starts), shape)

    def _assemble(self, moduli: np.ndarray) -> sp.csr_array:
        cell, dim, count = self.cell, self.cell.dim, self.count
        moduli = (moduli * self._weights).reshape(dim, dim, dim, dim, *self._shape)
        if (inverse := self._inverse) is not None:
            moduli = np.einsum("iakb...,ja...,lb...->ijkl...", moduli, inverse, inverse)
        elements, points, nodes, _ = cell.gradients.shape
        moduli = moduli.transpose(4, 5, 3, 1, 0, 2, 6).reshape(elements, points, dim, dim, -1)
        rows = (cell.gradients[:, :, None] @ moduli).reshape(elements, points * dim, -1)
        matrices = cell.gradients.transpose(0, 2, 1, 3).reshape(elements, nodes, -1) @ rows
        columns, starts, total = _pattern(cell)
        values, tiles = total @ matrices.reshape(-1, count), np.arange(count)[:, None]
        starts = np.r_[0, (starts[1:] + tiles * len(columns)).ravel()]
        return sp.csr_array((values.T.ravel(), (columns + tiles * cell.x.size).ravel(), starts))
