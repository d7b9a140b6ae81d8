"""Gluing opposite faces whose meshes do not match, through the coarse trace."""

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import Place, along


def match_means(cell: UnitCell, axis: int, functions: dict[Place, Floats]) -> None:
    """Add a bubble on each side so that both give every function the same mean on the face.

    A uniform stress then does no work on the gap between the sides: the patch test passes.
    """
    shared = len(next(iter(functions.values())))
    means, bubbles = [], []
    for face in cell.surface.opposite(axis):
        areas = cell.surface.areas(cell.surface.on_face[face])[:shared]
        xi = along(cell.xi[cell.groups[face]], face)
        bubble = np.zeros(shared)
        bubble[cell.groups[face]] = np.prod(xi * (1 - xi), axis=1)
        if areas @ bubble <= 0:
            raise InputError(
                f"The faces across {AXES[axis]} do not match, and one has no nodes inside it to "
                "glue them by. Refine the mesh, or mesh the cell periodically."
            )
        means.append(areas / areas.sum())
        bubbles.append(bubble / (means[-1] @ bubble))
    for lower in [place for place in functions if place[axis] == 0]:
        upper = (*lower[:axis], 2, *lower[axis + 1 :])
        half_gap = (means[1] @ functions[upper] - means[0] @ functions[lower]) / 2
        functions[lower] += np.outer(bubbles[0], half_gap)
        functions[upper] -= np.outer(bubbles[1], half_gap)
