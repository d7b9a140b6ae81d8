"""The run that a folder holds, and whether a case may continue it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Resumed
from vme_fenicsx.storage import checkpoint, files
from vme_fenicsx.storage.result import Result


@dataclass(frozen=True)
class Earlier:
    """A run that is to be resumed.

    Attributes:
        identity: Its `case`, `ignored` keys and `digests`.
        record: Of its checkpoint, or None if it ended before it had one.
        finished: The end that it reached, if it did.
    """

    folder: Path
    identity: dict[str, Any]
    record: checkpoint.Record | None
    finished: float | None = None

    @staticmethod
    def find(folder: Path) -> "Earlier | None":
        """The run in a folder, if there is one. On one rank."""
        if not files.stored(folder):
            return None
        record = checkpoint.read(folder)
        summary = Result(folder).summary if (folder / files.SUMMARY).exists() else {}
        done = bool(summary) and Result(folder).solved
        if record:
            return Earlier(folder, record, record, summary.get("time") if done else None)
        if summary.get("training"):  # It was stopped before the run itself began.
            return None
        if done or not summary.keys() >= {"case", "ignored", "digests"}:
            raise InputError(
                f"{folder} holds results but no checkpoint to resume from. Choose another folder, "
                "or replace them with --overwrite."
            )
        return Earlier(folder, summary, None)

    @property
    def reached(self) -> float:
        """The checkpoint's time, or the end of the run if only the last step came after it."""
        if not self.record:
            return 0.0
        return self.record["case"]["time"]["end"] if self.record["last"] else self.record["time"]

    @property
    def resumed(self) -> Resumed | None:
        """What gives the run its space again, if it has a checkpoint."""
        if not self.record:
            return None
        return Resumed(self.record["planned_end"], self.folder / files.CHECKPOINT_SPACE)

    def refuse(self, changes: list[str]) -> None:
        """Refuse to resume if there are any changes, which are given as clauses."""
        if changes:
            more = f"; and {len(changes) - 8} more" * (len(changes) > 8)
            raise InputError(
                f"The run in {self.folder} cannot be resumed with this case: "
                f"{'; '.join(changes[:8])}{more}. Undo that, choose another folder, or start again "
                "with --overwrite."
            )

    def check_end(self, end: float) -> None:
        """Refuse an end that the run has passed."""
        if self.record and (end < self.reached or end <= self.record["time"]):
            raise InputError(
                f"time.end = {end:g}, but the run in {self.folder} has already reached "
                f"t = {self.reached:g}. Choose a later end, or start again with --overwrite."
            )
