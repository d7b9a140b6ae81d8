"""Sparse factorisations by MUMPS, for vectors that every rank holds whole.

PETSc is imported only by the first factorisation, since a prepared run must load without it.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import SimulationError
from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.linalg.eigen import dense_modes, dominant_modes

_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SHORT_OF_ROOM = (-8, -9, -14, -15, -17, -20)


class Mumps:
    """The factors of one matrix after another. The ordering is kept while it suits. Collective.

    Args:
        hermitian: Whether complex matrices are Hermitian. Otherwise they must be symmetric.

    Attributes:
        negative: The number of negative eigenvalues of a real symmetric or Hermitian matrix. For
            one that is not symmetric, 1 if its determinant is negative and else 0.
    """

    def __init__(self, comm: MPI.Intracomm, hermitian: bool = False) -> None:
        self._comm, self._sign, self.negative = comm, 1 if hermitian else -1, 0
        self._pattern: sp.csr_array | None = None
        self._symmetric, self._complex, self._room = True, False, 40
        self._objects: list[Any] = []

    def factorise(self, share: sp.sparray, symmetric: bool = True) -> None:
        """Take up the sum of the ranks' shares.

        Raises:
            Singular: It has no inverse.
        """
        self._complex = np.iscomplexobj(share)
        if self._complex:  # PETSc is real. The sign makes the real form symmetric.
            A, B = sp.csr_array(share.real), sp.csr_array(share.imag, copy=True)
            B.eliminate_zeros()
            share = sp.block_array([[A, -B], [self._sign * B, self._sign * A]])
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
        if symmetric:
            self.negative = self._factors.getMumpsInfog(12) // (1 + self._complex)
        else:
            self.negative = int(self._factors.getMumpsRinfog(12) < 0)

    def _analyse(self, share: sp.csr_array) -> None:
        from petsc4py import PETSc

        from vme_fenicsx.linalg.krylov import check_size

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
        self._ranges = self._matrix.getOwnershipRanges()
        self._objects = [self._factors, self._pc, self._matrix]

    def _numeric(self, share: sp.csr_array) -> int:
        """Factorise, and return the error code of MUMPS."""
        self._matrix.setValuesCOO(share.data)
        self._matrix.assemble()
        self._pc.setUp()
        return min(self._factors.getMumpsInfog(1), 0)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution for a vector, or for each column."""
        columns = right.reshape(len(right), -1)
        if self._complex:
            parts = self._solve(np.vstack([columns.real, self._sign * columns.imag]))
            solution = parts[: len(right)] + 1j * parts[len(right) :]
        elif np.iscomplexobj(right):
            parts = self._solve(np.ascontiguousarray(columns).view(float))
            solution = np.ascontiguousarray(parts).view(complex)
        else:
            solution = self._solve(columns)
        return solution.reshape(right.shape)

    def _solve(self, right: Floats) -> Floats:
        from petsc4py import PETSc

        comm = self._comm
        first, last = self._ranges[comm.rank : comm.rank + 2]
        own = np.asfortranarray(right[first:last], dtype=float)
        solution = np.zeros_like(own)
        b, x = (
            PETSc.Mat().createDense(right.shape, array=values.ravel("F"), comm=comm)
            for values in (own, solution)
        )
        self._factors.matSolve(b, x)
        b.destroy()
        x.destroy()
        return solution if comm.size == 1 else np.vstack(comm.allgather(solution))

    def close(self) -> None:
        """Free the factors. Python would leave those of several ranks until much later."""
        while self._objects:
            self._objects.pop(0).destroy()
        self._pattern = None


class Cholesky:
    """LDLᵀ of a Hermitian matrix A on this rank alone. It is factorised when first needed.

    Args:
        basis: Restricts the problem to the span of its columns B, so that BᴴAB is factorised.
            Forces, solutions and modes are still given on the rows of A.
    """

    def __init__(self, matrix: sp.sparray, basis: sp.csr_array | None = None) -> None:
        self._matrix, self._basis = matrix, basis
        if basis is not None:
            self._adjoint = sp.csr_array(basis.conj().T)
            self._matrix = self._adjoint @ matrix @ basis
        self._scale = (np.abs(self._matrix.diagonal()) + 1e-300) ** -0.5

    @cached_property
    def _factors(self) -> Mumps:
        """Those of the matrix, scaled to a unit diagonal."""
        matrix = sp.csr_array(self._matrix, copy=True)
        matrix.data *= np.repeat(self._scale, np.diff(matrix.indptr)) * self._scale[matrix.indices]
        if np.iscomplexobj(matrix):  # Only a tile's faces are complex, so the factors stay sparse.
            matrix.data.imag[np.abs(matrix.data.imag) < 1e-15] = 0
        factors = Mumps(MPI.COMM_SELF, hermitian=True)
        # Voids can make a trace's functions vanish, or depend on each other.
        factors.factorise(matrix + sp.diags_array(1e-15 + (matrix.diagonal() == 0), format="csr"))
        return factors

    @property
    def negative(self) -> int:
        """How many negative eigenvalues the matrix has."""
        return self._factors.negative

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution for a vector, or for each column."""
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        if self._basis is None:
            return scale * self._factors.solve(scale * right)
        return self._basis @ (scale * self._factors.solve(scale * (self._adjoint @ right)))

    def modes(
        self, mass: sp.csr_array, count: int, tolerance: float = 1e-5, dense: int = 150
    ) -> tuple[Floats, np.ndarray]:
        """The largest eigenvalues of A⁻¹M, in falling order, and their modes of unit mass.

        Args:
            tolerance: As for `dominant_modes`.
            dense: Up to so many unknowns, or ten for each mode, a dense solver is the faster.
        """
        if self._matrix.shape[0] > max(dense, 10 * count):
            return dominant_modes(self.solve, mass, count, tolerance)
        if self._basis is None:
            return dense_modes(self._matrix, mass, count)
        values, vectors = dense_modes(self._matrix, self._adjoint @ mass @ self._basis, count)
        return values, self._basis @ vectors
