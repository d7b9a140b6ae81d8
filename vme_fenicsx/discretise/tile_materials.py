"""The materials of each tile, from `[materials]` and `[[tile_materials]]`."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Bools, Ints
from vme_fenicsx.case.materials import MaterialTable, TileMaterialTable
from vme_fenicsx.discretise.elements import without_locking
from vme_fenicsx.discretise.fracture import check_element_size
from vme_fenicsx.discretise.materials import Recipe, changed
from vme_fenicsx.discretise.tile_choice import selection
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.symbolic import symbols
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Grid, KindTable, TileSelection
from vme_fenicsx.model.materials import Kind, Material


@dataclass(frozen=True)
class _Change:
    region: int
    recipe: Recipe
    covers: TileSelection


class TileMaterials:
    """The kind of any tile of the domain, from the case's tables.

    Args:
        smooth: Whether elements smooth the change of volume. With None, those do that would lock.
        foreign: The regions that only other cells of a structure have.

    Attributes:
        reference: The kind that `[materials]` gives to the middle tile.
    """

    def __init__(
        self,
        cell: UnitCell,
        grid: Grid | Tiling,
        tables: Mapping[str, MaterialTable],
        changes: Sequence[TileMaterialTable],
        plane_stress: bool,
        smooth: bool | None,
        foreign: Collection[str] = (),
    ) -> None:
        self._meshed = functools.cache(lambda material: without_locking(material, cell, smooth))
        grid = Grid(grid.counts, grid.lattice, grid.origin, grid.mapping)
        self._cell = cell
        self._grid, self._variables = grid, grid.variables
        if plane_stress and cell.dim != 2:
            raise InputError(
                f"cell.plane: plane stress needs a cell of 2 dimensions, not {cell.dim}."
            )
        names: dict[int, str] = {}
        for name in (name for name in tables if name not in foreign):
            region = cell.region_named(f"materials.{name}", name)
            if (first := names.setdefault(region, name)) != name:
                raise InputError(f"materials.{name} and materials.{first} are the same region.")
        for region, label in enumerate(cell.labels):
            if region not in names:
                missing = f"materials: the cell's region '{label}' has no material."
                raise InputError(" ".join([missing, *cell.source.warnings]))
        bases = [tables[names[region]] for region in range(len(names))]
        self._recipes = [
            Recipe(f"materials.{names[i]}", base, cell.dim, plane_stress)
            for i, base in enumerate(bases)
        ]
        self._changes = []
        for number, change in enumerate(changes):
            key = f"tile_materials[{number}]"
            covers = selection(key, change, grid)
            for name in (name for name in change.region or cell.labels if name not in foreign):
                region = cell.region_named(f"{key}.region", name)
                recipe = Recipe(key, changed(bases[region], change), cell.dim, plane_stress)
                self._changes.append(_Change(region, recipe, covers))
        middle = self._variables(grid.counts[None] // 2)
        self.reference: Kind = tuple(self._meshed(recipe.at(middle)[0]) for recipe in self._recipes)

    def __call__(self, index: Ints) -> tuple[list[Kind], Ints]:
        """The distinct kinds of some tiles, and the number of each tile's kind."""
        if len(index) and not self._changes and not any(r.variables for r in self._recipes):
            for region, recipe in enumerate(self._recipes):
                self._fitting(recipe, region, index[:1])
            return [self.reference], np.zeros(len(index), dtype=int)
        table = np.empty((len(index), len(self._recipes)), dtype=object)
        for region, recipe in enumerate(self._recipes):
            left = np.ones(len(index), dtype=bool)
            for change in reversed(self._changes):
                if change.region == region:
                    chosen = left & change.covers(index)
                    table[chosen, region] = self._fitting(change.recipe, region, index[chosen])
                    left &= ~chosen
            table[left, region] = self._fitting(recipe, region, index[left])
        kinds: dict[Kind, int] = {}
        numbers = [kinds.setdefault(tuple(row), len(kinds)) for row in table]
        return [tuple(map(self._meshed, kind)) for kind in kinds], np.array(numbers, dtype=int)

    def _fitting(self, recipe: Recipe, region: int, index: Ints) -> list[Material]:
        """A region's material in some tiles, unless its elements are too large for it."""
        materials = recipe.at(self._variables(index))
        if materials and materials[0].law.fracture:
            check_element_size(recipe.key, set(materials), self._cell, region)
        return materials

    def _varying_axes(self) -> Bools:
        """Whether the materials may change along each axis of the grid."""
        grid, covers = self._grid, [change.covers for change in self._changes]
        recipes = (*self._recipes, *(change.recipe for change in self._changes))
        names = set().union(*(r.variables for r in recipes), *(symbols(c.where) for c in covers))
        varies = np.zeros(len(grid.counts), dtype=bool)
        for axis, (coordinate, index) in enumerate(zip("xyz"[: len(varies)], "ijk", strict=False)):
            varies[axis] |= index in names
            if coordinate in names:
                varies |= (grid.lattice[:, axis] != 0) | bool(grid.mapping)
        for cover in covers:
            varies |= cover.high - cover.low < grid.counts - 1
        return varies

    def tabulated(
        self, present: Ints | None, most: float = math.inf
    ) -> "KindTable | TileMaterials":
        """The same as data, unless that takes more than `most` entries.

        Args:
            present: The indices of the tiles that matter, if not all do.
        """
        shape = np.where(self._varying_axes(), self._grid.counts, 1)
        if (entries := shape.prod(dtype=float)) > most:
            return self
        numbers = np.zeros(shape, dtype=int)
        wanted = np.full(shape, present is None or entries == 1)
        if present is not None and entries > 1:
            wanted[tuple(np.clip(present, 0, shape - 1).T)] = True
        kinds, numbers[wanted] = self(np.argwhere(wanted))
        return KindTable(tuple(kinds), numbers)
