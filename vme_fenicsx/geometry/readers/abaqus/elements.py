"""Abaqus's element types."""

import re
from typing import NamedTuple

from vme_fenicsx.geometry.readers.abaqus.syntax import Card, squeezed

# By dimension and number of nodes: meshio's name for the type.
TYPES = {
    0: {1: "vertex"},
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 13: "pyramid13"}
    | {14: "pyramid14", 15: "wedge15", 18: "wedge18", 20: "hexahedron20", 27: "hexahedron27"},
}
# By dimension: the families whose names go on with the number of nodes.
_FAMILIES = {1: r"T[23]D|R2D", 2: r"CPS|CPEG?|DC2D|M3D|SFM3D|STRI|S|R3D", 3: r"D?C3D"}
# Elements that may stand beside the solid, but can never be part of a unit cell.
_ATTACHED = (
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|JOINT|DCOUP|GAP|ITS|RB[23]D|RAX|B[23]\d|PIPE"
    r"|ELBOW|FRAME|F[23]D"
)
# meshio gives the names of these beams to all lines, even those that only mark a boundary.
_LINES = {"B31H": "T3D2", "B33H": "T3D3"}
# The vertices of the faces S1, S2, ...
_FACES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}


class Element(NamedTuple):
    """One element.

    Attributes:
        type: Abaqus's name for its type, such as CPE4R.
        kind: meshio's name for its type, or "" for masses, springs, beams and the like.
    """

    type: str
    kind: str
    dim: int
    nodes: list[int]

    @property
    def rigid(self) -> bool:
        """Whether it is a rigid element."""
        return self.type.startswith(("R2D", "R3D"))

    @property
    def plane(self) -> str | None:
        """Whether a flat element is in plane "stress", as shells are, or in plane "strain"."""
        if re.match(r"CPS|M3D|S(TRI)?\d", self.type):
            return "stress"
        return "strain" if self.type.startswith("CPE") else None

    @property
    def faces(self) -> list[tuple[int, ...]]:
        """The vertices of each face, in the order of Abaqus's face labels."""
        faces = _FACES[self.kind.rstrip("0123456789")].split()
        return [tuple(self.nodes[int(vertex)] for vertex in face) for face in faces]


def read_elements(card: Card) -> dict[int, Element]:
    """The elements of an `*Element` card, by number."""
    name = squeezed(card.required("TYPE"))
    if re.match(_ATTACHED, name) and name not in _LINES:
        # A node of another instance has no plain number, and is given as the unused 0.
        rows = ([int(w) if w.isdecimal() else 0 for w in line.fields if w] for line in card.data)
        return {number: Element(name, "", 0, nodes) for number, *nodes in filter(None, rows)}
    for dim, family in _FAMILIES.items():
        if match := re.match(rf"(?:{family})(\d+)", _LINES.get(name, name)):
            count = _node_count(card, dim, 6 if name == "STRI65" else int(match[1]))
            words = card.words
            if len(words) % (count + 1) or not all(map(str.isdecimal, words)):
                raise card.line.fault(f"is followed by a truncated or damaged list of {name}")
            kind, found = TYPES[dim].get(count), {}
            if kind is None:
                break
            for start in range(0, len(words), count + 1):
                number, *nodes = map(int, words[start : start + count + 1])
                # Abaqus lists the middle node of a line second, and VTK lists it last.
                nodes = [nodes[i] for i in (0, 2, 1)] if kind == "line3" else nodes
                found[number] = Element(name, kind, dim, nodes)
            return found
    raise card.line.fault(
        f"has {name} elements, which are not supported. Use plane or solid continuum elements"
    )


def _node_count(card: Card, dim: int, named: int) -> int:
    """Gmsh gives the name of the linear type to curved elements that Abaqus does not have."""
    text = "\n".join(line.text for line in card.data).replace(",\n", ",")
    counts = {row.count(",") for row in text.split("\n")}
    listed = counts.pop() if len(counts) == 1 else named
    shapes = [TYPES[dim].get(count, "").rstrip("0123456789") for count in (named, listed)]
    return listed if shapes[0] == shapes[1] != "" else named
