"""The observers that judge whether a run lacks a viscosity or an imperfection."""

from vme_fenicsx.engine.stepping.observer import Sampler
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.observers.buckling import BucklingWatch
from vme_fenicsx.observers.ringing import RingingWatch


def watches(body: Body, problem: Problem) -> list[Sampler]:
    """Those for a body whose tiles keep every node."""
    found: list[Sampler] = []
    if not body.kernel.viscosity:
        found.append(RingingWatch(body, problem))
    if body.dim > 1 and body.offsets is None:
        found.append(BucklingWatch(body, problem))
    return found
