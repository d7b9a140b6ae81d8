"""The model, the scheme and the step control that `[method]` and `[time]` ask for."""

import math
from collections.abc import Sequence
from typing import Any

from vme_fenicsx.build.built import Method
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.implicit_cost import slowness_warnings
from vme_fenicsx.build.scaling import build_scaling, check_scaling
from vme_fenicsx.build.watches import watches
from vme_fenicsx.case.schema import Case, MethodTable, ReducedKeys, TimeTable
from vme_fenicsx.cell.coarse_space import default_patch, default_size, patch_on
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.facets import Placed
from vme_fenicsx.domain.frequency import FrequencyBound
from vme_fenicsx.domain.full import FullBatch
from vme_fenicsx.domain.scaled import ScaledBatch
from vme_fenicsx.errors import InputError
from vme_fenicsx.kernels.assembled import AssembledKernel
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import Choice, Patch, nodal_trace
from vme_fenicsx.models.coupling import Coupling
from vme_fenicsx.models.explicit import full_forces
from vme_fenicsx.models.forces import Forces
from vme_fenicsx.models.model import Model
from vme_fenicsx.models.separated.coarse_step import CoarseBound, paper_bound
from vme_fenicsx.models.separated.coupling import SeparatedCoupling
from vme_fenicsx.models.separated.form_split import FormSplit
from vme_fenicsx.models.separated.implicit import ImplicitSolver
from vme_fenicsx.models.separated.published import PublishedScales
from vme_fenicsx.models.separated.scales import DirectSum
from vme_fenicsx.models.separated.split import OperatorSplit
from vme_fenicsx.models.separated.stage import Iteration, StageSolver
from vme_fenicsx.observers.inertia import InertiaWatch
from vme_fenicsx.spaces import methods
from vme_fenicsx.spaces.nodal import NodalSpace
from vme_fenicsx.spaces.published import PublishedSpace
from vme_fenicsx.spaces.scaled.space import ScaledSpace
from vme_fenicsx.stepping.central_difference import CentralDifference
from vme_fenicsx.stepping.control import StepControl
from vme_fenicsx.stepping.explicit_implicit import ExplicitImplicit
from vme_fenicsx.stepping.noh_bathe import NohBathe
from vme_fenicsx.stepping.scheme import Scheme
from vme_fenicsx.terms.term import Term

MAX_COARSE_NODES = 5000


def given_patch(method: MethodTable, cell: UnitCell) -> Patch | None:
    """The user's patch, if there is one."""
    if not method.given("coarse_elements", "coarse_degree"):
        return None
    elements, degree = default_size(cell.dim)
    elements, degree = method.coarse_elements or elements, method.coarse_degree or degree
    if (nodes := (elements * degree + 1) ** cell.dim) > MAX_COARSE_NODES:
        raise InputError(
            f"method.coarse_elements: {elements} coarse element(s) of degree {degree} make {nodes} "
            f"coarse nodes in a tile, and the limit is {MAX_COARSE_NODES}. Choose a smaller patch, "
            "or method.name = 'dns'."
        )
    return patch_on(cell, elements, degree)


def _coupling(method: MethodTable) -> str:
    """The coupling that the method really uses."""
    used = method.name == "vme" or (method.name, method.coupling) == ("coarse", "published")
    return method.coupling if used else "exact"


def _implicit(method: MethodTable, time: TimeTable) -> bool:
    """Whether there is an implicit fine scale. Without a fine scale, EI-SSM is EE-SSM."""
    return time.scheme == "ei-ssm" and method.name != "coarse"


