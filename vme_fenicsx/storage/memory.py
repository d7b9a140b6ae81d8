"""Results that are held in memory, with no folder."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage.result import Result

if TYPE_CHECKING:
    import pyvista


class HeldResult(Result):
    """All that a folder held, read at once, so that the folder can go."""

    in_memory = True

    def __init__(self, source: Result) -> None:
        self.folder, self.summary = Path("(memory)"), source.summary
        self._tables = {name: source.table(name) for name in source._table_names()}
        self._series = {p.stem: source._entries(p.stem) for p in source.folder.glob("*.pvd")}
        self._frames = {
            name: [source._read(name, index) for index in range(len(entries))]
            for name, entries in self._series.items()
        }

    def _table_names(self) -> list[str]:
        return list(self._tables)

    def has(self, name: str) -> bool:
        stem, _, suffix = name.rpartition(".")
        return (suffix == "csv" and stem in self._tables) or (
            suffix == "pvd" and stem in self._series
        )

    def table(self, name: str) -> dict[str, Floats]:
        if name not in self._tables:
            raise InputError(
                f"The results have no table '{name}'. {suggestion(name, self._tables)}"
            )
        return dict(self._tables[name])

    def _entries(self, series: str) -> list[dict[str, str]]:
        return self._series.get(series, [])

    def _read(self, series: str, index: int) -> "pyvista.UnstructuredGrid":
        frames = self._frames.get(series, [])
        if not -len(frames) <= index < len(frames):
            raise InputError(f"The results have {len(frames)} frames, so no frame {index}.")
        return frames[index].copy()


def refuse_without_folder(resume: bool, wall_time: float | None) -> None:
    """Refuse the arguments that need a folder."""
    if resume or wall_time is not None:
        raise InputError("'resume' and 'wall_time' need a folder for the checkpoint. Give 'out'.")


def in_memory(comm: MPI.Intracomm, study: Callable[[Path], Result]) -> Result:
    """Let a study write into a temporary folder, and keep only its results. Collective."""
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix="vme-")))
    try:
        result = study(folder)
        return on_root(comm, lambda: HeldResult(result))
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
