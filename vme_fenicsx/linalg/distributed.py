"""A sparse factorisation by MUMPS on all ranks, for vectors that every rank holds whole."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from vme_fenicsx.errors import SimulationError
from vme_fenicsx.linalg.krylov import check_size

_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SHORT_OF_ROOM = (-8, -9, -14, -15, -17, -20)


class Singular(SimulationError):
    """A matrix cannot be factorised."""


class DistributedFactors:
    """The factors of one matrix after another. The ordering is kept while it suits. Collective.

    Attributes:
        negative: The number of negative eigenvalues of a real symmetric matrix. For one that is not
            symmetric, 1 if its determinant is negative and else 0.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self.negative = comm, 0
        self._pattern: sp.csr_array | None = None
        self._symmetric, self._complex, self._room = True, False, 40
        self._objects: list[PETSc.Object] = []

    def factorise(self, share: sp.sparray, symmetric: bool = True) -> None:
        """Take up the sum of the ranks' shares. A complex matrix must equal its transpose.

        Raises:
            Singular: It has no inverse.
        """
        self._complex = np.iscomplexobj(share)
        if self._complex:  # PETSc is real.
            share = sp.kron(share.real, [[1, 0], [0, -1]]) - sp.kron(share.imag, [[0, 1], [1, 0]])
        share = sp.csr_array(sp.triu(share) if symmetric else share)
        known = self._pattern
        if known is not None and (known.shape, self._symmetric) == (share.shape, symmetric):
            share = share + known  # Entries that happen to vanish keep their places.
        else:
            known = None
        share.sum_duplicates()
        if self._comm.allreduce(known is None or known.nnz != share.nnz, op=MPI.LOR):
            self._symmetric = symmetric
            self._analyse(share)
        while code := self._numeric(share):
            self._pattern = None
            if code in _OUT_OF_MEMORY:
                raise SimulationError(
                    f"The memory ran out in factorising a matrix of {share.shape[0]:,} rows. Use "
                    "fewer tiles, a coarser cell, or more machines."
                )
            if code not in _SHORT_OF_ROOM or self._room > 2000:
                raise Singular(f"The stiffness matrix is singular (MUMPS error {code}).")
            self._room *= 3
            self._analyse(share)
        factors = self._factors
        self.negative = factors.getMumpsInfog(12) if symmetric else factors.getMumpsRinfog(12) < 0

    def _analyse(self, share: sp.csr_array) -> None:
        self.close()
        size, comm = share.shape[0], self._comm
        check_size(max(size, share.nnz))
        self._pattern = sp.csr_array(
            (np.full(share.nnz, 1e-300), share.indices, share.indptr), share.shape
        )
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes((size, size))
        self._matrix.setType("aij")
        rows = np.repeat(np.arange(size, dtype=PETSc.IntType), np.diff(share.indptr))
        self._matrix.setPreallocationCOO(rows, share.indices.astype(PETSc.IntType))
        self._pc = PETSc.PC().create(comm)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky" if self._symmetric else "lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._factors = self._pc.getFactorMatrix()
        # An exact count of negative pivots, room for pivoting, a right-hand side on one rank, and
        # the determinant.
        for number, value in {13: 1, 14: self._room, 20: 0, 33: int(not self._symmetric)}.items():
            self._factors.setMumpsIcntl(number, value)
        self._x, self._b = self._matrix.createVecs()
        self._ranges = self._matrix.getOwnershipRanges()
        self._objects = [self._x, self._b, self._factors, self._pc, self._matrix]

    def _numeric(self, share: sp.csr_array) -> int:
        """Factorise, and return the error code of MUMPS."""
        self._matrix.setValuesCOO(share.data)
        self._matrix.assemble()
        self._pc.setUp()
        return min(self._factors.getMumpsInfog(1), 0)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution for a vector."""
        if self._complex:
            return self._solve(right.astype(complex).conj().view(float)).view(complex)
        if np.iscomplexobj(right):
            return self._solve(right.real) + 1j * self._solve(right.imag)
        return self._solve(right)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        first, last = self._ranges[self._comm.rank : self._comm.rank + 2]
        self._b.array[:] = right[first:last]
        self._pc.apply(self._b, self._x)
        whole = np.empty(len(right))
        self._comm.Allgatherv(self._x.array_r, (whole, np.diff(self._ranges)))
        return whole

    def close(self) -> None:
        """Free the factors. Python would leave those of several ranks until much later."""
        while self._objects:
            self._objects.pop(0).destroy()
        self._pattern = None
