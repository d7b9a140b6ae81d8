"""The tile and the element in which a point of the undeformed domain lies."""

import itertools
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.tiles.body import Body


class Found(NamedTuple):
    """A point in the material: its tile's index, its element, and the shape functions' values."""

    tile: Ints
    element: int
    weights: Floats


def find_point(body: Body, point: Floats) -> Found | None:
    """Where a point lies among all parts' tiles on all ranks, or None if there is no material."""
    for number, part in enumerate(body.parts):
        tiling = part.tiling
        xi = (point - tiling.origin) @ np.linalg.inv(tiling.lattice)
        ends = (np.floor(xi + gap).astype(int) for gap in (1e-9, -1e-9, 1e-5, -1e-5))
        indices = np.array(list(dict.fromkeys(itertools.product(*zip(*ends, strict=True)))))
        # A periodic image is tried only after the tiles themselves.
        for index in sorted(indices, key=lambda i: bool((i % tiling.counts != i).any())):
            there = body.map.at(index) == number if body.map else tiling.inside(index)
            if there and (found := part.cell.find((xi - index) @ tiling.lattice)):
                return Found(tiling.wrapped(index), *found)
    return None
