"""LS-DYNA's keyword files, through lsdyna-mesh-reader."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.raw import (
    Attachment,
    Block,
    RawMesh,
    included,
    read_source,
    vtk_block,
)

_DEEPEST = 10
# The widths of the fields that the library reads.
_NODE, _ELEMENT = (8, 16, 16, 16), (8,) * 10
# It reads a beam's card as a shell's, whose first fields are the same.
_READ = {"NODE": "NODE", "ELEMENT_SOLID": "ELEMENT_SOLID", "ELEMENT_TSHELL": "ELEMENT_SOLID"}
_READ |= dict.fromkeys(("ELEMENT_SHELL", "ELEMENT_BEAM"), "ELEMENT_SHELL")


def _sections(parents: list[Path]) -> Iterator[tuple[str, list[str]]]:
    """Each keyword with its lines, without comments, and with included files in their place."""
    if len(parents) > _DEEPEST:
        raise InputError(f"{parents[-1].name} includes itself")
    text = re.sub(r"(?m)^\s*\$.*", "", read_source(parents[-1]))
    for section in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        head, *lines = filter(str.strip, section.split("\n"))
        keyword = head.split()[0].upper()
        if re.search(r"(?i)(LONG|I10)\s*=\s*[YS]|[+%]\s*$", head):
            raise InputError("it has long fields. Save it in the standard format")
        if keyword == "END":
            return
        if keyword == "INCLUDE":
            for name in lines:
                yield from _sections([*parents, included(name.strip(), parents)])
        elif keyword.startswith(("INCLUDE_TRANSFORM", "NODE_TRANSFORM", "ELEMENT_SOLID_")):
            raise InputError(f"*{keyword} is not supported. Save a plain mesh of linear elements")
        else:
            yield keyword, lines


def _in_columns(line: str, widths: tuple[int, ...]) -> str:
    """A card in fixed columns, whether it has those or is separated by commas or by blanks."""
    ends = np.cumsum(widths).tolist()
    fields = [line[end - width : end].strip() for end, width in zip(ends, widths, strict=True)]
    if "," in line or any(len(field.split()) > 1 for field in fields):
        fields = [field.strip() for field in line.split("," if "," in line else None)]
    fields = [field or "0" for field in (*fields, *[""] * len(widths))[: len(widths)]]
    try:
        return "".join(
            f"{int(field):8d}" if width == 8 else f"{float(field.upper().replace('D', 'E')):16.9e}"
            for field, width in zip(fields, widths, strict=True)
        )
    except ValueError:
        raise InputError(f"the card '{line.strip():.80}' cannot be read") from None


def _cards(keyword: str, lines: list[str]) -> list[str]:
    cards = [_in_columns(line, _NODE if keyword == "NODE" else _ELEMENT) for line in lines]
    if keyword != "ELEMENT_SOLID" or not cards or int(cards[0][16:24]):
        return cards
    if any(int(card[64:72]) for card in cards[1::2]):  # Each element has two lines.
        raise InputError(
            "it has tetrahedra of ten nodes, which are not supported. Save linear ones"
        )
    return [first[:16] + second[:64] for first, second in zip(cards[::2], cards[1::2], strict=True)]


def _deck(keyword: str, cards: list[str]) -> Any:
    from lsdyna_mesh_reader import Deck

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cards.k"
        path.write_text("\n".join(["*KEYWORD", f"*{_READ[keyword]}", *cards, "*END", ""]))
        return Deck(path)


def _blocks(keyword: str, nodes: Any, parts: Any) -> Iterator[Block]:
    """LS-DYNA gives a tetrahedron, a wedge or a triangle as a box that repeats nodes."""
    if keyword == "ELEMENT_BEAM":
        yield vtk_block("line", 1, nodes[:, :2], parts)
        return
    if keyword == "ELEMENT_SHELL":
        dim, kinds = 2, {3: ("triangle", [0, 1, 2]), 4: ("quad", [0, 1, 2, 3])}
    else:
        dim, kinds = 3, {4: ("tetra", [0, 1, 2, 3]), 8: ("hexahedron", [*range(8)])}
    (few, simplex), (count, box) = kinds.items()
    is_simplex = ((nodes[:, few:count] == nodes[:, few - 1 : few]) | (nodes[:, few:count] < 0)).all(
        1
    )
    for (name, columns), own in ((simplex, is_simplex), (box, ~is_simplex)):
        yield vtk_block(name, dim, nodes[own][:, columns], parts[own])


def read_dyna(path: Path) -> RawMesh:
    """A mesh whose regions are the part numbers of its elements."""
    cards, others = {keyword: list[str]() for keyword in _READ}, set()
    for keyword, lines in _sections([path]):
        if keyword in _READ:
            cards[keyword] += _cards(keyword, lines)
        elif keyword.startswith(("ELEMENT", "CONSTRAINED", "CONTACT_TIED")):
            others.add(keyword)
    if not cards["NODE"]:
        raise InputError("it has no *NODE cards")
    (nodes,), blocks = _deck("NODE", cards.pop("NODE")).node_sections, list[Block]()
    rows = dict(zip(nodes.nid.tolist(), range(len(nodes.nid)), strict=True))
    for keyword, own in ((keyword, own) for keyword, own in cards.items() if own):
        deck = _deck(keyword, own)
        (section,) = deck.element_solid_sections + deck.element_shell_sections
        numbers = np.reshape([rows.get(n, -1) for n in section.node_ids.tolist()], (len(own), -1))
        blocks += _blocks(keyword, numbers, np.array(section.pid))
    top = max((block.dim for block in blocks), default=0)
    others |= {
        k for k, dim in (("ELEMENT_BEAM", 1), ("ELEMENT_SHELL", 2)) if cards[k] and dim < top
    }
    attachments = tuple(Attachment(f"*{keyword}", None) for keyword in sorted(others))
    return RawMesh(np.array(nodes.coordinates), blocks, attachments=attachments)
