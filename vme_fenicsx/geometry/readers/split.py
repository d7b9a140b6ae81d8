"""Splitting elements of mixed types into triangles or tetrahedra.

A quadrilateral face is cut along the diagonal through its lowest vertex, where height is measured
along a fixed oblique direction. Both elements at a face therefore cut it alike. A translation does
not change which vertex is lowest, so opposite faces of a periodic cell are cut alike too.
"""

from collections.abc import Iterator

import basix
import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.geometry.elements import find_rows, lagrange
from vme_fenicsx.geometry.readers.raw import Block

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# No edge of a regular mesh is perpendicular to this direction.
_UP = np.array([1.0, 2**0.5 / 2, np.pi / 8])


def _heights(points: Floats) -> Floats:
    return points @ _UP[: points.shape[1]]


def _whole(simplices: Ints) -> np.ndarray:
    """Which simplices have no vertex twice. Collapsed elements give some that do."""
    return (np.diff(np.sort(simplices), axis=-1) > 0).all(axis=-1)


def triangles(points: Floats, quadrilaterals: Ints) -> Ints:
    """The two triangles of each quadrilateral face, whose vertices are in basix's order."""
    ring = quadrilaterals[:, [0, 1, 3, 2]]
    start = _heights(points)[ring].argmin(axis=1)
    ring = np.take_along_axis(ring, (start[:, None] + np.arange(4)) % 4, axis=1)
    return ring[:, [[0, 1, 2], [0, 2, 3]]]


def split_facets(points: Floats, block: Block) -> Ints:
    """The vertices of a block of facets, as facets of the split mesh."""
    if block.shape != "quadrilateral":
        return block.vertices
    found = triangles(points, block.vertices).reshape(-1, 3)
    return found[_whole(found)]


def _halves(points: Floats, vertices: Ints) -> Ints:
    """Plane quadrilaterals as triangles, by the diagonal that gives the better-shaped pair."""
    options = vertices[:, [[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]]]
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[options]
    normals = np.cross(x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :])
    areas = np.einsum("eoti,ei->eot", normals, normals[:, 0].sum(axis=1))
    quality = (areas / (np.square(x - np.roll(x, 1, axis=3)).sum(axis=(3, 4)) + 1e-300)).min(axis=2)
    second = quality[:, 1] > quality[:, 0] + 1e-3 * np.abs(quality[:, 0])
    return options[np.arange(len(options)), second.astype(int)]


def _outer_triangles(points: Floats, block: Block) -> Ints:
    """The triangles that bound each solid element, all turned outwards or all inwards."""
    cell, vertices = basix.CellType[block.shape], block.vertices
    corners, found = basix.geometry(cell), []
    for face in basix.topology(cell)[2]:
        a, b, c = corners[face[:3]]
        if np.cross(b - a, c - a) @ (a - corners.mean(axis=0)) < 0:
            face = [face[0], face[2], face[1], *face[3:]]
        nodes = vertices[:, face]
        found.append(triangles(points, nodes) if len(face) == 4 else nodes[:, None])
    return np.concatenate(found, axis=1)


def _cones(points: Floats, block: Block) -> tuple[Floats, Ints]:
    """Tetrahedra that join each element's lowest vertex to its faces, and the points they use.

    In an element too distorted for that, a new node at its centre takes the vertex's place.
    """
    vertices, bases = block.vertices, _outer_triangles(points, block)
    apex = vertices[np.arange(len(vertices)), _heights(points)[vertices].argmin(axis=1)]
    cones = np.concatenate([np.broadcast_to(apex[:, None, None], (*bases.shape[:2], 1)), bases], 2)
    volumes = np.linalg.det(points[cones[:, :, 1:]] - points[cones[:, :, :1]])
    shares = volumes / (volumes.sum(axis=1, keepdims=True) + 1e-300)
    poor = np.flatnonzero(((shares < 0.02) & _whole(cones)).any(axis=1))
    cones[poor, :, 0] = len(points) + np.arange(len(poor))[:, None]
    return np.vstack([points, points[vertices[poor]].mean(axis=1)]), cones


def _middles(points: Floats, block: Block) -> Iterator[tuple[Ints, Floats]]:
    """Pairs of vertices of curved elements, with the points halfway between them."""
    assert block.local is not None
    cell, vertices, x = basix.CellType[block.shape], block.vertices, points[block.nodes]
    corners, topology = basix.geometry(cell), basix.topology(cell)
    if len(block.local) == len(corners):
        return
    edges = topology[1]
    on_edges = x[:, find_rows(corners[edges].mean(axis=1), block.local)]
    for number, edge in enumerate(edges):
        yield vertices[:, edge], on_edges[:, number]
    for dim in range(2, block.dim + 1):
        for box in (entity for entity in topology[dim] if len(entity) == 2**dim):
            (node,) = find_rows(corners[box].mean(axis=0, keepdims=True), block.local)
            own = [number for number, edge in enumerate(edges) if set(edge) <= set(box)]
            # Where the element has no node at a centre, its serendipity functions give the point.
            centre = dim * on_edges[:, own].mean(axis=1)
            centre -= (dim - 1) * points[vertices[:, box]].mean(axis=1)
            for i in range(len(box) // 2):
                yield vertices[:, [box[i], box[-1 - i]]], centre if node < 0 else x[:, node]


def _curved(points: Floats, simplices: Ints, blocks: list[Block]) -> tuple[Floats, Ints]:
    """Add a node on each edge of the simplices, on the curved geometry of the blocks if any."""
    known = [pair for block in blocks for pair in _middles(points, block)]
    if not known:
        return points, simplices
    local = basix.topology(basix.CellType[SIMPLICES[blocks[0].dim]])[1]
    edges = simplices[:, local].reshape(-1, 2)
    pairs = np.sort(np.vstack([*(pair for pair, _ in known), edges]))
    places = np.vstack([*(place for _, place in known), points[edges].mean(axis=1)])
    _, first, which = np.unique(pairs @ (len(points), 1), return_index=True, return_inverse=True)
    added = len(points) + which[-len(edges) :].reshape(len(simplices), -1)
    return np.vstack([points, places[first]]), np.hstack([simplices, added])


def split(points: Floats, blocks: list[Block]) -> tuple[Floats, Block]:
    """Blocks of one dimension as one block of simplices, with the points that it uses."""
    dim, rows, tags = blocks[0].dim, [], []
    for block in blocks:
        if block.shape == SIMPLICES[dim]:
            pieces = block.vertices[:, None]
            kept = np.ones(pieces.shape[:2], dtype=bool)
        else:
            points, pieces = (
                (points, _halves(points, block.vertices)) if dim == 2 else _cones(points, block)
            )
            kept = _whole(pieces)
        rows.append(pieces[kept])
        tags.append(np.repeat(block.tags, kept.sum(axis=1)))
    points, nodes = _curved(points, np.vstack(rows), blocks)
    local = lagrange(SIMPLICES[dim], 1 if nodes.shape[1] == dim + 1 else 2).points
    return points, Block(SIMPLICES[dim], dim, local, nodes, np.hstack(tags))
