"""Conjugate gradients on vectors that the ranks share, without PETSc."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats


def conjugate_gradients(
    comm: MPI.Intracomm,
    multiply: Callable[[Floats, Floats], None],
    right: Floats,
    tolerance: float,
    iterations: int,
) -> tuple[Floats, bool]:
    """This rank's part of the solution, and whether the iteration failed. Collective.

    A right-hand side that is not finite gives such a solution, which does not count as a failure.

    Args:
        multiply: Writes into its second argument the product with a positive definite matrix,
            which is already scaled to a unit diagonal.
        tolerance: On the residual, relative to the right-hand side.
    """
    scale = comm.allreduce(float(np.abs(right).sum()))
    if not 0 < scale < np.inf:
        return right * scale, False
    residual = right / scale  # So that no square overflows or vanishes.
    x, direction, product = np.zeros_like(right), residual.copy(), np.empty_like(right)
    square = comm.allreduce(residual @ residual)
    goal = tolerance**2 * square
    for _ in range(iterations):
        multiply(direction, product)
        if (curvature := comm.allreduce(direction @ product)) <= 0:
            break
        x += square / curvature * direction
        residual -= square / curvature * product
        before, square = square, comm.allreduce(residual @ residual)
        if square <= goal:
            break
        direction *= square / before
        direction += residual
    return x * scale, not square <= goal
