"""The lowest modes of a Hermitian problem."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import SimulationError

_MOST_BLOCKS = 60


def dense_modes(matrix: sp.sparray, mass: sp.sparray, count: int) -> tuple[Floats, np.ndarray]:
    """The largest eigenvalues of A⁻¹M and their modes, for small matrices.

    There are fewer than `count` if the mass has a lower rank.
    """
    dense = matrix.toarray()
    dense[np.diag_indices_from(dense)] *= 1 + 1e-14
    values, vectors = scipy.linalg.eigh(mass.toarray(), dense)
    kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:count]
    return values[kept], vectors[:, kept] / np.sqrt(values[kept])


def dominant_modes(
    inverse: Callable[[np.ndarray], np.ndarray],
    mass: sp.csr_array,
    count: int,
    tolerance: float = 1e-5,
) -> tuple[Floats, np.ndarray]:
    """The largest eigenvalues of A⁻¹M and their modes, by block Lanczos.

    A block as wide as `count` finds every copy of a repeated eigenvalue. Symmetric cells have many,
    and a method with one vector, such as ARPACK's, may skip some and so open a false gap.

    Args:
        tolerance: On the relative residual. The error of an eigenvalue is about its square.
    """
    block = inverse(mass @ np.random.default_rng(0).standard_normal((mass.shape[0], count)))
    basis, duals = block[:, :0], block[:, :0].T
    projected = np.zeros((0, 0), dtype=block.dtype)
    for _ in range(_MOST_BLOCKS):
        block = _orthonormal(block, basis, duals, mass)
        if not (width := block.shape[1]):
            break
        forces = mass @ block
        basis, duals = np.hstack([basis, block]), np.vstack([duals, forces.conj().T])
        block = inverse(forces)
        projected = np.pad(projected, (0, width))
        projected[:, -width:] = duals @ block
        block -= basis @ projected[:, -width:]
        values, vectors = np.linalg.eigh(projected, UPLO="U")
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        rest = block @ vectors[-width:]
        residuals = np.sqrt(np.abs(np.einsum("nm,nm->m", rest.conj(), mass @ rest)))
        if len(values) == count and (residuals <= tolerance * values).all():
            break
    else:
        if (residuals > 1e-2 * values).any():  # Close eigenvalues settle long before their modes.
            raise SimulationError("The bands did not converge. Change bands.count a little.")
    return values, basis @ vectors


def _orthonormal(
    block: np.ndarray, basis: np.ndarray, duals: np.ndarray, mass: sp.csr_array
) -> np.ndarray:
    """The part of some columns that a basis lacks, orthonormal in the mass."""
    for _ in range(2):
        if not block.shape[1]:
            break
        gram = block.conj().T @ (mass @ block)
        scale = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-300))
        values, vectors = scipy.linalg.eigh(gram * scale * scale[:, None])
        kept = values > 1e-14
        block = block @ (scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
        block -= basis @ (duals @ block)
    return block


def largest_eigenvalue(
    matrix: sp.sparray | LinearOperator | Floats, tolerance: float = 1e-5
) -> float:
    """Of a symmetric matrix, rounded up a little if it is found by iteration."""
    size = matrix.shape[0]
    if size < (20 if tolerance > 1e-5 else 200):
        return float(np.linalg.eigvalsh(matrix @ np.eye(size))[-1])
    start = np.random.default_rng(0).standard_normal(size)
    (value,) = eigsh(matrix, 1, which="LA", v0=start, tol=tolerance, return_eigenvectors=False)
    return float(value) * 1.0001
