"""The thickness of a cell's thinnest wall, and the width of its narrowest pore."""

import numpy as np

from vme_fenicsx.model.cell import UnitCell

_MOST_SAMPLES = 400


def thinnest_wall(cell: UnitCell) -> float:
    """The diameter of the smallest ball inside the material that touches two opposite facets.

    A wall that a face of the tile cuts lengthwise counts with its other half. The result is at most
    the tile's shortest side.
    """
    surface = cell.surface
    centres, normals = cell.x[surface.nodes].mean(axis=1), surface.normals
    on_face = np.zeros(len(centres), dtype=bool)
    on_face[np.concatenate(list(surface.on_face.values()))] = True
    stride = -(-len(centres) // _MOST_SAMPLES)
    thinnest = float(np.linalg.norm(cell.lattice, axis=1).min())
    for i in range(0, len(centres), stride):
        opposite = np.flatnonzero(normals @ normals[i] < -0.9)
        chords = centres[i] - cell.x[surface.nodes[opposite]]
        depths = chords @ normals[i]
        squares = (chords**2).sum(axis=2)
        diameters = np.divide(squares, depths, out=np.full_like(depths, np.inf), where=depths > 0)
        diameters[squares < 1e-12 * thinnest**2] = np.inf
        diameters *= 1 + (on_face[i] | on_face[opposite])[:, None]
        thinnest = min(thinnest, float(diameters.min(initial=np.inf)))
    return thinnest


def narrowest_pore(cell: UnitCell) -> float:
    """About the least distance between two facets of the cell that face each other."""
    centres, normals = cell.x[cell.surface.nodes].mean(axis=1), cell.surface.normals
    sizes = np.ptp(cell.x[cell.surface.nodes], axis=1).max(axis=1)
    narrowest = np.inf
    for i in range(0, len(centres), -(-len(centres) // _MOST_SAMPLES)):
        opposite = normals @ normals[i] < -0.9
        chords = centres[opposite] - centres[i]
        heights = chords @ normals[i]
        gaps = np.maximum(heights, np.linalg.norm(chords, axis=1) - sizes[opposite])
        narrowest = min(narrowest, gaps[heights >= 0].min(initial=np.inf))
    return float(narrowest)
