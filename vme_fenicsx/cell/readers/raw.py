"""What a mesh file holds, before it is checked."""

import codecs
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import basix
import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError

UNTAGGED = -(2**62)
MAX_BYTES = 256 * 2**20

_SQUARE = "01 12 23 30"
_CUBE = "01 12 23 30 45 56 67 74 04 15 26 37"
# By meshio's name: the shape, and for each further node the vertices that it lies amid.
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


@dataclass(frozen=True)
class RawMesh:
    """Points, elements of any dimension, and the names of groups by dimension and number."""

    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def vtk_block(name: str, dim: int, nodes: Any, tags: Any = UNTAGGED) -> Block:
    """A block from meshio's name for its type, with nodes in VTK's order."""
    nodes = np.asarray(nodes, dtype=np.int64)
    tags = np.broadcast_to(tags, len(nodes)).astype(np.int64)
    if name not in _VTK or dim == 0:
        return Block(name, dim, None, nodes, tags)
    shape, further = _VTK[name]
    corners = basix.geometry(basix.CellType[shape])
    if shape in ("quadrilateral", "hexahedron"):
        corners = corners[[0, 1, 3, 2, 4, 5, 7, 6][: len(corners)]]
    middles = [corners[list(map(int, word))].mean(axis=0) for word in further.split()]
    local = np.vstack([corners, *middles])
    if nodes.ndim != 2 or nodes.shape[1] != len(local):
        raise InputError(f"its {name} elements do not have {len(local)} nodes each")
    return Block(shape, dim, local, nodes, tags)


def read_bytes(path: Path) -> bytes:
    """The content of a file, in UTF-8 with no mark if it begins with a byte order mark."""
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
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if not content.strip():
        raise InputError(f"{path.name} is empty")
    return content


def decode(content: bytes) -> str:
    """Text in UTF-8 or else in Windows' western encoding, with plain line ends."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def lines(text: str) -> Iterator[str]:
    """The lines that are not blank, without spaces round them."""
    return filter(None, map(str.strip, text.split("\n")))


def beside(path: Path, name: str) -> Path:
    """A file that another names, perhaps with Windows' separators."""
    return path.parent / name.replace("\\", "/")
