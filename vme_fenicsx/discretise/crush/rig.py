"""The run that a crush test is: a case with two platens, and the time that they need."""

from typing import Any, NamedTuple

from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.contact import RigidTable
from vme_fenicsx.case.loads import BoundaryTable
from vme_fenicsx.case.schema import Case, MethodTable, TimeTable
from vme_fenicsx.discretise.crush.measured import read_measured
from vme_fenicsx.discretise.crush.rates import hastened
from vme_fenicsx.discretise.crush.specimen import Specimen, specimen_of
from vme_fenicsx.discretise.crush.stroke import Stroke, plan_stroke, usual_rise
from vme_fenicsx.discretise.loads import side_name
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.discretise.tile_map import Cells, is_structure
from vme_fenicsx.engine.tiles.imperfection import USUAL_AMPLITUDE
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.crush import BASE, BONDS, PLATEN, Rig
from vme_fenicsx.model.trace import mismatched_axes

_FRAMES = 14
# A free platen is given so many times as long as one that keeps its speed.
_PATIENCE = 3
# This share of the height lies between a bonded face and its plane, or round-off would decide
# whether they touch, and so the step.
_BOND_GAP = 1e-8


class Rigged(NamedTuple):
    """A crush test as the case of a run, and its rig."""

    case: Case
    rig: Rig


def _refuse_conflicts(case: Case, specimen: Specimen) -> None:
    """Refuse what the other tables of a case ask against its crush test."""
    if case.output.row_interval:
        raise InputError(
            "output.row_interval: a crush test needs the force of every step. Remove the key."
        )
    if {PLATEN, BASE} & {rigid.name for rigid in case.rigid}:
        raise InputError(
            f"rigid: a crush test adds '{PLATEN}' and '{BASE}' itself. Use other names."
        )
    if setting := method_settings(case).lacks("contact"):
        raise InputError(
            f"A crush test needs contact, and {setting} has none. Remove that key from the case."
        )
    ends = {f"{specimen.axis}min", f"{specimen.axis}max"}
    if case.crush.ends == "bonded" and not (specimen.has_ends or is_structure(case)):
        raise InputError(
            f"crush.ends: the cell has no face of material on {' or '.join(sorted(ends))} to bond."
        )
    for number, table in enumerate(case.boundary):
        if table.name in BONDS.values():
            raise InputError(f"boundary[{number}].name: a crush test keeps '{table.name}' itself.")
        on = ends & {side_name(name, specimen.cell.dim) for name in table.on}
        if on and case.crush.ends == "bonded":
            raise InputError(
                f"boundary[{number}]: crush.ends = 'bonded' holds {min(on)} already. Remove one "
                "of the two."
            )


def _refuse_free_sides(case: Case, specimen: Specimen) -> None:
    """Refuse what periodic sides that are free of mean stress cannot go with."""
    if not specimen.domain.periodic:
        raise InputError(
            "crush.lateral = 'free' is for periodic sides, and domain.periodic names none. Other "
            "sides are always free."
        )
    found = [
        f"boundary[{number}].{key}"
        for number, table in enumerate(case.boundary)
        for key in table.given("displacement", "velocity", "striker", "absorbing")
        if getattr(table, key)
    ]
    method = case.method
    if method.given("name") and method.name != "dns":
        found.append(f"method.name = '{method.name}'")
    if method.sleep:
        found.append("method.sleep")
    if case.initial.given("displacement", "velocity") or case.initial.preload:
        found.append("[initial]")
    if case.contact and case.contact.self is False:
        found.append("contact.self = false")
    if found:
        raise InputError(f"crush.lateral = 'free' does not go with {found[0]}. Remove that.")


