"""A result folder, read back."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.results.files import FORMAT, read_csv

if TYPE_CHECKING:
    import pyvista


class Result:
    """The files that a run wrote. Each is read when it is first asked for.

    Attributes:
        folder: Where they are.
        summary: The content of `summary.json`.

    Raises:
        InputError: The folder holds no results that this release can read.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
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

    @cached_property
    def probes(self) -> dict[str, Floats]:
        """The columns of `probes.csv` by name."""
        return read_csv(self.folder / "probes.csv")

    @cached_property
    def reactions(self) -> dict[str, Floats]:
        """The columns of `reactions.csv` by name."""
        return read_csv(self.folder / "reactions.csv")

    @cached_property
    def energy(self) -> dict[str, Floats]:
        """The columns of `energy.csv` by name."""
        return read_csv(self.folder / "energy.csv")

    @property
    def times(self) -> Floats:
        """The time of each frame."""
        return np.array([float(entry["timestep"]) for entry in self._entries("fields")])

    def frame(self, index: int) -> "pyvista.UnstructuredGrid":
        """The fields of one frame, on undeformed points. -1 is the last."""
        return self._read("fields", index)

    def tile_averages(self, index: int) -> "pyvista.UnstructuredGrid":
        """The averages of one frame, with a cell for each tile."""
        return self._read("tiles", index)

    def _entries(self, series: str) -> list[dict[str, str]]:
        path = self.folder / f"{series}.pvd"
        return [e.attrib for e in ElementTree.parse(path).iter("DataSet")] if path.exists() else []

    def _read(self, series: str, index: int) -> "pyvista.UnstructuredGrid":
        import pyvista

        entries = self._entries(series)
        if not -len(entries) <= index < len(entries):
            raise InputError(f"{self.folder} has {len(entries)} frames, so no frame {index}.")
        return pyvista.read(self.folder / entries[index]["file"])
