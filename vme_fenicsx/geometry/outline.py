"""How much of the material on a tile's face lies opposite a void."""

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.geometry.elements import coincident, distinct
from vme_fenicsx.model.faces import digits

# In radians. An outline goes straight on below the first. A side stands for an arc of at most the
# second, a right angle. Only arcs below the third show that a shape is round, and not a square.
_STRAIGHT, _QUARTER, _GENTLE = 1e-3, 1.58, 1.4
# The chords that replace an arc, and the least number of strips in which areas are summed.
_CHORDS, _STRIPS = 12, 500


def uncovered(lower: Floats, upper: Floats) -> Floats:
    """For each of two faces, the share of its material that the other does not cover.

    The faces are points, segments or triangles, in lattice coordinates. Two polygons that may be
    meshes of the same round shape are compared as that shape.
    """
    if lower.shape[2] == 0:
        return np.zeros(2)
    if lower.shape[2] == 1:
        return _unshared(_swept(lower), _swept(upper))
    outlines = _Outline(lower), _Outline(upper)
    shares = [_unshared(*(outline.sides for outline in outlines))]
    if any(((outline.arcs != 0) & (abs(outline.arcs) < _GENTLE)).any() for outline in outlines):
        shares.append(_unshared(*(outline.rounded() for outline in outlines)))
    return min(shares, key=max)


def _swept(segments: Floats) -> np.ndarray:
    """The upright sides of the rectangles of unit height that stand on some segments."""
    left, right = np.sort(segments, axis=1).swapaxes(0, 1)
    return np.vstack([left + np.array([1j, 0]), right + np.array([0, 1j])])


class _Outline:
    """The longest straight sides round some triangles, with the material on their left.

    Attributes:
        sides: The start and the end of each, as complex numbers.
        arcs: The angle of the arc that each may stand for, which is negative round a hole, or 0.
    """

    def __init__(self, triangles: Floats) -> None:
        clockwise = np.linalg.det(triangles[:, 1:] - triangles[:, :1]) < 0
        points = np.where(clockwise[:, None, None], triangles[:, ::-1], triangles).reshape(-1, 2)
        nodes = coincident(points).reshape(-1, 3)
        sides = np.stack([nodes, np.roll(nodes, -1, axis=1)], axis=2).reshape(-1, 2)
        _, which, counts = distinct(sides)
        sides = sides[counts[which] == 1]
        border = digits(points)[sides]
        on_edge = ((border[:, 0] == border[:, 1]) & (border[:, 0] != 1)).any(axis=1)
        free = _straightened(points, sides[~on_edge])
        self.sides = points[np.vstack([free, sides[on_edge]])] @ (1, 1j)
        self.arcs = np.r_[_arcs(points, free), np.zeros(on_edge.sum())]

    def rounded(self) -> np.ndarray:
        """The sides, with many short ones along each arc."""
        curved = self.arcs != 0
        start, end, arc = self.sides[curved, :1], self.sides[curved, 1:], self.arcs[curved, None]
        along = np.expm1(1j * arc * np.linspace(0, 1, _CHORDS + 1)) / np.expm1(1j * arc)
        points = np.hstack([start, (start + (end - start) * along)[:, 1:-1], end])
        chords = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2)
        return np.vstack([self.sides[~curved], chords])


def _bends(points: Floats, sides: Ints) -> tuple[Floats, Floats]:
    """How the outline bends at the start and at the end of each side.

    Returns:
        The angle by which it turns left, and the distance between the two neighbouring vertices.
    """
    spans = np.diff(points[sides], axis=1)[:, 0] @ (1, 1j)
    starting, ending = np.full((2, len(points)), -1)
    starting[sides[:, 0]] = ending[sides[:, 1]] = np.arange(len(sides))
    # Where the outline ends on the tile's edge, take its mirror image to continue it.
    images = np.where(digits(points)[sides][..., 0] != 1, 1, -1) * spans.conj()[:, None]
    neighbours = np.column_stack([ending[sides[:, 0]], starting[sides[:, 1]]])
    before, after = np.where(neighbours < 0, images, spans[neighbours]).T
    return np.angle([spans / before, after / spans]), np.abs([before + spans, spans + after])


def _straightened(points: Floats, sides: Ints) -> Ints:
    """The sides, with those that go straight on joined."""
    straight = np.abs(_bends(points, sides)[0][0]) < _STRAIGHT
    # Where an outline ends, or meets itself at a corner, it has no one way to go on.
    for end in (0, 1):
        straight &= np.bincount(sides[:, end], minlength=len(points))[sides[:, 0]] == 1
    onwards = dict(sides[straight].tolist())
    sides = sides[~straight]
    for side in sides:
        while side[1] in onwards:
            side[1] = onwards.pop(side[1])
    return sides


def _arcs(points: Floats, sides: Ints) -> Floats:
    """Of the circles through a side and either neighbouring vertex, the flatter gives its arc.

    The long side of a rectangle would span more than a quarter of that circle, so it is straight.
    """
    turns, across = _bends(points, sides)
    lengths = np.linalg.norm(np.diff(points[sides], axis=1)[:, 0], axis=1)
    sines = (lengths * np.abs(np.sin(turns)) / np.maximum(across, 1e-300)).min(axis=0)
    arcs = 2 * np.arcsin(np.minimum(sines, 1))
    gentlest = np.abs(turns).min(axis=0)
    curved = (turns.prod(axis=0) > 0) & (gentlest > _STRAIGHT) & (gentlest < _QUARTER)
    return np.where(curved & (arcs < _QUARTER), np.sign(turns[0]) * arcs, 0)


def _unshared(first: np.ndarray, second: np.ndarray) -> Floats:
    """The share of the area within each of two outlines that is outside the other.

    The area is cut into level strips. Along the middle of each, every side that is crossed enters
    or leaves the material.
    """
    start, end = np.vstack([first, second]).T
    levels = np.unique(np.r_[start.imag, end.imag, np.linspace(0, 1, _STRIPS)])
    low, high = np.searchsorted(levels, np.sort([start.imag, end.imag], axis=0))
    side = np.repeat(np.arange(len(start)), high - low)
    strip = np.arange(len(side)) + (high - np.cumsum(high - low))[side]
    span, y = (end - start)[side], (levels[strip] + levels[strip + 1]) / 2
    x = start.real[side] + (y - start.imag[side]) * span.real / span.imag
    order = np.lexsort((x, strip))
    entering = -np.sign(span.imag) * np.array([side < len(first), side >= len(first)])
    inside = np.cumsum(entering[:, order], axis=1)[:, :-1] > 0
    areas = np.diff(x[order]) * np.diff(levels)[strip[order][:-1]]
    return (inside & ~inside[::-1]) @ areas / (inside @ areas)
