"""The drift of phase of reduced tiles, and the error estimate of `adaptive` that follows from it.

The changed mass and the long steps shift the tiles' frequencies by a share δ. The displacement's
error then grows at the rate δ |v|. `adaptive` keeps the sums in the record of its `Promotion`.
"""

import math
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.spaces.mixed.space import MixedSpace
from vme_fenicsx.engine.tiles.state import State

Sums = dict[str, Any]

# The estimate uses the mean error in frequency, but the short waves in a pulse have a larger one.
MARGIN = 2.0
# All tiles turn full before the estimate reaches the first of these shares of the tolerance, if it
# would otherwise pass the second by the end. Short of that, a warning is worth the time saved.
_GIVE_UP = (0.75, 2.0)


def step_energy(acceleration: float, elapsed: float, evaluations: int) -> float:
    """The kinetic energy times 2 δ, where a scheme with stages of length h has δ = (ω h)² / 24.

    Args:
        acceleration: Its norm, weighted by the mass.
        evaluations: The number of stages in the elapsed time.
    """
    return (acceleration * elapsed / max(evaluations, 1)) ** 2 / 24


def add(
    record: Sums,
    equations: Equations,
    space: MixedSpace,
    state: State,
    sizes: Floats,
    rates: Floats,
) -> None:
    """Add the drift since the tiles were last judged. Collective.

    Args:
        sizes: Rows of each tile's squared displacement and velocity, the full tiles first.
        rates: The squared acceleration of each reduced tile.
    """
    reduced, count = space.reduced, len(rates)
    v = space.by_tile(state.v, 1)
    true = float(np.vdot(v, reduced.times([tile.true_mass for tile in reduced.tiles], v)))
    sums = [sizes[0].sum(), sizes[1, len(sizes[1]) - count :].sum(), true, rates.sum()]
    size, square, true, rate = equations.comm.allreduce(np.array(sums))
    elapsed, evaluations = state.t - record["judged"], equations.counters["force_evaluations"]
    # Added mass lowers a frequency and a long step raises it, but not alike for every wave.
    mass = square - true
    step = 2 * step_energy(math.sqrt(rate), elapsed, evaluations - record["steps"])
    wrong = max(abs(mass - step), abs(mass) / 2, step / 2)
    record["drift"] += float(wrong / (2 * math.sqrt(square) or 1) * elapsed)
    record["largest"][2] = max(record["largest"][2], math.sqrt(size))
    record["error"] = MARGIN * record["drift"] / (record["largest"][2] or 1)
    record["steps"] = evaluations


def too_far(
    record: Sums,
    before: float,
    t: float,
    interval: float,
    end: float,
    tolerance: float,
    full: int,
) -> bool:
    """Extrapolate the estimate, which was last `before`, to the next look and to the end.

    Args:
        full: The number of full tiles. If that is dwindling, the step will soon be long.
    """
    rate = max(record["error"] - before, 0) / (t - record["judged"] or 1)
    # The long step of reduced tiles alone undoes up to half of the drift that their mass causes.
    later = 0.5 if 0 < full < record["most"] / 2 else 1.0
    ahead = record["error"] + rate * np.array([min(interval, end - t), later * (end - t)])
    return bool((ahead > tolerance * np.array(_GIVE_UP)).all())


def warnings(record: Sums, tolerance: float) -> list[str]:
    """On an estimate above the tolerance, or on tiles that all turned full to prevent that."""
    error = record["error"]
    warning = (
        f"The reduced tiles' error in displacement is estimated at {100 * error:.2g} %, "
        "above method.tolerance. Lower the tolerance, or use method.name = 'vme'."
    )
    if record["gave_up"]:
        warning = (
            "The waves were too short for the reduced tiles, so all tiles were full from "
            f"t = {record['gave_up']:.4g}. The error in displacement until then is "
            f"estimated at {100 * error:.2g} %, and may be several times that at a sharp "
            "front. Lower method.shortest_wavelength, or use method.name = 'vme'."
        )
    return [warning] if error > tolerance or record["gave_up"] else []
