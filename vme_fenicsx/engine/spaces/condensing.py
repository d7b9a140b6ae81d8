"""The direct solution for those unknowns of the interface that a matrix couples."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.elimination import Elimination
from vme_fenicsx.engine.kernels.vectors import Sparse, cleared, reduce
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.linalg.partial import elimination_order, partial_factors


class Condensation:
    """Each rank eliminates the unknowns that are free and its alone. Collective.

    The rest lie between ranks or on supports. Every rank solves for all of those, so a solve takes
    one message. The given unknowns come out as zero.

    Args:
        matrix: This rank's part on the coupled unknowns, scaled to a unit diagonal.
        entries: For each of its rows, the entries of the interface's vectors that it serves alike.
        scale: The factor on each row and column.
        given: Whether each entry of a vector is prescribed.
    """

    def __init__(
        self, interface: Interface, matrix: sp.csr_array, entries: Ints, scale: Floats, given: Bools
    ) -> None:
        self._comm, width = interface.body.comm, entries.shape[1]
        weights = np.repeat(scale, width)
        self._gather = Sparse.copying(entries.ravel(), weights=weights)
        self._scatter = Sparse.copying(np.arange(entries.size), entries.ravel(), weights)
        shared = interface.total(np.ones(interface.size)) > 1
        kept = np.flatnonzero((shared | given)[entries].any(axis=1))
        factors = partial_factors(matrix, elimination_order(matrix, kept), len(kept))
        self._own = Elimination([factors], width)

        outer, dim = entries[kept].ravel(), interface.body.dim
        numbers, free = interface.global_numbers[outer // dim] * dim + outer % dim, ~given[outer]
        everyone = np.unique(np.concatenate(self._comm.allgather(numbers[free])))
        places = np.searchsorted(everyone, numbers[free])
        at = (kept[:, None] * width + np.arange(width)).ravel()
        self._joint, self._held = np.zeros(len(everyone)), Sparse.copying(at[~free], at[~free], 0.0)
        self._to_joint, self._from_joint = (
            Sparse.copying(*pair) for pair in ((at[free], places), (places, at[free]))
        )
        if len(everyone):
            schur = sp.csr_array(sp.kron(factors.schur, sp.eye_array(width), format="csr"))
            local = sp.coo_array(schur[np.flatnonzero(free)][:, np.flatnonzero(free)])
            parts = self._comm.allgather((local.data, places[local.row], places[local.col]))
            values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
            joint = sp.csr_array((values, (rows, columns)), everyone.shape * 2)
            order = elimination_order(joint, np.zeros(0, dtype=int))
            self._rest = Elimination([partial_factors(joint, order, 0)], 1)

    def solve(self, r: Floats, q: Floats) -> None:
        """Set the coupled entries of q, from this rank's part of r. It can be captured."""
        x, joint = self._gather @ r, self._joint
        self._own.forward(x)
        if len(joint):
            reduce(self._comm, self._to_joint.put(x, cleared(joint)))
            self._rest.forward(joint)
            self._rest.backward(joint)
            self._from_joint.put(joint, x)
        self._held.put(x, x)
        self._own.backward(x)
        self._scatter.put(x, q)
