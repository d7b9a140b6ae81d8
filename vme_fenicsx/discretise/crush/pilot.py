"""A pilot: the crush of a single tile, which tells the speed and the mesh that a test needs."""

import hashlib
import json
import math
import pickle
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES
from vme_fenicsx.cache import cache_folder
from vme_fenicsx.case.load import load_case
from vme_fenicsx.case.loads import BoundaryTable, Vector
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.case import build
from vme_fenicsx.discretise.crush.rates import rate_dependent
from vme_fenicsx.discretise.crush.rig import build_rig
from vme_fenicsx.discretise.crush.specimen import Specimen, flow_stress, specimen_of
from vme_fenicsx.discretise.domain import foreign_regions
from vme_fenicsx.discretise.hardening import table_digests
from vme_fenicsx.discretise.tile_map import Cells, build_cells, thinnest_variant
from vme_fenicsx.disk import replacing
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.stepping.observer import Sampler
from vme_fenicsx.engine.terms.contact.rigid import MOTION
from vme_fenicsx.engine.terms.contact.rigid_motion import U
from vme_fenicsx.engine.tiles.state import EXTERNAL, State
from vme_fenicsx.errors import InputError, SimulationError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.crush import BASE, BONDS, PLATEAU, PLATEN, Rig
from vme_fenicsx.model.trace import mismatched_axes

# Raise this whenever a change to the code changes the stored numbers.
_VERSION = 4
# A pilot's ρ v², over the work that a unit of its volume takes. An elastic tile rings for ever
# once it has buckled, so it must be gentler.
_INERTIA, _ELASTIC_INERTIA = 0.02, 0.002
# Its first peak does not matter, so it reaches its speed within this share of its stroke.
_RISE = 0.1
# A pilot that takes less than this share of the expected work was too fast, and is done again.
_TOO_WEAK = 0.25


class Outcome(NamedTuple):
    """The stresses of a pilot.

    Attributes:
        mean, peak: Without inertia: the mean over its stroke, and the highest over any twentieth.
        plateau: The platen's mean over the second half. Taking out the kinetic energy of a tile
            that rings would only add noise.
    """

    mean: float
    plateau: float
    peak: float


class _Work(Sampler):
    """Notes the strain, and the platen's work and the kinetic energy for a unit of volume."""

    def __init__(self, driver: Driver, rig: Rig) -> None:
        super().__init__(driver.control.end)
        self._equations, self._rig = driver.equations, rig
        self.rows: list[tuple[float, float, float]] = []

    def look(self, state: State) -> None:
        rig, kinetic = self._rig, self._equations.energies(state).kinetic
        travel = -state.history[MOTION][U, -2] @ rig.normal
        volume = rig.area * rig.height
        self.rows.append((travel / rig.height, state.work[EXTERNAL] / volume, kinetic / volume))


def _guided(case: Case) -> Case:
    """A rigged case whose end faces stay on the platens, but slide along them."""
    platen, base = case.rigid
    held = Vector.model_validate({case.crush.axis: 0.0})
    guides = [
        BoundaryTable(on=[str(platen.on)], name=BONDS[PLATEN], velocity=platen.velocity),
        BoundaryTable(on=[str(base.on)], name=BONDS[BASE], displacement=held),
    ]
    return case.model_copy(update={"boundary": guides})


def _crushed(case: Case, cell: UnitCell, speed: float, guided: bool) -> Outcome:
    height = specimen_of(case, cell).height
    case = load_case(case, {"crush.rise": _RISE * case.crush.strains[0] * height / speed})
    case, rig = build_rig(case, cell, speed)
    setup = build(_guided(case) if guided else case, MPI.COMM_SELF, cell=cell)
    driver = Driver(setup.equations, setup.control, setup.equations.initial_state())
    driver.run([record := _Work(driver, rig)])
    strains = np.linspace(0, rig.strain, 21)
    reached, *energies = np.array(record.rows).T
    platen, inertia = (np.diff(np.interp(strains, reached, own)) / strains[1] for own in energies)
    static = platen - inertia
    return Outcome(float(static.mean()), float(platen[10:].mean()), float(static.max()))


def _remembered(case: Case, cell: UnitCell, speed: float, guided: bool) -> Outcome:
    """The outcome of a pilot's case, from the cache on disk if it has been found before."""
    if any(callable(table.model) for table in case.materials.values()):
        return _crushed(case, cell, speed, guided)
    arrays = (cell.x, cell.connectivity, cell.region, cell.gradients, cell.quadrature_weights)
    inputs = (
        _VERSION,
        case.model_dump_json(),
        speed,
        guided,
        table_digests(case),
        *(a.tobytes() for a in arrays),
    )
    path = cache_folder("pilots") / f"{hashlib.sha256(pickle.dumps(inputs)).hexdigest()[:32]}.json"
    with suppress(OSError, ValueError, TypeError):
        return Outcome(*map(float, json.loads(path.read_bytes())))
    outcome = _crushed(case, cell, speed, guided)
    with suppress(OSError), replacing(path, shared=True) as partial:
        partial.write_text(json.dumps(outcome))
    return outcome


