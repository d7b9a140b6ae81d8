"""The function `modes`."""

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.statics.vibrations import Vibrations
from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.load import CaseSource
from vme_fenicsx.discretise.structure import (
    build_structure,
    ignored_keys,
    preloaded,
    refuse_moving_masses,
)
from vme_fenicsx.errors import InputError
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.mesh_error import mesh_error
from vme_fenicsx.studies.shapes import Shapes
from vme_fenicsx.studies.workspace import Options, Out, Workspace, conduct

_PRELOAD = ("initial.preload", "traction", "pressure", "body.force", "body.acceleration")


def modes(
    case: CaseSource,
    out: Out = None,
    *,
    overwrite: bool = False,
    pictures: bool = True,
    quiet: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Compute the lowest natural modes of a structure. Every rank of `comm` must call this.

    The arguments are those of `static`. The result has `summary["frequencies"]`, the participating
    masses in `table("modes")`, and each shape as `mode(index)`.

    Raises:
        InputError: The case cannot be used.
        SimulationError: There is no equilibrium under `initial.preload`.
    """
    return conduct(
        "modes", _work, case, out, Options(False, overwrite, None, pictures, quiet, comm)
    )


def _work(workspace: Workspace) -> None:
    refuse_moving_masses(workspace.case, "modes")
    loaded = build_structure(workspace.case, workspace.comm)
    workspace.at_exit(loaded.system.close)
    case, structure, system = workspace.case, loaded.structure, loaded.system
    table, preload, dim = case.modes, case.initial.preload, structure.dim
    if not system.size or (table.count > system.size and table.given("count")):
        raise InputError(
            f"modes.count: the structure has only {system.size} unknowns, and so no more modes. "
            "Ask for fewer, or refine the mesh."
        )
    count = min(table.count, system.size)
    workspace.say(f"{count} modes of {system.size:,} unknowns, {workspace.comm.size} rank(s)")
    vibrations = Vibrations(system, table.mass, preloaded(loaded) if preload else None)
    squares, shapes = vibrations.modes(count)
    frequencies = np.sqrt(squares) / (2 * np.pi)

    total = float(structure.tiles.lumped_mass[::dim].sum())
    momenta = np.array([(vibrations.mass @ u).reshape(-1, dim).sum(axis=0) for u in shapes.T])
    masses = dict(zip(AXES, (momenta**2).T, strict=False))
    errors = np.array([vibrations.lumping_error(u) for u in shapes.T]) * (squares > 0)
    estimate, warnings = mesh_error(loaded, errors, "modes"), loaded.warnings
    if structure.tiles.relaxing:
        warnings.append(
            "The modes use the instantaneous moduli of the Prony series, without relaxation or "
            "loss. vme harmonic has both."
        )
    if not vibrations.symmetric:
        warnings.append(
            "The pressure acts up to a free edge, so its stiffness is not symmetric. The modes "
            "use its symmetric part, and are approximate."
        )

    def write_shapes() -> None:
        state = {"displacement": vibrations.u} if preload else {}
        series = Shapes(structure, workspace.folder, ["mode", *state])
        for number, u in enumerate(shapes.T, 1):
            series.write(number, {"mode": u, **state})

    workspace.begin()
    on_root(workspace.comm, write_shapes)
    summary = {
        "warnings": warnings + estimate.warnings,
        "frequencies": frequencies.tolist(),
        "rigid_modes": min(loaded.free.count, count),
        "mass": total,
        "participating_masses": {axis: values.tolist() for axis, values in masses.items()},
        "discretisation_error": estimate.summary(),
        "ignored": ignored_keys(case, _PRELOAD if preload else ["initial.preload"]),
        **loaded.summary(),
    }
    columns = {"mode": np.arange(1.0, count + 1), "frequency": frequencies}
    columns |= {f"mass_{axis}": values for axis, values in masses.items()}
    workspace.finish(summary, {"modes": columns})
