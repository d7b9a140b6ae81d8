"""From a case to the equations of equilibrium of its whole structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.statics.contact import StaticContact
from vme_fenicsx.analysis.statics.increment import Equilibrium
from vme_fenicsx.analysis.statics.loads import Loads
from vme_fenicsx.analysis.statics.path import Collapse, LoadPath, NoEquilibrium, Touching
from vme_fenicsx.analysis.statics.rigid import FreeMotions
from vme_fenicsx.analysis.statics.structure import Structure
from vme_fenicsx.analysis.statics.system import System
from vme_fenicsx.arrays import Floats
from vme_fenicsx.build.body import body_of
from vme_fenicsx.build.limits import in_bytes, memory_available
from vme_fenicsx.build.material_checks import material_warnings
from vme_fenicsx.case.schema import Case, MethodTable, TimeTable
from vme_fenicsx.discretise.domain import discretise_domain
from vme_fenicsx.discretise.loads import side_name
from vme_fenicsx.discretise.problem import build_problem
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.discretise.tile_map import build_cells, counted
from vme_fenicsx.engine.stepping.clock import Clock
from vme_fenicsx.engine.tiles.crossings import first_crossing
from vme_fenicsx.errors import WALL_TIME, InputError, RunStopped, SimulationError
from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Domain
from vme_fenicsx.observers.probes import at_point, on_side
from vme_fenicsx.observers.rotation import RotationWatch
from vme_fenicsx.parallel import together

# The bytes that every rank needs for each entry of a nodal vector, without any matrix.
_PER_ENTRY = 150


@dataclass(frozen=True)
class Loaded:
    """A case's structure, with its supports and loads. Every rank holds all of it."""

    case: Case
    structure: Structure
    loads: Loads
    system: System
    warnings: list[str]

    @property
    def free(self) -> FreeMotions:
        """The rigid motions that the supports allow."""
        assert isinstance(self.system.motions, FreeMotions)
        return self.system.motions

    def summary(self) -> dict[str, int]:
        """The entries of a summary that tell the size of the problem."""
        tiles = sum(map(len, self.structure.tiles.groups))
        return {"dofs": len(self.loads.held), "tiles": tiles, "dimension": self.structure.dim}


def resolved(case: Case, end: float) -> Case:
    """A case with every node free, and none of the keys that only time stepping uses."""
    keys = {"method": MethodTable(name="dns"), "time": TimeTable(end=end), "viscosity": None}
    return case.model_copy(update=keys)


def ignored_keys(case: Case, used: Sequence[str] = ()) -> list[str]:
    """The keys of a run that a case sets, but for those that a command uses."""
    tables = {"method": case.method, "time": case.time, "initial": case.initial}
    keys = [
        f"{name}.{key}" for name, t in tables.items() if t for key in t.given(*type(t).model_fields)
    ]
    keys += [f"body.{key}" for key in case.body.given("damping", "force", "acceleration")]
    keys += case.given("viscosity", "contact") + (["rigid"] if case.rigid else [])
    keys += [f"output.{key}" for key in case.output.given(*type(case.output).model_fields)]
    keys += [
        f"boundary[{number}].{key}"
        for number, table in enumerate(case.boundary)
        for key in table.given("traction", "pressure", "absorbing", "until")
    ]
    used = [*used, "output.error_limit", "output.estimate", "output.checkpoint_seconds"]
    if case.method.name == "dns":
        used.append("method.name")
    return [k for k in keys if not {k, k.rpartition("].")[2], k.partition(".")[0]} & set(used)]


