"""The errors of one run against another of the same domain and cell."""

import os
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.storage.grids import TiledGrid, tiled_grids
from vme_fenicsx.storage.result import Result

FIELDS = {"displacement": "displacement", "velocity": "velocity", "stress": "cauchy_stress"}
# Times that differ by less than this share of the run are the same.
_SAME_TIME = 1e-9


def compare(
    result: Result | str | os.PathLike[str], reference: Result | str | os.PathLike[str]
) -> dict[str, Any]:
    """The relative errors of a run against a reference, as `vme compare --json` prints them.

    The entries "displacement", "velocity" and "stress" each hold "max" and "l2", over the frames
    after t = 0 that both runs have. "last" holds the same three for the last of those frames, and
    "frames" for each, with its "t". An error is None where only the reference is zero, or a stress
    is not finite. Where a run has no frames the probes are compared instead, and "source" says so.

    Raises:
        InputError: The runs have different meshes, or nothing in common to compare.
    """
    ours, theirs = (r if isinstance(r, Result) else Result(r) for r in (result, reference))
    ours.require_run()
    theirs.require_run()
    warnings = [run.unfinished for run in (ours, theirs) if run.unfinished]
    by_frames = _has_frames(ours) and _has_frames(theirs)
    errors = (_by_frames if by_frames else _by_probes)(ours, theirs, warnings)
    return {**errors, "source": "frames" if by_frames else "probes", "warnings": warnings}


def _has_frames(run: Result) -> bool:
    return len(run.times) > 1 and run.has("fields.pvd")


def _ratios(norms: Floats) -> dict[str, float | None]:
    """From rows of the largest value and the squared norm, of the difference and the reference."""

    def ratio(error: float, size: float) -> float | None:
        if not np.isfinite([error, size]).all():
            return None
        return float(error / size) if size > 0 else None if error else 0.0

    largest, squares = norms[..., 0].max(axis=0), norms[..., 1].sum(axis=0)
    return {"max": ratio(*largest), "l2": ratio(*np.sqrt(squares))}


def _norms(grid: TiledGrid, values: Floats, nodal: bool) -> tuple[float, float]:
    squares = np.einsum("tnc,tnc->tn", values, values)
    if nodal:
        columns = values.swapaxes(0, 1).reshape(values.shape[1], -1)
        return np.sqrt(squares.max()), float(np.vdot(columns, grid.gram @ columns))
    return np.sqrt(squares.max()), (squares @ grid.volumes).sum()


