"""Sparse factorisations by SuperLU, on one rank and without PETSc."""

import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from vme_fenicsx.errors import SimulationError


class Singular(SimulationError):
    """A matrix cannot be factorised."""


def explicit_factors(matrix: sp.sparray, reorder: bool = True) -> SuperLU:
    """LU of a positive definite matrix by SuperLU, which unlike MUMPS shows its factors."""
    ordering = "MMD_AT_PLUS_A" if reorder else "NATURAL"
    return splu(sp.csc_array(matrix), ordering, 0, options={"SymmetricMode": True})


def pivoted_factors(matrix: sp.sparray) -> SuperLU:
    """LU of a symmetric matrix that may be indefinite or complex. Only tiny pivots are avoided."""
    try:
        return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
    except RuntimeError:
        raise Singular("The matrix of a tile's interior is singular.") from None
