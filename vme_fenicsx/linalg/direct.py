"""Sparse factorisations on one rank."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from vme_fenicsx.arrays import narrowed
from vme_fenicsx.errors import SimulationError


def explicit_factors(matrix: sp.sparray, reorder: bool = True) -> SuperLU:
    """LU of a positive definite matrix by SuperLU, which unlike MUMPS shows its factors."""
    ordering = "MMD_AT_PLUS_A" if reorder else "NATURAL"
    return splu(sp.csc_array(matrix), ordering, 0, options={"SymmetricMode": True})


class Cholesky:
    """LDLᵀ of a Hermitian matrix by MUMPS. PETSc is real, so A + iB becomes [[A, -B], [B, A]].

    Attributes:
        negative: How many negative eigenvalues the matrix has.
    """

    def __init__(self, matrix: sp.sparray) -> None:
        from petsc4py import PETSc  # A prepared model uses this module without PETSc.

        self._dense = lambda a: PETSc.Mat().createDense(
            a.shape, array=a.ravel("F"), comm=PETSc.COMM_SELF
        )
        self._complex = np.iscomplexobj(matrix)
        # Voids can make a trace's functions depend on each other.
        matrix = sp.csr_array(matrix + sp.diags_array(1e-15 * np.abs(matrix.diagonal()) + 1e-300))
        self._scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))[:, None]
        matrix = sp.csr_array(matrix * self._scale * self._scale.T)
        if self._complex:
            coupling = matrix.imag.copy()
            # Only the tile's faces couple the two parts, which keeps the factors sparse.
            coupling.data[np.abs(coupling.data) < 1e-15] = 0
            coupling.eliminate_zeros()
            matrix = sp.block_array([[matrix.real, -coupling], [coupling, matrix.real]]).tocsr()
        matrix.sort_indices()
        indices = (narrowed(i, PETSc.IntType) for i in (matrix.indptr, matrix.indices))
        operator = PETSc.Mat().createAIJ(
            matrix.shape, csr=(*indices, matrix.data), comm=PETSc.COMM_SELF
        )
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setOperators(operator)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._factors = self._pc.getFactorMatrix()
        self._factors.setMumpsIcntl(14, 100)  # Room for the pivoting of an indefinite matrix.
        self._pc.setUp()
        if self._pc.getFailedReason():
            raise SimulationError(
                "The cell's stiffness cannot be factorised: it is singular, or memory ran out."
            )
        self.negative = self._factors.getMumpsInfog(12) // (1 + self._complex)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution for a vector, or for each column."""
        if right.ndim == 1:
            return self.solve(right[:, None])[:, 0]
        if np.iscomplexobj(right) and not self._complex:
            both = self.solve(np.ascontiguousarray(right).view(float))
            return np.ascontiguousarray(both).view(complex)
        right = right * self._scale
        parts = np.asfortranarray(np.vstack([right.real, right.imag]) if self._complex else right)
        result = np.zeros_like(parts)
        self._factors.matSolve(self._dense(parts), self._dense(result))
        if self._complex:
            result = result[: len(right)] + 1j * result[len(right) :]
        return result * self._scale
