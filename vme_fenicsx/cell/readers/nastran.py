"""Nastran's bulk data.

meshio cannot be used: it misreads elements in large fields, and ignores coordinate systems and
included files.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vme_fenicsx.cell.readers.raw import (
    RawMesh,
    beside,
    read_bytes,
    read_source,
    sorted_by_position,
    vtk_block,
)
from vme_fenicsx.errors import InputError

# By card: the dimension, meshio's name, and the numbers of nodes that an element may have.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM"), (1, "line", (2,))),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), (2, "triangle", (3,))),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), (2, "triangle", (3, 6))),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CPLSTN4", "CPLSTS4"), (2, "quad", (4,))),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), (2, "quad", (4, 8))),
    **dict.fromkeys(("CQUAD", "CQUAD9"), (2, "quad", (4, 8, 9))),
    "CTETRA": (3, "tetra", (4, 10)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), (3, "pyramid", (5, 13))),
    "CPENTA": (3, "wedge", (6, 15)),
    "CHEXA": (3, "hexahedron", (8, 20)),
}
# Other elements and connections. Coordinate systems also start with a C.
_LEFT_OUT = re.compile(r"C(?!ORD|END)\w+|RB[AE]\w*|RROD|MPC|BGSET|BCTSET")
_MOST_DEPTH = 10


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    """The lines of the bulk data without comments, with included files in their place."""
    if depth > _MOST_DEPTH:
        raise InputError(f"{path.name} includes itself")
    text = re.sub(r"(?m)\$.*|^\s*(//|#).*", "", read_source(path))
    text = re.split(r"(?mi)^[ \t]*BEGIN[ \t]+BULK.*", text, maxsplit=1)[-1]
    parts = re.split(r"""(?mi)^[ \t]*INCLUDE[ \t]+('[^']*'|"[^"]*"|\S+)""", text)
    for lines, name in zip(parts[::2], [*parts[1::2], None], strict=True):
        yield from filter(str.strip, lines.upper().split("\n"))
        if name:
            yield from _lines(beside(path, re.sub(r"\s*\n\s*", "", name.strip("'\""))), depth + 1)


def _cards(path: Path) -> list[list[str]]:
    """The name and the fields of each card, whether they are small, large or free."""
    cards: list[list[str]] = []
    for line in _lines(path):
        if line.lstrip().startswith("ENDDATA"):
            return cards
        line = line.expandtabs(8)
        free = "," in line[:72]
        head, *fields = line.split(",") if free else [line[:8]]
        width = 16 if "*" in head else 8
        count = 64 // width
        if not free:
            fields = [line[i : i + width] for i in range(8, 72, width)]
        elif len(fields) == count + 1 and not re.fullmatch(r"\s*[-+]?\d+\s*", fields[-1]):
            fields.pop()  # It only marks that the card goes on.
        fields = [field.strip() for field in fields] + [""] * (count - len(fields))
        name = head.strip().rstrip("*")
        if name.startswith("=") or any(field.startswith(("=", "*(")) for field in fields):
            raise InputError("it repeats cards with '='. Save it with every card written out")
        if name[:1].isalpha():
            cards.append([name])
        if cards:
            cards[-1] += fields
    if re.search(rb"(?mi)^[ \t]*BEGIN[ \t]+BULK", read_bytes(path)):
        raise InputError("it has BEGIN BULK but no ENDDATA, so it is truncated")
    return cards


def _real(field: str) -> float:
    """Nastran may leave out the E of an exponent."""
    return float(re.sub(r"(?<=[\d.])([-+])", r"E\1", field.replace("D", "E")) or 0)


def read_nastran(path: Path) -> RawMesh:
    """A mesh whose regions are the property numbers of its elements."""
    points: dict[int, list[float]] = {}
    rows: defaultdict[tuple[int, str, bool], list[list[int]]] = defaultdict(list)
    left_out: Counter[str] = Counter()
    plane_stress = False
    for name, *fields in _cards(path):
        try:
            if name in ("GRID", "GRDSET") and int(fields[1] or 0):
                raise InputError(
                    f"{name} {fields[0]} is in the coordinate system {fields[1]}. Save the nodes "
                    "in the basic system"
                )
            if name == "GRID":
                place = [_real(field) for field in fields[2:5]]
                if points.setdefault(int(fields[0]), place) != place or len(place) < 3:
                    raise InputError(f"GRID {fields[0]} is incomplete, or is given twice")
            elif name in _ELEMENTS:
                dim, shape, counts = _ELEMENTS[name]
                nodes = [int(field) for field in fields[2 : 2 + counts[-1]] if field.strip("0")]
                if len(nodes) not in counts:
                    expected = " or ".join(map(str, counts))
                    raise InputError(f"{name} {fields[0]} has {len(nodes)} nodes, not {expected}")
                curved = len(nodes) > counts[0]
                kind = dim, f"{shape}{len(nodes)}" if curved else shape, curved
                rows[kind].append([int(fields[1] or fields[0]), *nodes])
                plane_stress |= name.startswith("CPLSTS")
            elif _LEFT_OUT.fullmatch(name):
                left_out[name] += 1
            elif re.match(r"(GRID|C[A-Z]{3,}\d?)\s", name):
                raise ValueError
        except ValueError:
            raise InputError(
                f"the card '{' '.join([name, *fields]).strip():.80}' cannot be read. Its fields "
                "must be in columns of 8 (or 16, after a *), or be separated by commas"
            ) from None
    x, blocks = np.reshape(list(points.values()), (-1, 3)), []
    index = {number: row for row, number in enumerate(points)}
    for (dim, shape, curved), table in rows.items():
        nodes_of = [[index.get(node, -1) for node in row[1:]] for row in table]
        block = vtk_block(shape, dim, nodes_of, [row[0] for row in table])
        blocks.append(sorted_by_position(block, x) if curved else block)
    counted = ", ".join(f"{count} {name}" for name, count in left_out.items())
    warning = f"The mesh file has elements or connections that are left out: {counted}."
    return RawMesh(x, blocks, warnings=(warning,) * bool(left_out), plane_stress=plane_stress)
