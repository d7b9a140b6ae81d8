"""The flat pieces of a cell's facets that contact may come to act on, and their sharp edges."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.native import lane_count
from vme_fenicsx.engine.terms.contact.creases import sheltered
from vme_fenicsx.engine.terms.contact.leaves import leaves, tour
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.surface import Surface
from vme_fenicsx.model.thickness import thinnest_wall

# Two sharp edges may cross by this share of a wall's thickness before a point finds a facet.
_UNSEEN, _MOST_EDGE_POINTS = 0.05, 8
# The same for the edges that cracks may lay bare. Every tile has room for all their points.
_UNSEEN_IN_DEBRIS, _MOST_IN_DEBRIS = 0.15, 2


class EdgePoints(NamedTuple):
    """Points along sharp edges: two struts can cross with no node of either inside the other.

    Attributes:
        ends, shares: Each lies between two nodes, a share of the way from the first.
        sides: The two pieces that meet there.
        weights: The share of its nodes' mass that each stands for.
    """

    ends: Ints
    shares: Floats
    sides: Ints
    weights: Floats


def _edge_points(
    x: Floats, corners: Ints, pieces: Ints, groups: Ints, unseen: float, most: int
) -> EdgePoints:
    """Those of the convex edges in which two of some triangles meet, if both are of one group."""
    corners = corners[pieces]
    edges = np.sort(np.stack([corners, np.roll(corners, -1, axis=1)], axis=2), axis=2)
    apexes, edges = np.roll(corners, 1, axis=1).ravel(), edges.reshape(-1, 2)
    keys = np.column_stack([edges, np.repeat(groups[pieces], 3)])
    order = np.lexsort(keys.T)
    twins = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    first, second = order[twins], order[twins + 1]
    normals = np.cross(*(x[corners[:, 1:]] - x[corners[:, :1]]).swapaxes(0, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    ends, one, other = edges[first], normals[first // 3], normals[second // 3]
    convex = ((x[apexes[second]] - x[ends[:, 0]]) * one).sum(axis=1) < 0
    slopes = np.linalg.norm(one - other, axis=1) / (np.linalg.norm(one + other, axis=1) + 1e-9)
    depths = convex * np.linalg.norm(x[ends[:, 1]] - x[ends[:, 0]], axis=1) * slopes / 2
    counts = np.minimum(depths / unseen, most).astype(int)
    edge = np.repeat(np.arange(len(counts)), counts)
    steps = np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    sides = pieces[np.column_stack([first, second])[edge] // 3]
    return EdgePoints(ends[edge], steps / (counts[edge] + 1), sides, 0.5 / counts[edge])


class CellPieces:
    """The segments or triangles of a cell's surface, and after them those of its inner facets.

    Args:
        possible: Whether each facet of the surface may be exposed in a tile that is whole.
        breaks: Whether cracks may lay the inner facets bare. Otherwise those are left out.
        cut: Whether a fill may. That needs no points on their edges.

    Attributes:
        nodes: Of each piece, in the order that makes its normal point out of its element.
        element, beyond: That element, and the one on the other side, or -1.
        outer, each: The number of the pieces on the cell's surface, and of those in a facet.
        possible: The pieces of the facets of that name.
        spacing: The root mean square length of the outer pieces' edges.
        wall: The thickness of the thinnest wall.
    """

    def __init__(self, cell: UnitCell, possible: Bools, breaks: bool, cut: bool = False) -> None:
        self._cell, self._breaks, surface = cell, breaks, cell.surface
        self.each, self.nodes = len(surface.pieces), surface.flat.reshape(-1, cell.dim)
        self.outer, self.possible = len(self.nodes), np.flatnonzero(np.repeat(possible, self.each))
        corners = cell.x[self.nodes]
        squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2)
        self.spacing = float(np.sqrt(squares.mean())) or float(cell.spacing.min())
        self.wall = thinnest_wall(cell)
        element, beyond = surface.element, np.full(len(surface.element), -1)
        if (breaks or cut) and (cell.neighbours >= 0).any():
            inner = Surface(cell, cell.neighbours >= 0)
            places = tour(cell.x[cell.connectivity].mean(axis=1))
            order = np.argsort(places[inner.element], kind="stable")
            self.nodes = np.vstack([self.nodes, inner.flat[order].reshape(-1, cell.dim)])
            element = np.r_[element, inner.element[order]]
            beyond = np.r_[beyond, cell.neighbours[cell.neighbours >= 0][order]]
        self.element, self.beyond = np.repeat(element, self.each), np.repeat(beyond, self.each)

    @cached_property
    def leaves(self) -> Ints:
        """The leaf of the search's tree that holds each outer piece."""
        cell = self._cell
        if cell.dim == 1:
            return np.zeros(self.outer, dtype=np.int64)
        faces = np.zeros(len(cell.surface.nodes), dtype=int)
        for number, facets in enumerate(cell.surface.on_face.values(), 1):
            faces[facets] = number
        corners = cell.x[self.nodes[: self.outer]]
        return leaves(corners, np.repeat(faces, self.each), 2 * lane_count(), self.spacing)

    @cached_property
    def _edges(self) -> tuple[EdgePoints, Ints]:
        x, none = self._cell.x, np.zeros((0, 2), dtype=int)
        if self._cell.dim < 3:
            return EdgePoints(none, np.zeros(0), none, np.zeros(0)), none[:, 0]
        limits = _UNSEEN * self.wall, _MOST_EDGE_POINTS
        whole = _edge_points(x, self.nodes, self.possible, 0 * self.element, *limits)
        places = np.arange(len(whole.shares))
        if len(self.nodes) == self.outer or not self._breaks:
            return whole, places
        limits = _UNSEEN_IN_DEBRIS * self.wall, _MOST_IN_DEBRIS
        large = np.ptp(x[self._cell.connectivity], axis=1).max(axis=1) > limits[0]
        own = _edge_points(
            x, self.nodes, np.flatnonzero(large[self.element]), self.element, *limits
        )
        new = ~np.isin(own.sides, self.possible).all(axis=1)
        own = EdgePoints(*(array[new] for array in own))
        shared = np.unique(np.column_stack([own.ends, own.shares]), axis=0, return_inverse=True)[1]
        both = EdgePoints(*map(np.concatenate, zip(whole, own, strict=True)))
        return both, np.r_[places, len(places) + shared.ravel()]

    @property
    def edge_points(self) -> EdgePoints:
        """Those of the whole cell, and then those of each element by itself."""
        return self._edges[0]

    @property
    def edge_places(self) -> Ints:
        """A number for each, which is the same for those that lie at one place."""
        return self._edges[1]

    @cached_property
    def sheltered(self) -> Bools:
        """For the cell's nodes and then the edge points: whether it needs no test for contact."""
        x, (ends, shares, *_) = self._cell.x, self.edge_points
        on_edges = x[ends[:, 0]] + shares[:, None] * np.diff(x[ends], axis=1)[:, 0]
        return sheltered(self._cell, np.vstack([x, on_edges]), self.wall)
