"""The lowest modes of a real problem whose stiffness is factorised. Every rank finds them all."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import SimulationError

Operator = Callable[[Floats], Floats]


def _each(operator: Operator, columns: Floats) -> Floats:
    return np.column_stack([operator(np.ascontiguousarray(column)) for column in columns.T])


def lowest_modes(inverse: Operator, mass: Operator, size: int, count: int) -> tuple[Floats, Floats]:
    """The least eigenvalues of K x = λ M x, and their modes of unit mass as columns, by ARPACK.

    A Krylov method may skip copies of a repeated eigenvalue. So it is run again, away from the
    modes that it has found, until it finds nothing below the highest that is wanted.

    Args:
        inverse: That of a positive definite K. It may project some modes out.
    """
    if size <= max(100, 4 * count):
        root = scipy.linalg.cholesky(_each(mass, np.eye(size)), lower=True)
        values, vectors = scipy.linalg.eigh(root.T @ _each(inverse, root))
        modes = scipy.linalg.solve_triangular(root.T, vectors[:, ::-1][:, :count])
        return 1 / values[::-1][:count], modes
    values, modes = np.zeros(0), np.zeros((size, 0))
    while True:
        new, shapes = _further_modes(inverse, mass, modes, max(count - len(values), 1))
        complete = len(values) >= count and new.min() >= np.sort(values)[count - 1] * (1 - 1e-8)
        values, modes = np.r_[values, new], np.hstack([modes, shapes])
        if complete:
            order = np.argsort(values)[:count]
            return values[order], modes[:, order]


def _further_modes(
    inverse: Operator, mass: Operator, known: Floats, count: int
) -> tuple[Floats, Floats]:
    """The lowest modes beside some that are known."""
    size, random = len(known), np.random.default_rng(known.shape[1])
    duals = _each(mass, known) if known.size else known

    def deflated(forces: Floats) -> Floats:
        x = inverse(forces - duals @ (known.T @ forces))
        return x - known @ (duals.T @ x)

    # ARPACK's tolerance is relative only for eigenvalues of a moderate size, so scale them.
    start = deflated(mass(noise := random.standard_normal(size)))
    unit = np.linalg.norm(noise) / np.linalg.norm(start)
    M = LinearOperator((size, size), mass, dtype=float)
    flexibility = LinearOperator((size, size), lambda f: unit * deflated(f), dtype=float)
    try:  # In shift-and-invert mode the first matrix only gives the shape.
        values, modes = eigsh(
            M, count, M, sigma=0, OPinv=flexibility, v0=unit * start, tol=1e-9, maxiter=300, rng=0
        )
    except ArpackError:
        raise SimulationError("The modes did not converge. Change modes.count a little.") from None
    return unit * values, modes


def nearest_zero(inverse: Operator, mass: sp.sparray, start: Floats) -> tuple[Floats, Floats]:
    """Rough values of the few eigenvalues that are nearest to zero, by subspace iteration.

    K may be indefinite, or not symmetric. The values are real parts, in rising order.

    Args:
        start: Columns to start from. The result has a mode of unit mass for each, or fewer.
    """
    block, before = _each(inverse, mass @ start), np.inf
    for _ in range(25):
        block /= np.linalg.norm(block, axis=0)
        sizes, turns = np.linalg.eigh(block.T @ (mass @ block))
        kept = sizes > 1e-13 * sizes[-1]
        basis = block @ (turns[:, kept] / np.sqrt(sizes[kept]))
        image = _each(inverse, forces := mass @ basis)
        inverses, vectors = np.linalg.eig(forces.T @ image)
        mixes = vectors.real + vectors.imag
        block, largest = image @ mixes, np.abs(inverses).max()
        if abs(largest - before) < 1e-4 * largest:
            break
        before = largest
    order = np.argsort(values := (1 / inverses).real)
    return values[order], (block / np.sqrt(np.einsum("nm,nm->m", block, mass @ block)))[:, order]
