"""A diagonal mass for a reduced tile, which also bounds its frequencies.

Both aims change the true mass matrix. The changes are put where the training runs moved least,
and none touches a translation. Each component has the same mass, so rotation does not alter it.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from vme_fenicsx.arrays import Floats

# The most of the interior's mass that may be moved to the interface, in any motion.
_MOST_MOVED = 0.9


def capped(mass: Floats, stiffness: Floats, covariance: Floats, one: Floats, cap: float) -> Floats:
    """The least mass, weighted by a covariance, that leaves no angular frequency above `cap`.

    Args:
        one: The coefficients of the constant function.
    """
    root = np.linalg.cholesky(covariance)
    excess, modes = np.linalg.eigh(root.T @ (stiffness / cap**2 - mass) @ root)
    added = scipy.linalg.solve_triangular(root.T, modes * np.sqrt(np.maximum(excess, 0)))
    momentum = mass @ one
    added -= np.outer(momentum, one @ added) / (one @ momentum)
    return mass + added @ added.T


def separate(mass: Floats, shared: int) -> tuple[Floats, Floats]:
    """Make the interior functions orthonormal, and the first `shared` orthogonal to them.

    Returns:
        The new functions as columns of coefficients, and the mass matrix of the first `shared`.
    """
    inner = np.linalg.inv(np.linalg.cholesky(mass[shared:, shared:])).T
    overlap = inner.T @ mass[shared:, :shared]
    change = np.eye(len(mass))
    change[shared:] = inner @ np.hstack([-overlap, np.eye(len(inner))])
    return change, mass[:shared, :shared] - overlap.T @ overlap


def diagonalise(
    mass: Floats, covariance: Floats, one: Floats, shared: int
) -> tuple[Floats, Floats]:
    """New functions with the same traces, and a diagonal mass for them.

    With the interior y separated, the interface q has a mass S. In the motions that matter, q is
    close to some L y. Adding the mass (q - L y)ᵀ A (q - L y) hardly changes those, and with
    A⁻¹ = (B - S)⁻¹ - L Lᵀ the interface is left with any diagonal B that we choose.
    """
    change, schur = separate(mass, shared)
    if not shared:
        return change, np.ones(len(mass))
    inverse = np.linalg.inv(change)
    covariance, one = inverse @ covariance @ inverse.T, inverse @ one
    diagonal = np.diag(schur)
    spectrum = np.linalg.eigvalsh(schur / np.sqrt(np.outer(diagonal, diagonal)))
    variances, axes = np.linalg.eigh(covariance[shared:, shared:])
    cross, inner = covariance[:shared, shared:] @ axes, one[shared:]

    def options(factor: float) -> Iterator[tuple[float, Floats]]:
        """For regressions that are ever more damped: the size of the added mass, and that mass."""
        excess = np.diag(factor * diagonal) - schur
        for ridge in variances[-1] * np.geomspace(1e-13, 1e-3, 16):
            L = cross / (np.abs(variances) + ridge) @ axes.T
            L += np.outer(one[:shared] - L @ inner, inner / (inner @ inner))
            if np.linalg.eigvalsh(L.T @ excess @ L)[-1] < _MOST_MOVED:
                gap = np.hstack([np.eye(shared), -L])
                A = np.linalg.solve(np.eye(shared) - excess @ L @ L.T, excess)
                weighted = A @ gap @ covariance @ gap.T
                yield abs(np.vdot(weighted, weighted.T)), gap.T @ A @ gap

    # A larger B keeps the frequencies lower, but costs accuracy. The last is always allowed.
    for factor in np.geomspace(spectrum[-1] ** 0.25, spectrum[0], 8):
        if allowed := list(options(factor)):
            break
    added = min(allowed, key=lambda option: option[0])[1]
    changed = scipy.linalg.block_diag(schur, np.eye(len(inner))) + added
    return change @ separate(changed, shared)[0], np.r_[factor * diagonal, np.ones(len(inner))]
