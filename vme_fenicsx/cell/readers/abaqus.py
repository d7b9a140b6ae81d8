"""Abaqus input files. meshio knows nothing of their parts, instances and sections."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from vme_fenicsx.arrays import Floats
from vme_fenicsx.cell.readers.raw import (
    UNTAGGED,
    RawMesh,
    beside,
    decode,
    lines,
    read_bytes,
    vtk_block,
)
from vme_fenicsx.errors import InputError

# By dimension and count of nodes: meshio's name for the type.
_TYPES = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"},
}
_FAMILIES = {1: r"T[23]D", 2: r"CPS|CPEG?|DC2D|M3D|S|R3D", 3: r"D?C3D"}
# The vertices of the faces S1, S2, ...
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_NOT_FOLLOWED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")

Element = tuple[str, int]  # Its part or instance, and its number there.


@dataclass
class _Card:
    """A keyword with its parameters and its lines of data."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]


@dataclass
class _Scope:
    """A part, an instance of one, or the rest of the file. Sets are by upper-case name."""

    nodes: dict[int, Floats] = field(default_factory=dict)
    elements: dict[int, tuple[str, int, list[int]]] = field(default_factory=dict)
    sets: dict[str, list[Element]] = field(default_factory=dict)
    # The sets that the user named, and those named beside an element type, as they are spelled.
    listed: list[str] = field(default_factory=list)
    typed: list[str] = field(default_factory=list)
    sections: list[_Card] = field(default_factory=list)
    surfaces: list[_Card] = field(default_factory=list)


def _split(line: str) -> list[str]:
    return [word.strip() for word in re.findall(r'(?:^|,)((?:"[^"]*"|[^,])*)', line)]


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    """The lines that are not comments, with included files in place."""
    if depth > 5:
        raise InputError("its included files are nested over 5 deep, or include themselves")
    for line in lines(re.sub(r"(?m)^(\*\w.*,) *\n(?=[^*\n]*=)", r"\1", decode(read_bytes(path)))):
        if line.startswith("**"):
            continue
        card = _card(line) if line.startswith("*") else _Card("", {})
        if card.keyword != "INCLUDE":
            yield line
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            yield from _lines(beside(path, card.options["INPUT"]), depth + 1)


def _card(line: str) -> _Card:
    keyword, *options = _split(line[1:])
    pairs = [option.partition("=") for option in options]
    return _Card(
        "".join(keyword.upper().split()), {k.strip().upper(): v.strip(' \t"') for k, _, v in pairs}
    )


def _cards(path: Path) -> list[_Card]:
    cards = [_Card("", {})]
    for line in _lines(path):
        if line.startswith("*"):
            cards.append(_card(line))
        else:
            cards[-1].rows.append([word.strip('"') for word in _split(line)])
    return cards


def _numbers(row: list[str], count: int) -> Floats:
    """Blank and missing numbers are zero."""
    values = [float(word.lower().replace("d", "e") or 0) for word in row[:count]]
    return np.array(values + [0.0] * (count - len(values)))


