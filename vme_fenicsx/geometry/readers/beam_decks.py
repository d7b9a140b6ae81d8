"""Decks of Abaqus, Nastran and LS-DYNA that have only beams or rods."""

import math
import re
from pathlib import Path

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.beams import ROUNDING, Beams
from vme_fenicsx.geometry.readers.abaqus import syntax
from vme_fenicsx.geometry.readers.abaqus.model import Member, Model
from vme_fenicsx.geometry.readers.dyna import read_dyna
from vme_fenicsx.geometry.readers.nastran import cards as nastran
from vme_fenicsx.geometry.readers.nastran.nodes import Nodes
from vme_fenicsx.geometry.readers.raw import read_source

_ABAQUS_BEAM = re.compile(r"B[23]\d|T[23]D|FRAME")
_NASTRAN_BEAMS = ("CBAR", "CBEAM", "CROD", "CONROD")
_NASTRAN_OTHERS = re.compile(r"C(TRIA|QUAD|PLST|[TQ]PSTN|TETRA|PYRA|PENTA|HEXA)")


def _radius_of(area: float) -> float:
    return math.sqrt(area / math.pi) if area > 0 else math.nan


def _abaqus_radius(card: syntax.Card, flat: bool) -> float:
    """A rod's section has only an area. In a plane, a wall is a rectangle's second side."""
    shape, sizes = (
        syntax.squeezed(card.options.get("SECTION", "")),
        card.data and card.data[0].fields,
    )
    if not sizes:
        return math.nan
    if flat:
        return float(sizes[1]) / 2 if shape == "RECT" else math.nan
    if card.keyword == "SOLID SECTION":
        return _radius_of(float(sizes[0] or 1))
    return float(sizes[0]) if shape == "CIRC" else math.nan


def _abaqus(path: Path) -> Beams | None:
    cards = syntax.read_cards(path)
    types = [syntax.squeezed(c.required("TYPE")) for c in cards if c.keyword == "ELEMENT"]
    if not (types and all(map(_ABAQUS_BEAM.match, types))):
        return None
    model, ends, radii = Model(cards), [], dict[Member, float]()
    for name, scope in model.scopes.items():
        for card in scope.sections:
            radius = _abaqus_radius(card, flat=types[0][:2] in ("B2", "T2"))
            radii |= dict.fromkeys(model.members(name, card.options["ELSET"]), radius)
    keys = [(name, n) for name, scope in model.scopes.items() for n in scope.elements]
    for name, number in keys:
        scope, (kind, line, _, nodes) = model.scopes[name], model.scopes[name].elements[number]
        # A quadratic beam lists its middle node second. Any node after its last orients it.
        last = 2 if kind[:3] in ("B22", "B32") and not line else 1
        if missing := [node for node in (nodes[0], nodes[last]) if node not in scope.nodes]:
            raise InputError(f"its element {number} uses node {missing[0]}, which it does not list")
        ends.append([scope.nodes[nodes[0]], scope.nodes[nodes[last]]])
    return Beams(np.array(ends), np.array([[radii.get(key, math.nan)] * 2 for key in keys]))


def _nastran_radii(beam: nastran.Card, section: nastran.Card | None) -> list[float]:
    if beam.name == "CONROD":
        return [_radius_of(beam.real(4))] * 2
    if section is None:
        return [math.nan] * 2
    if section.name in ("PROD", "PBAR", "PBEAM"):
        radius = _radius_of(section.real(2))
        second_moments = (section.real(n) / (math.pi * radius**4 / 4) for n in (3, 4))
        is_round = section.name == "PROD" or all(abs(ratio - 1) < 0.02 for ratio in second_moments)
        return [radius if is_round else math.nan] * 2
    if section.text(3) != "ROD":
        return [math.nan] * 2
    # A tapered PBEAML has four fields for each further station, of which the third is the radius.
    stations = [section.real(n) for n in range(8, len(section.fields), 4) if section.text(n)]
    return [stations[0], stations[-1]]


def _nastran(path: Path) -> Beams | None:
    cards = nastran.read_cards(path)
    beams = [card for card in cards if card.name in _NASTRAN_BEAMS]
    if not beams or any(_NASTRAN_OTHERS.match(card.name) for card in cards):
        return None
    nodes, kinds = Nodes(cards), ("PROD", "PBAR", "PBEAM", "PBARL", "PBEAML")
    sections, ends = {card.integer(0): card for card in cards if card.name in kinds}, []
    for beam in beams:
        numbers = [beam.integer(n - (beam.name == "CONROD")) for n in (2, 3)]
        if not all(number in nodes.rows for number in numbers):
            raise InputError(f"its {beam.name} {beam.text(0)} uses a node that it does not list")
        ends.append([nodes.rows[number] for number in numbers])
    radii = [_nastran_radii(beam, sections.get(beam.integer(1, beam.integer(0)))) for beam in beams]
    return Beams(nodes.points[np.array(ends)], np.array(radii))


def _dyna(path: Path) -> Beams | None:
    raw = read_dyna(path)
    if {block.dim for block in raw.blocks} != {1} or raw.blocks[0].nodes.min() < 0:
        return None
    ends = raw.points[raw.blocks[0].nodes]
    return Beams(ends, np.full(ends.shape[:2], math.nan))


def read_beams(path: Path) -> Beams | None:
    """The beams of a deck that has no other elements. Rods along one axis are a cell in 1D."""
    formats = {
        ".inp": (_abaqus, r"TYPE\s*=\s*\"?(B[23]|T[23]D|FRAME)"),
        **dict.fromkeys(
            (".bdf", ".nas", ".nastran", ".fem", ".dat"), (_nastran, "CBAR|CBEAM|C(ON)?ROD")
        ),
        **dict.fromkeys((".k", ".key", ".dyn"), (_dyna, "ELEMENT_BEAM")),
    }
    reader, sign = formats.get(path.suffix.lower(), (None, ""))
    if reader is None or not re.search(f"(?i){sign}|INCLUDE", read_source(path)):
        return None
    if (beams := reader(path)) is None:
        return None
    sides = np.ptp(beams.ends, axis=(0, 1))
    return beams if np.count_nonzero(sides > ROUNDING * sides.max()) != 1 else None
