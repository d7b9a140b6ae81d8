"""The equilibrium from which a run with `initial.preload` starts."""

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.statics.contact import Obstacle
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.structure import build_structure, preloaded
from vme_fenicsx.engine.kernels.lanes import from_lanes
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.model import Model, Preload


def preload(case: Case, model: Model, comm: MPI.Intracomm) -> Preload:
    """The displacement and the history of every tile under the loads at t = 0. Collective."""
    problem, domain = model.problem, model.domain
    loaded = build_structure(case, comm, problem.end, domain=domain)
    structure, known = loaded.structure, len(loaded.warnings)
    try:
        state = preloaded(loaded)
    finally:
        loaded.system.close()
    for rigid in problem.rigid:
        points = structure.rest + state.u.reshape(structure.rest.shape)
        if Obstacle(rigid).depths(points, np.zeros((2, 3)))[0].max() > 1e-6 * structure.length:
            raise InputError(
                f"initial.preload: it pushes the body into the rigid body '{rigid.name}', and "
                "equilibrium is solved without contact. Move that body away."
            )
    parts = structure.body.parts
    history = structure.local_history(structure.body, state.u, state.history)
    return Preload(
        tiles=tuple(part.tiling.numbers for part in parts),
        displacement=tuple(structure.by_tile(state.u)),
        history=tuple(
            from_lanes(history[part.slots[0].name], len(part.tiling))
            if part.slots
            else np.zeros((len(part.tiling), 0))
            for part in parts
        ),
        warnings=tuple(loaded.warnings[known:]),
    )
