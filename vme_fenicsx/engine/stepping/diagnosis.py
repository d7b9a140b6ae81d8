"""Where in the body a run went wrong. Every function is collective."""

from dataclasses import replace

import numpy as np

from vme_fenicsx.arrays import aligned
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import SimulationError


def most_compressed(equations: Equations, state: State) -> str:
    """Words for the element with the least J."""
    score, where = equations.worst(state, lambda measures: -measures.lowest_J)
    return f"{where}, with J = {-score:.3g}"


def most_strained(equations: Equations, state: State) -> str:
    """Words for the element with the most strain energy per volume."""
    return equations.worst(state, lambda measures: measures.energy / measures.volume)[1]


def unsound(equations: Equations, state: State) -> SimulationError:
    """The error for a state with an inverted element, or with a value that is not finite."""
    score, where = equations.worst(state, lambda measures: -measures.lowest_J)
    remedy = "Lower the load or the step (time.cfl), refine the mesh there"
    if 0 <= score < np.inf:
        remedy += "" if equations.viscous else ", or for a shock use [viscosity]"
        return SimulationError(
            f"At t = {state.t:.6g}, {where} is inverted (J = {-score:.3g}). {remedy}."
        )
    with np.errstate(all="ignore"):
        tainted = replace(state, u=aligned(state.u + 0 * state.v))
        score, where = equations.worst(tainted, lambda m: 0 * m.energy - m.lowest_J)
    fault = "was inverted, or its motion is not finite" if score == np.inf else "was inverted"
    return SimulationError(
        f"At t = {state.t:.6g}, {where} {fault}. {remedy}, and check that every formula is finite "
        "at this time and strain."
    )
