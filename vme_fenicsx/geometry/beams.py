"""A lattice of round beams, as a file has it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import components

# As a share of the lattice's size: the rounding of a file in single precision, or with six digits.
ROUNDING = 2e-5
# The facets round a beam or a ball that is made a solid.
_FACETS = 48


class Beams(NamedTuple):
    """Straight beams, by beam and end.

    Attributes:
        ends: Their positions, in three dimensions.
        radii: NaN where the file has no round section. In a plane, half a wall's thickness.
    """

    ends: Floats
    radii: Floats

    def network(self) -> tuple[Floats, Ints, Floats]:
        """The joints, the two of each strut, and its radii. A strut may be many beams in a row."""
        x = self.ends.reshape(-1, 3)
        if not np.isfinite(x).all():
            raise InputError("some nodes have coordinates that are not finite")
        pairs = KDTree(x).query_pairs(ROUNDING * np.ptp(x, axis=0).max(), output_type="ndarray")
        _, first, joint = np.unique(
            components(len(x), *pairs.T), return_index=True, return_inverse=True
        )
        points, radii = x[first], np.nan_to_num(self.radii, nan=-1.0).tolist()
        # For each joint: its neighbours, each with the radius here.
        links: list[dict[int, float]] = [{} for _ in points]
        for (a, b), (here, there) in zip(joint.reshape(-1, 2).tolist(), radii, strict=True):
            if a != b:
                links[a][b], links[b][a] = here, there
        for middle, own in enumerate(links):
            if len(own) == 2 and _continues(points, links, middle):
                a, b = own
                links[a][b], links[b][a] = links[a].pop(middle), links[b].pop(middle)
                own.clear()
        struts = [(a, b) for a, own in enumerate(links) for b in own if a < b]
        if not struts:
            raise InputError("its beams have no length")
        used, numbers = np.unique(struts, return_inverse=True)
        found = np.array([(links[a][b], links[b][a]) for a, b in struts])
        return points[used], numbers.reshape(-1, 2), np.where(found < 0, np.nan, found)

    def solids(self, round_ends: Any = True) -> list[Any]:
        """A Manifold for each beam, and for the ball at each end that `round_ends` marks."""
        from manifold3d import Manifold

        found, balls = [], np.dstack([self.ends, self.radii])
        for (start, end), (first, last) in zip(self.ends, self.radii, strict=True):
            if length := np.linalg.norm(end - start):
                axes = np.linalg.qr((end - start)[:, None], mode="complete")[0][:, 1:]
                frame = np.column_stack([axes[:, 0], np.cross(end - start, axes[:, 0]) / length])
                cone = Manifold.cylinder(1.0, widened(first), widened(last), _FACETS)
                found.append(cone.transform(np.column_stack([frame, end - start, start])))
        ends = np.unique(balls[np.broadcast_to(round_ends, self.radii.shape)], axis=0)
        return found + [ball(row[:3], row[3]) for row in ends]


def widened(radius: float) -> float:
    """The radius of the polygon that has a circle's area."""
    return radius * float(np.sinc(2 / _FACETS)) ** -0.5


def ball(centre: Floats, radius: float) -> Any:
    """A Manifold."""
    from manifold3d import Manifold

    return Manifold.sphere(widened(radius), _FACETS).translate(tuple(centre))


def _continues(points: Floats, links: list[dict[int, float]], middle: int) -> bool:
    """Whether the two beams at a joint are one straight strut, with one taper."""
    a, b = links[middle]
    span, part = points[b] - points[a], points[middle] - points[a]
    share = part @ span / (span @ span)
    radius = links[a][middle] + share * (links[b][middle] - links[a][middle])
    straight = np.linalg.norm(part - share * span) < 50 * ROUNDING * np.linalg.norm(span)
    return bool(
        straight and 0 < share < 1 and np.allclose([*links[middle].values()], radius, 1e-3, 0)
    )
