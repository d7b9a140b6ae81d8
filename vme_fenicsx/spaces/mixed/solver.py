"""Solves with a mass that is diagonal but for the sites between full and reduced tiles."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.linalg.krylov import MassSolver, sparse_matrix
from vme_fenicsx.spaces.interface import Interface
from vme_fenicsx.spaces.solver import InterfaceSolver


class MixedSolver(InterfaceSolver):
    """Only the coupled unknowns, which lie round the full tiles, need a matrix. Collective.

    Args:
        coupling: This rank's part of the entries off the diagonal. Any given unknown that they
            couple must be given as zero.
    """

    def __init__(
        self, interface: Interface, diagonal: Floats, coupling: sp.csr_array, given: Ints
    ) -> None:
        super().__init__(interface, diagonal, given)
        comm = interface.body.comm
        coupled = interface.total(np.diff(coupling.indptr).astype(float)) > 0
        coupled[given] = False
        at, self._pull = np.flatnonzero(coupled), coupling[given]
        self._own, self._border = at[at < interface.owned], None
        if not comm.allreduce(len(at)):
            return
        numbers, scale = np.zeros(interface.size), np.sqrt(self._inverse)
        numbers[self._own] = (comm.exscan(len(self._own)) or 0) + np.arange(len(self._own))
        interface.update_ghosts(numbers)
        local = sp.coo_array(coupling[at][:, at] + sp.diags_array(diagonal[at]))
        rows, columns = at[local.row], at[local.col]
        values, self._scale = local.data * scale[rows] * scale[columns], scale[self._own]
        matrix = sparse_matrix(comm, len(self._own), numbers[rows], numbers[columns], values)
        self._border = MassSolver(matrix)

    def solve(self, r: Floats, values: Floats | float = 0.0) -> tuple[Floats, Floats]:
        if self._border is None:
            return super().solve(r, values)
        interface, given, q, own = self.interface, self.given, self._q, self._own
        applied = r[given]
        interface.add_to_owners(r)
        np.multiply(r, self._inverse, out=q)
        q[own] = self._border.solve(r[own] * self._scale) * self._scale
        interface.update_ghosts(q)
        q[given] = values
        forces = self._given_diagonal * values - applied
        return q, forces + self._pull @ q if self._pull.nnz else forces
