"""The function `crush`."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from vme_fenicsx.build.tile_map import build_cells
from vme_fenicsx.case.load import CaseSource, as_case
from vme_fenicsx.case.schema import Case
from vme_fenicsx.errors import FileFailure, SimulationError, VmeError, naming
from vme_fenicsx.observers.progress import Progress
from vme_fenicsx.parallel import abort_on_bug, on_root, together
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.crush.observer import CrushCurve
from vme_fenicsx.studies.crush.rig import build_rig
from vme_fenicsx.studies.folder import draw_pictures
from vme_fenicsx.studies.run.study import Launch, Prepared

_SHOWN = ("_stress", "_strain", "_energy", "modulus", "_acceleration", "_speed")


def crush(
    case: CaseSource,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    quiet: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Crush a case's tiles between two platens. Every rank of `comm` must call this.

    The arguments and errors are those of `run`, and so are the files. The result also has the curve
    in `table("crush")`, its figures in `summary["crush"]`, and a picture in `crush.png`. A test
    that fails keeps all three up to that time.
    """
    launch = Launch(Path(out), resume, overwrite, wall_time, quiet, comm)
    with abort_on_bug(comm), threadpool_limits(1), naming(case):
        with together(comm):
            loaded = as_case(case)

        def prepare(case: Case) -> Prepared:
            cell = build_cells(case, comm)
            with together(comm):
                rig = build_rig(case, cell)
            chosen = {} if case.crush.mass else {"crush.rise": rig.case.crush.rise}
            return Prepared(
                rig.case, lambda body: [CrushCurve(rig, body, launch.folder)], cell, chosen
            )

        try:
            result = launch(loaded, prepare)
        except FileFailure:
            raise
        except SimulationError:
            with suppress(VmeError):
                on_root(comm, lambda: _draw(Result(out)))
            raise
        on_root(comm, lambda: draw_pictures(launch.folder, _draw))
        result = on_root(comm, lambda: Result(out))
        if figures := result.summary.get("crush"):
            Progress(comm, 1.0, quiet).say(_describe(figures))
        return result


def _draw(result: Result) -> None:
    from vme_fenicsx.plotting.crush import crush_figure
    from vme_fenicsx.plotting.output import save_figure

    if "crush" in result.summary:
        save_figure(crush_figure(result), result.folder / "crush.png")


def _describe(figures: dict[str, Any]) -> str:
    names = [name for name in figures if name.endswith(_SHOWN)]
    names = [name for name in names if figures[name] is not None or name != "modulus"]
    shown = {n: "not reached" if figures[n] is None else f"{figures[n]:.4g}" for n in names}
    lines = [f"{name.replace('_', ' ')}: {value}" for name, value in shown.items()]
    verdict = "quasi-static" if figures["quasi_static"] else "not quasi-static"
    lines.append(
        f"The test was {verdict}: the kinetic energy was {figures['kinetic_share']:.1%} of the "
        f"work, and the platens' forces differed by {figures['imbalance']:.1%}, and at their "
        f"peak by {figures['peak_imbalance']:.1%}."
    )
    return "\n".join(lines)
