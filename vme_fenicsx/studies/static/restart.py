"""A path of equilibrium in a checkpoint."""

import math

import numpy as np

from vme_fenicsx.analysis.statics.increment import Linearisation
from vme_fenicsx.analysis.statics.loads import Loads
from vme_fenicsx.analysis.statics.path import Critical, LoadPath, PathControl
from vme_fenicsx.storage.progress import Saved

# Version 1 had no number. It lacks the tangent and the bracket, so it restarts elastically.
_VERSION = 2
_TANGENT = [f"tangent_{name}" for name in Linearisation._fields]


def saved(path: LoadPath, events: int, lowest_J: float) -> Saved:
    """A path's restart point, with its first few losses of stability."""
    (state, control), critical = path.restart_point, path.critical[:events]
    record = {
        "static": _VERSION,
        "t": state.t,
        "plastic_work": state.plastic_work,
        "flow": state.flow,
        "length": control.length if math.isfinite(control.length) else None,
        "search": {"beyond": control.beyond, "doubted": control.doubted, "jumped": control.jumped},
        "counts": [control.increments, control.iterations, control.symmetric, lowest_J],
        "critical": [event.t for event in critical],
    }
    arrays = {"q": state.q, "history": state.history, "rate": state.rate, "modes": control.modes}
    arrays["shapes"] = np.array([[event.u, event.mode] for event in critical])
    if state.linearisation:
        arrays |= zip(_TANGENT, state.linearisation, strict=True)
    return Saved(record, arrays)


def _upgraded(old: Saved) -> Saved:
    if "static" in old.record:
        return old
    arrays = {**old.arrays, "rate": 0 * old.arrays["q"], "modes": np.zeros((0, 0))}
    return Saved(old.record | {"flow": 0.0, "search": {}}, arrays)


def restore(path: LoadPath, loads: Loads, checkpoint: Saved) -> float:
    """Take a path to a checkpoint, and return the least det F until then. Collective."""
    record, arrays = _upgraded(checkpoint)
    last = Linearisation(*(arrays[name] for name in _TANGENT)) if _TANGENT[0] in arrays else None
    path.restart(record["t"], loads.at(record["t"]), arrays["q"], arrays["history"], last)
    state = path.state
    state.plastic_work, state.flow = record["plastic_work"], record["flow"]
    state.rate = arrays["rate"]
    increments, iterations, symmetric, lowest_J = record["counts"]
    path.control = PathControl(
        length=record["length"] or np.inf,
        symmetric=symmetric,
        increments=increments,
        iterations=iterations,
        modes=arrays["modes"],
        **record["search"],
    )
    events = zip(record["critical"], arrays["shapes"], strict=True)
    path.critical = [Critical(t, *shapes) for t, shapes in events]
    return lowest_J
