"""Solves with a symmetric matrix on the interface's unknowns, some of which are given."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.linalg.krylov import MassSolver, sparse_matrix
from vme_fenicsx.spaces.interface import Interface

# Added to a unit diagonal: voids can make functions of different places depend on each other.
_SHIFT = 1e-13


class InterfaceSolver:
    """Solves A q = r to round-off, where A and r are sums of the ranks' parts. Collective.

    Args:
        matrix: This rank's part of A, or of its diagonal.
        given: The entries of q that are prescribed, the same on every rank that holds them.
    """

    def __init__(self, interface: Interface, matrix: Floats | sp.csr_array, given: Ints) -> None:
        self.interface, self.given = interface, given
        self._q = np.zeros(interface.size)
        diagonal = matrix if isinstance(matrix, np.ndarray) else matrix.diagonal()
        total = interface.total(diagonal)
        total[given] = 0
        self._inverse = np.divide(1, total, out=np.zeros_like(total), where=total > 1e-200)
        self._solver: MassSolver | None = None
        if isinstance(matrix, np.ndarray):
            self._given_diagonal = matrix[given]
            return
        self._given_rows, self._given_columns = matrix[given], sp.csr_array(matrix[given].T)
        self._scale = np.sqrt(self._inverse)
        scale = sp.diags_array(self._scale)
        local, dim = sp.coo_array(scale @ matrix @ scale), interface.body.dim
        numbers = (interface.global_numbers[:, None] * dim + np.arange(dim)).ravel()
        kept, own = np.abs(local.data) > 1e-15, np.arange(interface.owned)
        rows, columns = (numbers[np.r_[side[kept], own]] for side in (local.row, local.col))
        values = np.r_[local.data[kept], np.where(self._scale[own] > 0, _SHIFT, 1.0)]
        comm = interface.body.comm
        self._solver = MassSolver(sparse_matrix(comm, interface.owned, rows, columns, values))

    def solve(self, r: Floats, values: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The solution with its ghosts, and this rank's part of A q - r at the given entries.

        The solution's array is used again by the next call. The right-hand side is spoiled.
        """
        interface, given, q = self.interface, self.given, self._q
        applied = r[given]
        if self._solver is None:
            interface.add_to_owners(r)
            np.multiply(r, self._inverse, out=q)
            interface.update_ghosts(q)
            q[given] = values
            return q, self._given_diagonal * values - applied
        if np.any(values):
            r -= self._given_columns @ np.broadcast_to(values, given.shape)
        interface.add_to_owners(r)
        scale = self._scale[: interface.owned]
        q[: interface.owned] = self._solver.solve(r[: interface.owned] * scale) * scale
        interface.update_ghosts(q)
        q[given] = values
        return q, self._given_rows @ q - applied
