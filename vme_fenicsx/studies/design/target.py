"""How far the curve of a static test or of a crush is from `design.target`."""

from typing import Any

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.analysis import MeasuredFile
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.crush.measured import read_measured
from vme_fenicsx.errors import InputError, SimulationError
from vme_fenicsx.expressions.table_file import TIME, VALUE, Curve, has_column, read_records
from vme_fenicsx.storage.result import Result

_SIDE = "loaded side "
# The curves are compared at so many even steps.
_POINTS = 200


def measured(target: MeasuredFile, command: str) -> MeasuredFile:
    """The target as a testing machine's record. Without titles it has its command's quantities."""
    if target.kind or has_column(target.file, r"[^\W\d_]"):
        return target
    kind = "stress-strain" if command == "crush" else "force-displacement"
    return target.model_copy(update={"kind": kind})


def needed_output(target: MeasuredFile, case: Case, command: str) -> dict[str, Any]:
    """The overrides with which a command writes what is compared."""
    if command == "crush":
        return {"crush.measured": measured(target, command)}
    sides = dict.fromkeys(side for boundary in case.boundary for side in boundary.on)
    probes = {f"{_SIDE}{number}": side for number, side in enumerate(sides)}
    return {"output.probes": case.output.probes | probes, "output.frames": case.output.frames or 1}


def _by_columns(target: MeasuredFile, columns: dict[str, Floats]) -> Curve | None:
    """The target, if its titles are those of two columns of the results."""
    if target.kind or not has_column(target.file, r"\.[uf][xyz]$"):
        return None
    curve = next(read_records(target.file, target.column, target.over, TIME, VALUE))
    for title in (title for title in curve.titles if title not in columns):
        raise InputError(f"design.target: vme static gives no column '{title}' for this case.")
    return curve


def static_mismatch(target: MeasuredFile, result: Result) -> float:
    """The root mean square of the difference between the curves, over that of the target."""
    columns = result.probes | result.reactions
    if curve := _by_columns(target, columns):
        scales = target.scale or [1.0, 1.0]
        wanted = [(curve.times * scales[0], curve.values * scales[1])]
        x, y = (columns[title] for title in curve.titles)
    else:
        moves = [name for name in columns if name.startswith(_SIDE) and name[-3:-1] == ".u"]
        pairs = [(u, f) for u in moves for f in result.reactions if f[-3:] == f".f{u[-1]}"]
        move, force = max(pairs, key=lambda pair: abs(columns[pair[0]][-1] * columns[pair[1]][-1]))
        sides = np.ptp(result.tile_averages(0).points, axis=0)[: result.summary["dimension"]]
        height = sides[AXES.index(move[-1])]
        area = sides.prod() / height
        curves = read_measured([measured(target, "static")], height, area, "design.target")
        wanted = [(own.strain, own.stress) for own in curves]
        x, y = np.abs(columns[move]) / height, np.abs(columns[force]) / area
    return float(np.mean([_distance(x, y, *own) for own in wanted]))


def _distance(x: Floats, y: Floats, wanted_x: Floats, wanted_y: Floats) -> float:
    low, high = max(x.min(), wanted_x.min()), min(x.max(), wanted_x.max())
    if not high - low >= 0.5 * np.ptp(wanted_x):
        raise SimulationError("The test covers less than half of the range of design.target.")
    at = np.linspace(low, high, _POINTS)
    found, wanted = (
        np.interp(at, np.sort(a), b[np.argsort(a, kind="stable")])
        for a, b in ((x, y), (wanted_x, wanted_y))
    )
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
