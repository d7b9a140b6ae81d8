"""The surface on which contact acts: pore walls, and the sides of the domain."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints, narrowed
from vme_fenicsx.engine.kernels.contact import contact_library
from vme_fenicsx.engine.kernels.lanes import Layout
from vme_fenicsx.engine.kernels.native import lane_count
from vme_fenicsx.engine.spaces.expansion import Periods
from vme_fenicsx.engine.terms.contact.creases import sheltered
from vme_fenicsx.engine.terms.contact.leaves import leaves, tour
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.scaled import ScaledMass
from vme_fenicsx.engine.tiles.state import Slot
from vme_fenicsx.model.problem import Rigid
from vme_fenicsx.model.thickness import thinnest_wall
from vme_fenicsx.parallel import together

# The springs stiffen beyond this share of a wall's thickness.
_KNEE = 0.04
# Two sharp edges may cross by this share of a wall's thickness before a point finds a facet.
_UNSEEN, _MOST_EDGE_POINTS = 0.05, 8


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

    Attributes:
        cell_facets, cell_nodes: Those of the cell that may be exposed in any tile.
    """

    def __init__(self, body: Body, scaled: ScaledMass | None) -> None:
        self.body, cell, tiling = body, body.cell, body.tiling
        flat, self._scaled = cell.surface.flat, scaled
        self._pieces = flat.reshape(-1, cell.dim)
        faces = np.zeros(flat.shape[:2], dtype=int)
        self._possible, keys = faces == 0, []
        for number, (face, facets) in enumerate(cell.surface.on_face.items()):
            faces[facets] = number + 1
            self._possible[facets] = tiling.may_open(face)
            tiles, free = body.free_facets(face)
            keys.append(
                (tiles * len(flat) + free)[:, None] * flat.shape[1] + np.arange(flat.shape[1])
            )
        keys.append(
            np.arange(len(tiling))[:, None] * len(self._pieces) + np.flatnonzero(faces == 0)
        )
        self._keys = np.sort(np.concatenate([some.ravel() for some in keys]))
        tiles, pieces = np.divmod(self._keys, len(self._pieces))
        copies = tiles[:, None] * cell.nodes + self._pieces[pieces]
        self._copies, facets = np.unique(copies, return_inverse=True)
        self.tiles, self.nodes = np.divmod(self._copies, cell.nodes)
        self.entries = body.layout.index(self.tiles, self.nodes).astype(np.int64)
        self.X = body.points(self.tiles, self.nodes)
        if body.offsets is not None:
            self.X += body.offsets[self.tiles, self.nodes]
        self.cell_facets = self._pieces[self._possible.ravel()]
        self.cell_nodes = np.unique(self.cell_facets)
        self.numbers = np.searchsorted(self.cell_nodes, self.nodes)
        masses = [scaled.layer(k, self.cell_nodes) if scaled else cell.mass(k) for k in body.kinds]
        self.masses = np.reshape(masses, (-1, cell.nodes))
        self.mass = self.masses[body.kind_of_tile[self.tiles], self.nodes]
        if body.geometry:
            self.mass = body.geometry.masses[self.tiles, self.nodes]

        corners = cell.x[self._pieces]
        squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2)
        self.spacing = float(np.sqrt(squares.mean())) or float(cell.spacing.min())
        self.wall = thinnest_wall(cell)

        self.leaves = np.zeros(len(pieces), dtype=np.int64)
        if cell.dim > 1:
            own = leaves(corners, faces.ravel(), 2 * lane_count(), self.spacing)
            every = np.arange(len(tiling))
            self.leaves = tour(body.points(every, 0 * every))[tiles] * len(own) + own[pieces]
        order = np.argsort(self.leaves, kind="stable")
        self.facets = narrowed(facets.reshape(copies.shape)[order])
        self.leaves, self._position = (
            np.unique(self.leaves[order], return_inverse=True)[1],
            np.argsort(order),
        )

    def face_mass(self) -> Floats:
        """See `ExposedSurface`."""
        if not self._scaled:
            return self.mass
        cell, kinds = self.body.cell, self.body.kind_of_tile[self.tiles]
        masses = [self._scaled.layer(k, np.arange(cell.interface_nodes)) for k in self.body.kinds]
        return np.reshape(masses, (-1, cell.nodes))[kinds, self.nodes]

    @cached_property
    def _edge_points(self) -> tuple[Ints, Floats, Ints, Floats]:
        """In the cell: the two nodes, the share, the two pieces and the weight of each edge point.

        Two struts with sharp edges can cross with no node of either inside the other.
        """
        x, pieces = self.body.cell.x, np.flatnonzero(self._possible)
        if self.body.dim < 3:
            return (
                np.zeros((0, 2), dtype=int),
                np.zeros(0),
                np.zeros((0, 2), dtype=int),
                np.zeros(0),
            )
        corners = self._pieces[pieces]
        edges = np.sort(np.stack([corners, np.roll(corners, -1, axis=1)], axis=2), axis=2)
        apexes, edges = np.roll(corners, 1, axis=1).ravel(), edges.reshape(-1, 2)
        order = np.lexsort(edges.T)
        twins = np.flatnonzero((edges[order[1:]] == edges[order[:-1]]).all(axis=1))
        first, second = order[twins], order[twins + 1]
        normals = np.cross(*(x[corners[:, 1:]] - x[corners[:, :1]]).swapaxes(0, 1))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        ends, one, other = edges[first], normals[first // 3], normals[second // 3]
        convex = ((x[apexes[second]] - x[ends[:, 0]]) * one).sum(axis=1) < 0
        slopes = np.linalg.norm(one - other, axis=1) / (np.linalg.norm(one + other, axis=1) + 1e-9)
        unseen = convex * np.linalg.norm(x[ends[:, 1]] - x[ends[:, 0]], axis=1) * slopes / 2
        counts = np.minimum(unseen / (_UNSEEN * self.wall), _MOST_EDGE_POINTS).astype(int)
        edge = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
        sides = pieces[np.column_stack([first, second])[edge] // 3]
        return ends[edge], steps / (counts[edge] + 1), sides, 0.5 / counts[edge]

    def points(self) -> tuple[Points, int]:
        """This rank's points, and the number of points that a tile may have."""
        count, dim = len(self.entries), self.body.dim
        ends, shares, sides, weights = self._edge_points
        exposed = np.unique(self.tiles)
        tiles, edge = np.repeat(exposed, len(ends)), np.tile(np.arange(len(ends)), len(exposed))
        wanted = tiles[:, None] * len(self._pieces) + sides[edge]
        facets = np.searchsorted(self._keys, wanted)
        both = (np.append(self._keys, -1)[facets] == wanted).all(axis=1)
        tiles, edge, facets = tiles[both], edge[both], self._position[facets[both]]
        between = np.searchsorted(self._copies, tiles[:, None] * self.body.cell.nodes + ends[edge])

        rows = np.r_[self.facets.ravel(), np.repeat(count + np.arange(len(edge)), 2)]
        columns = np.r_[np.repeat(np.arange(len(self.facets)), dim), facets.ravel()]
        shape = (count + len(edge), len(self.facets))
        own = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape)
        # The search takes the points in the order of their facets.
        order = np.argsort(own.indices[own.indptr[:-1]], kind="stable")
        cell = self.body.cell
        on_edges = cell.x[ends[:, 0]] + shares[:, None] * np.diff(cell.x[ends], axis=1)[:, 0]
        idle = sheltered(cell, np.vstack([cell.x, on_edges]), self.wall)
        order = order[~idle[np.r_[self.nodes, cell.nodes + edge][order]]]
        own = own[order]
        return Points(
            narrowed(np.vstack([np.repeat(np.arange(count)[:, None], 2, axis=1), between])[order]),
            np.r_[np.zeros(count), shares[edge]][order],
            own.indptr.astype(np.int64),
            narrowed(own.indices),
            np.r_[np.ones(count), weights[edge]][order],
            np.r_[self.tiles, tiles][order],
            np.r_[self.numbers, len(self.cell_nodes) + edge][order],
        ), len(self.cell_nodes) + len(ends)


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
        self.size = sum(part.layout.length for part in body.parts)
        self.places = max(len(p.cell_nodes) for p in parts)
        weights = [p.body.tiling.total * len(p.cell_nodes) + 1 for p in parts]
        self.spacing = float(np.dot([p.spacing for p in parts], np.divide(weights, sum(weights))))
        self.cell_facets, self.wall = [p.cell_facets for p in parts], min(p.wall for p in parts)
        self.length = min(self.wall, 10 * self.spacing)
        self.softness = 1 / (_KNEE * self.length)
        with together(body.comm):
            self.library = contact_library(body.layout)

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
