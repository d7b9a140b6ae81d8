"""A case's mesh as other solvers read it."""

import numpy as np
from mpi4py import MPI

from vme_fenicsx.discretise.cell import build_cell

# By the dimension and the number of nodes: our nodes in Abaqus's order, and in its mirror image.
ORDERS = {
    (2, 4): ([0, 1, 3, 2], [0, 2, 3, 1]),
    (2, 6): ([0, 1, 2, 5, 3, 4], [0, 2, 1, 4, 3, 5]),
    (2, 9): ([0, 1, 3, 2, 4, 6, 7, 5], [0, 2, 3, 1, 5, 7, 6, 4]),
    (3, 8): ([0, 1, 3, 2, 4, 5, 7, 6], [0, 2, 3, 1, 4, 6, 7, 5]),
    (3, 10): ([0, 1, 2, 3, 9, 6, 8, 7, 5, 4], [0, 2, 1, 3, 8, 6, 9, 7, 4, 5]),
}


def merged(case):
    """The nodes and the elements of all tiles as one mesh. Quadrilaterals lose their centres."""
    cell = build_cell(case.cell, MPI.COMM_SELF)
    dim, local = cell.dim, cell.connectivity
    order, mirrored = ORDERS[dim, local.shape[1]]
    edges = [1, 2, 3 if cell.simplex else 4][:dim]
    upright = np.linalg.det(cell.x[local[:, edges]] - cell.x[local[:, :1]]) > 0
    local = np.where(upright[:, None], local[:, order], local[:, mirrored])
    shifts = np.indices(case.domain.tiles).reshape(dim, -1).T @ cell.lattice
    points = (cell.x[local] + shifts[:, None, None]).reshape(-1, dim)
    rounded = np.round(points / cell.lattice.max() * 1e6 + 0.123)
    _, first, numbers = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return points[first], numbers.reshape(-1, local.shape[1])
