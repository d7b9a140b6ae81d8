"""The function `crush`."""

import os
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from vme_fenicsx.build.setup import Setup
from vme_fenicsx.engine.gpu.choice import Gpu
from vme_fenicsx.engine.stepping.observer import Observer
from vme_fenicsx.errors import FileFailure, SimulationError, VmeError, naming
from vme_fenicsx.observers.progress import Progress
from vme_fenicsx.parallel import abort_on_bug, on_root, one_thread
from vme_fenicsx.storage.memory import in_memory, refuse_without_folder
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.crush.observer import CrushCurve
from vme_fenicsx.studies.folder import draw_pictures
from vme_fenicsx.studies.run.source import open_source
from vme_fenicsx.studies.run.study import Launch

if TYPE_CHECKING:
    from vme_fenicsx.case.load import CaseSource

_SHOWN = ("_stress", "_strain", "_energy", "modulus", "_acceleration", "_speed")


def crush(
    case: "CaseSource",
    out: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    quiet: bool = False,
    device: "str | Gpu" = "auto",
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Crush a case's tiles between two platens. Every rank of `comm` must call this.

    The arguments and errors are those of `run`, and so are the files. The result also has the curve
    in `table("crush")`, its figures in `summary["crush"]`, and a picture in `crush.png`. A test
    that fails keeps all three up to that time.
    """
    if out is None:
        refuse_without_folder(resume, wall_time)
        return in_memory(
            comm,
            lambda own: _crush(
                case,
                Launch(own, False, False, None, quiet, device, comm),
                quiet,
                comm,
                lambda _: None,
            ),
        )
    return _crush(
        case,
        Launch(Path(out), resume, overwrite, wall_time, quiet, device, comm),
        quiet,
        comm,
        _draw,
    )


def _crush(
    case: "CaseSource",
    launch: Launch,
    quiet: bool,
    comm: MPI.Intracomm,
    draw: Callable[[Result], None],
) -> Result:
    out = launch.folder

    def curve(setup: Setup) -> list[Observer]:
        assert setup.source.rig
        return [CrushCurve(setup.source.rig, setup.source.problem, setup.body, launch.folder)]

    with abort_on_bug(comm), one_thread(), naming(case):
        try:
            result = launch(open_source(case, "crush", comm, quiet), curve)
        except FileFailure:
            raise
        except SimulationError:
            with suppress(VmeError):
                on_root(comm, lambda: draw(Result(out)))
            raise
        on_root(comm, lambda: draw_pictures(out, draw))
        result = on_root(comm, lambda: Result(out))
        if figures := result.summary.get("crush"):
            Progress(comm, 1.0, quiet).say(_describe(figures))
        return result


def _draw(result: Result) -> None:
    if not find_spec("matplotlib"):  # A prepared model runs without it.
        return
    from vme_fenicsx.plotting.crush import crush_figure
    from vme_fenicsx.plotting.output import save_figure

    if "crush" in result.summary:
        save_figure(crush_figure(result), result.folder / "crush.png")


def _describe(figures: dict[str, Any]) -> str:
    names = [name for name in figures if name.endswith(_SHOWN)]
    names = [name for name in names if figures[name] is not None or name != "modulus"]
    shown = {n: "not reached" if figures[n] is None else f"{figures[n]:.4g}" for n in names}
    lines = [f"{name.replace('_', ' ')}: {value}" for name, value in shown.items()]
    if (error := figures.get("plateau_error")) is not None:
        lines.append(f"estimated error of the plateau: {error:.1%}")
    verdict = "quasi-static" if figures["quasi_static"] else "not quasi-static"
    lines.append(
        f"The test was {verdict}: the kinetic energy was {figures['kinetic_share']:.1%} of the "
        f"work, and the platens' forces differed by {figures['imbalance']:.1%}, and at their "
        f"peak by {figures['peak_imbalance']:.1%}."
    )
    if measured := figures.get("measured"):
        shares = {
            name: value for name, value in measured["difference"].items() if value is not None
        }
        spread = shares.pop("curve")
        lines.append(
            f"Up to a strain of {measured['strain']:.3g}, the curve differs from the mean of "
            f"{measured['specimens']} measured specimen(s) by {spread:.1%}: "
            + ", ".join(f"{name.replace('_', ' ')} {share:+.1%}" for name, share in shares.items())
            + "."
        )
    return "\n".join(lines)
