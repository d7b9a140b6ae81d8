"""What a crush test chooses for itself before it is rigged: its mesh, speed and mass scaling."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

from vme_fenicsx.analysis.accuracy.estimate import mesh_remedy, percent
from vme_fenicsx.case.schema import Case
from vme_fenicsx.case.structure import EMPTY, MAIN
from vme_fenicsx.case.upgrade import with_chosen
from vme_fenicsx.discretise.crush.inertia import largest_scaling, may_scale_more
from vme_fenicsx.discretise.crush.measured import read_measured
from vme_fenicsx.discretise.crush.pilot import Pilot
from vme_fenicsx.discretise.crush.rates import rate_dependent
from vme_fenicsx.discretise.crush.refinement import judge_mesh
from vme_fenicsx.discretise.crush.rig import build_rig, checked_specimen
from vme_fenicsx.discretise.crush.slow import axial_stiffness, slow_speed
from vme_fenicsx.discretise.crush.specimen import Specimen
from vme_fenicsx.discretise.fracture import unbroken
from vme_fenicsx.discretise.mapping import refuse_map
from vme_fenicsx.discretise.mesh_keys import MESH_KEYS
from vme_fenicsx.discretise.reuse import reusing_cells
from vme_fenicsx.discretise.tile_map import Cells, build_cells, counted
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.crush import PLATEAU, Rig
from vme_fenicsx.observers.progress import Progress
from vme_fenicsx.parallel import on_root, together

# A pilot may have as many quadrature points as the specimen, or else so many: some seconds' work.
_CHEAP_PILOT = 25_000
# A cell with a larger share of solid has no hinges.
_DENSE = 0.9


class CrushPlan(NamedTuple):
    """A crush test as the case of a run.

    Attributes:
        stiffness: The specimen's, where the springs of the platens need to know it, or else 0.
        chosen: The defaults that the job has fixed, by dotted key.
    """

    case: Case
    cells: Cells
    rig: Rig
    stiffness: float
    chosen: dict[str, Any]
    warnings: list[str]


def _folds(case: Case, specimen: Specimen) -> bool:
    """Whether a test reaches a plateau that hinges and folds decide."""
    porous = specimen.cell.weights.sum() < _DENSE * specimen.cell.volume
    return bool(porous and specimen.cell.dim > 1 and max(case.crush.strains) >= PLATEAU[0])


def _choose(
    case: Case, cells: Cells, specimen: Specimen, chosen: Mapping[str, Any], quiet: bool
) -> dict[str, Any]:
    """The values that pilots give for what is still open, by dotted key. On one rank."""
    table, found = case.crush, dict[str, Any]()
    one_cell = {own.cell for own in case.tile_cells} <= {MAIN, EMPTY}
    judges = table.plateau_error is None and one_cell and _folds(case, specimen)
    times = table.speed == "quasi-static" and "crush.speed" not in chosen
    scales = not chosen and one_cell and _folds(case, specimen) and may_scale_more(case, specimen)
    try:
        # A pilot does not break. It tells nothing of a brittle specimen.
        wanted = (judges or times or scales) and not specimen.brittle
        pilot = Pilot(unbroken(case), cells) if wanted else None
    except InputError:
        pilot = None
    if pilot:
        Progress(MPI.COMM_SELF, 1.0, quiet).say("crushing one tile first, as a pilot for this test")
    if times:
        found["crush.speed"] = slow_speed(specimen, table.strains[0], pilot)
    keys: dict[str, Any] = {}
    if judges and pilot:
        points = sum(n * cell.quadrature_weights.size for cell, n in counted(case, cells))
        fixed = chosen or case.cell.given(*MESH_KEYS)  # A job that has begun keeps its mesh.
        limit = math.inf if fixed else table.error_limit
        if judged := judge_mesh(pilot, limit, max(points, _CHEAP_PILOT)):
            keys = judged.keys
            found |= {f"cell.{key}": value for key, value in keys.items()}
            found["crush.plateau_error"] = float(f"{judged.error:.3g}")
    if scales and pilot and (factor := largest_scaling(pilot, keys)):
        found["method.mass_scaling"] = factor
    return found


def _warnings(case: Case, specimen: Specimen) -> list[str]:
    error, limit = case.crush.plateau_error, case.crush.error_limit
    if error is None and _folds(case, specimen) and not specimen.brittle:
        return [
            "The error of the plateau is not estimated. That needs one built-in shape or STEP "
            "file, of which one tile can be crushed cheaply on a finer mesh. Compare with a finer "
            "mesh yourself, and give the result as crush.plateau_error."
        ]
    if error and error > limit:
        return [
            f"The mesh is too coarse for a crush: the error of the plateau is about "
            f"{percent(error)}, by the crush of one tile on two meshes. "
            f"{mesh_remedy(specimen.cell)}"
        ]
    return []


def plan_crush(
    case: Case, comm: MPI.Intracomm, chosen: Mapping[str, Any], quiet: bool = True
) -> CrushPlan:
    """Choose what a case leaves open, unless an earlier job has chosen it. Collective."""
    refuse_map(case, "crush", "Press the part with [[rigid]] bodies in vme run.")
    cells, slow = build_cells(case, comm), case.crush.speed == "quasi-static"
    with together(comm):  # Nothing that can be refused should wait for a pilot.
        specimen = checked_specimen(case, cells)
        read_measured(case.crush.measured, specimen.height, specimen.area)
        if slow and not case.crush.strain_rate and (key := rate_dependent(case)):
            raise InputError(
                f"crush.strain_rate: this key is missing. {key} depends on the rate, so a "
                "quasi-static test needs that of the real one: its speed over the specimen's "
                "height."
            )
    with reusing_cells():  # The cells that one rank makes must not join those that all ranks keep.
        found = on_root(comm, lambda: _choose(case, cells, specimen, chosen, quiet))
    case, chosen = with_chosen(case, found), {**chosen, **found}
    if any(key.startswith("cell.") for key in found):
        cells = build_cells(case, comm)
    with together(comm):
        specimen = checked_specimen(case, cells)
        case, rig = build_rig(case, cells, chosen["crush.speed"] if slow else None)
    if not rig.mass:
        chosen["crush.rise"] = case.crush.rise
    springs = slow and case.crush.ends == "contact"
    stiffness = on_root(comm, lambda: axial_stiffness(specimen)) if springs else 0.0
    return CrushPlan(case, cells, rig, stiffness, chosen, _warnings(case, specimen))
