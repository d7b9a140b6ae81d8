"""The result folder, and the plain files in it."""

import csv
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.parallel import together

# The version of the layout of a result folder, which its summary states.
FORMAT = 1

_OURS = ("summary.json", "probes.csv", "energy.csv", "reactions.csv", "fields.pvd", "tiles.pvd")
FRAME_FOLDER = "frames"


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that holds results, unless they may be replaced."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the results need a folder.")
    if not overwrite and any((folder / name).exists() for name in (*_OURS, FRAME_FOLDER)):
        raise InputError(
            f"{folder} already holds results. Choose another folder, or replace them with "
            "--overwrite."
        )


def prepare_folder(folder: Path) -> None:
    """Create a folder, or remove from it the files of an earlier run and no others."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in _OURS:
            (folder / name).unlink(missing_ok=True)
        frames = folder / FRAME_FOLDER
        for pattern in ("fields_*vtu", "tiles_*vtu"):
            for path in frames.glob(pattern):
                path.unlink()
        if frames.is_dir() and not any(frames.iterdir()):
            shutil.rmtree(frames)
        (folder / _OURS[0]).touch()
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be written: {error.strerror}.") from None


def replace_text(path: Path, text: str) -> None:
    """Write a file so that a reader, or a killed run, never meets half of it."""
    partial = path.with_name(f".{path.name}.part")
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file whole."""
    replace_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


class CsvFile:
    """A table of numbers that rank 0 writes. Collective."""

    def __init__(self, comm: MPI.Intracomm, path: Path, columns: Sequence[str]) -> None:
        self._comm, self._path = comm, path
        with together(comm):
            if comm.rank == 0:
                with open(path, "w", newline="", encoding="utf-8") as file:
                    csv.writer(file, lineterminator="\n").writerow(columns)

    def append(self, rows: Floats) -> None:
        """Add some rows, with all the digits that it takes to read them back exactly."""
        with together(self._comm):
            if self._comm.rank == 0:
                with open(self._path, "a", encoding="utf-8") as file:
                    file.write("".join(",".join(map(repr, row)) + "\n" for row in rows.tolist()))


def read_csv(path: Path) -> dict[str, Floats]:
    """The columns of a `CsvFile` by name."""
    with open(path, newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).reshape(-1, len(names)).T, strict=True))
