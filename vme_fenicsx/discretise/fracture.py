"""A material's fracture, from its table, and the checks that a case can have it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vme_fenicsx.case.materials import FractureTable, MaterialTable
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.hardening import material_tables, refuse_viscoplasticity
from vme_fenicsx.discretise.inelastic import tile_inputs
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.expressions.symbolic import Scalar, substitute, symbol
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import TILE_VARIABLES
from vme_fenicsx.model.inelastic import Fracture
from vme_fenicsx.model.materials import Material, cracking_strain, longest_element
from vme_fenicsx.physics.laws import varied

# A formula for the strain must hold from uniaxial compression to biaxial tension.
_TRIAXIALITIES, _RATES = np.linspace(-1 / 3, 2 / 3, 31), np.array([[1e-3], [1.0], [1e3]])


class FractureRecipe:
    """The fracture of a material, whose constants may depend on the tile.

    Attributes:
        formulas: For those constants, each with its key.
    """

    def __init__(self, key: str, table: MaterialTable) -> None:
        self._key, given = f"{key}.fracture", table.fracture
        self.formulas: list[tuple[str, Scalar]] = []
        self._strain: Scalar | None = None
        if given is None:
            return
        if given.energy is None or len(given.given("strain", "stress")) != 1:
            raise InputError(
                f"{self._key}: expected 'energy', and either 'strain' for ductile fracture or "
                "'stress' for brittle fracture."
            )
        if given.strain is not None and table.model != "j2":
            raise InputError(
                f"{self._key}.strain: this is a plastic strain, so it needs model = 'j2'. Give "
                "the strength of a brittle material as 'stress'."
            )
        for name in given.given("energy", "stress"):
            formula = parse_key(f"{self._key}.{name}", getattr(given, name), TILE_VARIABLES)
            self.formulas.append((f"fracture.{name}", formula))
        if given.strain is not None:
            names = ("triaxiality", "rate", *TILE_VARIABLES)
            self._strain = parse_key(f"{self._key}.strain", given.strain, names)
            self.formulas += [("fracture.strain", value) for value in tile_inputs(self._strain)]

    def added(self, material: Material, values: Sequence[float]) -> Material:
        """The same material made breakable, for the values of the formulas."""
        if not values:
            return material
        strain = self._strain
        for name, value in zip(("energy", "stress"), values[: 1 if strain else 2], strict=False):
            if value <= 0:
                raise InputError(f"{self._key}.{name}: expected a positive value, not {value:g}.")
        if strain:
            inputs = enumerate(tile_inputs(strain), material.law.constants + 1)
            (strain,) = substitute([strain], {value: symbol(f"c{i}") for i, value in inputs})
        law = varied(material.law, fracture=Fracture(strain, len(values)))
        material = replace(material, law=law, constants=(*material.constants, *values))
        if strain:
            self._check_strain(material)
        return material

    def _check_strain(self, material: Material) -> None:
        strains = cracking_strain(material, _TRIAXIALITIES, _RATES)
        for row, column in np.argwhere(~(strains > 0))[:1]:
            raise InputError(
                f"{self._key}.strain: expected a positive plastic strain, but it is "
                f"{strains[row, column]:.3g} at triaxiality = {_TRIAXIALITIES[column]:.3g} and "
                f"rate = {_RATES[row, 0]:g}. Give a formula a floor, as in max(..., 0.01)."
            )


def changed_fracture(
    base: MaterialTable, change: MaterialTable, model: Any
) -> FractureTable | None:
    """That of a material with some keys replaced. Its energy carries over by itself too."""
    old, new = base.fracture, change.fracture
    if old is None or new is None:
        return None if old and old.strain is not None and model != "j2" else old or new
    kept = {"energy": old.energy} if new.given("strain", "stress") else dict(old)
    return FractureTable(**kept | new.model_dump(exclude_none=True))


def check_element_size(
    key: str, materials: Collection[Material], cell: UnitCell, region: int
) -> None:
    """Refuse elements that would store more than the fracture energy before they crack.

    The run tells which way the cracks go, so an element counts with its shortest side. A swept
    strut cracks across its axis, so there it counts with its length.
    """
    inside, limit = cell.region == region, min(map(longest_element, materials))
    if cell.simplex:
        x = cell.x[cell.connectivity[inside, : cell.dim + 1]]
        first, second = np.triu_indices(cell.dim + 1, 1)
        sizes = np.linalg.norm(x[:, first] - x[:, second], axis=2).min(axis=1)
    else:
        middle = cell.jacobians(np.full((1, cell.dim), 0.5))[inside, 0]
        sides = 1 / np.linalg.norm(np.linalg.inv(middle), axis=2)
        sizes = sides[:, -1] if cell.element.serendipity else sides.min(axis=1)
    if (size := sizes.max()) > limit:
        finer = "cell.strut_elements" if cell.element.serendipity else "cell.mesh_size, for example"
        raise InputError(
            f"{key}.fracture.energy: the elements of region {cell.labels[region]} are too large "
            f"for this fracture energy. They are up to {size:.3g} long, and must be under "
            f"2 E G / σ² = {limit:.3g}, or a crack would take more than that energy. Refine the "
            f"mesh {size / limit:.3g} times ({finer}) or raise the energy as much, and check that "
            "it is an energy per area in the case's units."
        )


def breaking_key(case: Case) -> str | None:
    """The key of the first fracture of a case, if it has any."""
    keys = (f"{key}.fracture" for key, table in material_tables(case).items() if table.fracture)
    return next(keys, None)


def refuse_fracture(case: Case, setting: str | None) -> None:
    """Refuse a case whose materials break, if there are words for a setting that rules that out."""
    if setting and (key := breaking_key(case)):
        raise InputError(
            f"{key}: {setting} has no fracture. Remove the key, or use vme run or vme crush with "
            "the default method or 'dns', an explicit scheme, and the vector kernel."
        )


def for_study(case: Case, command: str) -> Case:
    """A case as a command other than a run takes it. Small vibrations do not crack anything."""
    if command in ("sweep", "optimize"):  # They leave this to the command that they repeat.
        return case
    refuse_fracture(case, f"vme {command}" if command in ("static", "transmission") else None)
    elastic = command == "bands" and not case.bands.given("stretch") and not case.bands.attenuation
    if not (elastic or command in ("modes", "homogenize")):
        refuse_viscoplasticity(case, f"vme {command}")
    return unbroken(case)


def unbroken(case: Case) -> Case:
    """The same case without fracture."""
    if not breaking_key(case):
        return case
    none = {"fracture": None}
    materials = {name: table.model_copy(update=none) for name, table in case.materials.items()}
    changes = [table.model_copy(update=none) for table in case.tile_materials]
    return case.model_copy(update={"materials": materials, "tile_materials": changes})
