"""A tile's mean deformation, and the frame that turns with it."""

import functools
from collections.abc import Iterable

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.materials import Kind, Material


@cached_on_cell(maxsize=1)
def mean_gradient(cell: UnitCell) -> Floats:
    """The weights, by direction and node, of the gradient between the means of opposite faces."""
    surface, volumes = cell.surface, cell.weights.sum(axis=0)
    rows = []
    for axis in range(cell.dim):
        facets = [surface.on_face[face] for face in surface.opposite(axis)]
        if all(len(some) for some in facets):
            lower, upper = (surface.areas(some) for some in facets)
            rows.append(upper / upper.sum() - lower / lower.sum())
        else:  # No material reaches a face, so fit a slope to all nodes.
            rows.append(
                volumes * (cell.xi[:, axis] - np.average(cell.xi[:, axis], weights=volumes))
            )
    return np.linalg.solve(np.array(rows) @ cell.x, rows)


def centred(cell: UnitCell) -> Floats:
    """The nodes' positions from the middle of the tile."""
    return cell.x - cell.lattice.sum(axis=0) / 2


def tile_length(cell: UnitCell) -> float:
    """The mean length of a tile's edges."""
    return float(np.linalg.norm(cell.lattice, axis=1).mean())


@functools.lru_cache(maxsize=1024)
def _objective(material: Material) -> bool:
    turned = np.eye(material.law.dim)
    turned[:2, :2] = [[0.8, -0.6], [0.6, 0.8]]
    stress = material.evaluate(material.law.weighted_stress(), turned)
    return bool(np.abs(stress).max() < 1e-8 * material.longitudinal_modulus)


def rotates(kinds: Iterable[Kind]) -> bool:
    """Whether a rotation leaves all of some tiles' materials free of stress."""
    return all(m.law.dim > 1 and _objective(m) for kind in kinds for m in kind)


def polar(gradients: Floats, objective: bool) -> tuple[Floats, Floats]:
    """The rotation of each of some mean displacement gradients, and the size of its strain."""
    eye = np.eye(gradients.shape[-1])
    if not objective:
        strains = np.linalg.eigvalsh(gradients + gradients.swapaxes(1, 2)) / 2
        return np.broadcast_to(eye, gradients.shape), np.abs(strains).max(axis=1)
    if len(eye) == 2:  # The closed form is many times faster than a decomposition of each.
        (a, b), (c, d) = np.moveaxis(gradients + eye, 0, -1)
        angles, mean, half = (
            np.arctan2(c - b, a + d),
            np.hypot(a + d, c - b),
            np.hypot(a - d, c + b),
        )
        cos, sin = np.cos(angles), np.sin(angles)
        return np.array([[cos, sin], [-sin, cos]]).T, (np.abs(mean - 2) + half) / 2
    left, stretches, right = np.linalg.svd(gradients + eye)
    return left @ right, np.abs(stretches - 1).max(axis=1)
