"""The tiles of a model: where they stand, which block each belongs to, and their materials."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from vme_fenicsx.arrays import AXES, Bools, Floats, Ints
from vme_fenicsx.expressions.symbolic import Scalar, evaluate
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.cuts import Cuts
from vme_fenicsx.model.faces import Place
from vme_fenicsx.model.mapping import DomainMap
from vme_fenicsx.model.materials import Kind, Viscosity
from vme_fenicsx.model.tile_map import NO_CELL, TileMap

TILE_VARIABLES = (*AXES, *"ijk")
# For tiles given by their indices: their distinct kinds, and the number of each tile's kind.
Composition = Callable[[Ints], tuple[list[Kind], Ints]]


@dataclass(frozen=True)
class Grid:
    """The tiles of `[domain]`, without any sheets. A `mapping` bends their straight box."""

    counts: Ints
    lattice: Floats
    origin: Floats
    mapping: DomainMap | None = None

    def variables(self, index: Ints) -> dict[str, Floats]:
        """The centres and the indices of some tiles, by the names that formulas give them."""
        centres = self.origin + (index + 0.5) @ self.lattice
        centres = self.mapping(centres) if self.mapping else centres
        padding = ((0, 0), (0, 3 - index.shape[1]))
        columns = np.hstack([np.pad(centres, padding), np.pad(index, padding)]).T
        return dict(zip(TILE_VARIABLES, columns, strict=True))


@dataclass(frozen=True)
class TileSelection:
    """The tiles from the index `low` to `high` in which a formula is not zero."""

    grid: Grid
    low: Ints
    high: Ints
    where: Scalar

    def __call__(self, index: Ints) -> Bools:
        """Whether it has each of some tiles. One of a sheet counts as the tile under it."""
        index = np.clip(index, 0, self.grid.counts - 1)
        inside = ((self.low <= index) & (index <= self.high)).all(axis=1)
        return inside & (evaluate([self.where], self.grid.variables(index))[0] != 0)


@dataclass(frozen=True)
class Imperfection:
    """A sum of random standing waves. It keeps periodic sides joined, and the outer faces flat.

    So it cannot start the buckling of a whole column, which is what the bow is for.

    Attributes:
        amplitude: The root mean square of the offset's length, over a tile's shortest side.
        bow: The offset of a slender domain's middle from a straight line, over its length.
    """

    amplitude: float
    seed: int = 0
    bow: float = 0.0


@dataclass(frozen=True)
class KindTable:
    """A `Composition` as data.

    Attributes:
        numbers: The kind of each tile of the grid. An axis along which the kinds do not change
            has one entry, so any number of equal tiles takes no room.
    """

    kinds: tuple[Kind, ...]
    numbers: Ints

    def __call__(self, index: Ints) -> tuple[list[Kind], Ints]:
        if self.numbers.size == 1 and len(index):
            return [self.kinds[self.numbers.item()]], np.zeros(len(index), dtype=int)
        found = self.numbers[tuple(np.clip(index, 0, np.subtract(self.numbers.shape, 1)).T)]
        used, numbers = np.unique(found, return_inverse=True)
        return [self.kinds[number] for number in used], numbers


@dataclass(frozen=True)
class Block:
    """The tiles that have one cell.

    Attributes:
        kinds: Gives the materials, and so the mass, of each tile of the grid.
        reference: The kind of tile for which traces and step bounds are built.
        history: For each region, the most numbers that the case lets a point store.
        living: Whether each element carries load. It has one row, and all do; see `Domain.cuts`.
        impedances: Of some kinds on some absorbing sides. Any others are found when needed.
        breaks: Whether the case lets any material crack.
    """

    cell: UnitCell
    kinds: KindTable | Composition
    reference: Kind
    history: Ints
    living: Bools
    impedances: dict[tuple[Kind, Place], Floats] = field(default_factory=dict)
    breaks: bool = False


@dataclass(frozen=True)
class Domain:
    """All tiles, with no thought of ranks or lanes.

    Attributes:
        blocks: One for each member of the map, or just one.
        map: Of a structure, unless the domain is a full box of one cell.
        crushed: An axis along which a crush front may travel.
        warnings: What is doubtful about the cells or their tiling.
        cuts: What `domain.fill` leaves of the map's tiles.
    """

    grid: Grid
    periodic: tuple[bool, ...]
    blocks: tuple[Block, ...]
    map: TileMap | None = None
    crushed: int | None = None
    viscosity: Viscosity | None = None
    imperfection: Imperfection | None = None
    warnings: tuple[str, ...] = ()
    cuts: Cuts | None = None

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self.periodic)

    @property
    def shaped_by(self) -> str | None:
        """The key that gives each tile a geometry of its own, if any does."""
        return "domain.map" if self.grid.mapping else "domain.fill" if self.cuts else None

    @property
    def has_history(self) -> bool:
        """Whether any tile may have a material that stores a history."""
        return any(block.history.any() for block in self.blocks)

    @property
    def breaks(self) -> bool:
        """Whether any tile may have a material with fracture."""
        return any(block.breaks for block in self.blocks)

    def counted(self) -> list[tuple[Block, float]]:
        """Each block with the number of its tiles."""
        if self.map is None:
            return [(self.blocks[0], math.prod(map(float, self.grid.counts)))]
        counts = np.bincount(self.map.numbers[self.map.numbers != NO_CELL])
        return list(zip(self.blocks, map(float, counts), strict=True))
