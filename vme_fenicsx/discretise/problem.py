"""All that a case asks of a body."""

from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.loads import boundaries, components
from vme_fenicsx.discretise.rigid import rigid_bodies
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.model.problem import Problem


def build_problem(case: Case, end: float, tiling: Tiling) -> Problem:
    """The loads and conditions of a case."""
    dim = len(tiling.counts)
    return Problem(
        end=end,
        boundaries=boundaries(case.boundary, dim),
        force=components("body.force", case.body.force, dim),
        acceleration=components("body.acceleration", case.body.acceleration, dim),
        rigid=rigid_bodies(case, tiling),
        damping=case.body.damping,
        displacement=components("initial.displacement", case.initial.displacement, dim),
        velocity=components("initial.velocity", case.initial.velocity, dim),
        preloaded=case.initial.preload,
    )
