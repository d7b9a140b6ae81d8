"""Where the quadrature points of a tile keep their history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import Ints
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.inelastic import crack_width
from vme_fenicsx.model.materials import Kind

# The mark of an element that has cracked through. That of one which is cracking is -1 - its damage.
ERODED = -2.0


def history_widths(cell: UnitCell, kinds: Sequence[Kind]) -> Ints:
    """For each region, the longest history that a point has in any of some kinds."""
    crack = crack_width(cell.gradients.shape[1])
    widths = [[m.law.history + crack * bool(m.law.fracture) for m in kind] for kind in kinds]
    return np.max(widths, axis=0)


@dataclass(frozen=True, eq=False)
class HistoryLayout:
    """A tile's row: region by region, a mark for each element, and then the points' entries.

    The mark of a plastic element is zero until it yields, and that of any is negative once it has
    cracked. What only cracks need of the points' entries comes last in the region.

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

    def _by_element(self, positions: Callable[[int], Ints]) -> Ints:
        found = np.full(len(self.cell.region), -1)
        for region in np.flatnonzero(self.widths).tolist():
            found[self.cell.region == region] = positions(region)
        return found

    @cached_property
    def all_marks(self) -> Ints:
        """The position of each element's mark, or -1 if it has none."""
        return self._by_element(self.marks)

    @cached_property
    def budgets(self) -> Ints:
        """The same for the energy that its crack may take, if its material breaks."""
        points = self.cell.quadrature_weights.shape[1]
        size = points * crack_width(points)
        return self._by_element(
            lambda r: self.starts[r + 1] + size * np.arange(-self._counts[r], 0) + points
        )

    def entries(self, region: int, size: int) -> Ints:
        """The positions of a history of some size, as `[entry][element][point]`."""
        count, points = self._counts[region], self.cell.quadrature_weights.shape[1]
        first = np.arange(count * points).reshape(count, points) * self.widths[region]
        return self.starts[region] + count + first + np.arange(size)[:, None, None]
