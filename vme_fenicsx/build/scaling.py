"""The added inertia that `method.mass_scaling` asks for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.bandwidth import highest_excited
from vme_fenicsx.engine.terms.contact.rigid import too_soft
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.inertia import GradientInertia
from vme_fenicsx.engine.tiles.scaled import ScaledMass
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.domain import Block, Domain
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.parallel import on_root

# "auto" lowers the frequencies that matter by at most this share.
_ERROR = 0.01
# Where only the static answer matters, lower frequencies cost no more than a higher speed would.
_SLOW_ERROR = 0.15
# A step with added inertia costs more, so "auto" adds none for a smaller gain than this.
_WORTHWHILE = 1.6
# The shortest period that matters in an impact is the time to cross this share of a tile.
_STRIDE = 0.25


class Scaling(NamedTuple):
    """Each part's scaled mass and the bound on its frequencies, and the gain in the step."""

    masses: list[ScaledMass]
    bounds: list[FrequencyBound]
    gain: float


def _highest(block: Block, tiling: Tiling, problem: Problem) -> float:
    """The highest angular frequency that matters to a run."""
    speeds = [abs(b.striker.velocity) for b in problem.boundaries if b.striker]
    times, origin = np.linspace(0, problem.end, 64), np.zeros((1, block.cell.dim))
    for rigid in problem.rigid:
        for order, components in ((1, rigid.displacement), (0, rigid.velocity)):
            sampled = [field.at(origin) for field in components.values()]
            speeds += [float(np.abs(values(t, order)).max()) for values in sampled for t in times]
    stride = _STRIDE * np.linalg.norm(tiling.lattice, axis=1).min()
    struck = 2 * math.pi * max(filter(math.isfinite, speeds), default=0) / stride
    loaded = tuple(boundary for boundary in problem.boundaries if not boundary.striker)
    others = replace(problem, boundaries=loaded).without_rigid()
    return max(float(struck), highest_excited(others, block.cell, block.reference, tiling))


def inertia_times(domain: Domain, tiling: Tiling, problem: Problem) -> tuple[float, ...]:
    """For each block, the longest time τ that hardly changes the frequencies that matter."""
    highest = _highest(domain.blocks[0], tiling, problem.as_planned())
    inertias = (GradientInertia(block.cell, block.reference) for block in domain.blocks)
    error = _SLOW_ERROR if problem.slow else _ERROR
    return tuple(inertia.longest_time(highest, error) for inertia in inertias)


def build_scaling(model: Model, body: Body, plain: Sequence[FrequencyBound]) -> Scaling | None:
    """The scaling of a body whose parts' frequencies have some bounds, or None. Collective."""
    wanted, problem = model.method.mass_scaling, model.problem
    if wanted == 1 or (wanted == "auto" and body.geometry):
        return None
    if body.geometry:
        raise InputError(
            f"method.mass_scaling: {model.domain.shaped_by} allows none. Remove the key."
        )
    inertias = [GradientInertia(part.cell, part.reference) for part in body.parts]
    omega = math.sqrt(max(min(bound.elements.max(), bound.tile) for bound in plain))

    def choose() -> tuple[list[float], list[Floats]]:
        if isinstance(wanted, str):
            times = list(model.inertia_times)
        else:
            times = [inertia.time_for(omega / wanted) for inertia in inertias]
        # Rounding gives a resumed run the same mass on another machine.
        times = [float(f"{time:.3g}") for time in times]
        squares = zip(inertias, times, body.parts, strict=True)
        return times, [inertia.element_squares(time)[p.order] for inertia, time, p in squares]

    times, squares = on_root(body.comm, choose)
    gain = omega / math.sqrt(max(some.max() for some in squares))
    useless = gain < _WORTHWHILE or too_soft(body, problem, omega / gain)
    if not any(times) or (wanted == "auto" and useless):
        return None
    masses = list(map(ScaledMass, body.parts, inertias, times))
    return Scaling(masses, list(map(FrequencyBound, body.parts, squares)), gain)
