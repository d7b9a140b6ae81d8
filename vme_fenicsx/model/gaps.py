"""The gaps between the walls of a cell's pores, found by a ray from each node of a wall."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.model.cell import UnitCell, cached_on_cell

# The cost is that of all rays times all pieces of wall, so a fine mesh sends only so many rays.
_MOST_RAYS = 800
_ROUND_OFF = 1e-9


class Rays(NamedTuple):
    """Rays along the normals of the pores' walls, each to the wall that it meets first.

    Attributes:
        across: The matrix from nodal values to their change from each ray's start to its end.
        shifts: From the cell to the neighbour in which each ray ends.
        normals, lengths: At rest. A crack has rays of no length.
    """

    across: sp.csr_array
    shifts: Floats
    normals: Floats
    lengths: Floats


def _normals(corners: Floats) -> Floats:
    """Of flat pieces, in proportion to their sizes."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 3:
        return np.cross(edges[:, 0], edges[:, 1])
    return edges[:, 0, ::-1] * [1, -1]


def _starts(cell: UnitCell, pieces: Ints) -> tuple[Ints, Floats]:
    """Nodes of the walls that are inside the tile, and their normals. A crack's tip has none."""
    each, sums = _normals(cell.x[pieces]), np.zeros(cell.x.shape)
    np.add.at(sums, pieces, (each / np.linalg.norm(each, axis=1, keepdims=True))[:, None])
    sizes = np.linalg.norm(sums, axis=1)
    nodes = np.flatnonzero((sizes > 0.5) & (np.arange(cell.nodes) >= cell.interface_nodes))
    nodes = nodes[:: 1 + len(nodes) // _MOST_RAYS]
    return nodes, sums[nodes] / sizes[nodes, None]


@cached_on_cell(maxsize=1)
def rays(cell: UnitCell) -> Rays:
    """Those that meet a wall within half a tile of the cell, in an endless lattice of it."""
    surface, dim = cell.surface, cell.dim
    on_faces = np.concatenate(list(surface.on_face.values()))
    if dim == 1 or len(on_faces) == len(surface.nodes):
        none = np.zeros((0, dim))
        return Rays(sp.csr_array((0, cell.nodes)), none, none, np.zeros(0))
    pieces = np.delete(surface.flat, on_faces, axis=0).reshape(-1, dim)
    nodes, normals = _starts(cell, pieces)
    corners = cell.x[pieces]
    facing = _normals(corners)
    # From a point, less the first corner, to its coordinates along the edges and the normal.
    frames = np.concatenate([corners[:, 1:] - corners[:, :1], facing[:, None]], axis=1)
    local, size = np.linalg.inv(frames), np.linalg.norm(cell.lattice, axis=1).max()

    lengths, hit = np.full(len(nodes), np.inf), np.zeros(len(nodes), dtype=int)
    shifts, weights = np.zeros((2, len(nodes), dim))
    for turn in itertools.product((-1, 0, 1), repeat=dim):
        near = np.flatnonzero((np.abs(cell.xi[pieces].mean(axis=1) + turn - 0.5) <= 1).all(axis=1))
        if not (len(near) and len(nodes)):
            continue
        shift, maps = turn @ cell.lattice, local[near].transpose(2, 1, 0)
        start = cell.x[nodes] @ maps
        start -= np.einsum("pi,kip->kp", corners[near, 0] + shift, maps)[:, None]
        along = normals @ maps
        with np.errstate(all="ignore"):
            distances = -start[-1] / along[-1]
            shares = start[:-1] + distances * along[:-1]
            inside = np.minimum(shares.min(axis=0), 1 - shares.sum(axis=0)) > -_ROUND_OFF
        inside &= (along[-1] < 0) & (distances > -_ROUND_OFF * size)
        if not any(turn):
            inside &= (pieces[near] != nodes[:, None, None]).all(axis=2)
        distances[~inside] = np.inf
        better = np.flatnonzero(distances.min(axis=1) < lengths)
        first = distances[better].argmin(axis=1)
        lengths[better], hit[better], shifts[better] = distances[better, first], near[first], shift
        weights[better, 1:] = shares[:, better, first].T
    weights[:, 0] = 1 - weights[:, 1:].sum(axis=1)

    kept = np.flatnonzero(np.isfinite(lengths))
    values = np.column_stack([weights[kept], -np.ones(len(kept))]).ravel()
    at = np.repeat(np.arange(len(kept)), dim + 1), np.c_[pieces[hit[kept]], nodes[kept]].ravel()
    across = sp.csr_array((values, at), (len(kept), cell.nodes))
    return Rays(across, shifts[kept], normals[kept], np.maximum(lengths[kept], 0))