class _Model:
    """The instances of a file, and under the name "" all that is outside them."""

    def __init__(self, cards: list[_Card]) -> None:
        self.scopes = {"": _Scope()}
        parts: dict[str, list[_Card]] = {}
        name, part, placing = "", None, _Card("", {})
        for card in cards:
            if card.keyword == "PART":
                part = parts.setdefault(card.options.get("NAME", "").upper(), [])
            elif card.keyword == "ENDPART":
                part = None
            elif part is not None:
                part.append(card)
            elif card.keyword == "INSTANCE":
                name, placing = card.options["NAME"].upper(), card
                if card.options["PART"].upper() not in parts:
                    raise InputError(f"it has no part '{card.options['PART']}' to instance")
                self._instance(name, parts[card.options["PART"].upper()])
            elif card.keyword == "ENDINSTANCE":
                self._place(self.scopes[name], placing)
                name = ""
            else:
                self._read(name, card)
        if part is not None or name:
            raise InputError("it ends within a part or an instance, so it is truncated")
        if len(self.scopes) == 1:
            for name, part in parts.items():
                self._instance(name or "PART", part)

    def _instance(self, name: str, cards: list[_Card]) -> None:
        self.scopes[name] = _Scope()
        for card in cards:
            self._read(name, card)

    @staticmethod
    def _place(scope: _Scope, card: _Card) -> None:
        shift, turn = (card.rows[i] if i < len(card.rows) else [] for i in (0, 1))
        x = np.array(list(scope.nodes.values())).reshape(-1, 3) + _numbers(shift, 3)
        if turn:
            start, end, angle = np.split(_numbers(turn, 7), [3, 6])
            vector = (end - start) / np.linalg.norm(end - start) * angle
            x = start + Rotation.from_rotvec(vector, degrees=True).apply(x - start)
        scope.nodes = dict(zip(scope.nodes, x, strict=True))

    def _read(self, name: str, card: _Card) -> None:
        scope, options = self.scopes[name], card.options
        if (
            card.keyword in _NOT_FOLLOWED
            or (card.keyword == "SYSTEM" and card.rows)
            or (card.keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R")
        ):
            raise InputError(
                f"this *{card.keyword} is not supported. List plain nodes and elements"
            )
        if card.keyword == "NODE":
            scope.nodes |= {int(row[0]): _numbers(row[1:], 3) for row in card.rows}
        elif card.keyword == "ELEMENT":
            elements = _elements(card)
            scope.elements |= elements
            if label := options.get("ELSET"):
                scope.sets.setdefault(label.upper(), []).extend((name, n) for n in elements)
                scope.typed.append(label)
        elif card.keyword == "ELSET":
            owner = options.get("INSTANCE", name).upper()
            members = scope.sets.setdefault(options["ELSET"].upper(), [])
            if "GENERATE" in options:
                for row in card.rows:
                    first, last, step = _numbers(row, 3).astype(int).tolist()
                    span = range(first, last + 1, step or 1)
                    members += [(owner, n) for n in self.scopes[owner].elements if n in span]
            else:
                members += [e for word in card.words for e in self.members(owner, word)]
            scope.listed += [options["ELSET"]] * ("INTERNAL" not in options)
        elif card.keyword.endswith("SECTION") and {"ELSET", "MATERIAL"} <= set(options):
            scope.sections.append(card)
        elif card.keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            scope.surfaces.append(card)

    def members(self, name: str, word: str) -> list[Element]:
        """The elements that a number or a set's name stands for, perhaps after `INSTANCE.`."""
        word = word.upper()
        owner, _, rest = word.partition(".")
        if word.isdecimal():
            return [(name, int(word))]
        if word in self.scopes[name].sets:
            return self.scopes[name].sets[word]
        if rest and owner in self.scopes:
            return self.members(owner, rest)
        raise InputError(f"it uses the element set {word}, which it does not define")

    def regions(self, solids: set[Element]) -> dict[str, set[Element]]:
        """By the materials of sections; with no sections, by sets."""
        sections = [
            (card.options["MATERIAL"], name, card.options["ELSET"])
            for name, scope in self.scopes.items()
            for card in scope.sections
        ]
        if groups := self._groups(sections, solids):
            return groups
        groups = self.named_sets(solids)
        # A set of all elements is a region only if it is the only kind of set.
        proper = {label: members for label, members in groups.items() if members != solids}
        return proper or dict(list(groups.items())[:1])

    def named_sets(self, among: set[Element]) -> dict[str, set[Element]]:
        """The sets that the user listed, or else those named beside an element type."""
        scopes = self.scopes.items()
        listed = self._groups([(s, name, s) for name, scope in scopes for s in scope.listed], among)
        typed = self._groups([(s, name, s) for name, scope in scopes for s in scope.typed], among)
        return typed if all(label.upper() == "EALL" for label in listed) and typed else listed

    def _groups(
        self, sets: list[tuple[str, str, str]], among: set[Element]
    ) -> dict[str, set[Element]]:
        groups: dict[str, set[Element]] = {}
        for label, name, word in sets:
            if members := among.intersection(self.members(name, word)):
                label = next((old for old in groups if old.upper() == label.upper()), label)
                groups.setdefault(label, set()).update(members)
        return groups


def _elements(card: _Card) -> dict[int, tuple[str, int, list[int]]]:
    """The type, dimension and nodes of each element."""
    kind = card.options["TYPE"].upper()
    for dim, family in _FAMILIES.items():
        if match := re.match(rf"(?:{family})(\d+)", kind):
            count = int(match[1])
            if len(card.words) % (count + 1):
                raise InputError(f"its list of {kind} elements is truncated or damaged")
            rows = np.array(card.words, dtype=np.int64).reshape(-1, count + 1)
            rows = rows[:, [0, 1, 3, 2]] if (dim, count) == (1, 3) else rows
            return {n: (_TYPES[dim].get(count, kind), dim, nodes) for n, *nodes in rows.tolist()}
    raise InputError(f"its {kind} elements are not supported: only solid and plane ones are")


def read_abaqus(path: Path) -> RawMesh:
    """The assembly of a file. Element-based surfaces and sets of facets become facet groups."""
    model = _Model(_cards(path))
    scopes = model.scopes.items()
    row = {key: i for i, key in enumerate((name, n) for name, s in scopes for n in s.nodes)}
    points = np.array([x for _, scope in scopes for x in scope.nodes.values()])
    elements = {
        (name, number): (kind, dim, [row.get((name, node), -1) for node in nodes])
        for name, scope in scopes
        for number, (kind, dim, nodes) in scope.elements.items()
    }
    top = max((dim for _, dim, _ in elements.values()), default=0)
    names: dict[tuple[int, int], str] = {}
    rows: dict[tuple[str, int, int], list[list[int]]] = {}
    for kind, dim, nodes in elements.values():
        rows.setdefault((kind, dim, UNTAGGED), []).append(nodes)
    for dim in (top, top - 1):
        among = {key for key, element in elements.items() if element[1] == dim}
        groups = model.regions(among) if dim == top else model.named_sets(among)
        for tag, (label, members) in enumerate(groups.items(), 1):
            names[dim, tag] = label
            for kind, _, nodes in map(elements.__getitem__, sorted(members)):
                rows.setdefault((kind, dim, tag), []).append(nodes)
    for name, card in [(name, card) for name, scope in scopes for card in scope.surfaces]:
        names[top - 1, tag := len(names) + 1] = card.options["NAME"]
        for word, face, *_ in ([*line, ""] for line in card.rows):
            for kind, _, nodes in map(elements.__getitem__, model.members(name, word)):
                faces = _FACES.get(kind.rstrip("0123456789"), "").split()
                if vertices := {f"S{i}": f for i, f in enumerate(faces, 1)}.get(face.upper()):
                    facet = _TYPES[top - 1][len(vertices)], top - 1, tag
                    rows.setdefault(facet, []).append([nodes[int(v)] for v in vertices])
    blocks = [vtk_block(kind, dim, nodes, tag) for (kind, dim, tag), nodes in rows.items()]
    return RawMesh(points, blocks, names)
