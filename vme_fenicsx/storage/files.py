"""The result folder, and the plain files in it."""

import csv
import io
import json
import os
import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.disk import replacing
from vme_fenicsx.errors import InputError
from vme_fenicsx.parallel import together
from vme_fenicsx.storage.lock import busy, in_use

# The version of the layout of a result folder, which its summary states.
FORMAT = 2

SUMMARY = "summary.json"
FRAME_FOLDER = "frames"
CHECKPOINT_FOLDER = "checkpoint"
CHECKPOINT = f"{CHECKPOINT_FOLDER}/state.json"
CHECKPOINT_SPACE = f"{CHECKPOINT_FOLDER}/cell.h5"

# In the order of removal: what lists other files goes before them.
_OURS = (
    *(CHECKPOINT, SUMMARY, "fields.pvd", "tiles.pvd", "probes.csv", "energy.csv", "reactions.csv"),
    *(f"{FRAME_FOLDER}/{series}_[0-9]*vtu" for series in ("fields", "tiles")),
    f"{CHECKPOINT_FOLDER}/tiles_[0-9]*.npy",
    *(CHECKPOINT_SPACE, "crush.csv", "crush.png", "measured.csv", "gauges.csv", "lines.csv"),
)
_PICTURES = (
    *(
        f"plots/{name}.{suffix}"
        for name in (
            "probes",
            "spectra",
            "energy",
            "reactions",
            "xt",
            "force",
            "crush",
            "gauges",
            "line_[0-9]*",
        )
        for suffix in ("png", "pdf", "svg", "chart.csv")
    ),
    *(f"plots/deformed_[0-9].{suffix}" for suffix in ("png", "pdf", "svg")),
    "plots/deformed.gif",
    "rigid.csv",
)
# A spreadsheet takes a heading that starts with one of these signs for a formula.
_FORMULA = re.compile(r"'*\s*[=+\-@]")

# A file's size and checksum at some time.
Mark = dict[str, int]


def stored(folder: Path, patterns: Sequence[str] = _OURS) -> list[Path]:
    """The files of a run that a folder holds."""
    return [path for pattern in patterns for path in folder.glob(pattern)]


def check_place(folder: Path) -> None:
    """Refuse a path that cannot be a folder for results."""
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            folder.stat()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"The folder {folder} cannot be used: {cause}.") from None
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(nearest):
        raise InputError(f"{nearest} is a file; the results need a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"The folder {nearest} cannot be written. Choose another.")


def check_unused(folder: Path) -> None:
    """Refuse a folder that holds results."""
    if os.path.isdir(folder) and stored(folder):
        resume = "continue them with --resume, " if (folder / CHECKPOINT).exists() else ""
        raise InputError(
            f"{folder} already holds results. Choose another folder, {resume}or replace them with "
            "--overwrite."
        )


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that a run is using, or that holds results, unless they may be replaced."""
    check_place(folder)
    if in_use(folder):
        raise busy(folder)
    if not overwrite:
        check_unused(folder)


def prepare_folder(folder: Path, keep: Collection[str] = ()) -> None:
    """Create a folder, or remove from it the files of an earlier run and no others."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        patterns = _OURS + _PICTURES * bool(stored(folder))
        for path in stored(folder, [name for name in patterns if name not in keep]):
            path.unlink()
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be written: {error.strerror}.") from None
    for name in (FRAME_FOLDER, CHECKPOINT_FOLDER):
        with suppress(OSError):
            (folder / name).rmdir()


def replace_text(path: Path, text: str, durable: bool = False) -> None:
    """Write a file so that a reader, or a killed run, never meets half of it."""
    with replacing(path, durable) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file whole."""
    replace_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def starts_as(path: Path, mark: Mark) -> bool:
    """Whether a file still starts with the bytes that it had at a mark."""
    left, checksum = mark["bytes"], 0
    with suppress(OSError), open(path, "rb") as file:
        while chunk := file.read(min(left, 2**22)):
            left, checksum = left - len(chunk), zlib.crc32(chunk, checksum)
    return (left, checksum) == (0, mark["crc32"])


def check_tables(folder: Path, marks: Mapping[str, Mark]) -> None:
    """Refuse to go on with tables that no longer start as they did at a checkpoint."""
    for name, mark in marks.items():
        if not starts_as(folder / name, mark):
            raise InputError(
                f"{folder / name} was changed or removed after the checkpoint, so the run cannot "
                "go on with it. Put it back, or start again with --overwrite."
            )


class CsvFile:
    """A table of numbers that rank 0 writes. Collective.

    Args:
        mark: Where to cut the existing file and go on, instead of starting a new one.

    Attributes:
        mark: Of all that is written, on rank 0.
    """

    def __init__(
        self, comm: MPI.Intracomm, path: Path, columns: Sequence[str], mark: Mark | None = None
    ) -> None:
        self._comm, self._path = comm, path
        with together(comm, path):
            self.mark = mark or {"bytes": 0, "crc32": 0}
            if comm.rank == 0 and mark:
                os.truncate(path, mark["bytes"])
            elif comm.rank == 0:
                line = io.StringIO()
                names = ["'" * bool(_FORMULA.match(name)) + name for name in columns]
                csv.writer(line, lineterminator="\n").writerow(names)
                replace_text(path, line.getvalue())
                self._count(path.read_bytes())

    def _count(self, added: bytes) -> None:
        size, checksum = self.mark["bytes"], self.mark["crc32"]
        self.mark = {"bytes": size + len(added), "crc32": zlib.crc32(added, checksum)}

    def append(self, rows: Floats) -> None:
        """Add some rows, with all the digits that it takes to read them back exactly."""
        with together(self._comm, self._path):
            if self._comm.rank == 0:
                text = "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist()).encode()
                try:
                    with open(self._path, "ab") as file:
                        file.write(text)
                except OSError:
                    os.truncate(self._path, self.mark["bytes"])
                    raise
                self._count(text)


def write_csv(path: Path, columns: Mapping[str, Floats]) -> None:
    """Write a whole table on this rank, so that a reader never meets half of it."""
    with replacing(path) as partial:
        CsvFile(MPI.COMM_SELF, partial, list(columns)).append(np.column_stack([*columns.values()]))


def read_csv(path: Path) -> dict[str, Floats]:
    """The columns of a `CsvFile` by name, without a last row that is still being written."""
    text = path.read_bytes().decode("utf-8-sig")
    names, *rows = csv.reader(io.StringIO(text[: text.rfind("\n") + 1], newline=""))
    names = [name.removeprefix("'") if _FORMULA.match(name) else name for name in names]
    table = np.array(rows, dtype=float).reshape(len(rows), len(names))
    return dict(zip(names, table.T, strict=True))
