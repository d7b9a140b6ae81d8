"""A tile's coarse elements, and the basis on the nodes that it shares with its neighbours."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import Place, group_nodes


@dataclass(frozen=True)
class Patch:
    """A tile's coarse elements. `cell.coarse_space` makes them from a dolfinx space.

    Attributes:
        elements: The count along each edge of the tile.
        xi: The lattice coordinates of the coarse nodes.
        interpolation: The matrix P: each coarse function (columns) at the cell's nodes (rows).
    """

    elements: int
    degree: int
    xi: Floats = field(compare=False)
    interpolation: sp.csr_array = field(compare=False)

    def __str__(self) -> str:
        return f"{self.elements} coarse element{'s' * (self.elements > 1)} of degree {self.degree}"

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self.xi.shape[1]

    @cached_property
    def groups(self) -> dict[Place, Ints]:
        """The coarse nodes in each place, in the same order on opposite places."""
        return group_nodes(self.xi)

    def at(self, nodes: Ints | slice = slice(None)) -> Floats:
        """Some rows of P, as a dense matrix."""
        return self.interpolation[nodes].toarray()


@dataclass(frozen=True)
class Trace:
    """The basis of the shared nodes of a tile.

    Attributes:
        shared: How many nodes it covers: those of the interface, or all.
        functions: For some places, their functions' values at those nodes, as columns. In every
            other place each node is an unknown.
        tied: Whether functions reach beyond their own place, which couples their masses.
    """

    shared: int
    functions: dict[Place, Floats]
    tied: bool = False

    @property
    def covers_interior(self) -> bool:
        """Whether the interior has functions too, so that there is no fine scale."""
        return any(set(place) == {1} for place in self.functions)

    def size(self, cell: UnitCell, place: Place) -> int:
        """The unknowns of a place, for each component."""
        own = self.functions.get(place)
        return len(cell.groups[place]) if own is None else own.shape[1]

    def basis(self, cell: UnitCell, places: Iterable[Place]) -> Floats:
        """The values at the shared nodes of each unknown of some places, as columns."""
        nodes = np.arange(self.shared)[:, None]
        return np.hstack([self.functions.get(p, nodes == cell.groups[p]) for p in places])

    def with_interior(self, cell: UnitCell) -> "Trace":
        """The same space with the interior nodes counted as shared, for supports to hold."""
        padding = ((0, cell.nodes - self.shared), (0, 0))
        return Trace(
            cell.nodes, {p: np.pad(f, padding) for p, f in self.functions.items()}, self.tied
        )


def nodal_trace(cell: UnitCell) -> Trace:
    """Every interface node is an unknown: direct simulation."""
    return Trace(cell.interface_nodes, {})


@dataclass(frozen=True)
class Choice:
    """A trace, the patch that it comes from, and what to tell the user of it.

    Attributes:
        error: The largest relative error in the frequency of a wave, if it was measured.
    """

    trace: Trace
    patch: Patch | None
    description: str
    error: float | None = None
    warnings: list[str] = field(default_factory=list)


def mismatched_axes(cell: UnitCell, joined: Sequence[bool]) -> list[int]:
    """The axes across which tiles meet with different meshes."""
    return [axis for axis, join in enumerate(joined) if join and not cell.surface.matches(axis)]


def axis_names(axes: Sequence[int]) -> str:
    """Some axes in words: "x, y and z"."""
    *others, last = (AXES[axis] for axis in axes)
    return f"{', '.join(others)} and {last}" if others else last
