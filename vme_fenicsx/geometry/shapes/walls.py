"""Quadrilateral meshes of plane lattices, with long elements that follow the walls."""

import itertools
import math

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.geometry.elements import lagrange
from vme_fenicsx.geometry.mesh import check_count
from vme_fenicsx.geometry.shapes.parts import Part

# Walls bend most at their joints. There an element has this share of the longest one's length.
_AT_JOINT = 0.25
_TOO_MANY = "cell.mesh_size is too small, or cell.wall_elements too large"


def _refined(values: Floats, order: int) -> Floats:
    """Some rows, with the means of neighbours between them if the order is 2."""
    at = np.arange(order * (len(values) - 1) + 1) / order
    return (values[np.floor(at).astype(int)] + values[np.ceil(at).astype(int)]) / 2


def _elements(grid: Floats, order: int) -> Floats:
    """The nodes of each quadrilateral of a structured grid of nodes."""
    local = np.rint(lagrange("quadrilateral", order).points * order).astype(int)
    first = order * np.indices([(n - 1) // order for n in grid.shape[:2]]).reshape(2, -1, 1)
    return grid[first[0] + local[:, 0], first[1] + local[:, 1]]


def _part(grids: list[Floats], order: int) -> Part:
    x = np.vstack([_elements(grid, order) for grid in grids])
    return Part(x, np.ones(len(x), dtype=int), "quadrilateral")


def _graded(length: float, size: float) -> Floats:
    """The ends of the elements from a joint to the middle of a wall, from 0 to 1.

    Each element is twice as long as the one before, up to `size`.
    """
    sizes = (min(size, _AT_JOINT * size * 2.0 ** min(i, 9)) for i in itertools.count())
    ends = [0.0]
    while len(ends) < 3 or ends[-1] < length * (1 - 1e-9):
        ends.append(ends[-1] + next(sizes))
    return np.array(ends) / ends[-1]


def _grid(vertices: Floats, order: int) -> Floats:
    """The grid of nodes of straight elements on a grid of vertices."""
    return _refined(_refined(vertices, order).swapaxes(0, 1), order)


def _half_wall(joint: Floats, middle: Floats, size: float, order: int) -> Floats:
    """The grid of nodes between two rows of vertices, at a joint and in the middle of a wall."""
    shares = _graded(float(np.linalg.norm(middle - joint, axis=1).mean()), size)
    return _grid(joint + shares[:, None, None] * (middle - joint), order)


def honeycomb_quarter(corner: Floats, joint: Floats, count: int, size: float, order: int) -> Part:
    """An inclined wall between two halves of upright ones, which is symmetric about its centre.

    Args:
        corner: The upper right corner of the quarter. Its lower left one is the origin.
        joint: Where the inclined wall's underside meets the right wall, and where its underside
            and its upper side would meet the quarter's right edge, as three rows.
        count: The number of elements through a wall.
    """
    inner, below, above = joint
    check_count(8 * count * corner.sum() / size, _TOO_MANY)
    layers, along = math.ceil(count / 2), (below - inner) / np.linalg.norm(below - inner)
    # If both walls end square at the inner corner, they leave a joint in the shape of a kite.
    length = (above - inner) @ along
    foot, level = above - length * along, np.array([below[0], inner[1]])
    roomy = (inner - corner / 2) @ along > 0.2 * length
    if length > 0.25 * np.linalg.norm(foot - inner) and roomy:
        end, top = np.linspace(inner, foot, count + 1), np.linspace(inner, level, layers + 1)
        grids = [_grid(np.linspace(end, np.linspace(level, above, count + 1), layers + 1), order)]
    else:  # The inclined wall's lower layers turn into the upright one. The others end at the edge.
        centre = below + (above - below) * layers / count
        top = np.linspace(inner, centre, layers + 1)
        end, grids = np.vstack([top, np.linspace(centre, above, count - layers + 1)[1:]]), []
    grids.append(_half_wall(end, (end + corner - end[::-1]) / 2, size, order))
    grids.append(_half_wall(top, top * [1, 0], size, order))
    return _part([*grids, *(corner - grid for grid in grids)], order)


def mitred_walls(outlines: Floats, thickness: float, count: int, size: float, order: int) -> Part:
    """Straight walls, each with an even number of elements through it.

    Args:
        outlines: For each end of each wall: its right corner, the joint, and its left corner.
    """
    layers, ends, grids = math.ceil(count / 2), outlines[:, :, 1], []
    check_count(2 * layers * np.linalg.norm(np.diff(ends, axis=1), axis=2).sum() / size, _TOO_MANY)
    for outline, wall in zip(outlines, ends, strict=True):
        for right, joint, left in outline:
            centre = wall.mean(axis=0)
            side = (centre - joint)[::-1] * (-1, 1) / np.linalg.norm(centre - joint) * thickness / 2
            halves = np.linspace(right, joint, layers + 1), np.linspace(joint, left, layers + 1)[1:]
            middle = np.linspace(centre - side, centre + side, 2 * layers + 1)
            grids.append(_half_wall(np.vstack(halves), middle, size, order))
    return _part(grids, order)


def hole_quarter(corner: Floats, radius: float, count: int, size: float | None, order: int) -> Part:
    """Rings of elements between a hole at the origin and the two edges that meet in a corner.

    Args:
        count: The number of elements through the wall between two holes.
        size: The length of an element along the hole.
    """
    # A wall between two holes bends over a length of about the root of radius times thickness.
    size = size or min(math.sqrt(radius * (2 * corner.min() - 2 * radius)), radius) * order / 5
    rings, diagonal = math.ceil(count / 2), math.atan2(corner[1], corner[0])
    check_count(7 * rings * radius / size, _TOO_MANY)
    outwards, grids = np.linspace(0, 1, order * rings + 1)[:, None, None], []
    for axis, angle in enumerate((0, math.pi / 2)):
        nodes = order * max(2, math.ceil(radius * abs(diagonal - angle) / size - 1e-9)) + 1
        angles = np.linspace(angle, diagonal, nodes)
        rays = np.column_stack([np.cos(angles), np.sin(angles)])
        edge = rays * corner[axis] / rays[:, axis, None]
        vertices = _refined(edge[::order], order)
        grids.append((1 - outwards) * radius * rays + outwards * vertices)
    return _part(grids, order)
