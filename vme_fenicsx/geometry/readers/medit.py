"""Medit's meshes. meshio cannot be used: it skips or misreads their curved elements."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.raw import RawMesh, read_bytes, sorted_by_position, vtk_block
from vme_fenicsx.text import decode

# By keyword: the dimension, meshio's name, and the numbers of nodes that an element may have.
_LISTS = {
    "Edges": (1, "line", (2, 3)),
    "Triangles": (2, "triangle", (3, 6)),
    "Quadrilaterals": (2, "quad", (4, 9, 8)),
    "Tetrahedra": (3, "tetra", (4, 10)),
    "Pyramids": (3, "pyramid", (5, 14, 13)),
    "Prisms": (3, "wedge", (6, 18, 15)),
    "Hexahedra": (3, "hexahedron", (8, 27, 20)),
}
# The codes of a binary file's keywords.
_DIMENSION, _VERTICES, _END = 3, 4, 54
_LINEAR = dict(zip((5, 6, 7, 8, 49, 9, 10), _LISTS, strict=True))
_QUADRATIC = dict(zip((25, 24, 27, 30, 87, 86, 33), _LISTS, strict=True))
_HIGHER = (*range(88, 94), *range(96, 104))
_TOO_HIGH = "its elements of third or higher order are not supported. Save first or second order"

# The points, and for each list its keyword and its rows of nodes (from 1) and a reference.
_Content = tuple[Any, list[tuple[str, Any]]]


def read_medit(path: Path) -> RawMesh:
    """A Medit mesh, whose regions are the references of its elements."""
    content = read_bytes(path)
    points, lists = _text(decode(content)) if path.suffix.lower() == ".mesh" else _binary(content)
    blocks = []
    for keyword, rows in lists:
        (dim, name, counts), count = _LISTS[keyword], rows.shape[1] - 1
        if count not in counts:
            raise InputError(f"its {keyword} have {count} nodes each, which is not supported")
        curved = count > counts[0]
        block = vtk_block(f"{name}{count}" if curved else name, dim, rows[:, :-1] - 1, rows[:, -1])
        blocks.append(sorted_by_position(block, points) if curved else block)
    return RawMesh(points, blocks)


def _text(text: str) -> _Content:
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]+\d?)(?!\S)", re.sub(r"#.*", "", text))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if len(sections) < len(parts) // 2 or not {"Dimension", "Vertices"} <= set(sections):
        raise InputError("it is not a Medit mesh, with one Dimension and one list of Vertices")

    def table(keyword: str, dtype: type) -> Any:
        """Gmsh lists curved boxes under the linear keyword, so the width is not known ahead."""
        count, *words = sections[keyword].split()
        if len(words) % max(int(count), 1) or bool(words) != bool(int(count)):
            raise InputError(f"its list of {keyword} is truncated or damaged")
        return np.array(words, dtype=dtype).reshape(int(count), -1 if words else 0)

    points, lists = table("Vertices", float), []
    if points.shape[1] != int(sections["Dimension"]) + 1:
        raise InputError("its Vertices do not have as many coordinates as its Dimension says")
    for keyword in sections:
        name, order = keyword, "1"
        if curved := re.fullmatch(r"(\w+)[PQ](\d)", keyword):
            name, order = curved.groups()
        if name in _LISTS and int(order) > 2:
            raise InputError(_TOO_HIGH)
        if name in _LISTS and len(rows := table(keyword, np.int64)):
            lists.append((name, rows))
    return points[:, :-1], lists


def _binary(content: bytes) -> _Content:
    """Each section holds its keyword's code, the place of the next section, a count and rows."""
    order = "<" if content[0] == 1 else ">"
    mark, version = np.frombuffer(content, f"{order}i4", 2).tolist()
    if mark != 1 or not 1 <= version <= 4:
        raise InputError("it is not a binary Medit mesh")
    real, whole = f"{order}f{4 if version == 1 else 8}", f"{order}i{8 if version == 4 else 4}"
    head = np.dtype([("code", f"{order}i4"), ("next", f"{order}i{8 if version >= 3 else 4}")])
    points: Any = np.zeros((0, 3))
    at, dim, lists = 8, 3, []
    while at and at + head.itemsize < len(content):
        code, following = np.frombuffer(content, head, 1, at)[0].tolist()
        if code == _END:
            break
        if following and not at < following <= len(content):
            raise InputError("it is truncated or damaged. Save it again")
        body, at = at + head.itemsize, following
        if code == _DIMENSION:
            dim = int(np.frombuffer(content, f"{order}i4", 1, body)[0])
        elif code in _HIGHER:
            raise InputError(_TOO_HIGH)
        elif code in (_VERTICES, *_LINEAR, *_QUADRATIC):
            count = int(np.frombuffer(content, whole, 1, body)[0])
            body += np.dtype(whole).itemsize
            if code == _VERTICES:
                row = np.dtype([("x", real, (dim,)), ("reference", whole)])
                points = np.frombuffer(content, row, count, body)["x"].astype(float)
            else:
                name = (_LINEAR | _QUADRATIC)[code]
                width = _LISTS[name][2][code in _QUADRATIC] + 1
                rows = np.frombuffer(content, whole, count * width, body)
                lists.append((name, rows.reshape(count, width)))
    return points, lists
