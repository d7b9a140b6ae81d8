"""Conjugate gradients on vectors that the ranks share."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    right: Floats,
    comm: MPI.Intracomm,
    iterations: int,
    owned: int | None = None,
    tolerance: float = 1e-13,
) -> tuple[Floats, bool]:
    """Solve with a positive definite matrix that has about a unit diagonal. Collective.

    Args:
        owned: How many of the first entries this rank counts, if the others are copies.

    Returns:
        The last iterate, and whether it has converged or else the right-hand side is not finite.
    """

    def dot(x: Floats, y: Floats) -> float:
        return comm.allreduce(float(x[:owned] @ y[:owned]))

    # The iteration is scaled, so that no square overflows or vanishes.
    if not 0 < (scale := comm.allreduce(float(np.abs(right[:owned]).sum()))) < np.inf:
        return right * scale, True
    x, residual, direction = np.zeros_like(right), right / scale, right / scale
    square = first = dot(residual, residual)
    for _ in range(iterations):
        if square <= tolerance**2 * first:
            break
        product = multiply(direction)
        if not (curvature := dot(direction, product)) > 0:
            break
        x += square / curvature * direction
        residual -= square / curvature * product
        before, square = square, dot(residual, residual)
        direction *= square / before
        direction += residual
    return x * scale, square <= tolerance**2 * first
