"""From a case to its model."""

from dataclasses import replace

from mpi4py import MPI

from vme_fenicsx.build.body import body_of, tiling_of
from vme_fenicsx.build.scaling import inertia_times
from vme_fenicsx.build.setup import Setup, assemble
from vme_fenicsx.case.schema import NO_END, Case, DomainTable, TimeTable
from vme_fenicsx.discretise.domain import discretise_domain
from vme_fenicsx.discretise.preload import preload
from vme_fenicsx.discretise.problem import build_problem
from vme_fenicsx.discretise.settings import (
    check_method,
    contact_settings,
    method_settings,
    output_settings,
)
from vme_fenicsx.discretise.tile_map import Cells
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.errors import InputError
from vme_fenicsx.methods.coarse_mesh.choice import choose
from vme_fenicsx.model.domain import Domain
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Resumed
from vme_fenicsx.model.settings import TimeSettings
from vme_fenicsx.parallel import on_root, together


def discretise(
    case: Case,
    comm: MPI.Intracomm,
    cells: Cells | None = None,
    domain: Domain | None = None,
    resumed: Resumed | None = None,
) -> Model:
    """The model of a case, the same on every rank. Collective.

    Args:
        cells: The case's cell or map, if it has been built.
        domain: One to use in place of the case's own.
    """
    model = with_space(resolve(case, comm, cells, domain, resumed), comm)
    return replace(model, preload=preload(case, model, comm)) if case.initial.preload else model


def resolve(
    case: Case,
    comm: MPI.Intracomm,
    cells: Cells | None = None,
    domain: Domain | None = None,
    resumed: Resumed | None = None,
) -> Model:
    """All of a model that follows from the case's tables without a solve. Collective."""
    (table, time), method = run_tables(case), method_settings(case)
    check_method(method)
    domain = domain or discretise_domain(case, table, comm, cells)
    with together(comm):
        problem = replace(build_problem(case, time.end, tiling_of(domain, comm)), resumed=resumed)
    if problem.preloaded and len(domain.blocks) == 1 and (setting := method.lacks("preload")):
        raise InputError(
            f"initial.preload: {setting} cannot hold the equilibrium of the resolved "
            "structure. Use the default method or 'dns'."
        )
    contact = contact_settings(case, method, domain.dim)
    steps = TimeSettings(time.substep_ratio, time.cfl, time.step, time.max_step)
    return Model(domain, problem, method, steps, contact, output_settings(case, domain.grid))


def with_space(model: Model, comm: MPI.Intracomm) -> Model:
    """A model with its trace and its added inertia, which depend on its loads. Collective."""
    domain, problem, method = model.domain, model.problem, model.method
    tiling = tiling_of(domain, comm)
    if not method.reduces and method.coupling != "published":
        model = replace(
            model, choice=on_root(comm, lambda: choose(domain, tiling, problem, method))
        )
    if method.mass_scaling == "auto":
        times = on_root(comm, lambda: inertia_times(domain, tiling, problem))
        model = replace(model, inertia_times=times)
    return model


def build(
    case: Case,
    comm: MPI.Intracomm,
    body: Body | None = None,
    cell: Cells | None = None,
    domain: Domain | None = None,
) -> Setup:
    """Discretise a case and build it with all its tiles awake and full. Collective.

    Args:
        body: One to use in place of the case's own.
        cell, domain: The case's cell or map, or its domain, if that has been built.
    """
    model = discretise(case, comm, cell, body.domain if body else domain)
    return assemble(model, body or body_of(model.domain, model.method, comm))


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
