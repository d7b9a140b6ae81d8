"""From a case to a model that is ready to step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.cells import build_cell
from vme_fenicsx.case.limits import check_memory
from vme_fenicsx.case.loads import boundaries, components
from vme_fenicsx.case.method import build_control, build_model, ignored_keys
from vme_fenicsx.case.schema import Case, DomainTable, TimeTable
from vme_fenicsx.case.tile_materials import TileMaterials
from vme_fenicsx.cell.checks import check_tiling
from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.errors import InputError
from vme_fenicsx.kernels.assembled import AssembledKernel
from vme_fenicsx.kernels.vector import VectorKernel
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.physics.materials import Kind, Viscosity
from vme_fenicsx.physics.problem import Problem, Resumed
from vme_fenicsx.scales.body import Body, Composition
from vme_fenicsx.scales.choice import Choice
from vme_fenicsx.scales.facets import select
from vme_fenicsx.scales.model import Model
from vme_fenicsx.scales.tiling import Tiling
from vme_fenicsx.stepping.control import StepControl


@dataclass(frozen=True)
class Setup:
    """A model with its scheme, and what the user should know of them.

    Attributes:
        ignored: The keys that the case sets but its method does not use.
    """

    model: Model
    control: StepControl
    choice: Choice
    warnings: list[str]
    ignored: list[str]


def build(
    case: Case,
    comm: MPI.Intracomm,
    quiet: bool = True,
    body: Body | None = None,
    resumed: Resumed | None = None,
) -> Setup:
    """Everything that a run needs but its state and its files. Collective.

    Args:
        body: One to use in place of the case's own.
    """
    domain, time = run_tables(case)
    body = body or build_body(case, domain, comm)
    with together(comm):
        problem = replace(build_problem(case, time.end, body.dim), resumed=resumed)
    return assemble(case, body, problem, quiet)


def run_tables(case: Case) -> tuple[DomainTable, TimeTable]:
    """The two tables that a run needs, and that the analysis of a cell does not."""
    if case.domain is None or case.time is None:
        raise InputError(f"The case has no [{'time' if case.domain else 'domain'}] table.")
    return case.domain, case.time


def assemble(
    case: Case, body: Body, problem: Problem, quiet: bool = True, choice: Choice | None = None
) -> Setup:
    """A case's method and scheme for any body and problem, on a trace that may be given."""
    time = run_tables(case)[1]
    placed = [(boundary, select(body, boundary)) for boundary in problem.boundaries]
    model, choice = build_model(case.method, time, body, problem, placed, quiet, choice)
    control = build_control(case.method, time, model)
    locking = locking_warnings(body.cell, body.kinds, body.comm)
    warnings = [*body.warnings, *locking, *choice.warnings]
    return Setup(model, control, choice, warnings, ignored_keys(case, time))


def build_body(case: Case, domain: DomainTable, comm: MPI.Intracomm) -> Body:
    """The tiles of a domain with their materials. Collective."""
    cell = build_cell(case.cell, comm)
    check_memory(case, cell, comm)
    tiling = build_tiling(domain, cell, comm)
    plane_stress = case.cell.plane == "stress"
    warnings = on_root(comm, lambda: check_tiling(cell, domain.tiles, tiling.periodic.tolist()))
    with together(comm):
        materials = TileMaterials(cell, tiling, case.materials, case.tile_materials, plane_stress)
    body = make_body(case, cell, tiling, materials, materials.reference)
    body.warnings += warnings
    return body


def make_body(
    case: Case, cell: UnitCell, tiling: Tiling, composition: Composition, reference: Kind
) -> Body:
    """Any tiles, with a case's viscosity and force kernel. Collective."""
    viscosity = None
    if case.viscosity and (case.viscosity.linear or case.viscosity.quadratic):
        viscosity = Viscosity(case.viscosity.linear, case.viscosity.quadratic)
    kernel = AssembledKernel if case.method.kernel == "dolfinx" else VectorKernel
    return Body(cell, tiling, composition, reference, viscosity, kernel)


def build_tiling(domain: DomainTable, cell: UnitCell, comm: MPI.Intracomm) -> Tiling:
    """The tiles of a domain."""
    origin = [0.0] * cell.dim if domain.origin is None else domain.origin
    for key, values in (("tiles", domain.tiles), ("origin", origin)):
        if len(values) != cell.dim:
            raise InputError(
                f"domain.{key}: expected {cell.dim} number(s), one for each dimension of the cell; "
                f"found {len(values)}."
            )
    if beyond := set(domain.periodic) - set(AXES[: cell.dim]):
        raise InputError(f"domain.periodic: the cell has no {beyond.pop()} axis.")
    periodic = tuple(axis in domain.periodic for axis in AXES[: cell.dim])
    return Tiling(comm, tuple(domain.tiles), cell.lattice, np.array(origin), periodic)


def build_problem(case: Case, end: float, dim: int) -> Problem:
    """The loads and conditions of a case."""
    return Problem(
        end=end,
        boundaries=boundaries(case.boundary, dim),
        force=components("body.force", case.body.force, dim),
        acceleration=components("body.acceleration", case.body.acceleration, dim),
        damping=case.body.damping,
        displacement=components("initial.displacement", case.initial.displacement, dim),
        velocity=components("initial.velocity", case.initial.velocity, dim),
    )


def locking_warnings(cell: UnitCell, kinds: Sequence[Kind], comm: MPI.Intracomm) -> list[str]:
    """Warnings on regions so near incompressible that their elements will be too stiff."""
    limit = 0.45 if cell.degree == 1 else 0.49
    remedy = "Use cell.degree = 2" if cell.degree == 1 else "Check it against a finer mesh"
    warnings = []
    for region, label in enumerate(cell.labels):
        local = max((kind[region].poisson_ratio for kind in kinds), default=0.0)
        if (nu := comm.allreduce(local, op=MPI.MAX)) > limit + 1e-9:
            warnings.append(
                f"Region {label} is nearly incompressible (Poisson's ratio {nu:.4g}), so elements "
                f"of degree {cell.degree} may lock and be too stiff. {remedy}, or lower the ratio."
            )
    return warnings
