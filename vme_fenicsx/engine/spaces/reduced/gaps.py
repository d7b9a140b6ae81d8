"""How far the gaps between a tile's walls have closed, from the coefficients of some functions."""

import numpy as np
import scipy.linalg

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.reduced.cell import ReducedCell
from vme_fenicsx.engine.spaces.reduced.kinematics import mean_gradient, tile_length
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.gaps import rays

# A crack counts as a gap of this share of a tile, so that round-off does not close it.
_NARROWEST = 1e-12


class Gaps:
    """A neighbour's wall is taken to be the tile's own, carried over by the mean deformation.

    Args:
        functions: Scalar functions at the cell's nodes, as columns.
    """

    def __init__(self, cell: UnitCell, functions: Floats) -> None:
        found, self._mean = rays(cell), mean_gradient(cell) @ functions
        widths = np.maximum(found.lengths, _NARROWEST * tile_length(cell))[:, None]
        rows = (found.across @ functions + found.shifts @ self._mean) / widths
        # Only the gaps that close most easily, each in a way of its own, need to be followed.
        kept = scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][: len(rows.T) // 2]
        self._rows, self._normals = rows[kept], found.normals[kept].T

    def closure(self, u: Floats) -> Floats:
        """The largest share of a gap that has closed in each tile: 0 at rest, and 1 at a touch.

        Args:
            u: The coefficients, by tile, function and component.
        """
        tiles, dim = len(u), u.shape[2]
        if not len(self._rows) or not tiles:
            return np.zeros(tiles)
        flat = u.swapaxes(1, 2).reshape(tiles * dim, -1)
        F = (flat @ self._mean.T).reshape(tiles, dim, dim) + np.eye(dim)
        # The walls' normals turn with the tile, by Nanson's formula.
        if dim == 2:
            cofactors = F[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
        else:
            cofactors = np.cross(np.roll(F, -1, axis=1), np.roll(F, -2, axis=1))
        normals = (cofactors.reshape(-1, dim) @ self._normals).reshape(tiles, dim, -1)
        gaps = (flat @ self._rows.T).reshape(normals.shape) + self._normals
        sizes = np.sqrt(np.einsum("tig,tig->tg", normals, normals))
        return 1 - (np.einsum("tig,tig->tg", gaps, normals) / sizes).min(axis=1)


@cached_on_cell(maxsize=1)
def reduced_gaps(cell: UnitCell, reduced: ReducedCell) -> Gaps:
    """The gaps in the basis of a reduced cell."""
    return Gaps(cell, reduced.basis.functions)
