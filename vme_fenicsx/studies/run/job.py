"""One job of a run: its checks, its steps, and its summary."""

import gc
import json
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from vme_fenicsx.build import changes, limits
from vme_fenicsx.build.device import for_gpu, move_to_gpu
from vme_fenicsx.build.plan import Plan
from vme_fenicsx.engine.gpu.choice import Gpu
from vme_fenicsx.engine.spaces.bandwidth import highest_excited
from vme_fenicsx.engine.stepping.clock import Clock
from vme_fenicsx.engine.stepping.control import estimated_steps
from vme_fenicsx.engine.tiles.levels import Levels
from vme_fenicsx.errors import FileFailure, InputError, RunStopped, SimulationError
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.model.model import Model
from vme_fenicsx.observers import waking
from vme_fenicsx.observers.progress import Progress
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage import files, summary
from vme_fenicsx.storage.earlier import Earlier
from vme_fenicsx.studies.run import moving
from vme_fenicsx.studies.run.parts import MoreObservers, Parts

# Collecting garbage takes as long as a small set-up, so it waits for models of so many unknowns.
_WORTH_COLLECTING = 1e6


class NewLevels(Exception):
    """Ends the steps of a model whose tiles need other levels."""


class Restart(Exception):
    """Ends a job whose run needs other defaults from its start.

    Attributes:
        chosen: Their values, by dotted key.
    """

    def __init__(self, chosen: dict[str, Any]) -> None:
        self.chosen = chosen


