"""The vertices, edges, faces and interior of a tile, and the nodes in each.

A *place* has one digit for each axis: 0 on the lower face, 2 on the upper, 1 between them. So in
two dimensions (0, 0) is a vertex, (2, 1) the right edge and (1, 1) the interior.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import AXES, Floats, Ints

# In lattice coordinates: nodes this near a face lie on it, and nodes this near each other match.
TOLERANCE = 2e-6

Place = tuple[int, ...]


def places(dim: int) -> list[Place]:
    """All places: vertices first, the interior last."""
    return sorted(itertools.product((0, 1, 2), repeat=dim), key=lambda place: place.count(1))


def sides(dim: int) -> dict[str, Place]:
    """The faces by name: xmin, xmax, ymin, ..."""
    return {
        f"{AXES[axis]}{end}": tuple(digit if i == axis else 1 for i in range(dim))
        for axis in range(dim)
        for end, digit in (("min", 0), ("max", 2))
    }


def axis_of(face: Place) -> int:
    """The axis that a face lies across."""
    return next(axis for axis, digit in enumerate(face) if digit != 1)


def copies(place: Place, joined: Sequence[bool]) -> Iterator[Place]:
    """The places that meet this one when tiles are joined along some axes, lowest first."""
    options = ((0, 2) if join and d != 1 else (d,) for d, join in zip(place, joined, strict=True))
    return itertools.product(*options)


def around(place: Place) -> Iterator[Place]:
    """A place, and those of the same tile that have it in their boundary."""
    return itertools.product(*({digit, 1} for digit in place))


def digits(xi: Floats) -> Ints:
    """The place of each point, from lattice coordinates."""
    return 1 - (xi < TOLERANCE) + (xi > 1 - TOLERANCE)


def pairing(first: Floats, second: Floats) -> Ints | None:
    """The order that lays the second set of points on the first, if there is one."""
    if len(first) != len(second):
        return None
    if not first.size:
        return np.arange(len(first))
    distance, order = KDTree(second).query(first)
    return order if distance.max() < 2 * TOLERANCE and len(set(order)) == len(order) else None


def along(xi: Floats, place: Place) -> Floats:
    """The coordinates that vary within a place."""
    return xi[:, np.equal(place, 1)]


def group_nodes(xi: Floats) -> dict[Place, Ints]:
    """The nodes in each place. Where opposite places match, their nodes are in the same order."""
    dim = xi.shape[1]
    where = digits(xi)
    groups: dict[Place, Ints] = {}
    for place in places(dim):
        nodes = np.flatnonzero((where == place).all(axis=1))
        for other in copies(place, [True] * dim):
            if other in groups:
                order = pairing(along(xi[groups[other]], place), along(xi[nodes], place))
                if order is not None:
                    nodes = nodes[order]
                    break
        groups[place] = nodes
    return groups
