"""The coarse part of a field: its projection on the coarse space in the norm of the mass."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.traces import tied_trace
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.linalg.iterative import conjugate_gradients
from vme_fenicsx.model.trace import Patch
from vme_fenicsx.parallel import on_root

# A mesh that fills little of its tile, or has few nodes, may hardly tell some coarse functions
# apart. This share of the diagonal, added to the matrix, leaves out their differences.
_REGULARISATION = 1e-6


class CoarseProjection:
    """Solves Pᵀ D P d = Pᵀ D u by conjugate gradients, with one small matrix for all tiles."""

    def __init__(self, body: Body, patch: Patch) -> None:
        cell, self.body = body.cell, body
        mass = cell.mass(body.reference)
        trace = on_root(body.comm, lambda: tied_trace(cell, mass, body.tiling.joined, patch, True))
        self.interface = interface = Interface(body, trace)
        if not trace.tied:
            return
        basis, self._unknowns = interface.tile_basis(), interface.tile_unknowns()
        densities = np.array([[m.density for m in kind] for kind in (*body.kinds, body.reference)])
        if body.uniform:
            self._parts = [(1.0, basis.T @ (mass[:, None] * basis))]
        else:
            factors = densities[body.kind_of_tile].T[:, :, None, None]
            matrices = (basis.T @ (weights[:, None] * basis) for weights in cell.weights)
            self._parts = list(zip(factors, matrices, strict=True))
        self._dofs = self._unknowns[:, None] * body.dim + np.arange(body.dim)[:, None]
        shares = sum(factor * np.diag(matrix) for factor, matrix in self._parts)
        diagonal = self._sum(np.broadcast_to(shares, self._dofs.shape))
        # The interior's functions are orthogonal to all others in the reference tile's mass.
        own = trace.size(cell, (1,) * body.dim) if body.uniform else 0
        self._coupled = basis.shape[1] - own
        self._parts = [(f, m[: self._coupled, : self._coupled].copy()) for f, m in self._parts]
        self._own = mass @ basis[:, self._coupled :] ** 2
        self._scale = 1 / np.sqrt(np.where(diagonal > 1e-200, diagonal, np.inf))

    def _sum(self, by_tile: Floats) -> Floats:
        values = np.bincount(self._dofs.ravel(), by_tile.ravel(), self.interface.size)
        return self.interface.total(values)

    def _multiply(self, x: Floats) -> Floats:
        local = (x * self._scale)[self._dofs]
        coupled, own = local[:, :, : self._coupled], local[:, :, self._coupled :]
        rows = coupled.reshape(-1, self._coupled)
        coupled[:] = sum(f * (rows @ matrix).reshape(coupled.shape) for f, matrix in self._parts)
        own *= self._own
        return self._sum(local) * self._scale

    def __call__(self, u: Floats) -> Floats:
        """The projection of a nodal array. Collective."""
        if not self.interface.tied:  # The coarse space is the fine one.
            return u
        interface, field = self.interface, self.body.times_mass(u)
        interface.collect(field, right := np.zeros(interface.size))
        problem = interface.total(right) * self._scale, self.body.comm
        x, converged = conjugate_gradients(self._multiply, *problem, 500, interface.owned, 1e-12)
        if not converged:
            # Each iterate is a coarse field that is nearer to u than the last, so any will do.
            x, _ = conjugate_gradients(
                lambda x: self._multiply(x) + _REGULARISATION * x,
                *problem,
                5000,
                interface.owned,
                1e-12,
            )
        interface.spread(x * self._scale, field)
        return field
