"""Where the quadrature points of a tile keep their history."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import Ints
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind


def history_widths(kinds: Sequence[Kind]) -> Ints:
    """For each region, the longest history that a point has in any of some kinds."""
    return np.max([[material.law.history for material in kind] for kind in kinds], axis=0)


@dataclass(frozen=True, eq=False)
class HistoryLayout:
    """A tile's row: region by region, a mark for each element, and then the points' entries.

    The mark of a plastic element is zero until it yields.

    Attributes:
        widths: The entries of a point in each region. They are the same on all ranks.
    """

    cell: UnitCell
    widths: Ints

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.cell.region)

    @cached_property
    def starts(self) -> Ints:
        """Where each region begins, and last the length of the row."""
        points = self.cell.quadrature_weights.shape[1]
        return np.cumsum([0, *(self._counts * (points * self.widths + (self.widths > 0)))])

    def marks(self, region: int) -> Ints:
        """The positions of a region's marks, with its elements in the cell's order."""
        return self.starts[region] + np.arange(self._counts[region])

    def entries(self, region: int, size: int) -> Ints:
        """The positions of a history of some size, as `[entry][element][point]`."""
        count, points = self._counts[region], self.cell.quadrature_weights.shape[1]
        first = np.arange(count * points).reshape(count, points) * self.widths[region]
        return self.starts[region] + count + first + np.arange(size)[:, None, None]