def _by_frames(ours: Result, theirs: Result, warnings: list[str]) -> dict[str, Any]:
    grids, others = tiled_grids(ours), tiled_grids(theirs)
    pairs = list(zip(grids, others, strict=False))
    # One run may have chosen an imperfection, and the other not.
    tables = (run.summary["case"].get("imperfection", {}) for run in (ours, theirs))
    offsets = 2 * sum(table.get("amplitude", 0) + table.get("bow", 0) for table in tables)
    differing = [(grid, other) for grid, other in pairs if not grid.same_as(other, offsets)]
    if differing or len(grids) != len(others):
        grid, other = (differing or pairs)[0]
        first, second = (
            f"{run.folder} has {len(g.points)} tiles of {g.points.shape[1]} nodes, up to "
            f"({', '.join(f'{x:g}' for x in g.points.max(axis=(0, 1))[: g.dim])})"
            for run, g in ((ours, grid), (theirs, other))
        )
        raise InputError(
            f"The runs have different meshes: {first}; {second}. Only runs with the same [cell] "
            "and [domain] can be compared."
        )
    times, known = ours.times, theirs.times
    tolerance = _SAME_TIME * max(times[-1], known[-1])
    match = np.minimum(np.searchsorted(known, times - tolerance), len(known) - 1)
    common = np.flatnonzero((np.abs(known[match] - times) <= tolerance) & (times > 0))
    if not len(common):
        raise InputError(
            f"The runs share no frame after t = 0: {ours.folder} has {len(times) - 1} up to "
            f"t = {times[-1]:g}, and {theirs.folder} has {len(known) - 1} up to t = {known[-1]:g}. "
            "Run them with the same time.end."
        )
    if len(common) < max(len(times), len(known)) - 1:
        warnings.append(
            f"The runs have {len(times) - 1} and {len(known) - 1} frames after t = 0. Only the "
            f"{len(common)} at the same times are compared."
        )
    norms, missing = np.zeros((len(FIELDS), len(common), 2, 2)), set()
    for row, index in enumerate(common.tolist()):
        frame, exact = ours.frame(index), theirs.frame(int(match[index]))
        for number, name in enumerate(FIELDS.values()):
            if name not in {*frame.array_names} & {*exact.array_names}:
                missing.add(number)
                continue
            parts = []
            for grid, other in pairs:
                values, nodal = other.values(exact, name), name in exact.point_data
                difference = grid.values(frame, name) - values
                parts.append([_norms(other, part, nodal) for part in (difference, values)])
            norms[number, row, :, 0] = np.max(parts, axis=0)[:, 0]
            norms[number, row, :, 1] = np.sum(parts, axis=0)[:, 1]
    if not np.isfinite(norms[:-1]).all():
        raise InputError("The frames hold values that are not finite, so they have no error.")
    if not np.isfinite(norms[-1]).all():
        warnings.append("Some frames have inverted elements, so their stress has no error.")
    for number in sorted(missing):
        norms[number] = np.nan
        warnings.append(f"A run's output.fields left out the {list(FIELDS)[number]}.")

    def errors(rows: slice) -> dict[str, Any]:
        return {name: _ratios(norms[number, rows]) for number, name in enumerate(FIELDS)}

    frames = [{"t": float(t), **errors(slice(i, i + 1))} for i, t in enumerate(times[common])]
    return {**errors(slice(None)), "last": frames[-1], "frames": frames}


def _by_probes(ours: Result, theirs: Result, warnings: list[str]) -> dict[str, Any]:
    places = [run.summary["case"]["output"]["probes"] for run in (ours, theirs)]
    names = [name for name, place in places[0].items() if places[1].get(name) == place]
    histories = ours.probes, theirs.probes
    dim, other_dim = (run.summary["dimension"] for run in (ours, theirs))
    bare = theirs if _has_frames(ours) else ours
    if not names or dim != other_dim or min(len(p["t"]) for p in histories) < 2:
        raise InputError(
            f"{bare.folder} has no frames, and the runs share no probe's history. Run both with "
            "output.frames of 1 or more, or with the same output.probes."
        )
    # The run with the longer steps gives the times, and the other is interpolated.
    end = min(p["t"][-1] for p in histories)
    within = (p["t"][p["t"] <= end * (1 + _SAME_TIME)] for p in histories)
    times = min((t for t in within if len(t) > 1), key=len)
    weights = np.gradient(times)
    weights[[0, -1]] /= 2
    warnings.append(
        f"{bare.folder} has no frames, so only the probes ({', '.join(names)}) are compared, up to "
        f"t = {times[-1]:g}. They hold no stress."
    )
    errors: dict[str, Any] = {"stress": {"max": None, "l2": None}}
    for name, letter in (("displacement", "u"), ("velocity", "v")):
        columns = [[f"{probe}.{letter}{axis}" for axis in AXES[:dim]] for probe in names]
        values, exact = (
            CubicSpline(p["t"], [[p[c] for c in probe] for probe in columns], axis=2)(times)
            for p in histories
        )
        squares = [(part**2).sum(axis=1) for part in (values - exact, exact)]
        errors[name] = _ratios(np.array([[[s.max() ** 0.5, (s @ weights).sum()] for s in squares]]))
    return {**{name: errors[name] for name in FIELDS}, "last": None, "frames": []}
