"""Keeps the elements of a structure that lie inside a closed surface, and hang together."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.distance import SignedDistance
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.geometry.elements import components
from vme_fenicsx.model import warp
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.cuts import Cuts
from vme_fenicsx.model.tile_map import NO_CELL, TileMap

# The nodes or quadrature points that are worked on at once.
_CHUNK = 2**18
# A mapped tile may reach this much further than its sampled points do.
_BULGE = 1.15
# Elements that are equally far inside are kept or cut together, so that a symmetric part stays so.
# But as few as this are parted if the volume would be off by more than this share.
_FEW, _OFF = 48, 0.005
# A piece that is not joined to the largest is a loose end if it has less than this share of it.
_LOOSE = 0.1


class _Tiles(NamedTuple):
    """Those of one member that are not outside.

    Attributes:
        whole, near: The indices of the tiles that are inside, and of those that may be cut.
        volumes: Of each whole tile, or for each near one of each element.
        shares: The share of each of those elements that is inside.
    """

    whole: Ints
    near: Ints
    volumes: tuple[Floats, Floats]
    shares: Floats


def _shares(cell: UnitCell, x: Floats, weights: Floats, distance: SignedDistance) -> Floats:
    """The share inside of each element of some tiles, whose nodes are at x."""
    nodes, dim = x[:, cell.connectivity], cell.dim
    centres = nodes.mean(axis=2)
    depths = -distance(centres.reshape(-1, dim))[0].reshape(centres.shape[:2])
    radii = np.sqrt(((nodes - centres[:, :, None]) ** 2).sum(axis=3).max(axis=2))
    shares, near = (depths > 0).astype(np.float64), np.abs(depths) < radii
    points = cell.element.values(cell.element.quadrature.points) @ nodes[near]
    heights, normals = distance(points.reshape(-1, dim))
    # Each point stands for a layer of its element, across the surface.
    spans = np.ptp(nodes[near] @ normals.reshape(points.shape).swapaxes(1, 2), axis=1)
    layers = spans / points.shape[1] ** (1 / dim) + 1e-300
    inside = np.clip(0.5 - heights.reshape(layers.shape) / layers, 0, 1)
    shares[near] = (inside * weights[near]).sum(axis=1) / weights[near].sum(axis=1)
    return shares


def _sorted_out(cell: UnitCell, tiling: Tiling, distance: SignedDistance) -> _Tiles:
    dim, index = cell.dim, tiling.index
    corners = (tiling.origin + index @ tiling.lattice)[:, None]
    box = tiling.placed(corners + np.indices((3,) * dim).reshape(dim, -1).T / 2 @ tiling.lattice)
    centres = box[:, 3**dim // 2]
    radii = np.linalg.norm(box - centres[:, None], axis=2).max(axis=1)
    # Where a map is not finite, the tile counts as outside.
    heights = distance(np.nan_to_num(centres))[0] / (radii * (_BULGE if tiling.mapping else 1))
    whole, near = heights <= -1, np.abs(heights) < 1

    def placed(chosen: Bools) -> Iterator[tuple[Floats, Floats]]:
        """The nodes of some tiles and the volumes of their points, a few tiles at a time."""
        own = corners[chosen]
        for some in np.array_split(own, 1 + len(own) * cell.connectivity.size // _CHUNK):
            x, weights = tiling.placed(some + cell.x), cell.quadrature_weights[None]
            if tiling.mapping and len(some):
                weights = weights * np.moveaxis(warp.determinant(warp.gradients(cell, x)), 2, 0)
            yield x, np.broadcast_to(np.abs(weights), (len(x), *cell.quadrature_weights.shape))

    if tiling.mapping:
        solid = np.concatenate([weights.sum(axis=(1, 2)) for _, weights in placed(whole)])
    else:
        solid = np.full(whole.sum(), cell.quadrature_weights.sum())
    found = [(w.sum(axis=2), _shares(cell, x, w, distance)) for x, w in placed(near)]
    volumes, shares = map(np.concatenate, zip(*found, strict=True))
    return _Tiles(index[whole], index[near], (solid, volumes), shares)


def _kept(members: list[_Tiles], inside: float) -> list[Bools]:
    """The elements of the near tiles that are furthest inside, and make up the volume inside."""
    shares = np.concatenate([own.shares.ravel() for own in members]).round(6)
    volumes = np.concatenate([own.volumes[1].ravel() for own in members])
    cut = np.flatnonzero((shares > 0) & (shares < 1))
    cut = cut[np.argsort(-shares[cut], kind="stable")]
    misses = np.abs(np.append(0, np.cumsum(volumes[cut])) - shares[cut] @ volumes[cut])
    ends = np.flatnonzero(np.diff(shares[cut], prepend=1, append=0))
    count, best = ends[misses[ends].argmin()], misses.argmin()
    if misses[count] > _OFF * inside and abs(best - count) <= _FEW / 2:
        count = best
    kept = shares == 1
    kept[cut[:count]] = True
    parts = np.split(kept, np.cumsum([own.shares.size for own in members])[:-1])
    return [part.reshape(own.shares.shape) for part, own in zip(parts, members, strict=True)]


def _pieces(cell: UnitCell, living: Bools) -> Ints:
    """By tile and element, the number of its piece within its tile, or -1. Facets join them."""
    own, sides = np.nonzero(cell.neighbours > np.arange(len(cell.neighbours))[:, None])
    beyond, count = cell.neighbours[own, sides], living.shape[1]
    tiles, links = np.nonzero(living[:, own] & living[:, beyond])
    labels = components(living.size, tiles * count + own[links], tiles * count + beyond[links])
    numbers = np.full(living.shape, -1)
    numbers[living] = np.unique(labels[living.ravel()], return_inverse=True)[1]
    firsts = np.where(living, numbers, living.size).min(axis=1, keepdims=True)
    return np.where(living, numbers - firsts, -1)


def _without_loose_ends(
    tiles: TileMap, rows: Ints, tables: list[Bools]
) -> tuple[Ints, list[Bools]]:
    """The rows and the tables of `Cuts`, with those elements that belong to large bodies."""
    pieces = [_pieces(cell, table) for cell, table in zip(tiles.cells, tables, strict=True)]
    counts = np.zeros(rows.shape, dtype=int)
    for number, own in enumerate(pieces):
        counts[tiles.numbers == number] = own.max(axis=1)[rows[tiles.numbers == number]] + 1
    starts = (np.cumsum(counts) - counts.ravel()).reshape(rows.shape)

    def labels(number: int, index: Ints, elements: Ints | slice = slice(None)) -> Ints:
        at = tuple((index % tiles.counts).T)
        local = pieces[number][:, elements][rows[at]]
        return np.where(local < 0, -1, starts[at][:, None] + local)

    links = [np.zeros((2, 0), dtype=int)]
    for lower, upper, axis, index in tiles.neighbours():
        below, above = np.unique(tiles.joint(lower, upper, axis).elements, axis=0).T
        step = np.eye(len(rows.shape), dtype=int)[axis]
        ends = np.array([labels(lower, index, below), labels(upper, index + step, above)])
        new = np.diff(ends, axis=2, prepend=-1).any(axis=0)
        links.append(ends[:, new & (ends >= 0).all(axis=0)])
    body = np.append(components(int(counts.sum()), *np.hstack(links)), -1)
    indices = [np.argwhere(tiles.numbers == number) for number in range(len(tables))]
    bodies = [body[labels(number, index)] + 1 for number, index in enumerate(indices)]
    sizes = np.zeros(body.max() + 2)
    for cell, own in zip(tiles.cells, bodies, strict=True):
        volumes = np.broadcast_to(cell.quadrature_weights.sum(axis=1), own.shape)
        sizes += np.bincount(own.ravel(), volumes.ravel(), len(sizes))
    sizes[0] = 0
    living = [((sizes > 0) & (sizes >= _LOOSE * sizes.max()))[own] for own in bodies]
    return _tabulated(rows.shape, indices, living)


def _tabulated(
    shape: tuple[int, ...], indices: list[Ints], living: list[Bools]
) -> tuple[Ints, list[Bools]]:
    """The rows and the tables for some tiles of each member. A tile with nothing left has -1."""
    rows, tables = np.full(shape, -1), []
    for index, own in zip(indices, living, strict=True):
        whole, cut = own.all(axis=1), own.any(axis=1) & ~own.all(axis=1)
        rows[tuple(index[whole].T)], rows[tuple(index[cut].T)] = 0, 1 + np.arange(cut.sum())
        tables.append(np.vstack([np.ones(own.shape[1], dtype=bool), own[cut]]))
    return rows, tables


def filled(tiles: TileMap, whole: Tiling, surface: ClosedSurface) -> tuple[Ints, Cuts]:
    """The numbers of a map's members in the tiles that are left, and the cuts. Serial."""
    distance, members = SignedDistance(surface), []
    for number, member in enumerate(tiles.members):
        part = whole.part(tiles.numbers == number, member.size, member.shift)
        members.append(_sorted_out(member.cell, part, distance))
    inside = float(sum(m.volumes[0].sum() + (m.shares * m.volumes[1]).sum() for m in members))
    near = _kept(members, inside)
    rows, tables = _tabulated(tiles.numbers.shape, [own.near for own in members], near)
    for own in members:
        rows[tuple(own.whole.T)] = 0

    def volume(rows: Ints, tables: list[Bools]) -> float:
        total = 0.0
        for cell, own, table in zip(tiles.cells, members, tables, strict=True):
            table, shares = np.vstack([table, 0 * table[0]]), cell.quadrature_weights.sum(axis=1)
            total += own.volumes[0] @ (table @ shares)[rows[tuple(own.whole.T)]] / shares.sum()
            total += (own.volumes[1] * table[rows[tuple(own.near.T)]]).sum()
        return float(total)

    before = volume(rows, tables)
    left = replace(tiles, numbers=np.where(rows < 0, NO_CELL, tiles.numbers))
    rows, tables = _without_loose_ends(left, rows, tables)
    kept = volume(rows, tables)
    cuts = Cuts(np.maximum(rows, 0), tuple(tables), inside, kept, max(before - kept, 0.0))
    return np.where(rows < 0, NO_CELL, tiles.numbers), cuts
