"""The solid in which a formula is negative."""

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.symbolic import Scalar, evaluate
from vme_fenicsx.geometry.closed_surfaces import closed_surface
from vme_fenicsx.model.closed_surface import ClosedSurface

# The formula is first sampled on a grid with so many cells along the shortest side, and at most on
# one with so many points. Between those, the solid's thickness gets so many cells.
_FEWEST, _MOST_POINTS, _ACROSS = 48, 6e6, 6
# The surface keeps this share of a cell away from the grid's points, or it would have needles.
_CLEAR = 0.01
# The volume is counted at a random point in each cell of a grid with so many along each side.
_COUNTED = 160


def _sampled(formula: Scalar, sides: Floats, counts: list[int]) -> Floats:
    axes = np.ix_(*(np.linspace(0, side, n + 1) for side, n in zip(sides, counts, strict=True)))
    values = evaluate([formula], dict(zip(AXES, axes, strict=True)))[0] + 0 * sum(axes)
    if not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(values))[0] * sides / counts
        raise InputError(f"it is not finite at ({', '.join(f'{x:.4g}' for x in at)})")
    if values.min() >= 0:
        raise InputError("it is nowhere negative in the cell, so there is no solid")
    return values


def _surface(values: Floats, spacing: Floats) -> ClosedSurface:
    """By marching cubes. A layer of void round the grid closes it, and is then pressed flat."""
    import pyvista

    steps = np.max([np.abs(slope) for slope in np.gradient(values)], axis=0)
    least = _CLEAR * steps + 1e-9 * np.abs(values).max()
    values = np.where(values < 0, np.minimum(values, -least), np.maximum(values, least))
    padded = np.pad(values, 1, constant_values=np.abs(values).max())
    grid = pyvista.ImageData(dimensions=padded.shape, origin=(-1, -1, -1))
    found = grid.contour([0.0], scalars=padded.ravel(order="F"), method="flying_edges")
    points = np.clip(np.array(found.points, dtype=float), 0, np.subtract(values.shape, 1))
    return closed_surface(points * spacing, np.array(found.regular_faces), may_cross=True)


def implicit_surface(formula: Scalar, sides: Floats) -> ClosedSurface:
    """That of the solid in the box from the origin to a corner."""
    finest, width = (sides.prod() / _MOST_POINTS) ** (1 / 3), sides.min() / _FEWEST

    def at_width(width: float) -> ClosedSurface:
        counts = np.ceil(sides / max(width, finest) / 2).astype(int) * 2
        return _surface(_sampled(formula, sides, counts.tolist()), sides / counts)

    surface = at_width(width)
    wanted = 2 * surface.volume / np.linalg.norm(surface.areas, axis=1).sum() / _ACROSS
    return at_width(wanted) if wanted < 0.9 * width else surface


def implicit_volume(formula: Scalar, sides: Floats) -> float:
    """That of the same solid. It has no bias, whereas flat triangles cut off what is convex."""
    random, inside = np.random.default_rng(0), 0
    layer = np.indices((1, _COUNTED, _COUNTED)).reshape(3, -1).astype(float)
    for _ in range(_COUNTED):
        x = (layer + random.random(layer.shape)) * (sides[:, None] / _COUNTED)
        values = evaluate([formula], dict(zip(AXES, x, strict=True)))[0]
        inside += int(np.count_nonzero(np.broadcast_to(values, x.shape[1]) < 0))
        layer[0] += 1
    return float(inside / _COUNTED**3 * sides.prod())
