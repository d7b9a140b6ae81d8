"""The search for the nearest point of a closed surface."""

import math

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.library import Library, Struct
from vme_fenicsx.model.closed_surface import ClosedSurface

# The most triangles in a leaf of the tree of boxes, and the most cells in the grid of planes.
_LEAF, _CELLS = 4, 40_000


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _normals(surface: ClosedSurface) -> Floats:
    """Those of each triangle's face, corners and edges."""
    faces, edges = _unit(surface.areas), _unit(np.roll(surface.corners, -1, 1) - surface.corners)
    angles = np.arccos(np.clip(-np.vecdot(edges, np.roll(edges, 1, axis=1)), -1, 1))
    corners = np.zeros_like(surface.points)
    np.add.at(corners, surface.triangles, angles[..., None] * faces[:, None])
    sides = faces[:, None] + faces[surface.neighbours]
    return _unit(np.hstack([faces[:, None], corners[surface.triangles], sides]))


def _tree(corners: Floats) -> tuple[Ints, Floats]:
    """The order of the triangles, from halving them across their longest extent, and the boxes."""
    count, centres = len(corners), corners.mean(axis=1)
    order, depth = np.arange(count), max(math.ceil(math.log2(count / _LEAF)), 0)
    for level in range(depth):
        starts, x = np.arange(2**level + 1) * count // 2**level, centres[order]
        low, high = (f.reduceat(x, starts[:-1]) for f in (np.minimum, np.maximum))
        box = np.repeat(np.arange(2**level), np.diff(starts))
        order = order[np.lexsort((x[np.arange(count), (high - low).argmax(axis=1)[box]], box))]
    x, starts = corners[order].reshape(-1, 3), 3 * (np.arange(2**depth) * count // 2**depth)
    levels = [np.stack([np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)], axis=1)]
    while len(levels[-1]) > 1:
        pairs = levels[-1].reshape(-1, 4, 3)
        levels.append(np.stack([pairs.min(axis=1), pairs.max(axis=1)], axis=1))
    return order, np.concatenate([levels[-1], *levels[::-1]])


class SignedDistance:
    """That from a closed surface, which is positive outside."""

    def __init__(self, surface: ClosedSurface) -> None:
        code = "\n".join(map(native.source, ("distance.h", "distance.c")))
        self._surface, self._library = surface, native.load(code, native.lane_count())
        order, boxes = _tree(surface.corners)
        self._members = {
            "count": len(order),
            "leaves": len(boxes) // 2,
            "spacing": float(np.ptp(surface.points, axis=0).max()),
            "corners": surface.corners[order],
            "normals": _normals(surface)[order],
            "boxes": boxes,
        }
        self._struct = self._library.struct("Triangles", **self._members)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The distances of some points, and their gradients. Those of a plane case have z = 0."""
        x = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).astype(float, order="C")
        distances, normals = np.empty(len(x)), np.empty_like(x)
        self._library.distances(self._struct, len(x), x, distances, normals)
        return distances, normals[:, : points.shape[1]]

    def crossing(self, tolerance: float) -> Floats | None:
        """A place where the surface passes through itself by more than a tolerance, if any."""
        triangles, place = self._surface.triangles, np.zeros(3)
        edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
        ends = self._surface.points[edges[edges[:, 0] < edges[:, 1]]]
        found = self._library.find_crossing(self._struct, len(ends), ends, tolerance, place)
        return place if found else None

    def for_library(self, library: Library) -> Struct:
        """The `Triangles` of another library, for `exact_distance`."""
        return library.struct("Triangles", **self._members)

    def for_contact(self, library: Library, dim: int) -> Struct:
        """The same with the grid that `bounded_distance` needs."""
        points = self._surface.points[:, :dim]
        low, sides = points.min(axis=0), np.ptp(points, axis=0)
        spacing = max((sides.prod() / _CELLS) ** (1 / dim), sides.max() / _CELLS ** (1 / 2))
        grid = {
            "spacing": spacing,
            "low": np.pad(low - spacing, (0, 3 - dim), constant_values=-spacing / 2),
            "cells": np.pad(sides // spacing + 3, (0, 3 - dim), constant_values=1).astype(int),
        }
        members = self._members | grid | {"planes": np.zeros((np.prod(grid["cells"]), 4))}
        self._library.fit_planes(self._library.struct("Triangles", **members))
        return library.struct("Triangles", **members)
