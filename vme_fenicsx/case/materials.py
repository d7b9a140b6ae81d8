"""The `[materials]` and `[[tile_materials]]` tables, and the materials of each tile."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, StrictInt, field_serializer

from vme_fenicsx.arrays import AXES, Bools, Floats, Ints
from vme_fenicsx.case.keys import AnyCase, Formula, Name, OneOrMore, Table
from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.physics.energies import BUILT_IN, invariants
from vme_fenicsx.physics.formula import parse
from vme_fenicsx.physics.materials import Kind, Law, Material
from vme_fenicsx.physics.symbolic import Scalar, evaluate
from vme_fenicsx.physics.translate import UFL
from vme_fenicsx.scales.tiling import Tiling

_ELASTIC = ("E", "nu", "lam", "mu", "bulk", "shear")
_POLYNOMIAL = {"mooney-rivlin": ("C10", "C01"), "yeoh": ("C10", "C20", "C30")}
_CONSTANTS = (*_ELASTIC, "C10", "C01", "C20", "C30")
_INVARIANTS = ("I1", "I2", "I3", "J", "I1bar", "I2bar")
_TILE_VARIABLES = (*AXES, *"ijk")


class MaterialTable(Table):
    """`[materials.REGION]`. A constant is a number, or a formula in the position of the tile."""

    model: Annotated[str, AnyCase] | Callable[..., Any] | None = None
    density: Formula | None = None
    E: Formula | None = None
    nu: Formula | None = None
    lam: Formula | None = None
    mu: Formula | None = None
    bulk: Formula | None = None
    shear: Formula | None = None
    C10: Formula | None = None
    C01: Formula | None = None
    C20: Formula | None = None
    C30: Formula | None = None
    energy: str | None = None
    constants: dict[str, Formula] | None = None

    @field_serializer("model")
    def _function_by_name(self, model: Any) -> Any:
        return f"Python function {getattr(model, '__name__', '')}" if callable(model) else model


class TileMaterialTable(MaterialTable):
    """`[[tile_materials]]`: changes to some regions' materials in some tiles."""

    region: Annotated[list[Name], OneOrMore] | None = None
    tiles: dict[
        Literal["x", "y", "z"],
        Annotated[list[StrictInt], OneOrMore, Field(min_length=1, max_length=2)],
    ] = Field(default_factory=dict)
    where: str | None = None


def _parse(key: str, formula: str | float, variables: Sequence[str]) -> Scalar:
    try:
        return parse(formula, variables)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@functools.cache
def _formula_energy(expression: Scalar, names: tuple[str, ...]) -> Callable[..., Any]:
    def energy(F: Any, *constants: Any) -> Any:
        I1, I2, J = invariants(F)
        values = (I1, I2, J**2, J, J ** (-2 / 3) * I1, J ** (-4 / 3) * I2, *constants)
        return evaluate([expression], dict(zip(_INVARIANTS + names, values, strict=True)), UFL)[0]

    return energy


