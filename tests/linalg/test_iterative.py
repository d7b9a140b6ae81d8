"""Conjugate gradients against a dense solve."""

import numpy as np
import pytest
from mpi4py import MPI
from support import error

from vme_fenicsx.linalg.iterative import conjugate_gradients

MATRIX = np.eye(30) - 0.45 * (np.eye(30, k=1) + np.eye(30, k=-1))
RIGHT = np.sin(np.arange(30.0) ** 2)


def solve(right, iterations=100):
    x, converged = conjugate_gradients(MATRIX.dot, right, MPI.COMM_SELF, iterations)
    return x, not converged


@pytest.mark.parametrize("scale", [1e-250, 1.0, 1e250])
def test_it_solves_at_any_scale(scale):
    x, failed = solve(scale * RIGHT)
    assert not failed and error(x / scale, np.linalg.solve(MATRIX, RIGHT)) < 1e-11


def test_only_too_few_iterations_are_a_failure():
    assert solve(RIGHT, 3)[1]
    x, failed = solve(0 * RIGHT)
    assert not failed and not x.any()
    x, failed = solve(np.nan * RIGHT)
    assert not failed and np.isnan(x).all()
