"""The paper's methods, which solve for the two scales apart: the operator split and EI-SSM."""

from collections.abc import Sequence

from vme_fenicsx.build.built import Method
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.watches import watches
from vme_fenicsx.cell.coarse_space import default_patch, given_patch
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.equations.explicit import full_forces
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Placed
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.full import FullBatch
from vme_fenicsx.errors import InputError
from vme_fenicsx.methods.coarse_mesh.fixed import build_interface
from vme_fenicsx.methods.paper.assembled import AssembledKernel
from vme_fenicsx.methods.paper.coarse_step import CoarseBound, paper_bound
from vme_fenicsx.methods.paper.coupling import SeparatedCoupling
from vme_fenicsx.methods.paper.form_split import FormSplit
from vme_fenicsx.methods.paper.implicit import ImplicitSolver
from vme_fenicsx.methods.paper.narrow_loads import for_narrow_loads
from vme_fenicsx.methods.paper.published import PublishedScales
from vme_fenicsx.methods.paper.published_space import PublishedSpace
from vme_fenicsx.methods.paper.scales import DirectSum
from vme_fenicsx.methods.paper.split import OperatorSplit
from vme_fenicsx.methods.paper.stage import Iteration, StageSolver
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import Choice, nodal_trace


def build_separated(model: Model, body: Body, boundaries: Placed, contact: Contact) -> Method:
    """The method of a model whose scales are separated. Collective."""
    method, problem, cell, choice = model.method, model.problem, body.cell, model.choice
    if cell.nodes == cell.interface_nodes:
        raise InputError(
            "The cell has no nodes inside it, so there is no fine scale to solve for. Refine it, "
            "or use an explicit scheme with method.coupling = 'exact'."
        )
    iteration = Iteration(
        model.time.substep_ratio if method.implicit else None,
        method.solver,
        method.solver_tolerance,
        method.petsc_options,
        method.split_tolerance,
        method.split_iterations,
    )
    given, nominal = None if method.lacks("patch") else given_patch(method, cell), None
    if method.coupling == "published":
        patch = given or default_patch(cell)
        published = PublishedSpace(body, patch, fine=method.name == "vme")
        choice = Choice(published.interface.trace, patch, f"{patch}, as published")
        if method.name == "vme":
            coupling = _published(published, problem, boundaries, iteration)
        else:
            bounds = [paper_bound(body, patch)]
            coupling = Coupling(full_forces(published, problem, boundaries, bounds=bounds))
    else:
        assert choice
        if method.implicit:
            choice = for_narrow_loads(body, choice, problem, boundaries, given is not None)
        # Free nodes on the outer faces would be explicit, and limit an implicit scheme's step.
        interface = build_interface(body, choice, boundaries, free_faces=not method.implicit)
        terms: Sequence[Term] = []
        if not method.implicit:
            terms = contact.terms(body, problem, [FrequencyBound.of_trace(body, interface.trace)])
        elif model.time.cfl and body.dim == 1:  # A given cfl then means what it does in the paper.
            nominal = paper_bound(body, choice.patch or default_patch(cell))
        space, split = NodalSpace(interface, choice.patch), method.coupling == "split"
        coupling = _direct_sum(space, problem, boundaries, terms, iteration, split)
    return Method(
        Equations(coupling), choice, watches(body, problem), contact=contact, nominal=nominal
    )


def _refuse_inner_supports(boundaries: Placed) -> None:
    for boundary, facets in boundaries:
        if boundary.holds and facets.inner:
            raise InputError(
                f"{boundary.key}: a motion prescribed inside the tiles needs an explicit scheme "
                "with method.coupling = 'exact'."
            )


def _direct_sum(
    space: NodalSpace,
    problem: Problem,
    boundaries: Placed,
    terms: Sequence[Term],
    iteration: Iteration,
    split: bool,
) -> Coupling:
    """The operator split, or EI-SSM with exact coupling."""
    _refuse_inner_supports(boundaries)
    scales = DirectSum(space, problem.damping, turns=iteration.implicit is not None)
    bound = None if iteration.implicit is None else CoarseBound(scales.fine, iteration.implicit)
    batch = FullBatch(space.body, space.interface.trace, finishes=False, bound=bound)
    forces = Forces(space, [batch], problem, boundaries, terms)
    splitting = FormSplit if isinstance(space.body.kernel, AssembledKernel) else OperatorSplit
    if split and splitting is FormSplit and batch.slots:
        raise InputError(
            "method.kernel: the two weak forms of 'dolfinx' with method.coupling = 'split' have "
            "no materials with history. Use method.kernel = 'vector'."
        )
    solver: StageSolver = (splitting if split else ImplicitSolver)(scales, iteration)
    return SeparatedCoupling(forces, scales, solver)


def _published(
    space: PublishedSpace, problem: Problem, boundaries: Placed, iteration: Iteration
) -> Coupling:
    """The paper's two scales, with its bound on the fine or, in EI-SSM, the coarse frequency."""
    _refuse_inner_supports(boundaries)
    body, explicit = space.body, iteration.implicit is None
    trace = nodal_trace(body.cell)
    bound = FrequencyBound.of_trace(body, trace) if explicit else paper_bound(body, space.patch)
    bound.attained = float(explicit)  # The paper takes its fine bound to be the frequency.
    forces = Forces(space, [FullBatch(body, trace, False, bound)], problem, boundaries)
    scales = PublishedScales(space, problem.damping)
    return SeparatedCoupling(forces, scales, OperatorSplit(scales, iteration))