def refuse_moving_masses(case: Case, command: str) -> None:
    """Refuse the rigid bodies and strikers that a command cannot have."""
    if case.rigid and command != "static":
        raise InputError(
            f"rigid[0]: vme {command} has no contact. Prescribe the displacement of the side in a "
            "[[boundary]], or use vme static, vme crush or vme run."
        )
    for number, rigid in enumerate(case.rigid):
        if rigid.mass or rigid.inertia not in (None, "none"):
            raise InputError(
                f"rigid[{number}].{'mass' if rigid.mass else 'inertia'}: vme static has only fixed "
                "and driven bodies. Give it a displacement in t instead, or use vme run."
            )
        shared = rigid.friction is None and case.contact and case.contact.friction
        if rigid.friction or shared:
            raise InputError(
                f"{'contact' if shared else f'rigid[{number}]'}.friction: contact in vme static "
                f"has none. Set rigid[{number}].friction = 0, or use vme crush or vme run."
            )
    for number, table in enumerate(case.boundary):
        if table.striker:
            raise InputError(f"boundary[{number}].striker: only vme run has strikers.")


def build_structure(
    case: Case,
    comm: MPI.Intracomm,
    end: float = 1.0,
    share: bool = True,
    domain: Domain | None = None,
    contact: bool = False,
    cell: UnitCell | None = None,
) -> Loaded:
    """The structure of a case, whose loads are finite up to `end`. Collective.

    Args:
        share: Whether the ranks share each solve. Otherwise each can solve on its own.
        domain: The case's own, if it has been discretised.
        contact: Whether the rigid bodies act on it.
        cell: One to use in place of the case's.
    """
    if case.domain is None:
        raise InputError("The case has no [domain] table.")
    plain = resolved(case, end)
    cells = (domain.map or domain.blocks[0].cell) if domain else cell or build_cells(case, comm)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = (
        _PER_ENTRY
        * sum(one.x.size * count for one, count in counted(case, cells))
        * node.Get_size()
    )
    node.Free()
    with together(comm):
        if needed > memory_available():
            raise InputError(
                f"domain.tiles: the vectors of this structure alone need {in_bytes(needed)} on a "
                f"machine that has {in_bytes(memory_available())}, since every rank holds them "
                "whole. Use fewer tiles, a coarser cell, or fewer ranks on each machine."
            )
        domain = domain or discretise_domain(plain, case.domain, MPI.COMM_SELF, cells)
        body = body_of(replace(domain, viscosity=None), method_settings(plain), MPI.COMM_SELF)
        structure = Structure(body, comm if share else MPI.COMM_SELF)
        loads = Loads(structure, build_problem(plain, end, body.tiling))
        doubts = (w for p in body.parts for w in material_warnings(p.cell, p.kinds, MPI.COMM_SELF))
        warnings = [*body.warnings, *dict.fromkeys(doubts)]
        if len(body.parts) == 1 and structure.glued:
            warnings.append(
                "The cell's faces do not match, so the nodes of one are glued to the facets of the "
                "other. The stress is less accurate there."
            )
        system = System.of(structure, loads)
        if contact and case.rigid:
            system.contact = StaticContact(structure, loads.problem, system.stiffness)
        return Loaded(case, structure, loads, system, warnings)


def probe_matrix(loaded: Loaded) -> sp.csr_array:
    """The weights of each probe on the rows of a nodal vector."""
    structure, probes = loaded.structure, loaded.case.output.probes
    matrix, body = sp.lil_array((len(probes), len(structure.points))), structure.body
    for row, (name, place) in enumerate(probes.items()):
        key = f"output.probes.{name}"
        if isinstance(place, str):
            positions, weights = on_side(body, key, side_name(place, body.dim))
        else:
            positions, weights = at_point(body, key, place)
        rows, where = np.unique(structure.rows_at(positions), return_inverse=True)
        matrix[row, rows] = np.bincount(where, weights)
    return sp.csr_array(matrix)


def _touching(loaded: Loaded) -> Callable[[Floats], str | None]:
    """Says where surfaces have passed through each other, unless the case allows that."""
    structure, contact = loaded.structure, loaded.case.contact
    if contact and contact.self is False:
        return lambda u: None
    return lambda u: first_crossing(structure.body.parts, structure.local(structure.body, u))


