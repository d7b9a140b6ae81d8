"""The mesh in an Abaqus file, and what else in it would carry load."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.abaqus.constraints import Constraints
from vme_fenicsx.geometry.readers.abaqus.elements import TYPES, Element
from vme_fenicsx.geometry.readers.abaqus.groups import Surfaces, named_sets, regions
from vme_fenicsx.geometry.readers.abaqus.model import Member, Model
from vme_fenicsx.geometry.readers.abaqus.syntax import (
    DECIMAL_COMMA,
    Card,
    may_have_decimal_comma,
    read_cards,
)
from vme_fenicsx.geometry.readers.omissions import thickness_faults
from vme_fenicsx.geometry.readers.raw import (
    UNTAGGED,
    Attachment,
    RawMesh,
    sorted_by_position,
    vtk_block,
)


def read_abaqus(path: Path, materials: Collection[str] = ()) -> RawMesh:
    """The assembly of a file. Element-based surfaces and sets of facets become facet groups."""
    cards = read_cards(path)
    model = Model(cards)
    scopes = model.scopes.items()
    row = {key: i for i, key in enumerate((name, n) for name, s in scopes for n in s.nodes)}
    points = np.array([x for _, scope in scopes for x in scope.nodes.values()])
    everything = {
        (name, number): element._replace(nodes=[row.get((name, n), -1) for n in element.nodes])
        for name, scope in scopes
        for number, element in scope.elements.items()
    }
    # Rigid elements are the mesh only if there is no other: meshio calls its triangles R3D3.
    top = max((e.dim for e in everything.values() if not e.rigid), default=0)
    only_rigid = top < 2 and any(e.rigid and e.dim == 2 for e in everything.values())
    top = 2 if only_rigid else top
    if everything and not top:
        types = ", ".join(sorted({element.type for element in everything.values()}))
        raise InputError(f"its {types} elements are not supported: only solid and plane ones are")
    # Beside a solid, those triangles only mark its facets, unless a rigid body is made of them.
    marks = not any(card.keyword == "RIGID BODY" for card in cards)
    elements = {
        key: e
        for key, e in everything.items()
        if e.kind and (only_rigid or not e.rigid or (marks and e.type == "R3D3" and top == 3))
    }
    solids = {key for key, element in elements.items() if element.dim == top}
    _check_decimal_mark(cards, points, [elements[key] for key in solids], top)

    names: dict[tuple[int, int], str] = {}
    rows: dict[tuple[str, int, int], list[list[int]]] = {}
    for _, kind, dim, nodes in elements.values():
        rows.setdefault((kind, dim, UNTAGGED), []).append(nodes)
    facets = {key for key, element in elements.items() if element.dim == top - 1}
    by_dimension = {top: regions(model, solids, materials), top - 1: named_sets(model, facets)}
    for dim, groups in by_dimension.items():
        for tag, (label, members) in enumerate(groups.items(), 1):
            names[dim, tag] = label
            for element in map(elements.__getitem__, sorted(members)):
                rows.setdefault((element.kind, dim, tag), []).append(element.nodes)
    surfaces = Surfaces(model, elements, top)
    for label, surface in surfaces.found:
        names[top - 1, tag := len(names) + 1] = label
        for facet in surface:
            rows.setdefault((TYPES[top - 1][len(facet)], top - 1, tag), []).append(list(facet))
    blocks = [vtk_block(kind, dim, nodes, tag) for (kind, dim, tag), nodes in rows.items()]
    # Programs differ on the order of the nodes in the middles of faces.
    blocks = [
        sorted_by_position(b, points) if b.nodes.shape[1] in (14, 18, 27) else b for b in blocks
    ]
    faults = list(thickness_faults(_thicknesses(model, solids), top))
    if any(elements[key].type.startswith("CPEG") for key in solids):
        faults.append("generalized plane strain (CPEG) is not supported. Mesh a layer of solids")
    return RawMesh(
        points,
        blocks,
        names,
        planes=frozenset(filter(None, (elements[key].plane for key in solids))),
        faults=tuple(faults),
        attachments=(
            *_beside(model, everything, elements, solids),
            *Constraints(model, row, everything, surfaces),
        ),
    )


def _check_decimal_mark(cards: list[Card], points: Floats, solids: list[Element], dim: int) -> None:
    """A decimal comma turns two coordinates into three, which lifts a flat mesh off its plane."""
    used = [node for element in solids for node in element.nodes if node >= 0] if dim < 3 else []
    if used and np.count_nonzero(np.ptp(points[used], axis=0)) > dim:
        lines = [line for card in cards if card.keyword == "NODE" for line in card.data]
        has_points = any("." in line.text for line in lines)
        for line in lines:
            x = line.text.rstrip(", ").split(",")[1:]
            # A file with no blanks has commas between digits even if its numbers are right.
            doubtful = " " in line.text or not has_points
            if len(x) > dim and doubtful and may_have_decimal_comma(line, skip=1):
                raise line.fault(DECIMAL_COMMA)


def _beside(
    model: Model,
    elements: Mapping[Member, Element],
    meshed: Collection[Member],
    solids: set[Member],
) -> Iterator[Attachment]:
    """The elements beside the solid, but for those that only mark its facets or edges."""
    sets = {
        member: card.options["ELSET"].replace('"', "")
        for name, scope in model.scopes.items()
        for card in scope.sections
        for member in model.members(name, card.options["ELSET"])
    }
    kinds = defaultdict(list)
    for key, element in elements.items():
        if key not in solids and (key in sets or key not in meshed):
            kinds[element.type, sets.get(key)].append(element)
    for (kind, label), some in kinds.items():
        name = f"{len(some)} {kind} element(s)" + (f" of the set '{label}'" if label else "")
        nodes = [node for element in some for node in element.nodes]
        # A rigid tool and its mass change nothing, unless they share nodes with the solid.
        is_tool = (some[0].rigid or kind in ("MASS", "ROTARYI")) and min(nodes, default=-1) >= 0
        yield Attachment(name, [nodes] if is_tool else None)


def _thicknesses(model: Model, solids: set[Member]) -> list[float | str]:
    """The thickness or the area of each section of the solid."""
    found: list[float | str] = []
    for name, scope in model.scopes.items():
        for card in scope.sections:
            if solids.intersection(model.members(name, card.options["ELSET"])):
                word = card.data[0].fields[0] if card.data else ""
                try:
                    found.append(float(word or 1))
                except ValueError:
                    found.append(word)
    return found
