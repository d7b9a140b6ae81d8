"""The elements that have cracked, as the marks of a state's history tell."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.history import ERODED
from vme_fenicsx.engine.kernels.lanes import from_lanes
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.state import FRACTURE, State
from vme_fenicsx.model.faces import Place
from vme_fenicsx.model.materials import longest_element

# The mark of an eroded element that contact and the loads have given up too.
_REMOVED = ERODED - 1


def has_cracked(body: Body, state: State) -> bool:
    """Whether any crack has dissipated energy up to a state. Collective."""
    return body.breaks and body.comm.allreduce(float(state.work[FRACTURE])) > 0


def _read(part: Body, state: State, positions: Ints) -> Floats:
    """By tile and element of the cell: the history at a position, or 0 where that is negative."""
    values, history = np.zeros((len(part.tiling), len(positions))), part.history(state)
    if history is not None:
        values[:, positions >= 0] = from_lanes(history[:, positions[positions >= 0]], len(values))
    return values


def _marks(part: Body, state: State) -> Floats:
    return _read(part, state, part.kernel.history_layout.all_marks)


def damage(part: Body, state: State) -> Floats:
    """By tile and element, the share of the fracture energy that is spent, or 1 if cut."""
    spent = np.clip(-1 - _marks(part, state), 0, 1)
    return spent if part.living is None else np.maximum(spent, ~part.living)


def eroded(part: Body, state: State) -> Bools:
    """By tile and element of the cell, whether it bears nothing."""
    return _marks(part, state) <= ERODED


def removed(part: Body, state: State) -> Bools:
    """The same for those that `remove` has seen."""
    return _marks(part, state) <= _REMOVED


def remove(part: Body, state: State, later: State | None = None) -> int:
    """Mark as removed what is eroded in a state or a later one, and count what is new."""
    history, source = part.history(state), part.history(later or state)
    if history is None or source is None:
        return 0
    positions = part.kernel.history_layout.all_marks
    positions = positions[positions >= 0]
    new = (source[:, positions] <= ERODED) & (history[:, positions] > _REMOVED)
    blocks, elements, lanes = np.nonzero(new)
    history[blocks, positions[elements], lanes] = _REMOVED
    return len(blocks)


def crack_sections(part: Body, state: State) -> Floats:
    """The sections of all eroded elements, and of those that were too long across their cracks."""
    cell, gone = part.cell, eroded(part, state)
    tiles, elements = np.nonzero(gone)
    budgets = _read(part, state, part.kernel.history_layout.budgets)[gone]
    table = np.ones((len(part.kinds), len(cell.labels), 2))
    for row, kind in zip(table, part.kinds, strict=True):
        for entry, m in zip(row, kind, strict=True):
            if m.law.fracture:
                entry[:] = m.constants[m.law.unbroken_constants], longest_element(m)
    energies, limits = table[part.kind_of_tile[tiles], cell.region[elements]].T
    sections, volumes = budgets / energies, cell.quadrature_weights.sum(axis=1)[elements]
    return np.array([sections.sum(), sections[volumes > limits * sections].sum()])


class Gaps(NamedTuple):
    """What erosion has done to one part's tiles.

    Attributes:
        elements: By tile and element, whether it is removed.
        tiles, facets: The facets on the faces of tiles whose neighbours are removed.
    """

    elements: Bools
    tiles: Ints
    facets: Ints


class Neighbours:
    """Finds the facets that removed elements of other tiles have uncovered, on any rank."""

    def __init__(self, body: Body) -> None:
        self._body = body

    def _centres(self, part: Body, tiles: Ints, facets: Ints) -> Floats:
        """In the straight box, with those on the upper end of a periodic axis at the lower end."""
        tiling, whole, cell = part.tiling, part.tiling.whole, part.cell
        xi = tiling.index[tiles] + cell.xi[cell.surface.nodes[facets]].mean(axis=1)
        x = tiling.origin + xi @ tiling.lattice
        shares = (x - whole.origin) @ np.linalg.inv(whole.edges)
        return x - (whole.periodic & (shares > 1 - 1e-7)) @ whole.edges

    @cached_property
    def _faces(self) -> list[dict[Place, tuple[KDTree, Ints, Ints]]]:
        """For each part and face: the centres, the tiles and the numbers of all facets on it."""
        found: list[dict[Place, tuple[KDTree, Ints, Ints]]] = []
        for part in self._body.parts:
            found.append({})
            for face, own in part.cell.surface.on_face.items():
                tiles, places = np.indices((len(part.tiling), len(own))).reshape(2, -1)
                found[-1][face] = (
                    KDTree(self._centres(part, tiles, own[places])),
                    tiles,
                    own[places],
                )
        return found

    def _lost(self, masks: Sequence[Bools], face: Place) -> Floats:
        """A row for each removed facet on one face of the tiles: its centre, and its reach."""
        rows = []
        for part, mask in zip(self._body.parts, masks, strict=True):
            cell, own = part.cell, part.cell.surface.on_face[face]
            tiles, places = np.nonzero(mask[:, cell.surface.element[own]])
            # One cell's facets match in pairs. Those of two cells need not.
            sizes = np.linalg.norm(np.ptp(cell.x[cell.surface.nodes[own[places]]], axis=1), axis=1)
            reach = sizes / 2 if len(masks) > 1 else 1e-4 * sizes
            rows.append(np.column_stack([self._centres(part, tiles, own[places]), reach]))
        return np.vstack(rows)

    def gaps(self, masks: Sequence[Bools]) -> list[Gaps]:
        """Those of each part, from its removed elements. Collective."""
        faces = list(self._body.cell.surface.on_face)
        everyone = self._body.comm.allgather([self._lost(masks, face) for face in faces])
        pairs = [[np.zeros((2, 0), dtype=int)] for _ in masks]
        for face, lost in zip(faces, map(np.vstack, zip(*everyone, strict=True)), strict=True):
            for number in range(len(masks) if len(lost) else 0):
                tree, tiles, facets = self._faces[number][tuple(2 - digit for digit in face)]
                near = np.concatenate(tree.query_ball_point(lost[:, :-1], lost[:, -1])).astype(int)
                pairs[number].append(np.array([tiles[near], facets[near]]))
        return [Gaps(mask, *np.hstack(own)) for mask, own in zip(masks, pairs, strict=True)]