def build_method(
    method: MethodTable,
    time: TimeTable,
    body: Body,
    problem: Problem,
    boundaries: Placed,
    quiet: bool,
    choice: Choice | None = None,
    contact: Contact | None = None,
    trained: Any = None,
) -> Method:
    """The model of a method, on a trace or a reduced cell that may be given. Collective."""
    implicit, coupling = _implicit(method, time), _coupling(method)
    contact = contact or Contact(None, [])
    check_scaling(method, time)
    scaling = None
    if method.name == "reduced":
        if implicit:
            raise InputError(
                "time.scheme: 'reduced' needs an explicit scheme, 'ee-ssm' or 'ee-cdm'."
            )
        from vme_fenicsx.build.reduced import build_reduced

        return build_reduced(method, body, problem, boundaries, quiet, trained)
    iteration = Iteration(
        time.substep_ratio if implicit else None,
        *(method.solver, method.solver_tolerance, method.petsc_options),
        *(method.split_tolerance, method.split_iterations),
    )
    if (implicit or coupling != "exact") and body.cell.nodes == body.cell.interface_nodes:
        raise InputError(
            "The cell has no nodes inside it, so there is no fine scale to solve for. Refine it, "
            "or use an explicit scheme with method.coupling = 'exact'."
        )
    patch = None if method.name == "dns" else given_patch(method, body.cell)
    if coupling == "published":
        patch = patch or default_patch(body.cell)
        published = PublishedSpace(body, patch, fine=method.name == "vme")
        choice = Choice(published.interface.trace, patch, f"{patch}, as published")
        if method.name == "vme":
            joined = _published(published, problem, boundaries, iteration)
        else:
            joined = Coupling(
                full_forces(published, problem, boundaries, bounds=[paper_bound(body, patch)])
            )
    else:
        choice = choice or methods.choose(body, problem, method.name, patch, implicit)
        if implicit:
            choice = methods.for_narrow_loads(body, choice, problem, boundaries, patch is not None)
        # Free nodes on the outer faces would be explicit, and limit an implicit scheme's step.
        free_faces = method.name == "vme" and not implicit
        interface = methods.build_interface(body, choice, boundaries, free_faces)
        space = NodalSpace(interface, choice.patch)
        parts = [] if implicit else list(zip(body.parts, interface.traces, strict=True))
        bounds = [FrequencyBound.of_trace(part, trace) for part, trace in parts]
        scaling = build_scaling(method.mass_scaling, body, problem, bounds) if bounds else None
        bounds, masses = (scaling.bounds, scaling.masses) if scaling else (bounds, [])
        terms = contact.terms(body, problem, bounds, masses) if bounds else []
        if scaling:
            space = ScaledSpace(interface, choice.patch, masses)
            batches = list(map(ScaledBatch, masses, interface.traces, bounds))
            joined = Coupling(Forces(space, batches, problem, boundaries, terms))
        elif implicit or coupling == "split":
            joined = _direct_sum(space, problem, boundaries, terms, iteration, coupling == "split")
        else:
            joined = Coupling(full_forces(space, problem, boundaries, terms, bounds))
    model, reviewers = Model(joined), watches(body, problem)
    if scaling:
        reviewers.append(InertiaWatch(model, scaling.masses, scaling.gain))
    return Method(model, choice, reviewers, contact=contact)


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


def _implicit_limit(patch: Patch | None) -> float:
    """How far beyond its bound EI-SSM is stable.

    Uniform bars with fine meshes turn unstable at 1.2. On a rich trace the bound comes from the
    corners of a free tile, and such cells were stable at 1.45 or more.
    """
    rich = patch is not None and patch.dim > 1 and patch.elements * patch.degree >= 4
    return 1.4 if rich else 1.1


def build_control(method: MethodTable, time: TimeTable, body: Body, built: Method) -> StepControl:
    """The scheme and the length of its steps. Collective."""
    model, patch = built.model, built.choice.patch
    p, published = time.substep_ratio, _coupling(method) == "published"
    scheme: Scheme = CentralDifference() if time.scheme == "ee-cdm" else NohBathe(p)
    cfl, nominal = time.cfl, None
    if published:  # The paper's own steps.
        cfl = cfl or (0.5 if _implicit(method, time) else min(1.0, scheme.default_cfl))
    if _implicit(method, time):
        scheme = ExplicitImplicit(p, scheme.limit if published else _implicit_limit(patch))
        if cfl and body.dim == 1 and not published:
            nominal = paper_bound(body, patch or default_patch(body.cell))
    control = StepControl(model, scheme, time.end, cfl, time.step, nominal)
    control.longest = time.max_step or math.inf
    rough = _implicit(method, time) and model.problem.displacement and not published
    if (rough or model.problem.rigid) and not time.step:
        control.start_gently()
    if any(isinstance(reviewer, InertiaWatch) for reviewer in built.reviewers):
        control.calibrate()
    return control


def follows_phase(case: Case, time: TimeTable) -> bool:
    """Whether the step is left to be shortened for the phase of waves. An impact has no phase."""
    published = _coupling(case.method) == "published"
    return not (time.given("cfl", "step", "max_step") or case.rigid or published)


def can_have(case: Case, key: str) -> bool:
    """Whether a run's method may take a viscosity or an imperfection that it turns out to need."""
    if _coupling(case.method) == "published":  # It follows the paper in every detail.
        return False
    return key == "viscosity" or case.method.kernel == "vector"


def speed_warnings(
    method: MethodTable, time: TimeTable, body: Body, built: Method, control: StepControl
) -> list[str]:
    """On an implicit scheme that will be far slower than an explicit one. Collective."""
    if not _implicit(method, time) or _coupling(method) != "exact":  # A split is only for study.
        return []
    return slowness_warnings(body, built.choice.trace, control)


def ignored_keys(case: Case, time: TimeTable) -> list[str]:
    """The keys that a case sets but its method and scheme do not use."""
    method, coupling = case.method, _coupling(case.method)
    unused = [] if method.name in ("reduced", "adaptive") else list(ReducedKeys.model_fields)
    if method.name in ("dns", "reduced", "adaptive"):
        unused += ["coarse_elements", "coarse_degree"]
    if method.name != "vme" and coupling == "exact":
        unused += ["coupling"]
    if method.name != "vme" or coupling == "exact":
        unused += ["split_tolerance", "split_iterations"]
    if not _implicit(method, time):
        unused += ["solver", "solver_tolerance", "petsc_options"]
    elif coupling != "exact":
        unused += ["solver"]
    ignored = [f"method.{key}" for key in method.given(*unused)]
    return ignored + [
        f"time.{key}" for key in time.given("substep_ratio") if time.scheme == "ee-cdm"
    ]
