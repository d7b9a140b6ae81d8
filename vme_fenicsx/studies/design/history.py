"""The designs that have been tried, which are also the checkpoint of a search."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage import progress
from vme_fenicsx.storage.sweep_table import write_rows
from vme_fenicsx.studies.design.goal import Goal
from vme_fenicsx.studies.workspace import Workspace

TABLE = "history.csv"
# The seconds after which the files are brought up to date.
_INTERVAL = 2.0


class Trial(NamedTuple):
    """A design and what became of it.

    Attributes:
        values: Of the keys that vary.
        numbers: Those that the goal uses, or None if the case failed with the `error`.
        rates: Their derivatives by name and then key, if they were found.
    """

    values: dict[str, float]
    numbers: dict[str, float] | None
    error: str = ""
    rates: list[list[float]] | None = None


class History:
    """It shows the progress, and lets a signal or the wall time stop the search. Collective.

    Attributes:
        arrays: What else the search needs in order to go on.
        on_first_write: Is called on one rank, once the folder has been taken.
    """

    def __init__(self, workspace: Workspace, goal: Goal, budget: int) -> None:
        self._workspace, self._goal, self.budget = workspace, goal, budget
        self.on_first_write: Callable[[], None] = lambda: None
        saved, self._written = workspace.saved, -math.inf
        self.trials = [Trial(*own) for own in saved.record["trials"]] if saved else []
        self.arrays: dict[str, np.ndarray] = dict(saved.arrays) if saved else {}

    def ranked(self) -> list[Trial]:
        """The designs that were solved, from the best."""
        solved = (trial for trial in self.trials if trial.numbers)
        return sorted(solved, key=lambda trial: self._goal.rank(trial.numbers))

    def _row(self, number: int, trial: Trial) -> dict[str, Any]:
        row = {"evaluation": number, **trial.values, "status": "failed", "error": trial.error}
        if trial.numbers:
            row |= trial.numbers | {"status": "done"}
            row["objective"] = self._goal.objective(trial.numbers)
            row["violation"] = self._goal.violation(trial.numbers)
        return row

    def _saved(self) -> progress.Saved:
        return progress.Saved({"trials": self.trials}, self.arrays)

    def write(self) -> None:
        """Replace the table and the checkpoint."""
        workspace = self._workspace

        def write_files() -> None:
            if self._written == -math.inf:
                self.on_first_write()
            rows = [self._row(number, trial) for number, trial in enumerate(self.trials, 1)]
            keys = dict.fromkeys(key for trial in self.trials for key in trial.values)
            names = ["evaluation", "objective", "violation", *keys, *self._goal.names]
            write_rows(workspace.folder / TABLE, [*dict.fromkeys(names), "status", "error"], rows)
            progress.write(workspace.folder, self._saved())

        workspace.begin()
        on_root(workspace.comm, write_files)
        self._written = time.monotonic()

    def add(self, trials: Sequence[Trial]) -> None:
        """Note some designs, and pause."""
        self.trials += trials
        workspace, count = self._workspace, len(self.trials)
        if workspace.comm.bcast(time.monotonic() > self._written + _INTERVAL):
            self.write()
        solved = [trial.numbers for trial in trials if trial.numbers]
        latest = (
            f", objective {self._goal.objective(min(solved, key=self._goal.rank)):.6g}"
            if solved
            else ""
        )
        where = f"evaluation {count} of at most {self.budget}{latest}"
        workspace.pause(where, min(count / self.budget, 1), self._saved)
