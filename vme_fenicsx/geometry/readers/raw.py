"""What a mesh file holds, before it is checked."""

import stat
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import find_rows, lagrange
from vme_fenicsx.text import decode

UNTAGGED = -(2**62)
MAX_BYTES = 256 * 2**20

_SQUARE = "01 12 23 30"
_CUBE = "01 12 23 30 45 56 67 74 04 15 26 37"
_PYRAMID = f"{_SQUARE} 04 14 24 34"
_WEDGE = "01 12 20 34 45 53 03 14 25"
# By meshio's name: the shape, and for each further node the two vertices that it lies between.
_VTK = {
    "vertex": ("point", ""),
    "line": ("interval", ""),
    "line3": ("interval", "01"),
    "triangle": ("triangle", ""),
    "triangle6": ("triangle", "01 12 20"),
    "quad": ("quadrilateral", ""),
    "quad8": ("quadrilateral", _SQUARE),
    "quad9": ("quadrilateral", f"{_SQUARE} 02"),
    "tetra": ("tetrahedron", ""),
    "tetra10": ("tetrahedron", "01 12 20 03 13 23"),
    "pyramid": ("pyramid", ""),
    "pyramid13": ("pyramid", _PYRAMID),
    "pyramid14": ("pyramid", f"{_PYRAMID} 02"),
    "wedge": ("prism", ""),
    "wedge15": ("prism", _WEDGE),
    "wedge18": ("prism", f"{_WEDGE} 04 15 23"),
    "hexahedron": ("hexahedron", ""),
    "hexahedron20": ("hexahedron", _CUBE),
    "hexahedron27": ("hexahedron", f"{_CUBE} 07 16 05 27 02 46 06"),
}


@dataclass(frozen=True)
class Block:
    """Elements of one type. An element in two groups is listed once for each.

    Attributes:
        shape: A name in `basix.CellType`, or the file's name for a type that is not supported.
        local: The reference coordinates of an element's nodes, if the type is supported.
        nodes: Rows of the mesh's points.
        tags: The number of each element's group, or `UNTAGGED`.
    """

    shape: str
    dim: int
    local: Floats | None
    nodes: Ints
    tags: Ints

    @property
    def vertices(self) -> Ints:
        """The vertices of each element of a supported type, in basix's order."""
        assert self.local is not None
        return self.nodes[:, find_rows(basix.geometry(basix.CellType[self.shape]), self.local)]


class Attachment(NamedTuple):
    """Something in a file that is no element of the solid, such as a beam, a mass or a tie.

    Attributes:
        groups: The rows of the nodes that it acts on, for each of its sides or terms. With None it
            carries load wherever it is.
        equates: Whether it only makes those sides move together.
    """

    name: str
    groups: list[list[int]] | None
    equates: bool = False


@dataclass(frozen=True)
class RawMesh:
    """The content of a mesh file.

    Attributes:
        blocks: Its elements, of any dimension.
        names: The names of groups, by dimension and number.
        warnings: What the user should know of how it was read.
        planes: "stress" or "strain", or both, as far as the file declares its flat elements so.
        faults: Clauses on how the solid elements alone differ from the body that it describes.
    """

    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    planes: frozenset[str] = frozenset()
    faults: tuple[str, ...] = ()
    attachments: tuple[Attachment, ...] = ()


def vtk_block(name: str, dim: int, nodes: Any, tags: Any = UNTAGGED) -> Block:
    """A block from meshio's name for its type, with nodes in VTK's order."""
    nodes = np.asarray(nodes, dtype=np.int64)
    tags = np.broadcast_to(tags, len(nodes)).astype(np.int64)
    if name not in _VTK or dim == 0:
        return Block(name, dim, None, nodes, tags)
    shape, further = _VTK[name]
    corners = basix.geometry(basix.CellType[shape])
    if shape in ("quadrilateral", "pyramid", "hexahedron"):
        corners = corners[[0, 1, 3, 2, 4, 5, 7, 6][: len(corners)]]
    middles = [corners[list(map(int, word))].mean(axis=0) for word in further.split()]
    local = np.vstack([corners, *middles])
    if nodes.ndim != 2 or nodes.shape[1] != len(local):
        raise InputError(f"its {name} elements do not have {len(local)} nodes each")
    return Block(shape, dim, local, nodes, tags)


def sorted_by_position(block: Block, points: Floats) -> Block:
    """A block whose file lists the vertices first, and the other nodes in an order of its own.

    That order is found by comparing the nodes with where straight-sided elements would have them.
    """
    nodes = block.nodes[:1000]
    if block.local is None or not len(nodes) or nodes.min() < 0 or nodes.max() >= len(points):
        return block
    weights = lagrange(block.shape, 1).tabulate(0, block.local)[0, :, :, 0]
    straight = weights @ points[block.vertices[:1000]]
    distances = np.linalg.norm(straight[:, :, None] - points[nodes][:, None], axis=3).sum(axis=0)
    return replace(block, nodes=block.nodes[:, linear_sum_assignment(distances**2)[1]])


def place(points: Floats) -> str:
    """The middle of some points, as text for a message."""
    return f"({', '.join(f'{x:.5g}' for x in points.mean(axis=0))})"


def read_bytes(path: Path) -> bytes:
    """The content of a file that is neither empty nor too large."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path.name} is not a regular file")
        if status.st_size > MAX_BYTES:
            raise InputError(
                f"{path.name} has {status.st_size / 2**20:,.0f} MB, and the limit is "
                f"{MAX_BYTES // 2**20} MB. Give the mesh of one unit cell"
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}") from None
    if not content.strip():
        raise InputError(f"{path.name} is empty")
    return content


def read_source(path: Path) -> str:
    """The text of a file in a format that is never binary."""
    return decode(read_bytes(path))


def lines(text: str) -> Iterator[str]:
    """The lines that are not blank, without spaces round them."""
    return filter(None, map(str.strip, text.split("\n")))


def beside(path: Path, name: str) -> Path:
    """A file that another names. As on Windows, separators and letter case may differ."""
    named = path.parent / name.replace("\\", "/")
    if named.exists() or not named.parent.is_dir():
        return named

    def folded(file: Path) -> str:
        return unicodedata.normalize("NFC", file.name).lower()

    alike = [file for file in named.parent.iterdir() if folded(file) == folded(named)]
    return alike[0] if len(alike) == 1 else named


def included(name: str, parents: list[Path]) -> Path:
    """A file that the last of some nested files includes.

    Abaqus and Nastran look in the main file's folder. Others look beside the including file.
    """
    places = [beside(parent, name) for parent in (parents[0], parents[-1])]
    return next((place for place in places if place.exists()), places[0])
