"""The tile and the element in which a point of the undeformed domain lies."""

import itertools
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.tiling import Tiling

# A map is inverted by Newton's method, from the nearest few of about so many points of the box.
_SAMPLES, _STARTS, _ITERATIONS = 20_000, 4, 40
# As a share of a tile: how far outside a mapped domain a point may be, as rounded coordinates are.
_NEAR = 2e-3


class Found(NamedTuple):
    """A point in the material: its tile's index, its element, and the shape functions' values."""

    tile: Ints
    element: int
    weights: Floats


def unmapped(tiling: Tiling, point: Floats) -> Floats | None:
    """The point of the straight box that has a given image, or None if the map has no such."""
    if tiling.mapping is None:
        return point
    whole, extent = tiling.whole, tiling.extent
    starts = np.random.default_rng(0).uniform(0, 1, (_SAMPLES, len(point))) * extent
    distances = np.linalg.norm(
        tiling.mapping(whole.origin + starts @ whole.lattice) - point, axis=1
    )
    for xi in starts[np.argsort(distances)[:_STARTS]]:
        for _ in range(_ITERATIONS):
            inner = whole.origin + np.clip(xi, _NEAR, extent - _NEAR) @ whole.lattice
            tangents = tiling.mapping.tangents(inner, whole.lattice)
            miss = point - tiling.mapping(whole.origin + xi @ whole.lattice)
            if not np.isfinite([miss, *tangents]).all():
                break
            step = miss @ np.linalg.pinv(tangents)
            before, xi = xi, np.clip(xi + step, 0, extent)
            if np.abs(xi - before).max() < 1e-11:
                if np.abs(step).max() < _NEAR:
                    return whole.origin + xi @ whole.lattice
                break
    return None


def find_point(body: Body, point: Floats) -> Found | None:
    """Where a point lies among all parts' tiles on all ranks, or None if there is no material."""
    if (straight := unmapped(body.tiling, point)) is None:
        return None
    cuts = body.domain.cuts if body.domain else None
    for number, part in enumerate(body.parts):
        tiling = part.tiling
        xi = (straight - tiling.origin) @ np.linalg.inv(tiling.lattice)
        ends = (np.floor(xi + gap).astype(int) for gap in (1e-9, -1e-9, 1e-5, -1e-5))
        indices = np.array(list(dict.fromkeys(itertools.product(*zip(*ends, strict=True)))))
        # A periodic image is tried only after the tiles themselves.
        for index in sorted(indices, key=lambda i: bool((i % tiling.counts != i).any())):
            there = body.map.at(index) == number if body.map else tiling.inside(index)
            living = cuts.of(number, index[None])[0] if there and cuts else True
            if there and (found := part.cell.find((xi - index) @ tiling.lattice, living)):
                return Found(tiling.wrapped(index), *found)
    return None
