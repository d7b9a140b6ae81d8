"""What a training has done so far, so that it can be stopped and go on later."""

import shutil
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.disk import replacing
from vme_fenicsx.engine.stepping.clock import Clock
from vme_fenicsx.errors import RunStopped

FORMAT = 1


class TrainingCheckpoint:
    """A folder with one file of arrays for each piece of work, and the clock that may stop it.

    Args:
        folder: With None, nothing is kept.
        say: Prints a line.
    """

    def __init__(
        self, comm: MPI.Intracomm, folder: Path | None = None, say: Callable[[str], None] = print
    ) -> None:
        self.clock, self._folder, self._say = Clock.within(comm), folder, say

    def load(self, name: str) -> dict[str, Any] | None:
        """The arrays of a piece, unless they are missing, damaged or of another format."""
        if self._folder is None:
            return None
        try:
            with open(self._folder / f"{name}.npz", "rb") as file, np.load(file) as archive:
                arrays = dict(archive)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return arrays if arrays.pop("format", None) == FORMAT else None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Save a piece whole. If that fails, the training goes on all the same."""
        if self._folder is None:
            return
        path = self._folder / f"{name}.npz"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(path, shared=True) as partial, open(partial, "wb") as file:
                np.savez(file, allow_pickle=False, format=FORMAT, **arrays)
        except OSError as error:
            self._say(f"this step cannot be saved ({error}), so a stop would lose it")

    def remove(self) -> None:
        """Delete the folder. On one rank."""
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def watch(self) -> None:
        """Stop at once if this rank has had a signal."""
        if cause := self.clock.signalled:
            raise _stopped(cause, "during one of its runs")

    def pause(self, where: str, timed: bool = True) -> None:
        """Stop on any rank's signal, or if `timed` and the next piece would be late. Collective."""
        if (cause := self.clock.due().stop) and (timed or cause.startswith("SIG")):
            raise _stopped(cause, where)


def _stopped(cause: str, where: str) -> RunStopped:
    return RunStopped(
        f"The training was stopped by {cause} {where}. Continue it with --resume.", cause
    )
