"""A whole run: from a case to a folder of results."""

import math
import os
import time
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from vme_fenicsx.case import changes, limits
from vme_fenicsx.case.build import build
from vme_fenicsx.case.load import load_case
from vme_fenicsx.case.loads import side_name
from vme_fenicsx.case.schema import Case
from vme_fenicsx.errors import FileFailure, InputError, RunStopped, SimulationError, naming
from vme_fenicsx.parallel import abort_on_bug, on_root, together
from vme_fenicsx.results import checkpoint, files, lock, summary
from vme_fenicsx.results.earlier import Earlier
from vme_fenicsx.results.frames import Frames
from vme_fenicsx.results.ledger import Ledger
from vme_fenicsx.results.probes import Histories
from vme_fenicsx.results.progress import Progress
from vme_fenicsx.results.result import Result
from vme_fenicsx.scales.bandwidth import highest_excited
from vme_fenicsx.scales.contact import ContactWatch
from vme_fenicsx.stepping.clock import Clock
from vme_fenicsx.stepping.control import estimated_steps
from vme_fenicsx.stepping.driver import Driver, Observer, Tally


def run(
    case: Case | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    quiet: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Simulate a case. Under MPI, every rank of `comm` must call this.

    Args:
        case: A case, or its file.
        out: The folder for the results. It is not created if the case is refused.
        resume: Whether to continue from the folder's checkpoint, if it has one.
        overwrite: Whether to replace results that the folder holds.
        wall_time: The seconds after which to write a checkpoint and stop.
        quiet: Whether to print nothing. The warnings are in the summary either way.

    Raises:
        InputError: The case cannot be run.
        SimulationError: The run failed. The folder holds the results up to then.
        RunStopped: The wall time, SIGTERM or SIGINT stopped the run, which can be resumed.
    """
    if resume and overwrite:
        raise InputError("--resume keeps the results and --overwrite replaces them. Choose one.")
    if wall_time is not None and not wall_time >= 0:
        raise InputError(f"wall_time: expected a number of seconds, found {wall_time}.")
    deadline = time.monotonic() + (math.inf if wall_time is None else wall_time)
    folder = Path(out)
    # Ranks fill the cores, not threads.
    with abort_on_bug(comm), threadpool_limits(1), naming(case), ExitStack() as stack:
        with together(comm):
            case = case if isinstance(case, Case) else load_case(case)

        def claim(create: bool) -> bool:
            files.check_place(folder)
            if claimed := create or folder.exists():
                stack.enter_context(lock.claimed(folder))
                if not (overwrite or (resume and not create)):
                    files.check_unused(folder)
            return claimed

        claimed = on_root(comm, lambda: claim(create=False))
        earlier = on_root(comm, lambda: Earlier.find(folder)) if resume and claimed else None
        simulation = _Run(case, folder, earlier, quiet, comm)
        if not claimed:
            on_root(comm, lambda: claim(create=True))
        if resume and simulation.resumed_from is None:
            simulation.progress.say(f"{folder} has no checkpoint yet, so the run starts afresh")
        simulation.go(Clock(comm, case.output.checkpoint_seconds, deadline))
        return on_root(comm, lambda: Result(folder))


class _Run:
    """Building one checks all that can be checked, and writes nothing."""

    def __init__(
        self, case: Case, folder: Path, earlier: Earlier | None, quiet: bool, comm: MPI.Intracomm
    ) -> None:
        begun = time.perf_counter()
        self.case, self.folder, self.comm = case, folder, comm
        record = earlier.record if earlier else None
        if earlier and case.time:
            identity = earlier.identity
            earlier.refuse(
                changes.changed_keys(identity["case"], case, identity["ignored"], case.time)
            )
            earlier.check_end(case.time.end)
        planned_end = record["planned_end"] if record else None
        self.setup = setup = build(case, comm, quiet, planned_end=planned_end)
        self.model = model = setup.model
        self.identity: dict[str, Any] = {
            "ignored": setup.ignored,
            "digests": changes.digests(model),
            "case": changes.dump(case),
        }
        if earlier:
            earlier.refuse(
                changes.changed_files(earlier.identity["digests"], self.identity["digests"])
            )
        probes = {
            name: side_name(place, model.body.dim) if isinstance(place, str) else place
            for name, place in case.output.probes.items()
        }
        self.histories = Histories(model, probes, folder)
        self.ledger = Ledger(model, folder)
        self.contact = ContactWatch(model.body)
        self.frames = Frames(model, case.output.frames, folder, [self.contact])
        self.progress = Progress(comm, model.problem.end, quiet)
        self.driver = Driver(model, setup.control, model.initial_state())
        self.warnings = setup.warnings + setup.control.check(self.driver.state)
        self.serial = 0
        self.saved: float | None = None
        self.resumed_from: float | None = None
        self.finished = bool(earlier and earlier.finished == model.problem.end)
        if earlier and record:
            self._restore(record)
            extended = model.problem.end > earlier.reached
            self.resumed_from = earlier.reached if extended else record["time"]
        if not self.finished:
            self._check_limits()
        self.setup_seconds = time.perf_counter() - begun

    def _check_limits(self) -> None:
        state, end = self.driver.state, self.model.problem.end
        # Asking for a step's length at its start, as the driver will, changes nothing.
        steps = estimated_steps(self.setup.control, state) / (1 - state.t / end)
        self.warnings += limits.check_steps(steps, end)
        needed = limits.disk_needed(self.case, self.model.body.cell, steps, 1 - state.t / end)

        def check_disk() -> None:
            replaced = files.stored(self.folder) if self.resumed_from is None else []
            limits.check_disk(self.folder, needed, sum(path.lstat().st_size for path in replaced))

        on_root(self.comm, check_disk)

    def _save(self, last: bool, durable: bool) -> None:
        """Write a checkpoint of the state before a step, which may be the last one."""
        model, state = self.model, self.driver.state
        record = {
            "serial": self.serial + 1,
            "last": last,
            "planned_end": model.problem.as_planned().end,
            "energy": self.ledger.held(state),
            "dofs": int(model.dofs),
            **self.identity,
            "versions": summary.versions(),
            "tables": self.histories.marks() | self.ledger.marks(),
            "frames": self.frames.snapshot(last),
            "control": self.setup.control.snapshot(),
            "tally": {k: v for k, v in asdict(self.driver.tally).items() if math.isfinite(v)},
            "ledger": self.ledger.snapshot(),
            "model": model.snapshot(),
            "contact": self.contact.snapshot(),
        }
        checkpoint.write(self.folder, model, state, record, durable)
        self.serial, self.saved = self.serial + 1, state.t

    def _restore(self, record: checkpoint.Record) -> None:
        model, state = self.model, self.driver.state
        checkpoint.restore(self.folder, record, model, state)
        if record["dofs"] != model.dofs or not self.ledger.agrees(state, record["energy"]):
            raise checkpoint.other_space(self.folder)
        self.serial, self.saved = record["serial"], state.t
        self.histories.restore(record["tables"])
        self.frames.restore(record["frames"], state.t)
        self.setup.control.restore(record["control"])
        self.driver.tally = Tally(**record["tally"])
        self.ledger.restore(record["ledger"], record["tables"])
        model.restore(record["model"])
        self.contact.restore(record["contact"])
        self.progress.steps = self.setup.control.steps
        self.warnings += on_root(self.comm, self._extension_warnings)

    def _extension_warnings(self) -> list[str]:
        body, problem = self.model.body, self.model.problem
        planned = problem.as_planned()
        # Only a trace that passed the Bloch check, and is not exact, depends on the loads.
        if (
            problem.end <= planned.end
            or self.case.method.name != "vme"
            or not self.setup.choice.error
        ):
            return []
        before, now = (
            highest_excited(p, body.cell, body.reference, body.tiling) / (2 * math.pi)
            for p in (planned, problem)
        )
        if now <= 1.25 * before:
            return []
        return [
            f"The trace was checked for the loads up to t = {planned.end:g}, with frequencies up "
            f"to {before:.3g}; those of the extended run reach {now:.3g}. Start again with "
            "--overwrite to have it checked for these."
        ]

    def _pause(self, clock: Clock, last: bool) -> None:
        """The last step may be cut short, so an extension starts from the state before it."""
        due = clock.due()
        if last or due.flush:
            self.histories.finish(self.driver.state)
        if last or due.checkpoint:
            # A short run need not wait for the disk: its last checkpoint replaces no other.
            self._save(last, durable=due.checkpoint or self.serial > 0)
            clock.saved()
        if due.stop and not last:
            raise RunStopped(
                f"The run was stopped by {due.stop} at t = {self.driver.state.t:.6g} of "
                f"{self.model.problem.end:g}. Continue it with --resume."
            )

    def go(self, clock: Clock) -> None:
        model, say = self.model, self.progress.say
        if self.finished:
            say(f"The run in {self.folder} has already reached t = {model.problem.end:g}")
            return
        with clock.catching_signals():
            self._begin()
            tiles = " x ".join(map(str, model.body.tiling.counts))
            say(f"{tiles} tiles, {model.dofs:,} unknowns, {self.comm.size} rank(s)")
            say(f"{self.case.method.name}: {self.setup.choice.description}")
            if self.resumed_from is not None:
                say(f"resuming from t = {self.resumed_from:.6g}")
            for warning in self.warnings:
                say(f"warning: {warning}")
            # The ledger may stop the run, so it comes after those that must see every step.
            observers: list[Observer] = [self.histories, self.frames, self.ledger, self.progress]
            try:
                self.driver.run(observers, lambda last: self._pause(clock, last))
            except RunStopped:
                with suppress(FileFailure):
                    self._conclude("stopped")
                raise
            except SimulationError as error:
                self._fail(error)
                raise
            self._conclude("done")
        tally = self.driver.tally
        say(f"{self.setup.control.steps} steps in {tally.stepping:.3g} s; results in {self.folder}")

    def _begin(self) -> None:
        """In an order that leaves the folder fit for `--resume` at every moment."""
        afresh = self.resumed_from is None
        if afresh:
            on_root(self.comm, lambda: (self.folder / files.CHECKPOINT).unlink(missing_ok=True))
        self._write_summary("running")
        if afresh:
            on_root(self.comm, lambda: files.prepare_folder(self.folder, keep=[files.SUMMARY]))

    def _fail(self, error: SimulationError) -> None:
        if isinstance(error, FileFailure):
            start = "the start" if self.saved is None else f"t = {self.saved:.6g}"
            error.args = (f"{error} Once that is mended, --resume continues from {start}.",)
        elif (frame := self.frames.latest) is not None:
            shown = f"The last frame of {self.folder / 'fields.pvd'} shows t = {frame:.6g}."
            error.args = (f"{error} {shown}",)
        with suppress(FileFailure):
            self._conclude("failed", error=str(error))

    def _conclude(self, status: str, **more: str) -> None:
        self.progress.finish(self.driver.state)
        for watcher in (self.ledger, self.model, self.contact):
            for warning in watcher.warnings():
                self.warnings.append(warning)
                self.progress.say(f"warning: {warning}")
        self._write_summary(status, **more)

    def _write_summary(self, status: str, **more: str) -> None:
        content = {
            "status": status,
            **more,
            "warnings": self.warnings,
            "numerical_loss": self.ledger.loss,
            **summary.describe_progress(self.driver, self.setup_seconds),
            "resumed_from": self.resumed_from,
            **summary.describe_model(self.model, self.setup.choice),
            **self.identity,
        }
        on_root(self.comm, lambda: files.write_json(self.folder / files.SUMMARY, content))