@functools.cache
def _python_energy(function: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    def energy(F: Any, *constants: Any) -> Any:
        try:
            return function(F, **dict(zip(names, constants, strict=True)))
        except Exception as error:
            raise InputError(f"its energy function fails: {error!r}") from error

    return energy


_law = functools.cache(Law)


class Recipe:
    """A material whose constants may depend on the tile."""

    def __init__(self, key: str, table: MaterialTable, dim: int, plane_stress: bool) -> None:
        self.key, self.model = key, table.model
        for required in ("model", "density"):
            if getattr(table, required) is None:
                raise InputError(f"{key}: '{required}' is missing.")
        given = {name: getattr(table, name) for name in table.given(*_CONSTANTS)}
        own = table.constants or {}
        if callable(table.model) or table.model == "formula":
            if given:
                raise InputError(f"{key}: a user's energy takes its constants in 'constants'.")
            function, count, given = self._user_energy(table, tuple(own)), len(own), own
        elif table.model in BUILT_IN:
            if table.given("energy", "constants"):
                raise InputError(f"{key}: 'energy' and 'constants' go with model = 'formula'.")
            self._check_names(set(given))
            function = BUILT_IN[table.model]
            count = function.__code__.co_argcount - 1
        else:
            hint = suggestion(str(table.model), [*BUILT_IN, "formula"])
            raise InputError(f"{key}.model: unknown model '{table.model}'. {hint}")
        self.law = _law(function, count, dim, plane_stress)
        self._names = list(given)
        formulas = [*given.items(), ("density", table.density)]
        self._formulas = [_parse(f"{key}.{name}", f, _TILE_VARIABLES) for name, f in formulas]
        self._made: dict[tuple[float, ...], Material] = {}

    def _user_energy(self, table: MaterialTable, names: tuple[str, ...]) -> Callable[..., Any]:
        if callable(table.model):
            return _python_energy(table.model, names)
        if table.energy is None:
            raise InputError(f"{self.key}: model = 'formula' needs an 'energy'.")
        if taken := set(names) & set(_INVARIANTS):
            raise InputError(f"{self.key}.constants: '{taken.pop()}' is the name of an invariant.")
        return _formula_energy(
            _parse(f"{self.key}.energy", table.energy, _INVARIANTS + names), names
        )

    def _check_names(self, given: set[str]) -> None:
        if self.model in _POLYNOMIAL:
            options = [(*_POLYNOMIAL[str(self.model)], last) for last in ("bulk", "nu")]
        else:
            options = [("E", "nu"), ("lam", "mu"), ("bulk", "shear"), ("bulk", "mu")]
        if given not in map(set, options):
            expected = ", or ".join(" and ".join(option) for option in options)
            found = ", ".join(sorted(given)) or "no constants"
            raise InputError(f"{self.key}: '{self.model}' takes {expected}; found {found}.")

    def _constants(self, values: dict[str, float]) -> tuple[float, ...]:
        """The law's constants from the ones given."""
        if self.model not in BUILT_IN:
            return tuple(values.values())
        nu = values.get("nu", 0.0)
        if not -1 < nu < 0.5:
            raise InputError(f"{self.key}.nu: expected a value between -1 and 0.5, not {nu:g}.")
        for name in ("E", "mu", "bulk", "shear"):
            if values.get(name, 1) <= 0:
                raise InputError(
                    f"{self.key}.{name}: expected a positive value, not {values[name]:g}."
                )
        if self.model in _POLYNOMIAL:
            mu = 2 * (values["C10"] + values.get("C01", 0))
            bulk = values.get("bulk", 2 * mu * (1 + nu) / (3 - 6 * nu))
            return (*(values[name] for name in _POLYNOMIAL[str(self.model)]), bulk)
        if "E" in values:
            mu = values["E"] / (2 + 2 * nu)
            return mu, 2 * mu * nu / (1 - 2 * nu)
        mu = values.get("mu") or values["shear"]
        return mu, values["lam"] if "lam" in values else values["bulk"] - 2 * mu / 3

    def _material(self, row: tuple[float, ...]) -> Material:
        for name, value in zip([*self._names, "density"], row, strict=True):
            if not np.isfinite(value):
                raise InputError(f"{self.key}.{name}: the formula is not finite in some tile.")
        if row[-1] <= 0:
            raise InputError(f"{self.key}.density: expected a positive value, not {row[-1]:g}.")
        material = Material(
            self.law, self._constants(dict(zip(self._names, row, strict=False))), row[-1]
        )
        try:
            material.check()
        except InputError as error:
            raise InputError(f"{self.key}: {error}.") from None
        return material

    def at(self, variables: Mapping[str, Floats]) -> list[Material]:
        """The material in each of some tiles."""
        columns = np.broadcast_arrays(*evaluate(self._formulas, variables), variables["x"])[:-1]
        rows = list(map(tuple, np.column_stack(columns).tolist()))
        for row in rows:
            if row not in self._made:
                self._made[row] = self._material(row)
        return [self._made[row] for row in rows]


@dataclass(frozen=True)
class _Change:
    region: int
    recipe: Recipe
    low: Ints
    high: Ints
    where: Scalar


def _family(model: Any) -> Any:
    """What models that take the same constants have in common."""
    return _ELASTIC if model in BUILT_IN and model not in _POLYNOMIAL else model


def _changed(base: MaterialTable, change: MaterialTable) -> MaterialTable:
    """A material with some keys replaced. Constants carry over only into the same set of them."""
    given = {key: getattr(change, key) for key in change.given(*MaterialTable.model_fields)}
    same = _family(given.get("model", base.model)) == _family(base.model)
    if same and set(change.given(*_CONSTANTS)) <= set(base.given(*_CONSTANTS)):
        if base.constants and change.constants:
            given["constants"] = base.constants | change.constants
        return base.model_copy(update=given)
    return MaterialTable.model_validate({"model": base.model, "density": base.density} | given)


class TileMaterials:
    """The kind of any tile of the domain, from the case's tables.

    Attributes:
        reference: The kind that `[materials]` gives to the middle tile.
    """

    def __init__(
        self,
        cell: UnitCell,
        tiling: Tiling,
        tables: Mapping[str, MaterialTable],
        changes: Sequence[TileMaterialTable],
        plane_stress: bool,
    ) -> None:
        self._tiling = tiling
        if plane_stress and cell.dim != 2:
            raise InputError(
                f"cell.plane: plane stress needs a cell of 2 dimensions, not {cell.dim}."
            )
        regions = {str(n): i for i, n in enumerate(cell.numbers)}
        regions |= {label: i for i, label in enumerate(cell.labels)}

        def find(key: str, name: str) -> int:
            if name not in regions:
                raise InputError(
                    f"{key}: the cell has no region '{name}'. {suggestion(name, cell.labels)}"
                )
            return regions[name]

        names: dict[int, str] = {}
        for name in tables:
            if (first := names.setdefault(find(f"materials.{name}", name), name)) != name:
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
            where = _parse(f"{key}.where", change.where or 1.0, _TILE_VARIABLES)
            for name in change.region or cell.labels:
                region = find(f"{key}.region", name)
                recipe = Recipe(key, _changed(bases[region], change), cell.dim, plane_stress)
                self._changes.append(_Change(region, recipe, *self._range(key, change), where))
        middle = self._variables(tiling.counts[None] // 2)
        self.reference: Kind = tuple(recipe.at(middle)[0] for recipe in self._recipes)

    def _range(self, key: str, change: TileMaterialTable) -> tuple[Ints, Ints]:
        counts = self._tiling.counts
        low, high = np.zeros_like(counts), counts - 1
        for name, ends in change.tiles.items():
            axis = AXES.index(name)
            if axis >= len(counts):
                raise InputError(f"{key}.tiles: the domain has no {name} axis.")
            low[axis], high[axis] = (end + counts[axis] * (end < 0) for end in (ends[0], ends[-1]))
            if not 0 <= low[axis] <= high[axis] < counts[axis]:
                raise InputError(
                    f"{key}.tiles.{name}: expected [first, last] within 0 to {counts[axis] - 1}, "
                    f"or counted back from -1; found {ends}."
                )
        return low, high

    def _variables(self, index: Ints) -> dict[str, Floats]:
        centres = self._tiling.origin + (index + 0.5) @ self._tiling.lattice
        padding = ((0, 0), (0, 3 - index.shape[1]))
        columns = np.hstack([np.pad(centres, padding), np.pad(index, padding)]).T
        return dict(zip(_TILE_VARIABLES, columns, strict=True))

    def _covers(self, change: _Change, index: Ints) -> Bools:
        inside = ((change.low <= index) & (index <= change.high)).all(axis=1)
        return inside & (evaluate([change.where], self._variables(index))[0] != 0)

    def __call__(self, index: Ints) -> tuple[list[Kind], Ints]:
        """The distinct kinds of some tiles, and the number of each tile's kind."""
        table = np.empty((len(index), len(self._recipes)), dtype=object)
        for region, recipe in enumerate(self._recipes):
            left = np.ones(len(index), dtype=bool)
            for change in reversed(self._changes):
                if change.region == region:
                    chosen = left & self._covers(change, index)
                    table[chosen, region] = change.recipe.at(self._variables(index[chosen]))
                    left &= ~chosen
            table[left, region] = recipe.at(self._variables(index[left]))
        kinds: dict[Kind, int] = {}
        numbers = [kinds.setdefault(tuple(row), len(kinds)) for row in table]
        return list(kinds), np.array(numbers, dtype=int)
