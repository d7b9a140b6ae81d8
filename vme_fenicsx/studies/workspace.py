"""The folder, the clock and the checkpoint of a study that can be stopped and resumed."""

import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.load import CaseSource, as_case
from vme_fenicsx.case.schema import Case
from vme_fenicsx.case.upgrade import Chosen, upgraded, with_chosen
from vme_fenicsx.discretise.fracture import for_study
from vme_fenicsx.engine.stepping.clock import Clock
from vme_fenicsx.errors import InputError, RunStopped, naming
from vme_fenicsx.observers.progress import Progress
from vme_fenicsx.parallel import abort_on_bug, on_root, together
from vme_fenicsx.storage import files, lock, progress
from vme_fenicsx.storage.memory import in_memory, refuse_without_folder
from vme_fenicsx.storage.progress import Saved
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies import folder as folders

Out = str | os.PathLike[str] | None
_THREADS = ThreadpoolController()  # Finding the libraries takes longer than a small study.


@dataclass(frozen=True)
class Options:
    """The arguments that such studies share. They are those of `run`, and whether to draw."""

    resume: bool
    overwrite: bool
    wall_time: float | None
    pictures: bool
    quiet: bool
    comm: MPI.Intracomm


def _fingerprint(value: Any) -> str:
    """Stands for a file by its content, since it may move, and for a function by its name."""
    if isinstance(value, Path):
        with suppress(OSError), open(value, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return str(value)


def _settings(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """A fingerprint of each value in some tables, by its dotted key."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _settings(inner, f"{key}.{name}".lstrip("."))
    elif key != "output.checkpoint_seconds":
        yield key, hashlib.sha256(json.dumps(value, default=_fingerprint).encode()).hexdigest()[:16]


class Workspace:
    """Nothing is written, and no earlier result is removed, until `begin`. Collective.

    Attributes:
        saved: The checkpoint to go on from, if there is one.
        resumed: Whether the folder holds earlier work on the same case, which is to go on.
        finished: Whether the folder already holds the whole result that is to be resumed.
        chosen: The defaults of the release that began the work, which `case` has.
        known: Entries for the summary of unfinished work.
        say: Prints a line, unless the study is quiet.
        at_exit: Registers a function that is called when the study ends, in any way.
    """

    def __init__(
        self, command: str, case: Case, folder: Path, options: Options, stack: ExitStack, more: Any
    ) -> None:
        self.command, self.case, self.folder, self.options = command, case, folder, options
        self.comm, self._stack, self._claimed = options.comm, stack, False
        self.progress, self._begun = Progress(self.comm, 1.0, options.quiet), time.monotonic()
        self.say, self.at_exit = self.progress.say, stack.callback
        limit = math.inf if options.wall_time is None else options.wall_time
        self.deadline = self._begun + limit
        self.clock = Clock(self.comm, case.output.checkpoint_seconds, self.deadline)
        tables = case.model_dump(exclude_defaults=True, exclude={"units"})
        tables |= {"command": command, **more}
        self._identity = on_root(self.comm, lambda: dict(_settings(tables)))
        self.saved, self.resumed, self.finished = on_root(self.comm, self._inspect)
        self.chosen = Chosen()
        if self.resumed:
            self.chosen = on_root(self.comm, lambda: upgraded(Result(folder).summary)["chosen"])
            self.case = with_chosen(case, self.chosen)
        self._started = self.saved is not None
        self.known: dict[str, Any] = {}

    def catch_signals(self) -> None:
        """From now on a signal asks for a stop at the next `pause`."""
        self._stack.enter_context(self.clock.catching_signals())

    def _claim(self) -> None:
        if not self._claimed:
            self._stack.enter_context(lock.claimed(self.folder))
            self._claimed = True

    def _inspect(self) -> tuple[Saved | None, bool, bool]:
        folder, options = self.folder, self.options
        saved = folder / (files.SUMMARY if self.command == "sweep" else progress.NAME)
        if not (options.resume or options.overwrite) and saved.exists():
            raise InputError(
                f"{folder} already holds results. Choose another folder, continue them with "
                "--resume, or replace them with --overwrite."
            )
        resumable = options.resume and (folder / files.SUMMARY).exists()
        folders.check_folder(folder, options.overwrite or resumable)
        if not resumable:
            return None, False, False
        self._claim()
        summary = Result(folder).summary
        before = summary.get("identity", {"command": None})
        if changed := [
            key for key in before | self._identity if before.get(key) != self._identity.get(key)
        ]:
            cause = (
                "another command wrote them"
                if "command" in changed
                else f"{', '.join(changed[:8])} changed"
            )
            raise InputError(
                f"The results in {folder} cannot be resumed: {cause}. Undo that, choose another "
                "folder, or start again with --overwrite."
            )
        return progress.read(folder), True, Result(folder).solved

    def begin(self) -> None:
        """Take the folder, and clear it unless its work goes on."""

        def prepare() -> None:
            if not self._claimed:
                folders.check_folder(self.folder, self.options.overwrite)
                self._claim()
            folders.clear(self.folder)

        if not self._started:
            on_root(self.comm, prepare)
            self._started = True
            self.write_summary({"status": "running"})

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """Replace the summary. Its status is "done" unless it says otherwise."""
        content = {"command": self.command, "warnings": [], **self.known, **summary}
        content["seconds"] = {"total": time.monotonic() - self._begun, **summary.get("seconds", {})}
        content |= {"ranks": self.comm.size, "identity": self._identity, "chosen": self.chosen}
        on_root(self.comm, lambda: folders.write_summary(self.folder, self.case, content))

    def pause(self, where: str, done: float | None, save: Callable[[], Saved]) -> None:
        """Between two pieces of work: report, write a checkpoint if one is due, and stop if asked.

        Args:
            where: Words for how far the work is.
            done: The same as a share, if that is known.
            save: Gives the checkpoint. It is called on every rank.
        """
        self.progress.report(where, done)
        due = self.clock.due()
        if due.checkpoint:
            self.begin()
            saved = save()
            on_root(self.comm, lambda: progress.write(self.folder, saved))
            self.clock.saved()
        if due.stop:
            self.write_summary({"status": "stopped", "seconds": {"left": self.progress.left}})
            raise RunStopped(
                f"The {self.command} study was stopped by {due.stop} at {where}. Continue it with "
                "--resume.",
                due.stop,
            )

    def finish(
        self, summary: dict[str, Any], tables: Mapping[str, Mapping[str, Floats]] | None = None
    ) -> None:
        """Write the tables, then the summary, and then the pictures."""
        self.begin()

        def write_tables() -> None:
            for name, columns in (tables or {}).items():
                files.write_csv(self.folder / f"{name}.csv", columns)

        def conclude() -> None:
            (self.folder / progress.NAME).unlink(missing_ok=True)
            with suppress(OSError):
                (self.folder / files.CHECKPOINT_FOLDER).rmdir()

        on_root(self.comm, write_tables)
        self.write_summary(summary)
        on_root(self.comm, conclude)
        for warning in summary["warnings"]:
            self.say(f"warning: {warning}")
        if summary.get("ignored"):
            self.say(f"ignored: {', '.join(summary['ignored'])}")
        self.draw()

    def draw(self) -> None:
        """Write the pictures, if any are wanted. Finished work gets only those that it lacks."""

        def pictures(result: Result) -> None:
            if self.options.pictures:
                from vme_fenicsx.plotting.studies import draw

                draw(result, keep=self.finished)

        on_root(self.comm, lambda: folders.draw_pictures(self.folder, pictures))


def conduct(
    command: str,
    work: Callable[[Workspace], None],
    case: CaseSource,
    out: Out,
    options: Options,
    more: Callable[[Case], dict[str, Any]] = lambda _: {},
    extends: Callable[[Workspace], bool] = lambda _: False,
) -> Result:
    """Do a study's work in a folder, or with None in memory. Collective.

    Args:
        more: Gives what a resumed study must keep beside the case, as JSON values.
        extends: Says whether a finished study is to go on all the same.
    """
    comm, wall_time = options.comm, options.wall_time
    folders.check_arguments(options.resume, options.overwrite, wall_time)
    if out is None:
        refuse_without_folder(options.resume, wall_time)
        unseen = Options(False, False, None, False, options.quiet, comm)
        return in_memory(comm, lambda folder: conduct(command, work, case, folder, unseen))
    with abort_on_bug(comm), _THREADS.limit(limits=1), naming(case), ExitStack() as stack:
        with together(comm):
            loaded = for_study(as_case(case), command)
        workspace = Workspace(command, loaded, Path(out), options, stack, more(loaded))
        if workspace.finished and not extends(workspace):
            workspace.say(f"The {command} study in {out} is already finished")
            workspace.draw()
        else:
            work(workspace)
        return on_root(comm, lambda: Result(out))
