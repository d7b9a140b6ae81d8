"""What the observers that write CSV files share."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from mpi4py import MPI

from vme_fenicsx.engine.stepping.observer import Observer, Snapshot
from vme_fenicsx.storage.files import CsvFile, Mark


class TableWriter(Observer):
    """Keeps the place that each of its files has reached, for a checkpoint. Collective."""

    def __init__(self, comm: MPI.Intracomm, folder: Path) -> None:
        self._comm, self._folder = comm, folder
        self._marks: Mapping[str, Mark] = {}

    def marks(self) -> dict[str, Mark]:
        return {name: file.mark for name, file in self._files.items()}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Mark]) -> None:
        self._marks = marks

    def _open(self, tables: Mapping[str, Iterable[str]]) -> None:
        """Create the files with the time and these columns, or cut them back to a checkpoint."""
        self._files: dict[str, CsvFile] = {
            name: CsvFile(self._comm, self._folder / name, ["t", *columns], self._marks.get(name))
            for name, columns in tables.items()
        }
