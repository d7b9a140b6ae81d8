"""The search for pore walls and outer sides that have passed through each other."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.lanes import from_lanes
from vme_fenicsx.engine.kernels.walls import Deformed, walls_of
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.parallel import together


class _Tiles(NamedTuple):
    """The tiles of a part that a rank searches. The first `own` are its own."""

    body: Body
    indices: Ints
    deformed: Deformed
    own: int


class _Crossing(NamedTuple):
    """Two tiles, the number of the periodic image of the second, and a point of each at rest."""

    tiles: list[list[int]]
    image: int
    points: list[list[float]]


def first_crossing(parts: Sequence[Body], u: Floats) -> str | None:
    """Words for two walls that have crossed, in one tile or in any two. Collective.

    A rank searches its own tiles, and those of higher ranks that reach the box round them. The
    answer is the same on any number of ranks.

    Args:
        u: A nodal array of displacements.
    """
    comm, tiling = parts[0].comm, parts[0].tiling.whole
    if parts[0].dim == 1:
        return None
    turns = itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in tiling.repeats))
    images = np.array(list(turns)) @ tiling.periods  # Opposite images lie at opposite ends.
    with together(comm):
        groups = [_deformed(part, u) for part in parts]
    if comm.size > 1:
        groups = _with_guests(groups, images)
    bounds = [_bounds(group.deformed.boxes[:, -1]) for group in groups]
    found = [
        _search(groups[a], groups[b], images)
        for a, b in itertools.combinations_with_replacement(range(len(groups)), 2)
        if _overlap(bounds[a], bounds[b] + images[:, None]).any()
    ]
    if not (crossings := [c for some in comm.allgather(found) for c in some if c]):
        return None
    tiles, _, points = min(crossings)
    first, second = (
        f"({', '.join(f'{c:.4g}' for c in point)}) in tile {tile}"
        for point, tile in zip(points, tiles, strict=True)
    )
    return f"that started at {first} and at {second}"


def _deformed(body: Body, u: Floats) -> _Tiles:
    """This rank's tiles of a part that have walls."""
    walls, layout, tiling = walls_of(body.cell), body.layout, body.tiling
    sample, exposed = walls.sample, np.tile(walls.pores, (len(tiling), 1))
    for face in body.cell.surface.on_face:
        exposed[body.free_facets(face)] = True
    if body.living is not None:
        exposed &= body.living[:, body.cell.surface.element]
    tiles = np.flatnonzero(exposed.any(axis=1))
    x = np.empty((len(tiles), sample.shape[0], body.dim))
    stride = max(1, 2**17 // (layout.nodes * body.dim * layout.lanes)) * layout.lanes
    for first in np.unique(tiles // stride) * stride:
        rows = slice(*np.searchsorted(tiles, [first, first + stride]))
        blocks = layout.shaped(u)[first // layout.lanes : (first + stride) // layout.lanes]
        values = sample @ blocks.swapaxes(0, 1).reshape(layout.nodes, -1)
        values = values.reshape(-1, len(blocks), body.dim, layout.lanes).swapaxes(0, 1)
        x[rows] = from_lanes(values, stride)[tiles[rows] - first]
    origins = tiling.origin + tiling.index[tiles] @ tiling.lattice
    x += sample @ body.cell.x
    x += origins[:, None]
    if body.geometry:
        offsets = body.geometry.offsets[tiles].swapaxes(0, 1).reshape(layout.nodes, -1)
        x += (sample @ offsets).reshape(len(x.swapaxes(0, 1)), -1, body.dim).swapaxes(0, 1)
    return _Tiles(body, tiling.index[tiles], walls.deformed(x, origins, exposed[tiles]), len(tiles))


def _with_guests(groups: list[_Tiles], images: Floats) -> list[_Tiles]:
    """Each part's tiles, and after them those of higher ranks that reach this rank's."""
    comm, outlines = groups[0].body.comm, [group.deformed.boxes[:, -1] for group in groups]
    whole = _bounds(np.concatenate(outlines))
    parcels: list[list[list[np.ndarray]] | None] = [None] * comm.size
    for rank, theirs in enumerate(comm.allgather(whole)[: comm.rank]):
        reached = theirs + images[:, None]
        reached = reached[_overlap(whole, reached)]
        near = [_overlap(boxes[:, None], reached).any(axis=1) for boxes in outlines]
        if any(mask.any() for mask in near):
            pairs = zip(groups, near, strict=True)
            parcels[rank] = [[a[mask] for a in (g.indices, *g.deformed)] for g, mask in pairs]
    arrived, joined = list(filter(None, comm.alltoall(parcels))), []
    for number, group in enumerate(groups):
        guests = (parcel[number] for parcel in arrived)
        index, *arrays = map(
            np.concatenate, zip((group.indices, *group.deformed), *guests, strict=True)
        )
        joined.append(group._replace(indices=index, deformed=Deformed(*arrays)))
    return joined


def _search(first: _Tiles, second: _Tiles, images: Floats) -> _Crossing | None:
    """The first crossing of a tile of one part and a tile of another, or of the same."""
    outlines = [group.deformed.boxes[:, -1] for group in (first, second)]
    if not all(np.isfinite(boxes).all() for boxes in outlines):
        return None
    reach = 1.001 * np.mean([np.ptp(boxes, axis=1).max(axis=0) for boxes in outlines], axis=0)
    reach[reach == 0] = 1
    centres, counts = [boxes.mean(axis=1) for boxes in outlines], tuple(first.body.tiling.counts)
    numbers = [np.ravel_multi_index(tuple(group.indices.T), counts) for group in (first, second)]
    tree, rows = KDTree(centres[0] / reach), []
    for image, shift in enumerate(images):
        near = tree.sparse_distance_matrix(
            KDTree((centres[1] + shift) / reach), 1, np.inf, output_type="ndarray"
        )
        a, b = near["i"], near["j"]
        keep = ((a < first.own) | (b < second.own)) & _overlap(
            outlines[0][a], outlines[1][b] + shift
        )
        if first is second:  # Each pair is found both ways round.
            keep &= (numbers[0][a] < numbers[0][b]) | ((a == b) & (image >= len(images) // 2))
        rows.append(np.column_stack([a, b, np.full_like(a, image)])[keep])
    pairs = np.concatenate(rows)
    pairs = pairs[np.lexsort([pairs[:, 2], numbers[1][pairs[:, 1]], numbers[0][pairs[:, 0]]])]
    walls = [walls_of(group.body.cell) for group in (first, second)]
    tiling, shifts = first.body.tiling, images[pairs[:, 2]]
    apart = second.indices[pairs[:, 1]] - first.indices[pairs[:, 0]]
    turns = np.round(shifts @ np.linalg.inv(tiling.periods))
    turns -= np.round(apart / tiling.counts) * (tiling.periodic & ~tiling.repeats)  # Round a ring.
    found = walls[0].first_crossing(
        first.deformed, walls[1], second.deformed, pairs[:, :2], shifts, turns @ tiling.edges
    )
    if found is None:
        return None
    *tiles, image = pairs[found[0]].tolist()
    sides = list(zip((first, second), walls, tiles, found[1], strict=True))
    return _Crossing(
        [group.indices[tile].tolist() for group, _, tile, _ in sides],
        image,
        [tiling.placed(g.deformed.origins[t] + own.centres[f]).tolist() for g, own, t, f in sides],
    )


def _bounds(boxes: Floats) -> Floats:
    """The box round some boxes, each a lower and an upper corner."""
    return np.array([boxes[:, 0].min(0, initial=np.inf), boxes[:, 1].max(0, initial=-np.inf)])


def _overlap(first: Floats, second: Floats) -> Bools:
    """Whether boxes meet; the arguments broadcast."""
    return ((first[..., 0, :] <= second[..., 1, :]) & (second[..., 0, :] <= first[..., 1, :])).all(
        axis=-1
    )
