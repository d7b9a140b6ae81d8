"""One case of a sweep: its command, its folder and its row."""

import inspect
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import vme_fenicsx
from vme_fenicsx.case.schema import Case
from vme_fenicsx.engine.gpu.choice import Gpu
from vme_fenicsx.errors import VmeError
from vme_fenicsx.storage import files
from vme_fenicsx.studies import folder as folders

COMMANDS = ("run", "crush", "static", "modes", "harmonic", "bands", "homogenize", "transmission")
# Those of them that can take their steps on a GPU.
STEPPING = ("run", "crush")
# The entries of a summary that are no results.
_LEFT_OUT = (
    "case",
    "chosen",
    "versions",
    "identity",
    "digests",
    "format",
    "regions",
    "path",
    "mode_rows",
)
_LONGEST_LIST = 1000
_ROW_FORMAT = 1


def numbers(value: Any, name: str = "") -> Iterator[tuple[str, float]]:
    """Each number in a summary, by its dotted name. Items of lists count from 0."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if name or key not in _LEFT_OUT:
                yield from numbers(inner, f"{name}.{key}" if name else key)
    elif isinstance(value, list) and len(value) <= _LONGEST_LIST:
        for index, inner in enumerate(value):
            yield from numbers(inner, f"{name}.{index}")
    elif isinstance(value, int | float) and math.isfinite(value):
        yield name, value + 0


def failure(error: Exception) -> str:
    """Why a case failed, on one line."""
    return " ".join((str(error) if isinstance(error, VmeError) else repr(error)).split())


def solve(
    command: str,
    case: Case,
    folder: Path,
    wall_time: float | None,
    comm: MPI.Intracomm = MPI.COMM_SELF,
    gpu: Gpu | None = None,
) -> dict[str, Any]:
    """The summary of a command, on one rank by default. It goes on from what the folder holds."""
    function = getattr(vme_fenicsx, command)
    takes = inspect.signature(function).parameters
    options = {"out": folder, "resume": True, "overwrite": "resume" not in takes}
    options |= {"wall_time": wall_time, "pictures": False, "quiet": True, "comm": comm}
    options["device"] = gpu or "cpu"
    result = function(case, **{key: value for key, value in options.items() if key in takes})
    return result if isinstance(result, dict) else result.summary


class Cases:
    """The folder `cases`: a folder of results for each case, and beside it its row once it ends."""

    def __init__(self, sweep: Path) -> None:
        self.place = sweep / "cases"

    def folder(self, number: int) -> Path:
        """That of a case's results."""
        return self.place / f"{number:05d}"

    def write(self, number: int, row: dict[str, Any]) -> None:
        """Note that a case has ended."""
        text = json.dumps({"format": _ROW_FORMAT, "row": row})
        files.replace_text(self.folder(number).with_suffix(".json"), text)

    def row(self, number: int) -> dict[str, Any] | None:
        """That of a case, unless it is still to be done."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self.folder(number).with_suffix(".json").read_bytes())
            return stored["row"] if stored["format"] == _ROW_FORMAT else None
        return None

    def claim(self, name: int | str) -> bool:
        """Whether this rank is the first to ask for a case."""
        try:
            (self.place / f".{name}.claim").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def claimed(self, name: str) -> bool:
        """Whether any rank has asked."""
        return (self.place / f".{name}.claim").exists()

    def release(self) -> None:
        """Forget all claims."""
        self.place.mkdir(exist_ok=True)
        for path in self.place.glob(".*.claim"):
            path.unlink()

    def clear(self) -> None:
        """Remove the files of an earlier sweep, and no others."""
        for path in self.place.glob("[0-9]" * 5 + ".json"):
            path.unlink()
        for path in filter(Path.is_dir, self.place.glob("[0-9]" * 5)):
            folders.clear(path)
            with suppress(OSError):
                path.rmdir()
