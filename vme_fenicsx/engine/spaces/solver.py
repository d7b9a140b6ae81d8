"""Solves with a symmetric matrix on the interface's unknowns, some of which are given."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import Sparse, Weight, copy
from vme_fenicsx.engine.spaces.condensing import Condensation
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.linalg.iterative import conjugate_gradients

# Added to a unit diagonal: voids can make functions of different places depend on each other.
_SHIFT = 1e-13
# With a trace's functions, a matrix of more entries than this is first tried by iteration.
_MOST_FACTORISED, _ITERATIONS = 1_000_000, 150


class InterfaceSolver:
    """Solves A q = r to round-off, where A and r are sums of the ranks' parts. Collective.

    An unknown that A couples to no other is divided by its diagonal. The rest are condensed.

    Args:
        matrix: This rank's part of A, or of its diagonal.
        given: The entries of q that are prescribed, the same on every rank that holds them.
        alike: Whether A acts on all components alike, so that their solves can share the work.
    """

    def __init__(
        self, interface: Interface, matrix: Floats | sp.csr_array, given: Ints, alike: bool = False
    ) -> None:
        self.interface, self.given, self._comm = interface, given, interface.body.comm
        self._q, self._is_given = np.zeros(interface.size), np.zeros(interface.size, dtype=bool)
        self._is_given[given] = True
        diagonal = matrix if isinstance(matrix, np.ndarray) else matrix.diagonal()
        self._total = total = interface.total(diagonal)
        self._applied = Sparse.copying(given, weights=-1.0)
        self._prescribe = Sparse.copying(np.arange(len(given)), given)
        self._coupled, self._kick = np.zeros_like(self._is_given), np.zeros(1)
        self._dashpots: tuple = ()
        if isinstance(matrix, np.ndarray):
            self._reactions = Sparse.copying(given, weights=diagonal[given])
        else:
            self._reactions = Sparse(matrix[given])
            self._couple(matrix, interface.body.dim if alike else 1)
        divided = ~self._is_given & ~self._coupled & (total > 1e-200)
        self._inverse = np.divide(1, total, out=np.zeros_like(total), where=divided)
        self._divides, self._couples = (
            self._comm.allreduce(bool(some.any()), op=MPI.LOR) for some in (divided, self._coupled)
        )

    def _couple(self, matrix: sp.csr_array, width: int) -> None:
        interface, total = self.interface, self._total
        self._pull, scalar = Sparse(matrix[self.given].T), matrix[::width, ::width]
        # Components that are solved alike stay together, even if some are given.
        free = (total > 1e-200)[::width] & (~self._is_given | (width > 1))[::width]
        scale = sp.diags_array(np.divide(1, total[::width], out=0.0 * free, where=free) ** 0.5)
        scaled = sp.csr_array(scale @ scalar @ scale)
        scaled.data[np.abs(scaled.data) < 1e-15] = 0
        scaled.eliminate_zeros()
        others = np.repeat(np.diff(scaled.indptr) - (scaled.diagonal() != 0), width)
        self._coupled = interface.total(others) > 0
        at = np.flatnonzero(self._coupled[::width])
        self._scaled, self._scale = scaled[at][:, at], scale.diagonal()[at]
        self._entries = at[:, None] * width + np.arange(width)
        dependent = bool(interface.trace.functions)
        if dependent:
            shift = _SHIFT * (self._entries[:, 0] < interface.owned)
            self._scaled = sp.csr_array(self._scaled + sp.diags_array(shift))
        entries = self._comm.allreduce(self._scaled.nnz * width)
        self._iterates = dependent and entries > _MOST_FACTORISED
        self._direct = None if self._iterates else self._condensation

    @cached_property
    def _condensation(self) -> Condensation:
        return Condensation(
            self.interface, self._scaled, self._entries, self._scale, self._is_given
        )

    def _iterate(self, r: Floats, q: Floats) -> None:
        """Solve for the coupled unknowns without factors, unless that proves too slow."""
        interface, entries = self.interface, self._entries
        scale = self._scale[:, None] * ~self._is_given[entries]

        def summed(part: Floats) -> Floats:
            vector = np.zeros(interface.size)
            vector[entries] = part * (scale > 0)
            interface.add_up(vector)
            return vector

        if self._iterates:
            x, self._iterates = conjugate_gradients(
                lambda x: summed(self._scaled @ x[entries]),
                summed(r[entries] * scale),
                self._comm,
                _ITERATIONS,
                interface.owned,
            )
            q[entries] = x[entries] * scale
        if not self._iterates:
            self._condensation.solve(r, q)

    def take_dashpots(self, dashpots: Floats) -> bool:
        """Solve with A + kick C from now on, for a diagonal C, if that needs no new factors."""
        total = self.interface.total(dashpots)
        if self._comm.allreduce(bool(total[self._coupled].any()), op=MPI.LOR):
            return False
        at = np.flatnonzero((total != 0) & (self._inverse != 0))
        self._dashpots = len(at), at, self._total[at], total[at]
        self._held_dashpots = Sparse.copying(self.given, weights=dashpots[self.given])
        return True

    def set_kick(self, kick: Weight) -> None:
        """Set the factor on those dashpots. It can be captured."""
        copy(kick if isinstance(kick, np.ndarray) else np.array([kick], dtype=float), self._kick)
        engine_library().invert_with_dashpots(*self._dashpots, self._kick, self._inverse)

    def solve(self, r: Floats, values: Floats | None = None) -> tuple[Floats, Floats]:
        """The solution with its ghosts, and this rank's part of A q - r at the given entries.

        The next call uses the solution's array again, and r is overwritten. It can be captured.

        Args:
            values: Of the given unknowns, if they are not zero.
        """
        q, forces = self._q, self._applied @ r
        if self._couples and values is not None:
            self._pull.add(values, r, -1.0)
        coupled = np.empty_like(q) if self._couples and self._divides else q
        if self._couples and self._direct:
            self._direct.solve(r, coupled)
        elif self._couples:
            host(self._iterate, r, coupled)
        if self._divides:
            self.interface.add_up(r)
            engine_library().product(len(q), r, self._inverse, q)
        if coupled is not q:
            self._merge.put(coupled, q)
        self._prescribe.put(np.zeros(len(self.given)) if values is None else values, q)
        self._reactions.add(q, forces)
        if self._dashpots:
            self._held_dashpots.add(q, forces, self._kick)
        return q, forces

    @cached_property
    def _merge(self) -> Sparse:
        return Sparse.copying(self._entries.ravel(), self._entries.ravel())
