"""A whole run: from a case to a folder of results."""

import os
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from vme_fenicsx.case.build import build
from vme_fenicsx.case.load import load_case
from vme_fenicsx.case.loads import side_name
from vme_fenicsx.case.schema import Case
from vme_fenicsx.errors import SimulationError
from vme_fenicsx.parallel import abort_on_bug, on_root
from vme_fenicsx.results import files, summary
from vme_fenicsx.results.frames import Frames
from vme_fenicsx.results.ledger import Ledger
from vme_fenicsx.results.probes import Histories
from vme_fenicsx.results.progress import Progress
from vme_fenicsx.results.result import Result
from vme_fenicsx.stepping.driver import Driver, Observer


def run(
    case: Case | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    quiet: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Simulate a case. Under MPI, every rank of `comm` must call this.

    Args:
        case: A case, or its file.
        out: The folder for the results. It is not created if the case is refused.
        overwrite: Whether to replace results that the folder holds.
        quiet: Whether to print nothing. The warnings are in the summary either way.

    Raises:
        InputError: The case cannot be run.
        SimulationError: The run failed. The folder holds the results up to then.
    """
    with abort_on_bug(comm), threadpool_limits(1):  # Ranks fill the cores, not threads.
        _Run(
            case if isinstance(case, Case) else load_case(case), Path(out), overwrite, quiet, comm
        ).go()
        return Result(out)


class _Run:
    """Building one checks all that can be checked, and writes nothing."""

    def __init__(
        self, case: Case, folder: Path, overwrite: bool, quiet: bool, comm: MPI.Intracomm
    ) -> None:
        begun = time.perf_counter()
        self.case, self.folder, self.comm = case, folder, comm
        on_root(comm, lambda: files.check_folder(folder, overwrite))
        self.setup = setup = build(case, comm, quiet)
        model = setup.model
        probes = {
            name: side_name(place, model.body.dim) if isinstance(place, str) else place
            for name, place in case.output.probes.items()
        }
        self.ledger = Ledger(model, folder)
        self.progress = Progress(comm, model.problem.end, quiet)
        self.observers: list[Observer] = [Histories(model, probes, folder), self.ledger]
        # Each of these has warnings to give at the end.
        self.watchers: list[Any] = [self.ledger, model]
        if case.output.frames:
            self.observers.append(Frames(model, case.output.frames, folder))
        self.observers.append(self.progress)
        self.driver = Driver(model, setup.control, model.initial_state())
        self.warnings = setup.warnings + setup.control.check(self.driver.state)
        self.setup_seconds = time.perf_counter() - begun

    def go(self) -> None:
        model, say = self.setup.model, self.progress.say
        on_root(self.comm, lambda: files.prepare_folder(self.folder))
        self._write_summary("running")
        tiles = " x ".join(map(str, model.body.tiling.counts))
        say(f"{tiles} tiles, {model.dofs:,} unknowns, {self.comm.size} rank(s)")
        say(f"{self.case.method.name}: {self.setup.choice.description}")
        for warning in self.warnings:
            say(f"warning: {warning}")
        try:
            self.driver.run(self.observers)
        except SimulationError as error:
            self._conclude("failed", error=str(error))
            raise
        self._conclude("done")
        tally = self.driver.tally
        say(f"{self.setup.control.steps} steps in {tally.stepping:.3g} s; results in {self.folder}")

    def _conclude(self, status: str, **more: str) -> None:
        for watcher in self.watchers:
            for warning in watcher.warnings():
                self.warnings.append(warning)
                self.progress.say(f"warning: {warning}")
        self._write_summary(status, **more)

    def _write_summary(self, status: str, **more: str) -> None:
        content = {
            "status": status,
            **more,
            "warnings": self.warnings,
            "ignored": self.setup.ignored,
            "numerical_loss": self.ledger.loss if abs(self.ledger.loss) < float("inf") else None,
            **summary.describe_progress(self.driver, self.setup_seconds),
            **summary.describe_model(self.setup.model, self.setup.choice),
            "case": self.case.model_dump(mode="json", exclude_none=True),
        }
        on_root(self.comm, lambda: files.write_json(self.folder / "summary.json", content))
