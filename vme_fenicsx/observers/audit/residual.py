"""The energy, stress and displacement that the fine equations find missing in a reduced state."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.lanes import from_lanes
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace
from vme_fenicsx.engine.spaces.reduced.tile import fine_stiffness, projected_stiffness
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind

_FIELDS = 32


def _sketch(cell: UnitCell, kind: Kind, functions: Floats, low: float) -> Floats:
    """Three sets of random fields that measure the displacement G r that a residual r would cause.

    G is the inverse of a free tile's K + low² D, less its part in the span of some functions. For
    each set, the squares of the fields' products with r add up to an estimate of one norm of G r:
    twice its energy, the integral of its squared stress (as a mean in each element), and the
    integral of its square.
    """
    random, dim = np.random.default_rng(0), cell.dim
    moduli = np.array([m.moduli.reshape(dim**2, -1) for m in kind])
    values, vectors = np.linalg.eigh(moduli)
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[cell.region]
    weights, mass = cell.quadrature_weights, low**2 * cell.mass(kind)
    noise = random.standard_normal((*weights.shape, dim**2, _FIELDS))
    loads = np.sqrt(mass)[:, None, None] * random.standard_normal((cell.nodes, dim, _FIELDS))
    loads = np.dstack([loads, np.zeros_like(loads)])
    uniform = moduli[cell.region] @ random.standard_normal((len(weights), dim**2, _FIELDS))
    shares = weights / np.sqrt(weights.sum(axis=1, keepdims=True))
    stresses = np.concatenate(
        [
            np.sqrt(weights)[:, :, None, None] * (roots[:, None] @ noise),
            shares[:, :, None, None] * uniform[:, None],
        ],
        axis=3,
    ).reshape(*weights.shape, dim, dim, -1)
    forces = np.einsum("eqnj,eqijk->enik", cell.gradients, stresses, optimize=True)
    np.add.at(loads, cell.connectivity, forces)
    volumes = cell.weights.sum(axis=0)[:, None, None]
    loads = np.dstack(
        [loads, np.sqrt(volumes) * random.standard_normal((cell.nodes, dim, _FIELDS))]
    )

    count = 3 * _FIELDS
    factors = Cholesky(fine_stiffness(cell, kind) + sp.diags_array(np.repeat(mass, dim)))
    fields = factors.solve(loads.reshape(-1, count)).T.reshape(count, -1, dim)
    matrix = projected_stiffness(cell, kind, functions).reshape(dim * functions.shape[1], -1)
    matrix += np.kron(np.eye(dim), functions.T @ (mass[:, None] * functions))
    inside = np.linalg.solve(matrix, (functions.T @ loads.swapaxes(0, 1)).reshape(-1, count))
    fields -= (functions @ inside.reshape(dim, -1, count)).T
    return fields.reshape(count, -1) / np.sqrt(_FIELDS)


class Flexibility:
    """Estimates what forces on the nodes would do to a tile, beyond the reduced space."""

    def __init__(self, space: ReducedSpace, low: float) -> None:
        self._body = body = space.body
        self._sketches = [_sketch(body.cell, kind, space.functions, low) for kind in body.kinds]

    def response(self, forces: Floats, rotations: Floats) -> Floats:
        """Rows of each tile's energy, squared stress and squared displacement under some forces."""
        layout = self._body.layout
        squares = np.zeros((layout.tiles, 3))
        for first in range(0, layout.blocks, 8):
            tiles = slice(first * layout.lanes, (first + 8) * layout.lanes)
            kinds = self._body.kind_of_tile[tiles]
            turned = from_lanes(layout.shaped(forces)[first : first + 8], len(kinds))
            turned = (turned @ rotations[tiles]).reshape(len(kinds), -1)
            for kind in np.unique(kinds):
                sketched = turned[kinds == kind] @ self._sketches[kind].T
                squares[tiles][kinds == kind] = (sketched**2).reshape(-1, 3, _FIELDS).sum(axis=2)
        return (squares * [0.5, 1, 1]).T
