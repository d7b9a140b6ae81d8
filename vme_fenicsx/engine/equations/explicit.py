"""The models with exact coupling and an explicit scheme."""

from collections.abc import Sequence

from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.facets import Placed
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.full import FullBatch
from vme_fenicsx.model.problem import Problem


def full_forces(
    space: Space,
    problem: Problem,
    boundaries: Placed,
    terms: Sequence[Term] = (),
    bounds: Sequence[FrequencyBound | None] = (None,),
) -> Forces:
    """The forces on tiles that keep every node, with any bound for each part. Collective."""
    parts = zip(space.body.parts, space.interface.traces, bounds, strict=True)
    batches = [FullBatch(part, trace, bound=bound) for part, trace, bound in parts]
    return Forces(space, batches, problem, boundaries, terms)


def reduced_model(space: ReducedSpace, problem: Problem, boundaries: Placed) -> Equations:
    """The equations of reduced tiles. Collective."""
    return Equations(Coupling(Forces(space, [space.batch()], problem, boundaries)))
