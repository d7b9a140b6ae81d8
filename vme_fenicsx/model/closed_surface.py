"""A solid, given by the triangles that enclose it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ClosedSurface:
    """Each edge has two triangles, whose normals point out of the solid by the right hand.

    It has three dimensions. In a plane case it is a tall prism across z = 0.
    """

    points: Floats
    triangles: Ints

    @cached_property
    def corners(self) -> Floats:
        """By triangle, corner and axis."""
        return self.points[self.triangles]

    @cached_property
    def areas(self) -> Floats:
        """Each triangle's area times its unit normal."""
        return np.cross(*(self.corners[:, 1:] - self.corners[:, :1]).swapaxes(0, 1)) / 2

    @cached_property
    def neighbours(self) -> Ints:
        """The triangle beyond the edge that starts at each corner."""
        starts, ends = self.triangles.ravel(), np.roll(self.triangles, -1, axis=1).ravel()
        keys, reverse = starts * len(self.points) + ends, ends * len(self.points) + starts
        order = np.argsort(keys)
        found = np.minimum(np.searchsorted(keys, reverse, sorter=order), len(keys) - 1)
        return (order[found] // 3).reshape(-1, 3)

    @cached_property
    def _cones(self) -> tuple[Floats, Floats]:
        """The corners as seen from the points' mean, and each one's signed volume from there."""
        x = self.corners - self.points.mean(axis=0)
        return x, np.vecdot(x[:, 0], self.areas) / 3

    @property
    def volume(self) -> float:
        """Of the solid."""
        return float(self._cones[1].sum())

    @property
    def centroid(self) -> Floats:
        """Of the solid."""
        x, volumes = self._cones
        return self.points.mean(axis=0) + volumes @ x.sum(axis=1) / (4 * self.volume)

    @property
    def spread(self) -> Floats:
        """The mean of x ⊗ x over the solid, with x measured from the centroid."""
        (x, volumes), shift = self._cones, self.centroid - self.points.mean(axis=0)
        x = np.concatenate([x, x.sum(axis=1, keepdims=True)], axis=1)
        moments = np.einsum("t,tci,tcj->ij", volumes, x, x) / (20 * self.volume)
        return moments - np.outer(shift, shift)

    def moved(self, shift: Floats | float = 0.0, scale: Floats | float = 1.0) -> "ClosedSurface":
        """The same, first scaled about the origin by positive factors and then shifted."""
        return ClosedSurface(self.points * scale + shift, self.triangles)
