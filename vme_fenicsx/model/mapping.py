"""The map that bends the straight box of tiles into a part."""

from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.expressions.symbolic import Scalar, evaluate

# As a share of a tile: the step of the differences that give the map's slopes.
_STEP = 1e-4


@dataclass(frozen=True)
class DomainMap:
    """The mapped body is free of stress.

    Attributes:
        formulas: Each mapped coordinate, in the straight coordinates x, y and z.
        periods: For each periodic axis, the translation from its lower side to its upper. That is
            zero where the two sides meet to close a ring, and along the other axes.
    """

    formulas: tuple[Scalar, ...]
    periods: Floats

    def __call__(self, points: Floats) -> Floats:
        """The images of some straight points, whose coordinates are along the last axis."""
        straight = dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
        images = np.empty(points.shape)
        for axis, values in enumerate(evaluate(self.formulas, straight)):
            images[..., axis] = values
        return images

    def tangents(self, points: Floats, lattice: Floats) -> Floats:
        """The image of each lattice vector at some straight points, as rows."""
        points, steps = points[..., None, :], _STEP * lattice
        with np.errstate(all="ignore"):
            return (self(points + steps) - self(points - steps)) / (2 * _STEP)
