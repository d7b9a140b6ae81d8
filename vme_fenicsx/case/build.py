"""From a case to a model that is ready to step."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.cells import build_cell
from vme_fenicsx.case.loads import boundaries, components
from vme_fenicsx.case.materials import TileMaterials
from vme_fenicsx.case.reduced import ReducedKeys, build_reduced
from vme_fenicsx.case.schema import Case, DomainTable, MethodTable, TimeTable
from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.errors import InputError
from vme_fenicsx.kernels.assembled import AssembledKernel
from vme_fenicsx.kernels.vector import VectorKernel
from vme_fenicsx.parallel import together
from vme_fenicsx.physics.materials import Viscosity
from vme_fenicsx.physics.problem import Problem
from vme_fenicsx.scales import methods
from vme_fenicsx.scales.body import Body
from vme_fenicsx.scales.choice import Choice, default_patch
from vme_fenicsx.scales.facets import select
from vme_fenicsx.scales.model import Model
from vme_fenicsx.scales.patch import Patch
from vme_fenicsx.scales.tiling import Tiling
from vme_fenicsx.stepping.central_difference import CentralDifference
from vme_fenicsx.stepping.control import StepControl
from vme_fenicsx.stepping.noh_bathe import NohBathe
from vme_fenicsx.stepping.scheme import Scheme

MAX_COARSE_NODES = 5000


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


def build(case: Case, comm: MPI.Intracomm, quiet: bool = True) -> Setup:
    """Everything that a run needs but its state and its files. Collective."""
    if case.domain is None or case.time is None:
        raise InputError(f"The case has no [{'time' if case.domain else 'domain'}] table.")
    method, time = case.method, case.time
    if method.name == "reduced" and time.scheme == "ei-ssm":
        raise InputError("time.scheme: 'reduced' needs an explicit scheme, 'ee-ssm' or 'ee-cdm'.")
    body = build_body(case, case.domain, comm)
    with together(comm):
        problem = _problem(case, time.end, body.dim)
    placed = [(boundary, select(body, boundary)) for boundary in problem.boundaries]
    if method.name == "reduced":
        model, choice = build_reduced(method, body, problem, placed, quiet)
    else:
        patch = None if method.name == "dns" else _patch(method, body.dim)
        choice = methods.choose(body, problem, method.name, patch, implicit=False)
        interface = methods.build_interface(body, choice, placed, free_faces=method.name == "vme")
        model = Model(interface, problem, placed, choice.patch)
    control = StepControl(model, _scheme(time), time.end, time.cfl, time.step)
    return Setup(model, control, choice, [*_locking(body), *choice.warnings], _ignored(case, time))


def build_body(case: Case, domain: DomainTable, comm: MPI.Intracomm) -> Body:
    """The tiles of a domain with their materials. Collective."""
    cell = build_cell(case.cell, comm)
    tiling = _tiling(domain, cell, comm)
    plane_stress = case.cell.plane == "stress"
    with together(comm):
        materials = TileMaterials(cell, tiling, case.materials, case.tile_materials, plane_stress)
    viscosity = None
    if case.viscosity and (case.viscosity.linear or case.viscosity.quadratic):
        viscosity = Viscosity(case.viscosity.linear, case.viscosity.quadratic)
    kernel = AssembledKernel if case.method.kernel == "dolfinx" else VectorKernel
    return Body(cell, tiling, materials, materials.reference, viscosity, kernel)


def _tiling(domain: DomainTable, cell: UnitCell, comm: MPI.Intracomm) -> Tiling:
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


def _problem(case: Case, end: float, dim: int) -> Problem:
    return Problem(
        end=end,
        boundaries=boundaries(case.boundary, dim),
        force=components("body.force", case.body.force, dim),
        acceleration=components("body.acceleration", case.body.acceleration, dim),
        damping=case.body.damping,
        displacement=components("initial.displacement", case.initial.displacement, dim),
        velocity=components("initial.velocity", case.initial.velocity, dim),
    )


def _patch(method: MethodTable, dim: int) -> Patch | None:
    if not method.given("coarse_elements", "coarse_degree"):
        return None
    usual = default_patch(dim)
    patch = Patch(
        dim, method.coarse_elements or usual.elements, method.coarse_degree or usual.degree
    )
    if (nodes := (patch.elements * patch.degree + 1) ** dim) > MAX_COARSE_NODES:
        raise InputError(
            f"method.coarse_elements: {patch} make {nodes} coarse nodes in a tile, and the "
            f"limit is {MAX_COARSE_NODES}. Choose a smaller patch, or method.name = 'dns'."
        )
    return patch


def _scheme(time: TimeTable) -> Scheme:
    return CentralDifference() if time.scheme == "ee-cdm" else NohBathe(time.substep_ratio)


def _locking(body: Body) -> list[str]:
    """Warnings on regions so near incompressible that their elements will be too stiff."""
    cell = body.cell
    limit = 0.45 if cell.degree == 1 else 0.49
    remedy = "Use cell.degree = 2" if cell.degree == 1 else "Check it against a finer mesh"
    warnings = []
    for region, label in enumerate(cell.labels):
        local = max((kind[region].poisson_ratio for kind in body.kinds), default=0.0)
        if (nu := body.comm.allreduce(local, op=MPI.MAX)) > limit + 1e-9:
            warnings.append(
                f"Region {label} is nearly incompressible (Poisson's ratio {nu:.4g}), so elements "
                f"of degree {cell.degree} may lock and be too stiff. {remedy}, or lower the ratio."
            )
    return warnings


def _ignored(case: Case, time: TimeTable) -> list[str]:
    method = case.method
    unused = [] if method.name == "reduced" else list(ReducedKeys.model_fields)
    if method.name in ("dns", "reduced"):
        unused += ["coarse_elements", "coarse_degree", "coupling"]
    if method.name == "coarse" and method.coupling != "published":
        unused += ["coupling"]
    if method.name != "vme" or method.coupling == "exact":
        unused += ["split_tolerance", "split_iterations"]
    if time.scheme != "ei-ssm" or method.name == "coarse":
        unused += ["solver", "solver_tolerance", "petsc_options"]
    ignored = [f"method.{key}" for key in method.given(*unused)]
    ignored += [f"time.{key}" for key in time.given("substep_ratio") if time.scheme == "ee-cdm"]
    return ignored + [f"output.{key}" for key in case.output.given("checkpoint_seconds")]
