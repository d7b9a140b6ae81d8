"""The surface of a unit cell as flat pieces in a tree of boxes, and the search for crossings."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.model.cell import UnitCell, cached_on_cell


class Deformed(NamedTuple):
    """Some tiles of one cell.

    Attributes:
        x: The points that `Walls.sample` gives, by tile.
        origins: Where each tile's corner lies in the straight box.
        boxes: The lower and upper corners of each tile's boxes, of which the last holds all others.
    """

    x: Floats
    origins: Floats
    boxes: Floats


class Walls:
    """The facets of a cell of two or three dimensions: its pore walls and the tile's faces.

    Attributes:
        sample: The matrix from a tile's nodes to the points that the search needs.
        centres: Of each facet, at rest.
        pores: Whether each facet lies on no face of the tile.
    """

    def __init__(self, cell: UnitCell, lanes: int) -> None:
        surface, dim = cell.surface, cell.dim
        nodes, local = np.unique(surface.nodes, return_inverse=True)
        elements, anchor = np.unique(surface.element, return_inverse=True)
        middle = cell.element.values(cell.element.points.mean(axis=0)[None]).ravel()
        rows = np.repeat(np.arange(len(elements)), len(middle))
        middles = sp.csr_array(
            (np.tile(middle, len(elements)), (rows, cell.connectivity[elements].ravel())),
            shape=(len(elements), cell.nodes),
        )
        self.sample = sp.csr_array(
            sp.vstack([sp.eye_array(cell.nodes, format="csr")[nodes], middles])
        )

        local, x = local.reshape(surface.nodes.shape), cell.x[surface.nodes]
        corners, chord = np.searchsorted(nodes, surface.flat), local[:, :dim].copy()
        chord[surface.inward] = chord[surface.inward, ::-1]

        face = np.zeros(len(corners), dtype=np.int64)
        for bit, facets in enumerate(surface.on_face.values()):
            face[facets] = 1 << bit
        self.pores = face == 0
        self.centres = x.mean(axis=1)
        radii = np.linalg.norm(x - self.centres[:, None], axis=2).max(axis=1)
        tables = {"children": _tree(self.centres, face), "corners": corners, "chord": chord}
        self._library = native.load(f"#define DIM {dim}\n{native.source('walls.c')}", lanes)
        self._struct = self._library.struct(
            "Walls",
            facets=len(corners),
            points=self.sample.shape[0],
            pieces=corners.shape[1],
            anchor=(anchor + len(nodes)).astype(np.int64),
            rest=np.ascontiguousarray(np.column_stack([self.centres, radii])),
            **{name: np.ascontiguousarray(t, dtype=np.int64) for name, t in tables.items()},
        )

    def deformed(self, x: Floats, origins: Floats, exposed: Bools) -> Deformed:
        """Fit the boxes of some tiles. Only the facets that are exposed in a tile can cross."""
        x, mask = np.ascontiguousarray(x), np.ascontiguousarray(exposed, dtype=np.uint8)
        boxes = np.empty((len(x), 2 * len(self.centres) - 1, 2, x.shape[2]))
        self._library.fit(self._struct, len(x), x, mask, boxes)
        return Deformed(x, np.ascontiguousarray(origins, dtype=float), boxes)

    def first_crossing(
        self,
        ours: Deformed,
        other: "Walls",
        theirs: Deformed,
        pairs: Ints,
        shifts: Floats,
        straight: Floats | None = None,
    ) -> tuple[int, Ints] | None:
        """The first pair of one of our tiles and one of theirs whose walls cross, and two facets.

        Args:
            shifts: By how much the second tile of each pair is moved.
            straight: The same in the straight box of a mapped domain.
        """
        first, second = (
            self._library.struct("Tiles", W=walls._struct, **tiles._asdict())
            for walls, tiles in ((self, ours), (other, theirs))
        )
        pairs, found = np.ascontiguousarray(pairs, dtype=np.int64), np.zeros(3, dtype=np.int64)
        shifts = np.hstack([shifts, shifts if straight is None else straight], dtype=float)
        self._library.first_crossing(first, second, len(pairs), pairs, shifts, found)
        return (int(found[2]), found[:2]) if found[2] < len(pairs) else None


@cached_on_cell(maxsize=1)
def walls_of(cell: UnitCell) -> Walls:
    """Those of a cell."""
    return Walls(cell, native.lane_count())


def _tree(centres: Floats, face: Ints) -> Ints:
    """The two children of each branch. Each face of the tile has a subtree of its own."""
    children: list[tuple[int, int]] = []

    def branch(facets: Ints) -> int:
        if len(facets) == 1:
            return int(facets[0])
        if (last := face[facets] == face[facets].max()).all():
            along = centres[facets, np.ptp(centres[facets], axis=0).argmax()]
            last = np.argsort(np.argsort(along)) >= len(facets) // 2
        children.append((branch(facets[~last]), branch(facets[last])))
        return len(centres) + len(children) - 1

    branch(np.arange(len(centres)))
    return np.array(children)
