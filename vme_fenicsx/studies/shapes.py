"""The series `modes.pvd`: displacement fields of a whole structure, a frame for each."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.statics.structure import Structure
from vme_fenicsx.arrays import Floats
from vme_fenicsx.storage.vtk import Series, Tiles, padded, vtk_element


class Shapes:
    """Frames that each hold some nodal vectors, by name. On one rank.

    Args:
        kept: The labels of the frames that the folder already has, and is to keep.
    """

    def __init__(
        self, structure: Structure, folder: Path, names: Sequence[str], kept: Sequence[float] = ()
    ) -> None:
        self._structure = structure
        first, *others = (
            Tiles(
                len(p.tiling),
                p.cell.connectivity,
                vtk_element(p.cell.element.shape, len(p.cell.element.points)),
            )
            for p in structure.body.parts
        )
        arrays = dict.fromkeys(names, ("f8", 3)), dict.fromkeys(["region", "tile"], ("i4", 1))
        self._series = Series(MPI.COMM_SELF, folder / "modes.pvd", *first, *arrays, others)
        self._series.keep([p.living for p in structure.body.parts if p.living is not None])
        self._series.rewind(kept)

    def write(self, label: float, fields: Mapping[str, Floats]) -> None:
        """Add a frame. Its label is shown as its time."""
        structure = self._structure
        with self._series.frame(label) as append:
            for name, values in {"points": structure.rest, **fields}.items():
                for part in structure.by_tile(values):
                    append(name, padded(part))
            for body in structure.body.parts:
                cell = body.cell
                kept = slice(None) if body.living is None else body.living.ravel()
                append("region", np.tile(body.regions[cell.region], len(body.tiling))[kept])
                append("tile", np.repeat(body.tiling.numbers, len(cell.region))[kept])
