"""The order in which the search visits a surface, so that neighbours in it are near each other."""

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints


def _split(places: Floats, members: Ints, size: int) -> list[Ints]:
    """Halve a set across its longest extent until the parts have `size` members, all but one."""
    if len(members) <= size:
        return [members] * bool(len(members))
    own = places[members]
    members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    half = size * -(-len(members) // (2 * size))
    return _split(places, members[:half], size) + _split(places, members[half:], size)


def leaves(corners: Floats, kinds: Ints, size: int, spacing: float) -> Ints:
    """For each facet, the number of its leaf: a few facets of one kind that are close and alike.

    Args:
        corners: The positions of each facet's nodes.
        size: The most facets that a leaf may have.
        spacing: The typical length of an edge.
    """
    dim, edges = corners.shape[1], corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1]) if dim == 3 else edges[:, 0]
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    # The two sides of a thin wall count as far apart, so that a leaf's normals agree.
    width = spacing * size ** (1 / (dim - 1))
    places = np.hstack([corners.mean(axis=1), 0.4 * width * normals])
    numbers = np.zeros(len(corners), dtype=np.int64)
    groups = (_split(places, np.flatnonzero(kinds == kind), size) for kind in np.unique(kinds))
    for number, members in enumerate(leaf for group in groups for leaf in group):
        numbers[members] = number
    return numbers


def tour(places: Floats) -> Ints:
    """The position of each of some points on a tour that keeps near points together."""
    return np.argsort(KDTree(places, leafsize=1).indices) if len(places) else np.zeros(0, dtype=int)
