"""A result folder, read back."""

import csv
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.storage.files import FORMAT, read_csv
from vme_fenicsx.storage.sweep_table import read_rows

if TYPE_CHECKING:
    import pyvista


class _ByName(dict[str, Any]):
    """Entries by name, which scripts for format 1 may still index by number."""

    def __missing__(self, key: str | int) -> Any:
        if isinstance(key, int):
            return list(self.values())[key]
        raise KeyError(key)


class Result:
    """The files that a run wrote. Each is read when it is asked for.

    Attributes:
        folder: Where they are.
        summary: The content of `summary.json`.
        in_memory: Whether they are held in memory, and so have no folder.

    Raises:
        InputError: The folder holds no results that this release can read.
    """

    in_memory = False

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._tables: dict[str, dict[str, Floats]] = {}
        try:
            text = (self.folder / "summary.json").read_text(encoding="utf-8")
            self.summary: dict[str, Any] = json.loads(text)
            version = int(self.summary["format"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{folder} holds no results: it has no readable summary.json."
            ) from None
        if version > FORMAT:
            raise InputError(f"{folder} has results of format {version}, from a later release.")
        if (bodies := self.summary.get("rigid")) is not None:  # Format 1 has a list.
            self.summary["rigid"] = _ByName(
                bodies if version > 1 else ((b["name"], b) for b in bodies)
            )

    def __repr__(self) -> str:
        """The command, its status, what can be read, and the warnings."""
        summary = self.summary
        command = summary.get("command", "crush" if "crush" in summary else "run")
        lines = [f"Result of vme {command}, {summary.get('status')}, in {self.folder}"]
        parts = {"tables": self._table_names(), "summary": [*summary]}
        lines += [f"{title}: {', '.join(names)}" for title, names in parts.items() if names]
        if len(times := self.times):
            lines.append(f"frames: {len(times)}, up to t = {times[-1]:g}")
        return "\n  ".join(lines + [f"warning: {text}" for text in summary.get("warnings", ())])

    def _table_names(self) -> list[str]:
        return sorted(path.stem for path in self.folder.glob("*.csv"))

    @property
    def unfinished(self) -> str | None:
        """A sentence that says so, if the work had not reached its end when this was made."""
        status = self.summary.get("status")
        return (
            None if status == "done" else f"{self.folder} is unfinished: its status is '{status}'."
        )

    @property
    def solved(self) -> bool:
        """Whether the work had reached its end, though perhaps a picture could not be written."""
        return not self.unfinished or "pictures_missing" in self.summary

    def require_run(self) -> None:
        """Refuse a folder that another command than `vme run` wrote."""
        if (command := self.summary.get("command", "run")) not in ("run", "static"):
            raise InputError(f"{self.folder} holds the results of 'vme {command}', not of a run.")

    def has(self, name: str) -> bool:
        """Whether the results include a table or a series, such as "gauges.csv" or "fields.pvd"."""
        return (self.folder / name).exists()

    def table(self, name: str) -> dict[str, Floats]:
        """The columns of one of the folder's CSV files, such as "bands", by name."""
        path = self.folder / f"{name}.csv"
        try:
            if name not in self._tables or self.unfinished:
                self._tables[name] = (read_rows if name in ("sweep", "history") else read_csv)(path)
            return dict(self._tables[name])
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        except (ValueError, csv.Error):
            raise InputError(f"{path} is not as vme wrote it: it is cut or edited.") from None

    @property
    def probes(self) -> dict[str, Floats]:
        """The columns of `probes.csv` by name."""
        return self.table("probes")

    @property
    def reactions(self) -> dict[str, Floats]:
        """The columns of `reactions.csv` by name."""
        return self.table("reactions")

    @property
    def energy(self) -> dict[str, Floats]:
        """The columns of `energy.csv` by name."""
        return self.table("energy")

    @property
    def times(self) -> Floats:
        """The time of each frame."""
        entries = self._entries("fields") or self._entries("tiles")
        return np.array([float(entry["timestep"]) for entry in entries])

    def frame(self, index: int) -> "pyvista.UnstructuredGrid":
        """The fields of one frame, on undeformed points. -1 is the last."""
        return self._read("fields", index)

    def tile_averages(self, index: int) -> "pyvista.UnstructuredGrid":
        """The averages of one frame, with a cell for each tile."""
        return self._read("tiles", index)

    def mode(self, index: int) -> "pyvista.UnstructuredGrid":
        """One frame of `modes.pvd`: a shape of vibration or of buckling, on undeformed points."""
        return self._read("modes", index)

    def _entries(self, series: str) -> list[dict[str, str]]:
        path = self.folder / f"{series}.pvd"
        try:
            return [entry.attrib for entry in ElementTree.parse(path).iter("DataSet")]
        except FileNotFoundError:
            return []
        except (OSError, ElementTree.ParseError) as error:
            raise InputError(f"{path} cannot be read: {error}.") from None

    def _read(self, series: str, index: int) -> "pyvista.UnstructuredGrid":
        import pyvista

        entries = self._entries(series)
        if not entries and self._entries("tiles"):
            raise InputError(f"{self.folder} has only tile averages, since output.fields was [].")
        if not -len(entries) <= index < len(entries):
            raise InputError(f"{self.folder} has {len(entries)} frames, so no frame {index}.")
        path = self.folder / entries[index]["file"]
        try:
            # VTK only logs a piece that is missing or cut short, and returns the rest.
            pieces = [
                path.parent / p.attrib["Source"] for p in ElementTree.parse(path).iter("Piece")
            ]
            whole = all(_ends_as_vtk(piece) for piece in pieces)
        except (OSError, ElementTree.ParseError):
            whole = False
        if not whole:
            raise InputError(f"The frame {path} is missing or cut short. Run the case again.")
        return pyvista.read(path)


def _ends_as_vtk(path: Path) -> bool:
    with open(path, "rb") as file:
        file.seek(-16, os.SEEK_END)
        return b"</VTKFile>" in file.read()
