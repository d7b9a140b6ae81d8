"""Tiles whose nodes are offset from those of their cell, by a deformation F₀ that has no stress.

Arrays at the quadrature points end in the indices `[element][point][tile]`.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.cell import UnitCell, cached_on_cell


@cached_on_cell(maxsize=1)
def gradient_matrix(cell: UnitCell) -> sp.csr_array:
    """From nodal values to their gradients, by axis, element and point."""
    values = cell.gradients.transpose(3, 0, 1, 2)
    columns = np.broadcast_to(cell.connectivity[:, None], values.shape).ravel()
    starts = np.arange(0, values.size + 1, values.shape[-1])
    return sp.csr_array((values.ravel(), columns, starts), (len(starts) - 1, cell.nodes))


def gradients(cell: UnitCell, values: Floats) -> Floats:
    """Those of some `[tile][node][component]`, by component and axis."""
    count, _, dim = values.shape
    slopes = gradient_matrix(cell) @ values.reshape(count, -1).T.reshape(cell.nodes, -1)
    return np.moveaxis(slopes.reshape(dim, *cell.quadrature_weights.shape, dim, count), 3, 0)


def deformation(cell: UnitCell, offsets: Floats) -> Floats:
    """F₀ for some offsets, which are `[tile][node][component]`."""
    return gradients(cell, offsets) + np.eye(cell.dim)[:, :, None, None, None]


def determinant(F: Floats) -> Floats:
    """Of matrices whose two indices come first."""
    if len(F) == 3:
        return np.einsum("i...,i...->...", F[0], np.cross(F[1], F[2], axis=0))
    return F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0] if len(F) == 2 else F[0, 0]


def inverse(F: Floats) -> Floats:
    """Of matrices whose two indices come first."""
    if len(F) == 3:
        adjugate = np.stack([np.cross(F[i - 2], F[i - 1], axis=0) for i in range(3)], axis=1)
    else:
        adjugate = (
            np.array([[F[1, 1], -F[0, 1]], [-F[1, 0], F[0, 0]]]) if len(F) == 2 else 1 + 0 * F
        )
    return adjugate / determinant(F)


def element_weights(cell: UnitCell, J: Floats) -> Floats:
    """The volume that each node of each element carries, by tile, where det F₀ is J.

    Each of the cell's shares grows like the mean of J round its node. That mean is weighted as
    the share itself is: by the shape function in a box, and else by its square.
    """
    values = cell.element.values(cell.element.quadrature.points)
    near = values**2 if cell.simplex or cell.element.serendipity else values
    near = near.T * cell.quadrature_weights[:, None]
    means = near @ J / near.sum(axis=2, keepdims=True)
    shares = cell.element_weights[..., None] * np.maximum(means, J.min(axis=1, keepdims=True) / 2)
    growth = cell.quadrature_weights[:, None] @ J / cell.quadrature_weights.sum(1)[:, None, None]
    volumes = growth * cell.element_weights.sum(axis=1)[:, None, None]
    return shares * (volumes / shares.sum(axis=1, keepdims=True))


def deformed_elements(cell: UnitCell, F0: Floats) -> UnitCell:
    """A cell with the tables of its elements after a deformation of each. Its nodes stay."""
    J = determinant(F0)
    return replace(
        cell,
        gradients=np.einsum("eqnk,kjeq->eqnj", cell.gradients, inverse(F0)),
        quadrature_weights=cell.quadrature_weights * J,
        element_weights=element_weights(cell, J[..., None])[..., 0],
    )


def warped(cell: UnitCell, offsets: Floats) -> UnitCell:
    """One tile, whose nodes have some offsets, as a cell of its own."""
    elements = deformed_elements(cell, deformation(cell, offsets[None])[..., 0])
    return replace(elements, x=cell.x + offsets)