def start_path(loaded: Loaded) -> LoadPath:
    """The path of a supported structure, at rest and without load. Collective."""
    if not ((loaded.loads.held >= 0).any() or loaded.system.contact):
        raise InputError(
            "The case has no supports, so the body is free to move and has no single equilibrium. "
            'Hold a side, as in [[boundary]] with on = "xmin" and displacement = { x = 0 }.'
        )
    try:
        path = LoadPath(loaded.system, loaded.loads.at(0.0), _touching(loaded))
    except Singular:
        raise InputError(
            "The case's structure is a mechanism: some part of it can move without strain. Check "
            "that its pieces share more than single nodes."
        ) from None
    clock = Clock.within(loaded.system.comm)

    def pause() -> None:
        cause = clock.due().stop  # The wall time waits, or a short one would never get further.
        if cause and cause != WALL_TIME:
            raise RunStopped(
                f"The work was stopped by {cause} under the loads at t = 0, before it had anything "
                "to save.",
                cause,
            )

    path.pause = pause
    return path


def check_balance(loaded: Loaded, state: Equilibrium) -> None:
    """Refuse loads that drive a rigid motion which the supports leave free."""
    system = loaded.system
    if not loaded.free.count:
        return
    applied = system.external(state.load, state.u, state.touch)
    motions = system.free_motions(state.u, state.touch)
    net = np.abs(motions.T @ (system.basis.T @ (applied - state.internal.force)))
    forces = np.abs(applied).sum() + np.abs(system.basis.T @ state.internal.force).sum()
    noise = 1e-12 * system.stiffness * (system.spacing + np.abs(state.u).max()) * system.size**0.5
    # The facets of a rigid body and the nodes that touch it are never quite symmetric.
    allowed = 1e-5 * forces + (0.01 * state.touch.pushes.sum() if state.touch else 0)
    if net.max(initial=0) > allowed + noise:
        what = (
            f"the body free to {' and '.join(loaded.free.words)}"
            if loaded.free.words
            else "a loose piece free"
        )
        if system.contact:
            what = "the body free to slide or turn between rigid bodies that have no friction"
        raise InputError(
            f"The case's supports leave {what}, and the loads at t = {state.t:.6g} are not in "
            "balance, so there is no equilibrium. Add a support against that motion"
            f"{', or let a rigid body touch it from the start' * bool(system.contact)}."
        )


def explained(error: NoEquilibrium, where: str) -> SimulationError:
    """The message for a path that has ended. `where` says at which load."""
    if isinstance(error, Touching):
        start = f"Surfaces touch {where}"
        if isinstance(error, Collapse):
            start = f"The load is past the limit {where}, and surfaces touch in the collapse"
        return SimulationError(
            f"{start}: those {error}. Equilibrium is solved without self-contact, so it "
            "stops here. Use vme crush to go further, or set contact.self = false to let them "
            "pass through each other."
        )
    return SimulationError(
        f"The load is past the limit of the structure {where}: there is no stable equilibrium "
        f"beyond, since {error}. Lower the load, prescribe a displacement in place of a force, or "
        "follow the collapse with vme crush or vme run."
    )


def preloaded(loaded: Loaded) -> Equilibrium:
    """The stable equilibrium under the loads at t = 0. Collective."""
    path = start_path(loaded)
    try:
        path.apply(0.0, loaded.loads.at(0.0))
    except NoEquilibrium as error:
        raise explained(error, "under initial.preload") from None
    check_balance(loaded, path.state)
    structure, watch = loaded.structure, RotationWatch(loaded.structure.body)
    watch.check(structure.local(structure.body, path.state.u), "under initial.preload")
    loaded.warnings.extend(watch.warnings())
    if path.critical:
        loaded.warnings.append(
            "The structure buckles or snaps under initial.preload, and starts from the stable "
            "state beyond. Use vme static with a rising load to see where."
        )
    return path.state
