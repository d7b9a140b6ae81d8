"""The surface on which contact acts: pore walls, and the sides of the domain."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints, narrowed
from vme_fenicsx.engine.kernels.contact import contact_library
from vme_fenicsx.engine.kernels.lanes import Layout
from vme_fenicsx.engine.kernels.native import lane_count
from vme_fenicsx.engine.spaces.expansion import Periods
from vme_fenicsx.engine.terms.contact.leaves import tour
from vme_fenicsx.engine.terms.contact.pieces import CellPieces
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.erosion import Gaps
from vme_fenicsx.engine.tiles.scaled import ScaledMass
from vme_fenicsx.engine.tiles.state import Slot
from vme_fenicsx.model.problem import Rigid
from vme_fenicsx.parallel import together

# The springs stiffen beyond this share of a wall's thickness.
_KNEE = 0.04


class Points(NamedTuple):
    """The places that are tested against facets: the nodes, and points along sharp edges.

    Attributes:
        ends, shares: Each lies between two nodes, a share of the way from the first.
        start, own: The facets that each lies on, as the rows of a sparse matrix.
        weights: The share of its nodes' mass that each stands for.
        tiles, numbers: Its tile, and its number among all points that any tile may have.
    """

    ends: Ints
    shares: Floats
    start: Ints
    own: Ints
    weights: Floats
    tiles: Ints
    numbers: Ints


class _PartSurface:
    """The flat facets of one body's tiles that no other tile covers. See `ExposedSurface`.

    A *key* is a tile's number times the count of the cell's pieces, plus the number of a piece.

    Attributes:
        cell_nodes: Those of the cell that may be exposed in any tile that is whole.
        cell_facets: The pieces that may be exposed in any tile as it is now.
        shown: After erosion, whether each tile exposes each of those.
    """

    def __init__(self, body: Body, scaled: ScaledMass | None) -> None:
        self.body, cell, tiling, self._scaled = body, body.cell, body.tiling, scaled
        pores = np.ones(len(cell.surface.nodes), dtype=bool)
        possible, pairs = pores.copy(), []
        for face, facets in cell.surface.on_face.items():
            pores[facets], possible[facets] = False, tiling.may_open(face)
            pairs.append(body.free_facets(face))
        cut = body.living is not None
        self._pieces = pieces = CellPieces(cell, possible, body.breaks, cut)
        pairs.append((np.arange(len(tiling))[:, None], np.flatnonzero(pores)))
        self._whole = np.sort(np.concatenate([self._keys_of(*pair) for pair in pairs]))
        self.spacing, self.wall = pieces.spacing, pieces.wall
        self.cell_facets = pieces.nodes[pieces.possible]
        self.cell_nodes = np.unique(self.cell_facets)
        # The nodes that have a place in the history of contact.
        self._numbered = np.arange(cell.nodes) if body.breaks or cut else self.cell_nodes
        self.places = len(self._numbered)
        masses = [scaled.layer(k, self.cell_nodes) if scaled else cell.mass(k) for k in body.kinds]
        self.masses = np.reshape(masses, (-1, cell.nodes))
        every = np.arange(len(tiling))
        self._tour = tour(body.points(every, 0 * every)) if cell.dim > 1 else 0 * every
        self.shown: Bools | None = None
        self._bared: Bools | None = None
        copies = self._corners(self._whole)
        self._copies, facets = np.unique(copies, return_inverse=True)
        if body.living is None:
            self._arrange(self._whole, facets.reshape(copies.shape))
        else:
            self.erode(Gaps(~body.living, *np.zeros((2, 0), dtype=int)))

    def _keys_of(self, tiles: Ints, facets: Ints) -> Ints:
        """Those of some facets of the cell's surface in some tiles; the arguments broadcast."""
        pieces = self._pieces
        first = tiles * len(pieces.nodes) + facets * pieces.each
        return (first[..., None] + np.arange(pieces.each)).ravel()

    def _corners(self, keys: Ints) -> Ints:
        """The nodes of some keys' pieces, counted through all tiles."""
        tiles, pieces = np.divmod(keys, len(self._pieces.nodes))
        return tiles[:, None] * self.body.cell.nodes + self._pieces.nodes[pieces]

    def _arrange(self, keys: Ints, facets: Ints) -> None:
        """Set the arrays of the nodes in `_copies`, and of the facets that have some keys."""
        body, table, self._keys = self.body, self._pieces, keys
        self.tiles, self.nodes = np.divmod(self._copies, body.cell.nodes)
        self.entries = body.layout.index(self.tiles, self.nodes).astype(np.int64)
        self.X = body.points(self.tiles, self.nodes)
        if body.offsets is not None:
            self.X += body.offsets[self.tiles, self.nodes]
        self.numbers = np.searchsorted(self._numbered, self.nodes)
        self.mass = self.masses[body.kind_of_tile[self.tiles], self.nodes]
        if body.geometry:
            self.mass = body.geometry.masses[self.tiles, self.nodes]

        tiles, pieces = np.divmod(keys, len(table.nodes))
        own = table.leaves[np.minimum(pieces, table.outer - 1)]
        # The faces of cracks fill further leaves, in their order.
        inner = np.flatnonzero(pieces >= table.outer)
        counted = np.arange(len(inner)) - np.searchsorted(tiles[inner], tiles[inner])
        own[inner] = table.outer + counted // (2 * lane_count())
        own += self._tour[tiles] * len(table.nodes)
        order = np.argsort(own, kind="stable")
        self.facets = narrowed(facets[order])
        self.leaves = np.cumsum(np.diff(own[order], prepend=own[order[:1]]) != 0)
        self._position = np.empty_like(order)
        self._position[order] = np.arange(len(order))

    def erode(self, gaps: Gaps) -> None:
        """Drop the facets of removed elements, and add those that they covered.

        No node is dropped, so a rigid body still meets the mass of those elements.
        """
        table, cell, gone = self._pieces, self.body.cell, gaps.elements
        gone = gone if self.body.living is None else gone | ~self.body.living
        shown = gone[:, table.beyond] & (table.beyond >= 0)
        shown.flat[self._whole] = True
        shown.flat[self._keys_of(gaps.tiles, gaps.facets)] = True
        shown &= ~gone[:, table.element]
        anywhere = shown.any(axis=0)
        self.cell_facets, self.shown = table.nodes[anywhere], shown[:, anywhere]
        self._bared = bared = np.zeros((len(gone), cell.nodes), dtype=bool)
        tiles, elements = np.nonzero(gone)
        bared[tiles[:, None], cell.connectivity[elements]] = True
        bared[gaps.tiles[:, None], cell.surface.nodes[gaps.facets]] = True
        listed = bared.flatten()
        listed[self._copies] = True
        listed &= self.body.node_volumes().ravel() > 0
        self._copies, keys = np.flatnonzero(listed), np.flatnonzero(shown)
        self._arrange(keys, (np.cumsum(listed) - 1)[self._corners(keys)])

    def face_mass(self) -> Floats:
        """See `ExposedSurface`."""
        if not self._scaled:
            return self.mass
        cell, kinds = self.body.cell, self.body.kind_of_tile[self.tiles]
        masses = [self._scaled.layer(k, np.arange(cell.interface_nodes)) for k in self.body.kinds]
        return np.reshape(masses, (-1, cell.nodes))[kinds, self.nodes]

    def _on_edges(self) -> tuple[Ints, Ints, Ints]:
        """The tile, the number in the cell and the two facets of each exposed edge point."""
        table, count = self._pieces, len(self._pieces.nodes)
        sides, places, (exposed, pieces) = (
            table.edge_points.sides,
            table.edge_places,
            np.divmod(self._keys, count),
        )
        anywhere = np.flatnonzero((np.bincount(pieces, minlength=count) > 0)[sides].all(axis=1))
        exposed = exposed[np.diff(exposed, prepend=-1) > 0]
        tiles, edge = np.repeat(exposed, len(anywhere)), np.tile(anywhere, len(exposed))
        wanted = tiles[:, None] * count + sides[edge]
        facets = np.searchsorted(self._keys, wanted)
        both = np.flatnonzero((np.append(self._keys, -1)[facets] == wanted).all(axis=1))
        # Two elements that meet in an edge alone would both have a point there.
        both = both[np.unique(tiles[both] * len(places) + places[edge[both]], return_index=True)[1]]
        return tiles[both], edge[both], self._position[facets[both]]

    def points(self) -> tuple[Points, int]:
        """This rank's points, and the number of points that a tile may have."""
        count, cell, table = len(self.entries), self.body.cell, self._pieces
        (ends, shares, _, weights), (tiles, edge, facets) = table.edge_points, self._on_edges()
        between = np.searchsorted(self._copies, tiles[:, None] * cell.nodes + ends[edge])
        pairs = np.vstack([np.repeat(np.arange(count)[:, None], 2, axis=1), between])

        rows = np.r_[self.facets.ravel(), np.repeat(count + np.arange(len(edge)), 2)]
        columns = np.r_[np.repeat(np.arange(len(self.facets)), cell.dim), facets.ravel()]
        own = sp.csr_array((np.ones(len(rows)), (rows, columns)), (len(pairs), len(self.facets)))
        idle = table.sheltered[np.r_[self.nodes, cell.nodes + edge]]
        if self._bared is not None:
            idle &= ~self._bared.ravel()[self._copies[pairs]].all(axis=1)
        # The search takes the points in the order of their facets.
        order = np.flatnonzero(~idle & (np.diff(own.indptr) > 0))
        order = order[np.argsort(own.indices[own.indptr[order]], kind="stable")]
        own = own[order]
        return Points(
            narrowed(pairs[order]),
            np.r_[np.zeros(count), shares[edge]][order],
            own.indptr.astype(np.int64),
            narrowed(own.indices),
            np.r_[np.ones(count), weights[edge]][order],
            np.r_[self.tiles, tiles][order],
            np.r_[self.numbers, self.places + table.edge_places[edge]][order],
        ), self.places + int(table.edge_places.max(initial=-1)) + 1


