"""COMSOL's text meshes, which neither meshio nor VTK reads."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import lagrange
from vme_fenicsx.geometry.readers.raw import (
    UNTAGGED,
    Block,
    RawMesh,
    lines,
    read_source,
    sorted_by_position,
)

_SHAPES = {
    "edg": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "pyr": "pyramid",
    "prism": "prism",
    "hex": "hexahedron",
}
# The version of COMSOL 6.4's meshes.
_NEWEST = 8
_TYPE = re.compile(rf"\d\s+({'|'.join(_SHAPES)})(2?)")


def _without_comment(line: str) -> str:
    """A text follows its length, and may hold the sign that otherwise starts a comment."""
    if "#" not in line:
        return line
    text = re.match(r"(\d{1,4}) +(?=[^\s#])(?![-+.\d\s]+(#|$))", line)
    end = text.end() + int(text[1]) if text else 0
    return (line[:end] + line[end:].partition("#")[0]).strip()


def _table(rows: list[str], at: int, count: int, dtype: type) -> Any:
    if at + count > len(rows):
        raise InputError("it is truncated. Save it again")
    return np.loadtxt(rows[at : at + count], dtype, ndmin=2) if count else np.zeros((0, 1), dtype)


def read_comsol(path: Path) -> RawMesh:
    """A mesh whose regions are its domains. Selections name domains and boundaries."""
    rows = list(filter(None, map(_without_comment, lines(read_source(path)))))
    starts = [at for at, row in enumerate(rows) if row.split() == ["4", "Mesh"]]
    if len(starts) != 1:
        raise InputError(
            f"expected one mesh in it, found {len(starts)}. Export the mesh, not the geometry"
        )
    at = starts[0] + 1
    version, dim = map(int, rows[at : at + 2])
    kinds = [i for i, row in enumerate(rows) if _TYPE.fullmatch(row) or row.split() == ["3", "vtx"]]
    if version > _NEWEST:
        raise InputError(f"its mesh has version {version}. Export it for COMSOL 6.4 or earlier")
    if version == _NEWEST:
        end, lowest = min(kinds, default=0) - 1, 0
        count = _vertex_count(rows[at + 3 : end], dim)
    else:
        count, lowest = map(int, rows[at + 2 : at + 4])
        end = at + 4 + count
    points, blocks = _table(rows, end - count, count, float), []
    if points.shape[1] != dim or len(kinds) != int(rows[end]):
        raise InputError("it is truncated, or has a type of element that is not supported")
    for at in range(end, len(rows)):
        if kind := _TYPE.fullmatch(rows[at]):
            blocks.append(
                _block(rows, at, _SHAPES[kind[1]], 1 + bool(kind[2]), version, dim, lowest)
            )
    blocks = [sorted_by_position(block, points) for block in blocks]
    return RawMesh(points, blocks, *_names(rows[end:], dim))


def _vertex_count(rows: list[str], dim: int) -> int:
    """Of rows that end with the vertices. A geometric model of any length may come before those."""
    counts = [n for n, row in enumerate(reversed(rows)) if n and row == str(n)]
    if not counts:
        raise InputError("it is truncated, or does not have as many vertices as it announces")
    return counts[0] if dim > 1 else counts[-1]  # In 1D a coordinate may look like the count.


def _block(
    rows: list[str], at: int, shape: str, order: int, version: int, dim: int, lowest: int
) -> Block:
    """COMSOL lists vertices as basix does. It counts domains from 1, but boundaries from 0."""
    local, count = lagrange(shape, order).points, int(rows[at + 2])
    nodes, at = _table(rows, at + 3, count, np.int64) - lowest, at + 3 + count
    if count and nodes.shape[1] != len(local):
        raise InputError(f"its {shape} elements do not have {len(local)} nodes each")
    if version < 4:  # Parameters of the nodes on the geometry follow.
        at += 2 + int(rows[at + 1])
    tags = _table(rows, at + 1, int(rows[at]), np.int64).ravel() + (local.shape[1] < dim)
    if len(tags) not in (0, count):
        raise InputError(
            f"it has {count} {shape} elements, but {len(tags)} entity indices for them"
        )
    return Block(
        shape, local.shape[1], local, nodes, tags if len(tags) else np.full(count, UNTAGGED)
    )


def _names(rows: list[str], dim: int) -> tuple[dict[tuple[int, int], str], tuple[str, ...]]:
    """The names of entities, from selections that share no entity with another, and warnings."""
    selections = {}
    for at in (at for at, row in enumerate(rows) if row.split() == ["9", "Selection"]):
        level, count = int(rows[at + 4]), int(rows[at + 5])
        entities = _table(rows, at + 6, count, np.int64).ravel() + (level < dim)
        selections[rows[at + 2].split(maxsplit=1)[1], level] = [(level, int(e)) for e in entities]
    uses = Counter(entity for entities in selections.values() for entity in entities)
    shared = [key for key, entities in selections.items() if any(uses[e] > 1 for e in entities)]
    names = {
        e: key[0] for key, entities in selections.items() if key not in shared for e in entities
    }
    warning = (
        f"The selections {', '.join(name for name, _ in shared)} of the mesh file overlap, so "
        "their domains and boundaries go by number."
    )
    return names, (warning,) * bool(shared)