def _platens(case: Case, specimen: Specimen, speed: float, stroke: Stroke) -> dict[str, Any]:
    """The case's rigid bodies and boundaries, with those of the test."""
    table, axes = case.crush, AXES[: specimen.cell.dim]
    along = dict(zip(axes, specimen.normal.tolist(), strict=True))
    moving = {axis: stroke.velocity(-speed * n) for axis, n in along.items() if n}
    still = {axis: 0.0 for axis in axes if axis not in moving}
    platen: dict[str, Any] = {"on": f"{specimen.axis}max", "velocity": moving}
    base: dict[str, Any] = {"on": f"{specimen.axis}min"}
    bonds = [
        platen | {"name": BONDS[PLATEN], "displacement": still},
        base | {"name": BONDS[BASE], "displacement": dict.fromkeys(axes, 0.0)},
    ]
    if table.mass:  # It is guided, so friction does not drag it sideways.
        platen |= {"mass": table.mass, "displacement": still}
    # Friction would hold an endless specimen as a bond does.
    both = {"friction": 0.0} if table.lateral == "free" else {}
    if table.ends == "bonded":
        both["gap"] = _BOND_GAP * specimen.height
    planes = (platen | both | {"name": PLATEN}, base | both | {"name": BASE})
    changes: dict[str, Any] = {"rigid": [*case.rigid, *map(RigidTable.model_validate, planes)]}
    if table.ends == "bonded":  # The planes stay, for the walls that fold against them.
        changes["boundary"] = [*case.boundary, *map(BoundaryTable.model_validate, bonds)]
    return changes


def _method(case: Case, specimen: Specimen) -> MethodTable:
    """The case's method, with the defaults of a crush test."""
    method, domain = case.method, specimen.domain
    joined = [n > 1 or a in domain.periodic for n, a in zip(domain.tiles, AXES, strict=False)]
    if case.crush.lateral == "free":
        method = method.model_copy(update={"name": "dns", "sleep": False})
    # Under an impact `vme` keeps every node anyway, and its coarse part would only fill the disk.
    if method.model_fields_set <= {"mass_scaling"} and not mismatched_axes(specimen.cell, joined):
        method = method.model_copy(update={"name": "dns"})
    # Added inertia would tie the pieces of a brittle specimen together, as they fly apart.
    scales = case.crush.speed == "quasi-static" or not specimen.brittle
    if scales and not (method.given("mass_scaling") or method_settings(case).lacks("mass scaling")):
        method = method.model_copy(update={"mass_scaling": "auto"})
    return method


def checked_specimen(case: Case, cells: Cells) -> Specimen:
    """The specimen of a case, unless its tables contradict each other."""
    specimen = specimen_of(case, cells)
    _refuse_conflicts(case, specimen)
    if case.crush.lateral == "free":
        _refuse_free_sides(case, specimen)
    return specimen


def build_rig(case: Case, cells: Cells, slow_speed: float | None = None) -> Rigged:
    """Add the platens and the defaults of a crush test to a case.

    Args:
        slow_speed: The number that `speed = "quasi-static"` stands for.
    """
    table, specimen = case.crush, checked_specimen(case, cells)
    speed, rise, strains = slow_speed or table.speed, table.rise, table.strains
    assert isinstance(speed, float)
    if rise is None and not table.mass:
        rise = usual_rise(specimen, table, speed)
    rate = speed / specimen.height
    stroke = plan_stroke(strains, rate, rise or 0.0)
    end = _PATIENCE * stroke.end if table.mass else stroke.end
    changes = _platens(case, specimen, speed, stroke) | {
        "time": (case.time or TimeTable(end=end)).model_copy(update={"end": end}),
        "crush": table.model_copy(update={"rise": rise}),
        "method": _method(case, specimen),
    }
    bends = specimen.cell.dim > 1 and case.method.kernel == "vector"
    if bends and not case.imperfection.given("amplitude"):
        changes["imperfection"] = case.imperfection.model_copy(
            update={"amplitude": USUAL_AMPLITUDE}
        )
    if not case.output.given("frames"):
        frames = _FRAMES * (_PATIENCE if table.mass else min(len(strains), _PATIENCE))
        changes["output"] = case.output.model_copy(update={"frames": frames})
    if table.strain_rate:
        case = hastened(case, table.strain_rate / rate)
    rig = Rig(
        normal=tuple(specimen.normal.tolist()),
        height=specimen.height,
        area=specimen.area,
        strain=max(strains),
        mass=table.mass,
        filter=table.filter,
        speed=speed,
        turns=stroke.turns,
        plateau_error=table.plateau_error,
        measured=read_measured(table.measured, specimen.height, specimen.area),
    )
    return Rigged(case.model_copy(update=changes), rig)
