"""The run that a crush test is: a case with two platens, and the time that they need."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.contact import RigidTable
from vme_fenicsx.case.schema import Case, TimeTable
from vme_fenicsx.discretise.domain import foreign_regions
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.discretise.tile_map import Cells, build_grid, counted
from vme_fenicsx.discretise.tile_materials import TileMaterials
from vme_fenicsx.engine.tiles.imperfection import USUAL_AMPLITUDE
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.crush import BASE, MOST_KINETIC, PLATEN, Rig
from vme_fenicsx.model.inelastic import Plasticity
from vme_fenicsx.model.materials import yield_stress
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.model.trace import mismatched_axes

_FRAMES = 14
# The least height that a test may ask for, over that of the solid with no voids: with sides that
# can bulge, and with none.
_FREE, _CONFINED = 0.6, 0.8
# A free platen is given so many times as long as one that keeps its speed.
_PATIENCE = 3
# A platen that starts smoothly takes this share of the test to reach its speed.
_RISE = 0.15


class Rigged(NamedTuple):
    """A crush test as the case of a run, and its rig."""

    case: Case
    rig: Rig


def _fastest_quasi_static(case: Case, cell: UnitCell, solid: float) -> float:
    """A speed above which no lattice of these materials and this density is crushed slowly.

    Its kinetic energy is about a sixth of ρ v², and its plateau at most a third of its solid's
    strength, both times the share of solid.
    """
    assert case.domain is not None
    grid, strain = build_grid(case.domain, cell.lattice)[0], case.crush.strain
    stress, foreign = case.cell.plane == "stress", foreign_regions(case, cell)
    kind = TileMaterials(cell, grid, case.materials, (), stress, False, foreign).reference
    strengths = [
        float(yield_stress(material, np.array([0.1]), np.zeros(1))[0])
        if isinstance(material.law.memory, Plasticity)
        else 3 * material.moduli[0, -1, 0, -1] * strain * solid
        for material in kind
    ]
    density = cell.mass(kind).sum() / cell.weights.sum()
    return float(np.sqrt(2 * MOST_KINETIC * max(strengths) * strain / density))


def _duration(stroke: float, rise: float) -> float:
    """The time of a stroke that would take the time `stroke` at full speed."""
    if stroke >= rise / 2:
        return stroke + rise / 2
    return brentq(
        lambda t: (t - rise / np.pi * np.sin(np.pi * t / rise)) / 2 - stroke,
        0,
        rise,
        xtol=1e-14 * rise,
    )


def build_rig(case: Case, cells: Cells) -> Rigged:
    """Add the platens and the defaults of a crush test to a case."""
    cell = cells.cells[0] if isinstance(cells, TileMap) else cells
    table, domain, dim = case.crush, case.domain, cell.dim
    if domain is None:
        raise InputError("The case has no [domain] table.")
    if len(domain.tiles) != dim:
        raise InputError(f"domain.tiles: expected {dim} number(s), found {len(domain.tiles)}.")
    if table.speed is None:
        raise InputError("crush.speed: this key is missing. It is the speed of the platen.")
    name = table.axis or AXES[dim - 1]
    if name not in AXES[:dim]:
        raise InputError(f"crush.axis: the cell has no {name} axis.")
    if name in domain.periodic:
        raise InputError(f"crush.axis: {name} is periodic, so it has no sides to press on.")
    across = np.linalg.inv(cell.lattice)[:, AXES.index(name)]
    normal = across / np.linalg.norm(across)
    extent = cells.extent if isinstance(cells, TileMap) else domain.tiles
    height = float(extent[AXES.index(name)] / np.linalg.norm(across))
    volume = cell.volume * float(np.prod(extent))
    if case.output.row_interval:
        raise InputError(
            "output.row_interval: a crush test needs the force of every step. Remove the key."
        )

    solid = sum(n * own.weights.sum() for own, n in counted(case, cells)) / volume
    confined = len(set(domain.periodic)) == dim - 1
    if table.strain > (most := 1 - solid * (_CONFINED if confined else _FREE)):
        raise InputError(
            f"crush.strain: the specimen cannot reach {table.strain:g}. Its solid fills "
            f"{solid:.0%} of it, so its pores are closed at a strain of {max(1 - solid, 0):.2f}. "
            f"Ask for at most {np.floor(100 * most) / 100:g}."
        )
    if {PLATEN, BASE} & {rigid.name for rigid in case.rigid}:
        raise InputError(
            f"rigid: a crush test adds '{PLATEN}' and '{BASE}' itself. Use other names."
        )

    moving = {axis: -table.speed * float(n) for axis, n in zip(AXES, normal, strict=False) if n}
    platen: dict[str, object] = {"name": PLATEN, "on": f"{name}max", "velocity": moving}
    stroke, rise = table.strain * height / table.speed, table.rise
    if rise is None and not table.mass:
        rise = _RISE * stroke if table.speed < _fastest_quasi_static(case, cell, solid) else 0.0
    if rise:
        ramp = {"signal": "ramp", "duration": rise}
        platen["velocity"] = {axis: ramp | {"amplitude": speed} for axis, speed in moving.items()}
    if table.mass:  # It is guided, so friction does not drag it sideways.
        still = {axis: 0.0 for axis in AXES[:dim] if axis not in moving}
        platen |= {"mass": table.mass, "displacement": still}
    platens = map(RigidTable.model_validate, (platen, {"name": BASE, "on": f"{name}min"}))
    end = _PATIENCE * stroke if table.mass else _duration(stroke, rise or 0.0)
    time = (case.time or TimeTable(end=end)).model_copy(update={"end": end})
    settings = method_settings(case)
    if setting := settings.lacks("contact"):
        raise InputError(
            f"A crush test needs contact, and {setting} has none. Remove that key from the case."
        )
    changes: dict[str, object] = {"rigid": [*case.rigid, *platens], "time": time}
    changes["crush"] = table.model_copy(update={"rise": rise})
    if dim > 1 and case.method.kernel == "vector" and not case.imperfection.given("amplitude"):
        changes["imperfection"] = case.imperfection.model_copy(
            update={"amplitude": USUAL_AMPLITUDE}
        )
    if not case.output.given("frames"):
        frames = _FRAMES * (_PATIENCE if table.mass else 1)
        changes["output"] = case.output.model_copy(update={"frames": frames})
    # Under an impact `vme` keeps every node anyway, and its coarse part would only fill the disk.
    joined = [
        count > 1 or a in domain.periodic for count, a in zip(domain.tiles, AXES, strict=False)
    ]
    method = case.method
    if method.model_fields_set <= {"mass_scaling"} and not mismatched_axes(cell, joined):
        method = method.model_copy(update={"name": "dns"})
    if not method.given("mass_scaling") and not settings.lacks("mass scaling"):
        method = method.model_copy(update={"mass_scaling": "auto"})
    changes["method"] = method
    rig = Rig(
        tuple(normal.tolist()), height, volume / height, table.strain, table.mass, table.filter
    )
    return Rigged(case.model_copy(update=changes), rig)
