"""Which cell stands in each tile of a structure."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import Place, axis_of
from vme_fenicsx.model.joints import Joint

NO_CELL = -1
# What messages call a domain that has a map.
STRUCTURE = "a structure (several cells, grading, sheets or empty tiles)"


@dataclass(frozen=True)
class Member:
    """One cell of a structure.

    Attributes:
        name: What messages call it.
        size, shift: Those of its `Tiling`. Only a sheet is thinner or thicker than a tile.
        sheet: The axis across which it is a sheet, if it is one.
    """

    name: str
    cell: UnitCell
    size: Floats
    shift: Floats
    sheet: int | None = None


@dataclass(frozen=True, eq=False)
class TileMap:
    """Every rank holds all of it. Its box of tiles has a layer for each sheet.

    Attributes:
        numbers: For every tile, the number of its member, or `NO_CELL` if it is empty.
        core: The index in that box of the first tile of `[domain]`.
        extent: The size of the whole in lattice vectors.
    """

    members: tuple[Member, ...]
    numbers: Ints
    periodic: Bools
    core: Ints
    extent: Floats

    @property
    def counts(self) -> Ints:
        """Of the box, along each axis."""
        return np.array(self.numbers.shape)

    @property
    def cells(self) -> list[UnitCell]:
        """That of each member."""
        return [member.cell for member in self.members]

    @functools.cached_property
    def joint(self) -> Callable[[int, int, int], Joint]:
        """The joint of a lower and an upper member across an axis."""
        cells = self.cells
        return functools.cache(lambda a, b, axis: Joint(cells[a], cells[b], axis))

    def at(self, index: Ints) -> Ints:
        """The number of the member at each of some indices, which may lie outside the box."""
        inside = (self.periodic | ((index >= 0) & (index < self.counts))).all(axis=-1)
        return np.where(inside, self.numbers[tuple((index % self.counts).T)].T, NO_CELL)

    def own(self, number: int) -> Ints:
        """The indices in `[domain]` of a member's tiles. Those of a sheet lie beyond it."""
        return np.argwhere(self.numbers == number) - self.core

    def neighbours(self) -> Iterator[tuple[int, int, int, Ints]]:
        """Each two members and axis across which they meet, with the lower tiles' indices."""
        index, count = np.argwhere(self.numbers != NO_CELL), len(self.members)
        own = self.at(index).astype(np.int64)
        for axis, step in enumerate(np.eye(len(self.counts), dtype=int)):
            other = self.at(index + step)
            keys = np.where(other == NO_CELL, -1, own * count + other)
            for key in np.unique(keys[keys >= 0]).tolist():
                yield key // count, key % count, axis, index[keys == key]

    def bare(self, number: int, index: Ints, face: Place) -> tuple[Ints, Ints]:
        """The tiles, among some of a member, and their facets that another cell leaves free."""
        others, upper = self.at(index + face - 1), max(face) == 2
        pairs = [np.zeros((2, 0), dtype=int)]
        for other in np.setdiff1d(others, [NO_CELL, number]).tolist():
            below, above = (number, other) if upper else (other, number)
            joint = self.joint(below, above, axis_of(face))
            facets = joint.faces[not upper].facets[joint.bare[not upper]]
            tiles = np.flatnonzero(others == other)
            pairs.append(np.array([np.repeat(tiles, len(facets)), np.tile(facets, len(tiles))]))
        tiles, facets = np.hstack(pairs)
        return tiles, facets

    def describe(self, index: Ints) -> str:
        """Words for a tile, with its index in `[domain]`."""
        member = self.members[int(self.at(index))]
        if member.sheet is not None:
            return member.name
        return f"tile {(index % self.counts - self.core).tolist()} ({member.name})"
