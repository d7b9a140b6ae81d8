"""The re-entrant edges of a cell's walls, where a singular stress needs small elements."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats
from vme_fenicsx.geometry.meshing.patches import WALL, Patches, face_patch

# Walls meet in a crease if they turn inwards by this angle, in radians.
_SHARP = 0.5


def creases(patches: Patches) -> Floats:
    """Points along those in a tile and in its neighbours, also where two tiles' walls meet."""
    surface, walls = patches.surface, patches.patch == WALL
    sizes = np.linalg.norm(surface.areas, axis=1, keepdims=True)
    normals, ends = surface.areas / (sizes + 1e-300), np.roll(surface.corners, -1, axis=1)
    middles, beyond, edges = (
        (surface.corners + ends) / 2,
        surface.neighbours,
        ends - surface.corners,
    )
    # The normal of a needle is only round-off.
    sound = walls & (sizes[:, 0] > 1e-3 * (edges**2).sum(axis=(1, 2)))
    turns = np.vecdot(np.cross(normals[:, None], normals[beyond]), edges)
    sharp = np.vecdot(normals[:, None], normals[beyond]) < np.cos(_SHARP)
    found = [middles[sound[:, None] & sound[beyond] & sharp & (turns < 0)]]
    for axis, across in enumerate(np.linalg.inv(patches.lattice).T):
        lower, upper = (
            np.nonzero(sound[:, None] & (patches.patch[beyond] == face_patch(axis, end)))
            for end in (False, True)
        )
        if len(lower[0]) and len(upper[0]):
            twins = KDTree(middles[upper]).query(middles[lower] + patches.lattice[axis])[1]
            closing = (normals[upper[0][twins]] - normals[lower[0]]) @ across
            found.append(middles[lower][closing > _SHARP * np.linalg.norm(across)])
    shifts = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ patches.lattice
    return (np.vstack(found) + shifts[:, None]).reshape(-1, 3)
