"""Binary VTK files: a piece for each rank, an index for each frame, and the series."""

import os
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.errors import FileFailure
from vme_fenicsx.parallel import together
from vme_fenicsx.storage.behind import WriteBehind
from vme_fenicsx.storage.files import FRAME_FOLDER, replace_text

# VTK's numbers for the elements of each shape, by their count of nodes.
TYPES = {
    "interval": {2: 3, 3: 21},
    "triangle": {3: 5, 6: 22},
    "quadrilateral": {4: 9, 9: 28},
    "tetrahedron": {4: 10, 10: 24},
    "hexahedron": {8: 12, 20: 25, 27: 29},
}
# The order in which VTK lists basix's nodes of each quadratic element. The vertices come first.
_NODES = {
    "interval": [0, 1, 2],
    "triangle": [0, 1, 2, 5, 3, 4],
    "quadrilateral": [0, 1, 3, 2, 4, 6, 7, 5, 8],
    "tetrahedron": [0, 1, 2, 3, 9, 6, 8, 7, 5, 4],
    "hexahedron": [
        0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 15, 14, 22, 23, 21, 24, 20,
        25, 26,
    ],
}  # fmt: skip
_NAMES = {"f4": "Float32", "f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
_ORDER = "LittleEndian" if sys.byteorder == "little" else "BigEndian"

# The type and the number of components of each array, by name.
Arrays = Mapping[str, tuple[str, int]]


class Append(Protocol):
    """Adds the values of the next points or cells to an array of a piece.

    With `at`, they start at that many values from the array's beginning.
    """

    def __call__(self, name: str, values: np.ndarray, at: int | None = None) -> None: ...


def vtk_element(shape: str, nodes: int) -> tuple[int, Ints]:
    """VTK's number for an element, and the order in which it lists basix's nodes."""
    return TYPES[shape][nodes], np.array(_NODES[shape][:nodes])


def vtk_box(dim: int) -> tuple[Floats, tuple[int, Ints]]:
    """The corners of the unit box in basix's order, and its `vtk_element`."""
    corners = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
    shape = ("interval", "quadrilateral", "hexahedron")[dim - 1]
    return corners.astype(float), vtk_element(shape, 2**dim)


def padded(vectors: Floats) -> Floats:
    """Vectors with three components."""
    if vectors.shape[-1] == 3:
        return vectors
    full = np.zeros((*vectors.shape[:-1], 3))
    full[..., : vectors.shape[-1]] = vectors
    return full


class Tiles(NamedTuple):
    """Some copies of one set of elements, whose nodes are in basix's order."""

    copies: int
    connectivity: Ints
    element: tuple[int, Ints]


class Series:
    """A time series of grids in which every tile is a copy of a set of elements. Collective.

    Args:
        others: Tiles of other cells, whose points and elements follow those of the first.
        real: The type of the points' coordinates.

    Attributes:
        times: Of the frames so far.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        path: Path,
        tiles: int,
        connectivity: Ints,
        element: tuple[int, Ints],
        point_data: Arrays,
        cell_data: Arrays,
        others: Sequence[Tiles] = (),
        real: str = "f8",
    ) -> None:
        self._comm, self._path = comm, path
        self._groups = [Tiles(tiles, connectivity, element), *others]
        # The numbers of points, of elements, and of the elements' nodes.
        sizes = (n * np.array([c.max() + 1, len(c), c.size]) for n, c, _ in self._groups)
        self._sizes = np.sum(list(sizes), axis=0).tolist()
        self._kept: Sequence[Bools] = ()
        self._ranks = [rank for rank, count in enumerate(comm.allgather(self._sizes[0])) if count]
        self.times: list[float] = []
        self._index_type = "i4" if self._sizes[2] < 2**31 else "i8"
        cells = {
            "connectivity": (self._index_type, 1),
            "offsets": (self._index_type, 1),
            "types": ("u1", 1),
        }
        self._sections: dict[str, Arrays] = {
            "PointData": point_data,
            "CellData": cell_data,
            "Points": {"points": (real, 3)},
            "Cells": cells,
        }
        self._behind = WriteBehind()

    def keep(self, masks: Sequence[Bools]) -> None:
        """From now on write all points, but only these elements of each group's tiles."""
        if masks:
            counts = [
                (int(mask.sum()), group) for mask, group in zip(masks, self._groups, strict=False)
            ]
            links = sum(count * group.connectivity.shape[1] for count, group in counts)
            self._kept, self._sizes[1:] = masks, [sum(count for count, _ in counts), links]
            vars(self).pop("_header", None)

    @cached_property
    def _header(self) -> tuple[bytes, dict[str, tuple[str, int, int]], int]:
        """The XML of a piece; each array's type, offset and size in bytes; and their total size."""
        points, cells, links = self._sizes
        lines = [f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">']
        places, offset = {}, 0
        for section, arrays in self._sections.items():
            lines.append(f"<{section}>")
            for name, (dtype, width) in arrays.items():
                count = (points if section.startswith("Point") else cells) * width
                count = links if name == "connectivity" else count
                places[name] = (dtype, offset, count * np.dtype(dtype).itemsize)
                lines.append(
                    f"<DataArray {_attributes(name, dtype, width)} "
                    f'format="appended" offset="{offset}"/>'
                )
                offset += 8 + places[name][2]
            lines.append(f"</{section}>")
        lines += ["</Piece></UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
        return (_opening("UnstructuredGrid") + "\n".join(lines)).encode(), places, offset

    @contextmanager
    def frame(self, t: float, exchange: Iterable[object] = ()) -> Iterator[Append]:
        """Write a frame. Within the block, which must not communicate, append to each array.

        Only the points and the data need be given. The series lists the frame once it is whole.

        Args:
            exchange: An iterator that the block may use although it communicates. A rank that
                cannot write still takes it to its end, since the others would wait.
        """
        folder = self._path.parent / FRAME_FOLDER
        stem = f"{self._path.stem}_{len(self.times):05d}"
        piece = folder / f"{stem}_{self._comm.rank}.vtu"
        try:
            with together(self._comm, piece), ExitStack() as stack:
                stack.callback(deque, exchange, 0)
                folder.mkdir(exist_ok=True)
                if self._sizes[0]:
                    with open(piece, "wb") as file:
                        yield self._start_piece(file, piece)
                    self._behind.closed(piece)
                else:
                    yield lambda name, values, at=None: None
        except FileFailure:
            with suppress(OSError):
                piece.unlink()
            raise
        self.times.append(float(t))
        with together(self._comm, self._path):
            if self._comm.rank == 0:
                replace_text(folder / f"{stem}.pvtu", self._index(stem))
                replace_text(self._path, _collection(self._path.stem, self.times))

    def rewind(self, times: Sequence[float]) -> None:
        """Keep an earlier run's frames at some first times, and remove its others."""
        self.times, stem = list(times), self._path.stem
        with together(self._comm):
            if self._comm.rank == 0:
                if times:
                    replace_text(self._path, _collection(stem, times))
                else:
                    self._path.unlink(missing_ok=True)
                for path in (self._path.parent / FRAME_FOLDER).glob(f"{stem}_*vtu"):
                    number = path.stem.split("_")[1]
                    if number.isdecimal() and int(number) >= len(times):
                        path.unlink()

    def _start_piece(self, file: BinaryIO, path: Path) -> Append:
        header, places, size = self._header
        file.write(header)
        cursor = {}
        for name, (_, offset, length) in places.items():
            file.seek(len(header) + offset)
            file.write(np.uint64(length).tobytes())
            cursor[name] = file.tell()
        starts = dict(cursor)
        file.seek(len(header) + size, os.SEEK_SET)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")

        def append(name: str, values: np.ndarray, at: int | None = None) -> None:
            if at is not None:
                cursor[name] = starts[name] + at * np.dtype(places[name][0]).itemsize
            file.seek(cursor[name])
            written = file.write(np.ascontiguousarray(values, dtype=places[name][0]).data)
            cursor[name] += written
            self._behind.wrote(path, written)

        points = links = 0
        for (copies, nodes, (kind, order)), kept in zip_longest(self._groups, self._kept):
            connectivity, size = nodes[:, order].astype(self._index_type), int(nodes.max()) + 1
            stride, width = max(1, 2**18 // nodes.size), nodes.shape[1]
            for first in range(0, copies, stride):
                tiles = np.arange(min(stride, copies - first), dtype=self._index_type)
                cells = connectivity + (points + tiles * size)[:, None, None]
                append(
                    "connectivity", cells := cells if kept is None else cells[kept[first + tiles]]
                )
                ends = (links + width, links + cells.size + 1)
                append("offsets", np.arange(*ends, width, dtype=self._index_type))
                append("types", np.full(cells.size // width, kind, dtype="u1"))
                points, links = points + len(tiles) * size, links + cells.size
        return append

    def _index(self, stem: str) -> str:
        lines = ['<PUnstructuredGrid GhostLevel="0">']
        for section in ("PointData", "CellData", "Points"):
            arrays = self._sections[section].items()
            entries = (f"<PDataArray {_attributes(name, *form)}/>" for name, form in arrays)
            lines += [f"<P{section}>", *entries, f"</P{section}>"]
        lines += [f'<Piece Source="{stem}_{rank}.vtu"/>' for rank in self._ranks]
        return _opening("PUnstructuredGrid") + "\n".join(
            [*lines, "</PUnstructuredGrid>", "</VTKFile>\n"]
        )


def _opening(kind: str) -> str:
    return (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="{_ORDER}" header_type="UInt64">\n'
    )


def _attributes(name: str, dtype: str, width: int) -> str:
    return f'type="{_NAMES[dtype]}" Name="{name}" NumberOfComponents="{width}"'


def _collection(stem: str, times: Sequence[float]) -> str:
    entries = (
        f'<DataSet timestep="{t!r}" part="0" file="{FRAME_FOLDER}/{stem}_{i:05d}.pvtu"/>'
        for i, t in enumerate(times)
    )
    return _opening("Collection") + "\n".join(
        ["<Collection>", *entries, "</Collection>", "</VTKFile>\n"]
    )