class ExposedSurface:
    """The flat facets of this rank's tiles, of all parts, that no other tile covers. Collective.

    Each tile keeps its own copy of a node that it shares, with its own part of that node's mass.
    The forces on the copies add up when the space collects them.

    Args:
        scaled: The mass of each part, if it is scaled.
        periods: What measures the periodic sides, if they are free.

    Attributes:
        facets: The nodes of each facet, in the order that makes its normal point outwards.
        leaves: The leaf of the search's tree that holds each facet. These numbers ascend.
        entries: Of each node's first component in a nodal array.
        tiles, numbers: Each node's tile, counted through the parts, and its number in that tile.
        size: The entries of a state's arrays that belong to these tiles, which come first.
        places: The most such numbers that a tile has.
        mass: That which a spring at each node has to move.
        X: The position of each node at rest.
        cell_facets: For each part, the facets of its cell that may be exposed.
        shown: For each part, whether each tile exposes each of those, once anything is `eroded`.
        spacing: The root mean square length of the facets' edges.
        wall: The thickness of the thinnest wall.
        length: That, or a few times the spacing if the mesh is fine. Depths are measured by it.
        softness: The inverse of the depth at which the springs stiffen.
    """

    def __init__(
        self, body: Body, scaled: Sequence[ScaledMass] = (), periods: Periods | None = None
    ) -> None:
        self.periods = periods
        self.body, pairs = body, itertools.zip_longest(body.parts, scaled)
        self.scaled = bool(scaled)
        self._parts = parts = [_PartSurface(part, mass) for part, mass in pairs]
        self.size = sum(part.layout.length for part in body.parts)
        self.places, self.eroded = max(p.places for p in parts), body.living is not None
        weights = [p.body.tiling.total * len(p.cell_nodes) + 1 for p in parts]
        self.spacing = float(np.dot([p.spacing for p in parts], np.divide(weights, sum(weights))))
        self.wall = min(p.wall for p in parts)
        self.length = min(self.wall, 10 * self.spacing)
        self.softness = 1 / (_KNEE * self.length)
        with together(body.comm):
            self.library = contact_library(body.layout)
        self._join()

    def erode(self, gaps: Sequence[Gaps]) -> None:
        """Follow what erosion has done to each part. The terms on the surface must be made anew."""
        for part, own in zip(self._parts, gaps, strict=True):
            part.erode(own)
        self.eroded = True
        self._join()

    def _join(self) -> None:
        parts = self._parts
        self.cell_facets, self.shown = [p.cell_facets for p in parts], [p.shown for p in parts]
        # Where each part's nodes, facets and tiles begin.
        sizes = [(len(p.entries), len(p.facets), len(p.body.tiling)) for p in parts]
        self._starts = np.cumsum([(0, 0, 0), *sizes[:-1]], axis=0).T
        nodes, facets, tiles = self._starts
        self.facets = _shifted([p.facets for p in parts], nodes)
        self.leaves = _shifted([p.leaves for p in parts], facets)
        self.tiles = _shifted([p.tiles for p in parts], tiles)
        self.entries, self.numbers, self.X, self.mass = (
            np.concatenate([getattr(p, name) for p in parts])
            for name in ("entries", "numbers", "X", "mass")
        )

    @property
    def has_ghosts(self) -> bool:
        """Whether it may meet facets of other ranks or of periodic images. All ranks agree."""
        return self.body.comm.size > 1 or bool(self.body.tiling.repeats.any())

    def standing_on(self, plane: Rigid) -> Bools:
        """Whether each node lies on a rigid plane at rest."""
        return np.abs((self.X - plane.centre) @ plane.axis) < 1e-3 * self.length

    def face_mass(self) -> Floats:
        """The mass that moves with each node on a tile's faces, if only those nodes are pushed."""
        return np.concatenate([part.face_mass() for part in self._parts])

    def typical_mass(self) -> float:
        """That of a node of the surface, in the lightest kind of tile. Collective."""
        masses = (float(np.median(mass[p.cell_nodes])) for p in self._parts for mass in p.masses)
        return self.body.comm.allreduce(min(masses, default=math.inf), op=MPI.MIN)

    def memory(
        self, name: str, count: int, width: int, tiles: Ints, numbers: Ints
    ) -> tuple[Slot, Ints]:
        """A history of `width` values at `count` places of each tile, and where some start."""
        starts = (tiles * count + numbers) * width
        layout = Layout(sum(len(part.tiling) for part in self.body.parts), count, width, 1)
        part = 0 if len(self.body.parts) == 1 else None
        return Slot(name, np.zeros((count, width)), layout, part), starts.astype(np.int64)

    def points(self) -> tuple[Points, int]:
        """This rank's points, and the number of points that a tile may have."""
        parts, counts = zip(*(part.points() for part in self._parts), strict=True)
        ends, shares, start, own, weights, tiles, numbers = zip(*parts, strict=True)
        lengths = np.concatenate([np.diff(some) for some in start])
        return Points(
            _shifted(ends, self._starts[0]),
            np.concatenate(shares),
            np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64),
            _shifted(own, self._starts[1]),
            np.concatenate(weights),
            _shifted(tiles, self._starts[2]),
            np.concatenate(numbers),
        ), max(counts)


def _shifted(arrays: Sequence[Ints], starts: Ints) -> Ints:
    """The arrays of all parts as one, with each part's numbers counted from its start."""
    return np.concatenate([a + start for a, start in zip(arrays, starts.tolist(), strict=True)])
