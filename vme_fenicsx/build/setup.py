"""From a case to a model that is ready to step."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from vme_fenicsx.build.body import build_body
from vme_fenicsx.build.built import Method
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.elements import material_warnings
from vme_fenicsx.build.method import build_control, build_method, ignored_keys, speed_warnings
from vme_fenicsx.build.preload import preload, preload_choice
from vme_fenicsx.build.problem import build_problem
from vme_fenicsx.build.tile_map import Cells
from vme_fenicsx.case.schema import NO_END, Case, DomainTable, MethodTable, TimeTable
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.facets import place
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Problem, Resumed
from vme_fenicsx.model.trace import Choice
from vme_fenicsx.models.model import Model
from vme_fenicsx.observers.waking import Waking
from vme_fenicsx.parallel import together
from vme_fenicsx.stepping.control import StepControl


@dataclass(frozen=True)
class Setup:
    """A body, its method and its scheme, and what the user should know of them.

    Attributes:
        ignored: The keys that the case sets but its method does not use.
        waking: The observer that chooses the tiles' levels, if those can change.
    """

    body: Body
    method: Method
    control: StepControl
    warnings: list[str]
    ignored: list[str]
    waking: Waking | None = None

    @property
    def model(self) -> Model:
        """The method's model."""
        return self.method.model


def build(
    case: Case,
    comm: MPI.Intracomm,
    quiet: bool = True,
    body: Body | None = None,
    resumed: Resumed | None = None,
    cell: Cells | None = None,
) -> Setup:
    """Everything that a run needs but its state and its files. Collective.

    Args:
        body: One to use in place of the case's own.
        cell: The case's cell or map, if it has been built.
    """
    domain, time = run_tables(case)
    body = body or build_body(case, domain, comm, cell)
    with together(comm):
        problem = replace(build_problem(case, time.end, body.tiling), resumed=resumed)
    return assemble_preloaded(case, body, problem, quiet)


def assemble_preloaded(case: Case, body: Body, problem: Problem, quiet: bool = True) -> Setup:
    """As `assemble`, with the equilibrium that the case may ask to start from. Collective."""
    setup = assemble(case, body, problem, quiet, preload_choice(case, body))
    # A resumed run needs it too, since its step and its error are judged at the first state.
    if case.initial.preload:
        displacement, history, warnings = preload(case, body, problem)
        setup.model.preload = displacement, history
        setup.warnings.extend(warnings)
    return setup


def run_tables(case: Case) -> tuple[DomainTable, TimeTable]:
    """The two tables that a run needs, and that the analysis of a cell does not."""
    if case.domain is None or case.time is None:
        message = f"The case has no [{'time' if case.domain else 'domain'}] table."
        for name in case.given("crush", "harmonic", "modes", "transmission", "bands")[:1]:
            message += f" It has a [{name}] table: did you mean 'vme {name}'?"
        raise InputError(message)
    if case.time.end == NO_END:
        raise InputError("time.end: this key is missing. Only `vme crush` chooses the end itself.")
    return case.domain, case.time


def assemble(
    case: Case,
    body: Body,
    problem: Problem,
    quiet: bool = True,
    choice: Choice | None = None,
    trained: Any = None,
) -> Setup:
    """A case's method and scheme for any body and problem.

    Args:
        choice, trained: The trace or the reduced cell, if it has been chosen.
    """
    time, ignored = run_tables(case)[1], ignored_keys(case, run_tables(case)[1])
    case = with_full_tiles(case)
    contact, boundaries = Contact.of(case, time, problem, body.dim), place(body, problem)
    method = build_method(
        case.method, time, body, problem, boundaries, quiet, choice, contact, trained
    )
    return complete(case, body, method, contact, ignored)


def with_full_tiles(case: Case) -> Case:
    """The case itself or, if its method is `adaptive`, the same with every tile full."""
    if case.method.name != "adaptive":
        return case
    if case.time and case.time.scheme == "ei-ssm":
        raise InputError("time.scheme: 'adaptive' needs an explicit scheme, 'ee-ssm' or 'ee-cdm'.")
    keys = case.method.given("kernel", "mass_scaling", "sleep")
    method = MethodTable(**{key: getattr(case.method, key) for key in keys})
    return case.model_copy(update={"method": method})


def complete(case: Case, body: Body, method: Method, contact: Contact, ignored: list[str]) -> Setup:
    """Add the step control and the warnings to a method."""
    time = run_tables(case)[1]
    control = build_control(case.method, time, body, method)
    materials = [w for p in body.parts for w in material_warnings(p.cell, p.kinds, body.comm)]
    warnings = [
        *body.warnings,
        *dict.fromkeys(materials),
        *method.choice.warnings,
        *contact.warnings,
    ]
    warnings += speed_warnings(case.method, time, body, method, control)
    return Setup(body, method, control, warnings, ignored)
