"""The function `run`: its arguments, and its claim on a folder."""

import math
import os
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from vme_fenicsx.engine.gpu.choice import Gpu, choose
from vme_fenicsx.engine.stepping.clock import Clock
from vme_fenicsx.errors import RunStopped, naming
from vme_fenicsx.parallel import abort_on_bug, on_root, one_thread
from vme_fenicsx.storage import files, lock
from vme_fenicsx.storage.earlier import Earlier
from vme_fenicsx.storage.memory import in_memory, refuse_without_folder
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.folder import check_arguments
from vme_fenicsx.studies.run.job import Job, Restart
from vme_fenicsx.studies.run.parts import MoreObservers
from vme_fenicsx.studies.run.source import Source, open_source

if TYPE_CHECKING:
    from vme_fenicsx.case.load import CaseSource


def run(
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
    """Simulate a case. Under MPI, every rank of `comm` must call this.

    Args:
        case: A case, its file, or the file of a prepared model.
        out: The folder for the results. It is not created if the case is refused. With None, the
            results are kept in memory.
        resume: Whether to continue from the folder's checkpoint, if it has one.
        overwrite: Whether to replace results that the folder holds.
        wall_time: The seconds after which to write a checkpoint and stop.
        quiet: Whether to print nothing. The warnings are in the summary either way.
        device: Where to take the steps: "cpu", "gpu", or "auto", which at present is the CPU.

    Raises:
        InputError: The case cannot be run.
        SimulationError: The run failed. The folder holds the results up to then.
        RunStopped: The wall time, SIGTERM or SIGINT stopped the run, which can be resumed.
    """
    if out is None:
        refuse_without_folder(resume, wall_time)
        return in_memory(
            comm, lambda folder: run(case, folder, quiet=quiet, device=device, comm=comm)
        )
    launch = Launch(Path(out), resume, overwrite, wall_time, quiet, device, comm)
    with abort_on_bug(comm), one_thread(), naming(case):
        return launch(open_source(case, "run", comm))


class Launch:
    """The arguments of `run` but the case. The wall time counts from when one is made."""

    def __init__(
        self,
        folder: Path,
        resume: bool,
        overwrite: bool,
        wall_time: float | None,
        quiet: bool,
        device: "str | Gpu",
        comm: MPI.Intracomm,
    ) -> None:
        check_arguments(resume, overwrite, wall_time)
        self._deadline = time.monotonic() + (math.inf if wall_time is None else wall_time)
        self.folder, self._resume, self._overwrite = folder, resume, overwrite
        self._quiet, self._comm, self._gpu = quiet, comm, choose(device, comm)

    def __call__(self, source: Source, more: MoreObservers | None = None) -> Result:
        """Run a model into the folder, with any observers of a study's own. Collective."""
        folder, resume, comm = self.folder, self._resume, self._comm
        with ExitStack() as stack:

            def claim(create: bool) -> bool:
                files.check_place(folder)
                if claimed := create or folder.exists():
                    stack.enter_context(lock.claimed(folder))
                    if not (self._overwrite or (resume and not create)):
                        files.check_unused(folder)
                return claimed

            claimed = on_root(comm, lambda: claim(create=False))
            earlier = on_root(comm, lambda: Earlier.find(folder)) if resume and claimed else None
            clock = Clock(comm, source.checkpoint_seconds, self._deadline)

            def note_stop() -> None:
                if not claimed:
                    claim(create=True)
                files.prepare_folder(folder)
                content = {"status": "stopped", "training": True, "format": files.FORMAT}
                files.write_json(folder / files.SUMMARY, content | {"warnings": []})

            chosen: dict[str, Any] = {}
            if earlier:
                earlier = replace(earlier, identity=source.upgraded(earlier.identity))
                chosen = earlier.identity["chosen"]
            while True:
                try:
                    with clock.running():
                        begun, resumed = time.perf_counter(), earlier.resumed if earlier else None
                        model = source.model(chosen, resumed)
                        job = Job(model, folder, earlier, self._quiet, comm, more, begun, self._gpu)
                        job.check_limits()
                except RunStopped:  # The training keeps its own work, beside the reduced cells.
                    if not (earlier and earlier.record):
                        on_root(comm, note_stop)
                    raise
                claimed = claimed or on_root(comm, lambda: claim(create=True))
                if resume and job.resumed_from is None:
                    job.progress.say(f"{folder} has no checkpoint yet, so the run starts afresh")
                try:
                    job.go(clock)
                    return on_root(comm, lambda: Result(folder))
                except Restart as restart:
                    chosen, earlier, resume = restart.chosen, None, False
                del job