class Job:
    """Building one checks all that can be checked, and writes nothing.

    Args:
        begun: When the set-up began, by `time.perf_counter`.
        gpu: The card that takes the steps, if the CPU does not.
    """

    def __init__(
        self,
        source: Model,
        folder: Path,
        earlier: Earlier | None,
        quiet: bool,
        comm: MPI.Intracomm,
        more: MoreObservers | None,
        begun: float,
        gpu: Gpu | None = None,
    ) -> None:
        source, self._gpu = for_gpu(source, comm) if gpu else source, gpu
        self.source, self.folder, self.comm = source, folder, comm
        origin, record = source.origin, earlier.record if earlier else None
        if earlier:
            identity = earlier.identity
            earlier.refuse(changes.changed_keys(identity["case"], origin, identity["ignored"]))
            earlier.check_end(source.problem.end)
            cell = source.domain.blocks[0].cell
            earlier.refuse(changes.changed_files(identity["digests"], origin.digests, cell))
        saved = record["observers"].get(waking.NAME, {}).get("levels") if record else None
        self._plan, self._more = Plan(source, comm, quiet, saved), more
        self.setup = setup = self._plan.setup
        del self._plan.setup
        self.equations = equations = setup.equations
        self._dropped = 0
        self.identity: dict[str, Any] = {
            "ignored": list(origin.ignored),
            "digests": origin.digests,
            "chosen": json.loads(origin.chosen),
            "case": json.loads(origin.case),
        }

        self.parts = Parts(setup, folder, more)
        self.driver = self.parts.driver
        self.progress = Progress(comm, equations.problem.end, quiet)
        self.warnings = setup.warnings + setup.control.check(self.driver.state)
        self.accuracy = source.estimate or self._estimate(shorten=not record)
        if self.accuracy.step and not record:
            self._keep_step(self.accuracy.step)
        self.warnings += self.accuracy.warnings
        self.resumed_from: float | None = None
        self.finished = bool(earlier and earlier.finished == equations.problem.end)
        if earlier and record:
            self.parts.restore(record)
            self.warnings += on_root(comm, self._extension_warnings)
            extended = equations.problem.end > earlier.reached
            self.resumed_from = earlier.reached if extended else record["time"]
        if gpu and not self.finished:
            move_to_gpu(self.driver, gpu)
        self.setup_seconds = time.perf_counter() - begun

    def _estimate(self, shorten: bool) -> Estimate:
        """The discretisation error, which a prepared model brings with it."""
        from vme_fenicsx.analysis.accuracy.run import estimate_run

        body, control, source = self.setup.body, self.setup.control, self.source
        step, limit = control.length(self.driver.state), source.output.error_limit
        shorten = shorten and source.follows_phase
        return estimate_run(body, body.tiling, source.problem, control.scheme, step, limit, shorten)

    def _keep_step(self, longest: float) -> None:
        """Limit the steps of this job, and of those that continue it."""
        self.identity["chosen"]["time.max_step"] = self.setup.control.struct.longest = longest
        self.identity["case"]["time"]["max_step"] = longest

    def check_limits(self) -> None:
        """Refuse a run that would never end, or whose results cannot fit on the disk."""
        if self.finished:
            return
        state, end = self.driver.state, self.equations.problem.end
        # Asking for a step's length at its start, as the driver will, changes nothing.
        steps = estimated_steps(self.setup.control, state) / (1 - state.t / end)
        self.warnings += limits.check_steps(steps, end)
        fine = self.parts.frames.fine_share
        awake = self.equations.tiling.total / self.equations.tiling.with_sleepers
        needed = limits.disk_needed(self.source, steps, 1 - state.t / end, fine, awake)

        def check_disk() -> None:
            replaced = files.stored(self.folder) if self.resumed_from is None else []
            limits.check_disk(self.folder, needed, sum(path.lstat().st_size for path in replaced))

        on_root(self.comm, check_disk)

    def _extension_warnings(self) -> list[str]:
        body, problem = self.setup.body, self.equations.problem
        planned = problem.as_planned()
        # Only a trace that passed the Bloch check, and is not exact, depends on the loads.
        if problem.end <= planned.end or not self.setup.method.choice.error:
            return []
        before, now = (
            highest_excited(p, body.cell, body.reference, body.tiling) / (2 * math.pi)
            for p in (planned, problem)
        )
        if now <= 1.25 * before:
            return []
        return [
            f"The coarse mesh was checked for the loads up to t = {planned.end:g}, with "
            f"frequencies up to {before:.3g}; those of the extended run reach {now:.3g}. Start "
            "again with --overwrite to have it checked for these."
        ]

    def _pause(self, clock: Clock, last: bool) -> None:
        """The last step may be cut short, so an extension starts from the state before it."""
        self._check_model()
        due = clock.due()
        if last or due.flush:
            self.parts.flush()
        if last or due.checkpoint:
            # A short run need not wait for the disk: its last checkpoint replaces no other.
            self.parts.save(self.identity, last, due.checkpoint or self.parts.serial > 0)
            clock.saved()
        if due.stop and not last:
            raise RunStopped(
                f"The run was stopped by {due.stop} at t = {self.driver.state.t:.6g} of "
                f"{self.equations.problem.end:g}. Continue it with --resume.",
                due.stop,
            )

    def _check_model(self) -> None:
        """End the steps if the run needs other defaults, or its tiles other levels."""
        self._review(failed=False)
        watch = self.setup.waking
        if watch and (levels := watch.wanted(self.driver.state)) is not None:
            raise NewLevels(levels)

    def _review(self, failed: bool) -> None:
        """Start again if the run needs an imperfection or a viscosity that the case leaves open."""
        for observer in self.setup.method.reviewers:
            cause, keys = observer.missing(failed) or ("", {})
            if keys and all(key in self.source.origin.open_keys for key in keys):
                values = " and ".join(f"{key} = {value}" for key, value in keys.items())
                self.progress.say(f"{cause}, so the run starts again with {values}")
                raise Restart(self.identity["chosen"] | keys)

    def _step(self, clock: Clock) -> Levels | None:
        """Step to the end, or until the tiles need other levels, and return those."""
        try:
            self.driver.run(
                [*self.parts.observers, self.progress], lambda last: self._pause(clock, last)
            )
        except NewLevels as change:
            return change.args[0]
        return None

    def _regroup(self, levels: Levels) -> None:
        """Go on with a new model. The old one is freed first, so that both need not fit at once."""
        begun, serial, saved = time.perf_counter(), self.parts.serial, self.parts.saved
        try:
            self._plan.check(levels)
        except InputError as error:
            raise SimulationError(
                f"At t = {self.driver.state.t:.6g} more tiles must wake. {error}"
            ) from None
        self.parts.flush()
        snapshot, parcel = (
            self.parts.snapshot(last=False),
            moving.pack(self.setup, self.driver.state, levels),
        )
        snapshot["observers"][waking.NAME]["record"]["changes"] += 1
        self._dropped += self.driver.state.u.size
        longest = self.setup.control.struct.longest
        del self.setup, self.equations, self.parts, self.driver
        if self._dropped > _WORTH_COLLECTING:
            gc.collect()
            self._dropped = 0
        self.setup = self._plan(levels)
        self.setup.control.struct.longest = longest
        self.parts = Parts(self.setup, self.folder, self._more, moving.unpack(self.setup, parcel))
        self.equations, self.driver = self.setup.equations, self.parts.driver
        self.parts.serial, self.parts.saved = serial, saved
        self.parts.take_up(snapshot)
        if self.setup.method.space:
            self.setup.control.forget()
        if self._gpu:
            move_to_gpu(self.driver, self._gpu)
        self.driver.seconds.stepping += time.perf_counter() - begun

    def go(self, clock: Clock) -> None:
        """Step to the end, or until the clock or a failure stops the run."""
        end, say = self.equations.problem.end, self.progress.say
        if self.finished:
            say(f"The run in {self.folder} has already reached t = {end:g}")
            return
        with clock.catching_signals():
            self._begin()
            tiling = self.equations.tiling
            tiles = f"{tiling.total:,}" if tiling.mapped else " x ".join(map(str, tiling.counts))
            awake = f" in the {tiling.total:,} that are awake" * tiling.sleeps
            say(f"{tiles} tiles, {self.equations.dofs:,} unknowns{awake}, {self.comm.size} rank(s)")
            say(f"{self.source.method.name}: {self.setup.method.choice.description}")
            if device := self.driver.device:
                say(f"stepping on the GPU: {device.card.name}")
            for key, note in self.source.origin.notes.items():
                say(f"{key}: {note}")
            if (domain := self.source.domain).map and domain.cuts:
                say(domain.cuts.describe(domain.map))
            if self.resumed_from is not None:
                say(f"resuming from t = {self.resumed_from:.6g}")
            for warning in self.warnings:
                say(f"warning: {warning}")
            try:
                while (levels := self._step(clock)) is not None:
                    self._regroup(levels)
            except RunStopped:
                with suppress(FileFailure):
                    self._conclude("stopped")
                raise
            except SimulationError as error:
                if not isinstance(error, FileFailure):
                    self._review(failed=True)
                self._fail(error)
                raise
            self._review(failed=False)
            if self.driver.state.t < end:  # An observer has ended it.
                self._pause(clock, last=True)
            self._conclude("done")
        seconds = self.driver.seconds.stepping
        say(f"{self.setup.control.steps} steps in {seconds:.3g} s; results in {self.folder}")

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
            saved = self.parts.saved
            start = "the start" if saved is None else f"t = {saved:.6g}"
            error.args = (f"{error} Once that is mended, --resume continues from {start}.",)
        else:
            sentences = [str(error), self.setup.method.on_failure]
            if (frame := self.parts.frames.latest) is not None:
                series = self.folder / "fields.pvd"
                sentences.append(f"The last frame of {series} shows t = {frame:.6g}.")
            error.args = (" ".join(filter(None, sentences)),)
        with suppress(FileFailure):
            self._conclude("failed", error=str(error))

    def found_warnings(self) -> list[str]:
        """Those that the steps so far have given. Collective."""
        found = [warning for observer in self.parts.observers for warning in observer.warnings()]
        return found + self.equations.warnings()

    def _conclude(self, status: str, **more: str) -> None:
        self.progress.finish(self.driver.state)
        for warning in self.found_warnings():
            self.warnings.append(warning)
            self.progress.say(f"warning: {warning}")
        self._write_summary(status, **more)

    def _write_summary(self, status: str, **more: str) -> None:
        method = self.setup.method
        content = {
            "status": status,
            **more,
            "warnings": self.warnings,
            "notes": self.source.origin.notes,
            "eroded_elements": 0,
            "discretisation_error": self.accuracy.summary(),
            **{key: value for o in self.parts.observers for key, value in o.summary().items()},
            **method.summary,
            **summary.describe_progress(self.driver, self.setup_seconds, method.offline_seconds),
            "resumed_from": self.resumed_from,
            **summary.describe_model(self.equations, self.setup.body, method.choice),
            **self.identity,
        }
        on_root(self.comm, lambda: files.write_json(self.folder / files.SUMMARY, content))
