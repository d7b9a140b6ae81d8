"""The cost of a command other than a run, found by starting it in a temporary folder."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

from vme_fenicsx.case.schema import Case
from vme_fenicsx.errors import WALL_TIME, RunStopped
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.check.text import duration
from vme_fenicsx.studies.sweep.cases import solve

SECONDS = 8.0
# What a trial that was cut short cannot foresee.
_BEYOND = {
    "static": "Buckling and yielding take many more increments than the first ones did.",
    "bands": "The search for gaps, the overlays and the attenuation may add as much again.",
}


def trial(command: str, case: Case, comm: MPI.Intracomm) -> tuple[float, list[str], list[str]]:
    """The seconds that a command takes, words for them, and its warnings. Collective.

    A command that can be stopped is given a few seconds, and the rest is extrapolated.
    """
    with ExitStack() as stack:
        folder = Path(on_root(comm, lambda: stack.enter_context(tempfile.TemporaryDirectory())))
        begun = time.monotonic()
        try:
            summary = solve(command, case, folder, SECONDS, comm)
        except RunStopped as stop:
            if stop.cause != WALL_TIME:
                raise
            summary = on_root(comm, lambda: Result(folder).summary)
        seconds = comm.bcast(time.monotonic() - begun)
    ranks = f"on {comm.size} rank(s)"
    if summary.get("status") != "stopped":
        lines = [f"about {duration(seconds)} {ranks}, from a whole trial"]
    elif (left := summary["seconds"].get("left")) is None:
        lines = [f"over {duration(seconds)} {ranks}; a trial of that length did not get far enough"]
    else:
        lines = [f"about {duration(seconds + left)} {ranks}, from a trial of {duration(seconds)}"]
        lines += [_BEYOND[command]] if command in _BEYOND else []
        seconds += left
    return seconds, lines, summary.get("warnings", [])
