"""The models with exact coupling and an explicit scheme."""

from collections.abc import Sequence

from vme_fenicsx.domain.facets import Placed
from vme_fenicsx.domain.frequency import FrequencyBound
from vme_fenicsx.domain.full import FullBatch
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.models.coupling import Coupling
from vme_fenicsx.models.forces import Forces
from vme_fenicsx.models.model import Model
from vme_fenicsx.spaces.reduced.space import ReducedSpace
from vme_fenicsx.spaces.space import Space
from vme_fenicsx.terms.term import Term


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


def reduced_model(space: ReducedSpace, problem: Problem, boundaries: Placed) -> Model:
    """The model of reduced tiles. Collective."""
    return Model(Coupling(Forces(space, [space.batch()], problem, boundaries)))
