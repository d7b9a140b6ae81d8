"""The equations of motion of a model on one rank, their scheme and their step control."""

from typing import Any

from vme_fenicsx.build.built import Method
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.erosion import Resurfacing
from vme_fenicsx.build.scaling import build_scaling
from vme_fenicsx.build.watches import watches
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.equations.explicit import full_forces
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.spaces.expansion import Expansion, Periods
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.spaces.scaled.space import ScaledSpace
from vme_fenicsx.engine.stepping.central_difference import CentralDifference
from vme_fenicsx.engine.stepping.control import StepControl
from vme_fenicsx.engine.stepping.explicit_implicit import ExplicitImplicit
from vme_fenicsx.engine.stepping.noh_bathe import NohBathe
from vme_fenicsx.engine.stepping.scheme import Scheme
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import place
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.scaled import ScaledBatch
from vme_fenicsx.methods.coarse_mesh.fixed import build_interface
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.trace import Patch
from vme_fenicsx.observers.inertia import InertiaWatch
from vme_fenicsx.parallel import on_root


def build_method(model: Model, body: Body, quiet: bool, trained: Any = None) -> Method:
    """The method of a model, on a reduced cell that may be given. Collective."""
    method, problem, choice = model.method, model.problem, model.choice
    boundaries, contact = place(body, problem), Contact.of(model.contact)
    # These two need FEniCSx and PETSc, which a prepared model does without.
    if method.name == "reduced":
        from vme_fenicsx.build.reduced import build_reduced

        return build_reduced(method, body, problem, boundaries, quiet, trained)
    if method.separated:
        from vme_fenicsx.build.separated import build_separated

        return build_separated(model, body, boundaries, contact)

    if choice is None:  # `adaptive` needs a trace only once it knows that all tiles are full.
        from vme_fenicsx.methods.coarse_mesh.choice import choose

        choice = on_root(body.comm, lambda: choose(model.domain, body.tiling, problem, method))
    interface = build_interface(body, choice, boundaries, free_faces=True)
    bounds = list(map(FrequencyBound.of_trace, body.parts, interface.traces))
    scaling = build_scaling(model, body, bounds)
    contact.periods = Periods(interface) if problem.expands else None
    if scaling:
        terms = contact.terms(body, problem, scaling.bounds, scaling.masses)
        space = ScaledSpace(interface, choice.patch, scaling.masses)
        batches = list(map(ScaledBatch, scaling.masses, interface.traces, scaling.bounds))
        forces = Forces(space, batches, problem, boundaries, terms)
    else:
        terms = contact.terms(body, problem, bounds)
        forces = full_forces(
            NodalSpace(interface, choice.patch), problem, boundaries, terms, bounds
        )
    if contact.periods:
        forces.expansion = Expansion(forces.space, forces.batches, contact.periods)
    equations, reviewers = Equations(Coupling(forces)), watches(body, problem)
    if scaling:
        reviewers.append(InertiaWatch(equations, scaling.masses, scaling.gain))
    resurface = Resurfacing(forces, contact) if body.breaks else None
    return Method(equations, choice, reviewers, contact=contact, resurface=resurface)


def _implicit_limit(patch: Patch | None) -> float:
    """How far beyond its bound EI-SSM is stable.

    Uniform bars with fine meshes turn unstable at 1.2. On a rich trace the bound comes from the
    corners of a free tile, and such cells were stable at 1.45 or more.
    """
    rich = patch is not None and patch.dim > 1 and patch.elements * patch.degree >= 4
    return 1.4 if rich else 1.1


def build_control(model: Model, built: Method) -> StepControl:
    """The scheme and the length of its steps. Collective."""
    method, time, problem = model.method, model.time, model.problem
    p, published, cfl = time.substep_ratio, method.coupling == "published", time.cfl
    scheme: Scheme = CentralDifference() if method.scheme == "ee-cdm" else NohBathe(p)
    if published:  # The paper's own steps.
        cfl = cfl or (0.5 if method.implicit else min(1.0, scheme.default_cfl))
    if method.implicit:
        limit = scheme.limit if published else _implicit_limit(built.choice.patch)
        scheme = ExplicitImplicit(p, limit)
    control = StepControl(
        built.equations, scheme, problem.end, cfl, time.step, built.nominal, time.max_step
    )
    rough = method.implicit and problem.displacement and not published
    if (rough or problem.rigid) and not time.step:
        control.start_gently()
    if any(isinstance(reviewer, InertiaWatch) for reviewer in built.reviewers):
        control.calibrate()
    return control
