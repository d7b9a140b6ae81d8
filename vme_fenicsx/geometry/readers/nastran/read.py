"""The mesh in Nastran's bulk data, and what else in it would carry load."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.nastran.cards import Card, read_cards
from vme_fenicsx.geometry.readers.nastran.nodes import Nodes
from vme_fenicsx.geometry.readers.omissions import thickness_faults
from vme_fenicsx.geometry.readers.raw import Attachment, RawMesh, sorted_by_position, vtk_block

# By card: the dimension, meshio's name, and the numbers of nodes that an element may have.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM"), (1, "line", (2,))),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), (2, "triangle", (3,))),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6", "CTPSTN"), (2, "triangle", (3, 6))),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CPLSTN4", "CPLSTS4"), (2, "quad", (4,))),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8", "CQPSTN"), (2, "quad", (4, 8))),
    **dict.fromkeys(("CQUAD", "CQUAD9"), (2, "quad", (4, 8, 9))),
    "CTETRA": (3, "tetra", (4, 10)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), (3, "pyramid", (5, 13))),
    "CPENTA": (3, "wedge", (6, 15)),
    "CHEXA": (3, "hexahedron", (8, 20)),
}
# Other elements and connections. Coordinate systems and some parameters also start with a C.
_CARRYING = re.compile(
    r"C(?!ORD|END|REEP|SET|AERO|HBDY|ONV)\w+|CONROD|GENEL|NSML?1?"
    r"|RB[AE]\w*|R(ROD|SPLINE|TRPLT1?|JOINT|SSCON)|BGSET|BCONECT|BCTABLE|TIE"
)
_SUPPORTS = re.compile(r"SPC1?|BCTSET")
# By property card: the field that holds a thickness or an area, if any does.
_SECTIONS = {
    **dict.fromkeys(("PSHELL", "PPLANE", "PROD", "PBAR", "PBEAM"), 2),
    **dict.fromkeys(("PCOMP", "PCOMPG", "PLPLANE", "PBARL", "PBEAML", "PBCOMP"), None),
}
# By element card: the field that says whether its thicknesses at the vertices are relative.
_THICKNESS_FLAGS = {"CQUAD4": 9, "CQUADR": 9, "CTRIA3": 9, "CTRIAR": 9, "CTRIA6": 13, "CQUAD8": 16}


def read_nastran(path: Path) -> RawMesh:
    """A mesh whose regions are the property numbers of its elements."""
    cards = read_cards(path)
    for card in cards:
        if re.match(r"(GRID|C[A-Z]{3,}\d?)\s", card.name):
            raise card.unreadable()
    nodes = Nodes(cards)
    elements = [card for card in cards if card.name in _ELEMENTS]
    rows: defaultdict[tuple[int, str, bool], list[list[int]]] = defaultdict(list)
    for card in elements:
        dim, shape, counts = _ELEMENTS[card.name]
        numbers = list(filter(None, map(card.integer, range(2, 2 + counts[-1]))))
        if len(numbers) not in counts:
            expected = " or ".join(map(str, counts))
            raise InputError(f"{card.name} {card.text(0)} has {len(numbers)} nodes, not {expected}")
        curved = len(numbers) > counts[0]
        kind = dim, f"{shape}{len(numbers)}" if curved else shape, curved
        rows[kind].append([_property(card), *(nodes.rows.get(number, -1) for number in numbers)])
    points, blocks = nodes.points, []
    for (dim, shape, curved), table in rows.items():
        block = vtk_block(shape, dim, [row[1:] for row in table], [row[0] for row in table])
        blocks.append(sorted_by_position(block, points) if curved else block)

    top = max((dim for dim, _, _ in rows), default=0)
    sections = {card.integer(0): card for card in cards if card.name in _SECTIONS}
    flat = [(c, sections.get(_property(c))) for c in elements if _ELEMENTS[c.name][0] == top < 3]
    # Without a property card, a shell or a rod only marks a boundary, as in Gmsh's files.
    beside = [c for c in elements if _ELEMENTS[c.name][0] < top and _property(c) in sections]
    return RawMesh(
        points,
        blocks,
        planes=frozenset(filter(None, (_plane(*pair) for pair in flat if top == 2))),
        faults=tuple(thickness_faults({t for pair in flat for t in _thicknesses(*pair)}, top)),
        attachments=tuple(_attachments(cards, beside, nodes.rows)),
    )


def _property(element: Card) -> int:
    return element.integer(1, element.integer(0))


def _plane(element: Card, section: Card | None) -> str | None:
    """A shell is in plane stress, unless its bending material is -1."""
    if element.name.startswith("CPLSTS"):
        return "stress"
    if element.name.startswith("CPLSTN") or element.name.endswith("PSTN"):
        return "strain"
    if section is None:
        return None
    in_strain = section.name == "PLPLANE" or (section.name, section.text(3)) == ("PSHELL", "-1")
    return "strain" if in_strain else "stress"


def _thicknesses(element: Card, section: Card | None) -> list[float | str]:
    """Those of an element's vertices. A section that has no single number stands for itself."""
    if section is None:
        return []
    if (field := _SECTIONS[section.name]) is None:
        return [] if section.name == "PLPLANE" else [f"{section.name} {section.text(0)}"]
    usual = section.real(field, 1.0)
    if element.name not in _THICKNESS_FLAGS:
        return [usual]
    fields = range(10, 10 + _ELEMENTS[element.name][2][0])
    if element.integer(_THICKNESS_FLAGS[element.name]):
        return [usual * element.real(i, 1.0) for i in fields]
    return [element.real(i, usual) for i in fields]


def _attachments(
    cards: Sequence[Card], beside: Sequence[Card], rows: Mapping[int, int]
) -> Iterator[Attachment]:
    others = [card for card in cards if card.name not in _ELEMENTS]
    carrying = [*beside, *(card for card in others if _CARRYING.fullmatch(card.name))]
    for name, count in Counter(card.name for card in carrying).items():
        yield Attachment(f"{count} {name}", None)
    for card in others:
        if card.name == "MPC":  # Each line holds two terms.
            numbers = (card.integer(i) for i in range(len(card.fields)) if i % 8 in (1, 4))
            yield Attachment("MPC cards", [[rows[n]] for n in numbers if n in rows], equates=True)
        elif card.name == "PSHELL" and card.real(7):
            yield Attachment("nonstructural mass", None)
        elif _SUPPORTS.fullmatch(card.name):
            yield Attachment(f"{card.name} cards", [])