def guessed_stress(specimen: Specimen, strain: float) -> float:
    """A low guess of the mean stress up to a strain: Gibson and Ashby's, for walls that bend."""
    solid, plane = specimen.solid, specimen.cell.dim < 3
    stresses = []
    for material in specimen.kind:
        modulus = 2 * material.moduli[0, -1, 0, -1] * solid ** (3 if plane else 2)
        stresses.append(modulus * min(strain / 2, 0.1))
        if strength := flow_stress(material):
            stresses.append(0.4 * strength * solid ** (2 if plane else 1.5))
        if material.law.brittle:
            stresses.append(0.2 * material.constants[-1] * solid ** (2 if plane else 1.5))
    return float(min(stresses))


def speed_for(specimen: Specimen, work: float, inertia: float) -> float:
    """The speed, to two digits, at which ρ v² is a share of some work for a unit of volume."""
    return float(f"{math.sqrt(inertia * work / (specimen.solid * specimen.solid_density)):.2g}")


def _one_tile(case: Case, specimen: Specimen) -> dict[str, Any]:
    """The tables of a tile that stands for a specimen, but for its speed."""
    table, domain, dim = case.crush, specimen.domain, specimen.cell.dim
    sides = {a: n for a, n in zip(AXES, domain.tiles, strict=False) if a != specimen.axis}
    confined: list[str] = [*domain.periodic] if table.lateral == "fixed" else []
    periodic = confined or [a for a, count in sides.items() if count > 1 or a in domain.periodic]
    if mismatched_axes(specimen.cell, [a in periodic for a in AXES[:dim]]):
        periodic = []
    crush: dict[str, Any] = {"axis": specimen.axis, "strain": min(max(table.strains), PLATEAU[1])}
    if periodic and not confined:
        crush["lateral"] = "free"
    elif domain.tiles[AXES.index(specimen.axis)] == 1:
        crush["ends"] = table.ends
    if rate_dependent(case):
        speed = table.speed if isinstance(table.speed, float) else 0.0
        crush["strain_rate"] = table.strain_rate or speed / specimen.height
    foreign = foreign_regions(case, specimen.cell)
    return {
        "cell": thinnest_variant(case.cell, domain, specimen.cell.lattice),
        "domain": {"tiles": [1] * dim, "origin": domain.origin, "periodic": periodic},
        "materials": {name: own for name, own in case.materials.items() if name not in foreign},
        "contact": {"friction": case.contact.friction if case.contact else 0.0},
        "crush": crush,
    }


class Pilot:
    """Crushes one tile of a case's `[cell]` on this rank alone, up to the end of the plateau.

    Attributes:
        case, specimen: Those of the tile.

    Raises:
        InputError: The tile cannot be crushed by itself.
    """

    def __init__(self, case: Case, cells: Cells) -> None:
        tables = _one_tile(case, specimen := specimen_of(case, cells))
        self.case = load_case(tables, {"crush.speed": "quasi-static"})
        cell = cells if isinstance(cells, UnitCell) else self.cell({})
        self.specimen = specimen_of(self.case, cell)
        # Neighbours keep a tile's ends from tipping over. Ends that tip do so at random.
        self._guided = (
            math.prod(specimen.domain.tiles) > 1
            and self.case.crush.ends == "contact"
            and self.specimen.has_ends
            and np.count_nonzero(specimen.normal) == 1
        )
        self._speed = self._asked = case.crush.speed if isinstance(case.crush.speed, float) else 0.0

    @cached_property
    def outcome(self) -> Outcome | None:
        """That on the case's own mesh, unless it fails. This settles the speed."""
        strain = self.case.crush.strains[0]
        expected = guessed_stress(self.specimen, strain)
        inertia = _INERTIA if self.specimen.plastic else _ELASTIC_INERTIA
        for _ in range(3):
            slow = speed_for(self.specimen, expected * strain, inertia)
            self._speed = max(slow, self._asked)
            outcome = self.crush({}, self.specimen.cell)
            if not outcome or self._asked >= slow or outcome.mean > _TOO_WEAK * expected:
                break
            expected = max(outcome.mean, _TOO_WEAK**2 * expected)
        return outcome

    def _with(self, keys: dict[str, Any]) -> Case:
        return load_case(self.case, {f"cell.{key}": value for key, value in keys.items()})

    def cell(self, keys: dict[str, Any]) -> UnitCell:
        """The tile's cell with some other keys of `[cell]`."""
        cell = build_cells(self._with(keys), MPI.COMM_SELF)
        assert isinstance(cell, UnitCell)
        return cell

    def crush(
        self, keys: dict[str, Any], cell: UnitCell, scaling: float | None = None
    ) -> Outcome | None:
        """The outcome on such a cell at the speed of `outcome`, unless it fails."""
        changes = {"method.mass_scaling": scaling} if scaling else {}
        with suppress(InputError, SimulationError):
            outcome = _remembered(
                load_case(self._with(keys), changes), cell, self._speed, self._guided
            )
            return outcome if min(outcome) > 0 else None
        return None
