"""The shapes that a domain's map and its fill give to some tiles of one cell."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.model import warp
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.parallel import together

# So many quadrature points are worked on at once, which keeps them in the cache.
_CHUNK = 2**14
# An element is flat where det F₀ is below this share of its largest value.
_FLAT = 1e-6
# Only an element in which det F₀ varies by this factor may fold between its quadrature points.
_UNEVEN = 1.3


class Geometry:
    """This rank's tiles, which are mapped or cut. Collective.

    Args:
        offsets: Of their nodes from the straight box, as `[tile][node][component]`.
        densities: Of each region of each tile.
        living: Whether each element of each tile is kept, if any may not be.

    Attributes:
        volumes, masses: What each node of each tile carries.
        means: The mean of F₀ over the material of each tile.
        fastest: A cell in which each element has the shape that vibrates fastest in any tile.

    Raises:
        InputError: The map folds a tile.
    """

    def __init__(
        self,
        cell: UnitCell,
        tiling: Tiling,
        offsets: Floats,
        densities: Floats,
        living: Bools | None,
    ) -> None:
        self._cell, self._tiling, self.offsets, self._living = cell, tiling, offsets, living
        self.volumes, self.masses = np.empty((2, *offsets.shape[:2]))
        self.means = np.empty((len(offsets), cell.dim, cell.dim))
        nodes, count = cell.connectivity.ravel(), len(cell.connectivity)
        self._total = sp.csr_array((np.ones(len(nodes)), (nodes, np.arange(len(nodes)))))
        slopes = cell.gradients / np.sqrt(cell.element_weights)[:, None, :, None]
        self._squares = np.einsum("eqni,eqnj,eq->ijeq", slopes, slopes, cell.quadrature_weights)
        self._scores, self._shapes = np.zeros(count), np.zeros_like(self._squares)
        stride = max(1, _CHUNK // cell.quadrature_weights.size) * (1 if offsets.any() else 64)
        with together(tiling.comm):
            for first in range(0, len(offsets), stride):
                self._measure(slice(first, first + stride), densities)
        scores, shapes = map(np.array, zip(*tiling.comm.allgather(self._best()), strict=True))
        chosen = shapes[scores.argmax(axis=0), :, :, np.arange(count)]
        identity = np.eye(cell.dim)[:, :, None, None] * ~scores.any()
        self.fastest = warp.deformed_elements(cell, np.moveaxis(chosen, 0, 2) + identity)

    def _best(self) -> tuple[Floats, Floats]:
        return self._scores, self._shapes

    def _measure(self, tiles: slice, densities: Floats) -> None:
        cell, offsets = self._cell, self.offsets[tiles]
        living = np.ones((1, len(offsets)), bool) if self._living is None else self._living[tiles].T
        with np.errstate(all="ignore"):  # One straight tile stands for all.
            F0 = warp.deformation(cell, offsets if offsets.any() else offsets[:1])
            J = warp.determinant(F0)
        self._refuse_folds(tiles, J)
        weights = warp.element_weights(cell, J) * living[:, None]
        masses = weights * densities[tiles].T[cell.region, None]
        self.volumes[tiles] = (self._total @ weights.reshape(-1, len(offsets))).T
        self.masses[tiles] = (self._total @ masses.reshape(-1, len(offsets))).T
        shares = cell.quadrature_weights / cell.quadrature_weights.sum()
        self.means[tiles] = np.einsum("ijeqt,eq->tij", F0, shares)
        scores = self._frequency_scores(F0, J)
        better = np.flatnonzero(scores.max(axis=1) > self._scores)
        self._scores[better] = scores.max(axis=1)[better]
        chosen = F0[:, :, better, :, scores.argmax(axis=1)[better]]
        self._shapes[:, :, better] = np.moveaxis(chosen, 0, 2)

    def _frequency_scores(self, F0: Floats, J: Floats) -> Floats:
        """By element and tile, a measure that rises and falls with the highest frequency.

        With A the sum of the shape functions' squared gradients over their masses, an element of
        constant strain has ρ ω² ≤ λ tr A + 2 μ |A| (Flanagan and Belytschko). Here λ = μ.
        """
        inverse, dim = warp.inverse(F0), self._cell.dim
        half = np.einsum("kleq,ljeqt->kjeqt", self._squares, inverse) * (J / J.mean(1)[:, None])
        A = np.einsum("kieqt,kjeqt->ijet", inverse, half)
        mean = np.trace(A) / dim
        spread = ((A - mean * np.eye(dim)[:, :, None, None]) ** 2).sum(axis=(0, 1))
        return (dim + 2) * mean + 2 * np.sqrt((dim - 1) / dim * spread)

    def _refuse_folds(self, tiles: slice, J: Floats) -> None:
        low, high = J.min(axis=1), J.max(axis=1)
        folded = ~(low > _FLAT * high)
        if not self._cell.element.serendipity:  # A strut's sector is flat at one vertex anyway.
            uneven = np.nonzero(~folded & (_UNEVEN * low < high))
            folded[uneven] = self._folds_at_nodes(uneven[0], uneven[1] + tiles.start)
        if not folded.any():
            return
        tile = int(folded.any(axis=0).argmax())
        element, number = int(folded[:, tile].argmax()), tiles.start + tile
        fault = "folds or flattens" if np.isfinite(J[..., tile]).all() else "is not finite in"
        raise InputError(
            f"domain.map: it {fault} tile {self._tiling.index[number].tolist()}, in "
            f"{self._cell.describe(element)}. The map must keep distinct points apart: check "
            "that no radius reaches zero, or leave such tiles empty."
        )

    def _folds_at_nodes(self, elements: Ints, tiles: Ints) -> Bools:
        cell, nodes = self._cell, self._cell.connectivity[elements]
        before, after = (
            np.linalg.det(cell.element.jacobians(x, cell.element.points))
            for x in (cell.x[nodes], cell.x[nodes] + self.offsets[tiles[:, None], nodes])
        )
        ratios = after / before
        return ratios.min(axis=1) <= _FLAT * ratios.max(axis=1)
