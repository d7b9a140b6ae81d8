"""The observers that judge whether a run lacks a viscosity or an imperfection."""

from vme_fenicsx.domain.body import Body
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.observers.buckling import BucklingWatch
from vme_fenicsx.observers.ringing import RingingWatch
from vme_fenicsx.stepping.observer import Sampler


def watches(body: Body, problem: Problem) -> list[Sampler]:
    """Those for a body whose tiles keep every node."""
    found: list[Sampler] = []
    if not body.kernel.viscosity:
        found.append(RingingWatch(body, problem))
    if body.dim > 1 and body.offsets is None:
        found.append(BucklingWatch(body, problem))
    return found
