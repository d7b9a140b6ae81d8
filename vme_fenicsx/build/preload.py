"""The equilibrium from which a run with `initial.preload` starts."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.build.method import given_patch
from vme_fenicsx.build.structure import build_structure, preloaded
from vme_fenicsx.case.schema import Case
from vme_fenicsx.cell.coarse_space import default_patch
from vme_fenicsx.domain.body import Body
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import Choice, mismatched_axes, nodal_trace


def _needs_trace(case: Case, body: Body) -> bool:
    return case.initial.preload and case.method.name != "dns" and len(body.parts) == 1


def check_preload(case: Case, body: Body) -> None:
    """Refuse a method or a cell with which a run cannot start from its preload."""
    if not _needs_trace(case, body):
        return
    method = case.method
    refused = [f"name = '{method.name}'"] * (method.name != "vme")
    refused += ["coupling = 'published'"] * (method.coupling == "published")
    if refused:
        raise InputError(
            f"initial.preload: method.{refused[0]} cannot hold the equilibrium of the resolved "
            "structure. Use the default method or 'dns'."
        )
    if mismatched_axes(body.cell, body.tiling.joined):
        raise InputError("initial.preload: the cell's faces do not match. Mesh it periodically.")


def preload_choice(case: Case, body: Body) -> Choice | None:
    """The trace on which a run is in the same equilibrium as the resolved structure."""
    if not _needs_trace(case, body):
        return None
    check_preload(case, body)
    patch = given_patch(case.method, body.cell) or default_patch(body.cell)
    description = f"{patch}, enriched with every node between tiles for the preload"
    return Choice(nodal_trace(body.cell), patch, description, 0.0)


def preload(
    case: Case, body: Body, problem: Problem
) -> tuple[Floats, dict[str, Floats], list[str]]:
    """This rank's displacement and history under the loads at t = 0, and warnings. Collective."""
    loaded = build_structure(case, body.comm, problem.end, cell=body.map or body.cell)
    structure, known = loaded.structure, len(loaded.warnings)
    try:
        state = preloaded(loaded)
    finally:
        loaded.system.close()
    for rigid in problem.rigid:
        arms = structure.rest + state.u.reshape(structure.rest.shape) - rigid.centre
        along = arms @ rigid.axis
        across = np.linalg.norm(arms - np.outer(along, rigid.axis), axis=1) - rigid.radius
        if (across if rigid.radius else along).min() < -1e-6 * structure.length:
            raise InputError(
                f"initial.preload: it pushes the body into the rigid body '{rigid.name}', and "
                "equilibrium is solved without contact. Move that body away."
            )
    history = structure.local_history(body, state.u, state.history)
    return structure.local(body, state.u), history, loaded.warnings[known:]
