"""The material that a `[materials]` table describes."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.discretise.constants import CONSTANTS, RUBBERS, check_names, elastic_constants
from vme_fenicsx.discretise.fracture import FractureRecipe, changed_fracture
from vme_fenicsx.discretise.hardening import tested
from vme_fenicsx.discretise.inelastic import InelasticRecipe
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.expressions.symbolic import Scalar, evaluate, symbols
from vme_fenicsx.expressions.translate import UFL
from vme_fenicsx.model.domain import TILE_VARIABLES
from vme_fenicsx.model.materials import Material
from vme_fenicsx.physics.energies import BUILT_IN, invariants
from vme_fenicsx.physics.laws import elastic_law

_INVARIANTS = ("I1", "I2", "I3", "J", "I1bar", "I2bar")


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


class Recipe:
    """A material whose constants may depend on the tile."""

    def __init__(self, key: str, table: MaterialTable, dim: int, plane_stress: bool) -> None:
        self.key, self.model = key, table.model
        for required in ("model", "density"):
            if getattr(table, required) is None:
                raise InputError(f"{key}: '{required}' is missing.")
        given = {name: getattr(table, name) for name in table.given(*CONSTANTS)}
        own, test = table.constants or {}, tested(key, table) if table.model == "j2" else None
        if test and given.keys() == {"nu"}:
            given["E"] = float(f"{test.slope:.6g}")
        if callable(table.model) or table.model == "formula":
            if given:
                raise InputError(f"{key}: a user's energy takes its constants in 'constants'.")
            function, given = self._user_energy(table, tuple(own)), own
        elif table.model in BUILT_IN:
            if table.given("energy", "constants"):
                raise InputError(f"{key}: 'energy' and 'constants' go with model = 'formula'.")
            check_names(key, table.model, given)
            function = BUILT_IN[table.model]
        else:
            hint = suggestion(str(table.model), [*BUILT_IN, "formula"])
            raise InputError(f"{key}.model: unknown model '{table.model}'. {hint}")
        self._law = functools.partial(elastic_law, function, dim=dim, plane_stress=plane_stress)
        self._inelastic = InelasticRecipe(key, table, test)
        self._fracture = FractureRecipe(key, table)
        formulas = []
        for name, value in given.items():
            if isinstance(value, list) and table.model != "ogden":
                raise InputError(f"{key}.{name}: only 'ogden' takes a list.")
            formulas += [(name, f) for f in (value if isinstance(value, list) else [value])]
        self._count = len(formulas)
        formulas.append(("density", table.density))
        parsed = [(name, parse_key(f"{key}.{name}", f, TILE_VARIABLES)) for name, f in formulas]
        parsed += [*self._inelastic.formulas, *self._fracture.formulas]
        self._names, self._formulas = zip(*parsed, strict=True)
        self.variables = set().union(*map(symbols, self._formulas))
        self._made: dict[tuple[float, ...], Material] = {}

    def _user_energy(self, table: MaterialTable, names: tuple[str, ...]) -> Callable[..., Any]:
        if callable(table.model):
            return _python_energy(table.model, names)
        if table.energy is None:
            raise InputError(f"{self.key}: model = 'formula' needs an 'energy'.")
        if taken := set(names) & set(_INVARIANTS):
            raise InputError(f"{self.key}.constants: '{taken.pop()}' is the name of an invariant.")
        return _formula_energy(
            parse_key(f"{self.key}.energy", table.energy, _INVARIANTS + names), names
        )

    def _material(self, row: tuple[float, ...]) -> Material:
        for name, value in zip(self._names, row, strict=True):
            if not np.isfinite(value):
                raise InputError(f"{self.key}.{name}: the formula is not finite in some tile.")
        constants, (density, *others) = row[: self._count], row[self._count :]
        if density <= 0:
            raise InputError(f"{self.key}.density: expected a positive value, not {density:g}.")
        if self.model in BUILT_IN:
            values: dict[str, list[float]] = {}
            for name, value in zip(self._names, constants, strict=False):
                values.setdefault(name, []).append(value)
            constants = elastic_constants(self.key, str(self.model), values)
        try:
            material = Material(self._law(len(constants)), constants, density)
            material.check()
        except InputError as error:
            raise InputError(f"{self.key}: {error}.") from None
        count = len(self._inelastic.formulas)
        return self._fracture.added(self._inelastic.added(material, others[:count]), others[count:])

    def at(self, variables: Mapping[str, Floats]) -> list[Material]:
        """The material in each of some tiles."""
        columns = np.broadcast_arrays(*evaluate(self._formulas, variables), variables["x"])[:-1]
        rows = list(map(tuple, np.column_stack(columns).tolist()))
        for row in rows:
            if row not in self._made:
                self._made[row] = self._material(row)
        return [self._made[row] for row in rows]


def _family(model: Any) -> Any:
    """What models that take the same constants have in common."""
    return "elastic" if model in BUILT_IN and model not in RUBBERS else model


def changed(base: MaterialTable, change: MaterialTable) -> MaterialTable:
    """A material with some keys replaced. Constants carry over only into the same set of them.

    The yield stress carries over while the model is `j2`, and the Prony series unless the model
    changes to `j2` or from it.
    """
    given = {key: getattr(change, key) for key in change.given(*MaterialTable.model_fields)}
    model = given.get("model", base.model)
    kept = dict.fromkeys(["yield_stress", "compression_ratio"], model == "j2")
    kept |= dict.fromkeys(["prony", "moduli"], (model == "j2") == (base.model == "j2"))
    inelastic = {key: getattr(base, key) if keeps else None for key, keeps in kept.items()}
    inelastic["strict"] = base.strict
    given = inelastic | given | {"fracture": changed_fracture(base, change, model)}
    same = _family(model) == _family(base.model)
    if same and set(change.given(*CONSTANTS)) <= set(base.given(*CONSTANTS)):
        if base.constants and change.constants:
            given["constants"] = base.constants | change.constants
        return base.model_copy(update=given)
    return MaterialTable.model_validate({"model": base.model, "density": base.density} | given)
