"""The factorisations and the eigensolvers, against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from support import launch

from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.linalg.eigen import largest_eigenvalue
from vme_fenicsx.linalg.lowest import lowest_modes, nearest_zero
from vme_fenicsx.linalg.mumps import Cholesky, Mumps
from vme_fenicsx.linalg.partial import elimination_order, partial_factors
from vme_fenicsx.linalg.schur import Schur
from vme_fenicsx.linalg.substructures import Repeated, Substructures


def membrane(side):
    """The Laplacian of a held square grid. Its symmetry repeats most eigenvalues."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


def shifted(matrix, shift):
    return sp.csr_array(matrix + shift * sp.eye_array(matrix.shape[0]))


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("shift", [0.0, -1.3, -1.3 + 0.2j])
@pytest.mark.parametrize("shared", [7, 300, 324])
def test_schur_complement(shift, shared):
    matrix = shifted(membrane(18), shift)
    dense, found = matrix.toarray(), Schur(matrix, shared)
    extension = -np.linalg.solve(dense[shared:, shared:], dense[shared:, :shared])
    complement = dense[:shared, :shared] + dense[:shared, shared:] @ extension
    assert np.abs(found.extension - extension).max(initial=0) < 1e-9
    assert np.abs(found.complement - complement).max() < 1e-9


def test_partial_factors_leave_the_same_complement():
    matrix, kept = membrane(6), np.arange(5)
    found = partial_factors(matrix, elimination_order(matrix, kept), len(kept))
    assert found.schur.toarray() == pytest.approx(Schur(matrix, 5).complement, abs=1e-12)


def test_mumps_solves_one_kind_of_matrix_after_another():
    factors, base, right = Mumps(MPI.COMM_SELF), membrane(6), noise(36, 2)
    skewed = base + sp.eye_array(36, k=3)
    for matrix in (base, shifted(base, -1.3), shifted(base, -1.3 + 0.2j), skewed):
        factors.factorise(matrix, symmetric=matrix is not skewed)
        for forces in (right, right[:, 0], right @ [1, 1j]):
            assert factors.solve(forces) == pytest.approx(np.linalg.solve(matrix.toarray(), forces))
    factors.close()


def test_singular_matrices_are_refused():
    matrix = sp.csr_array(np.ones((3, 3)))
    with pytest.raises(Singular):
        Mumps(MPI.COMM_SELF).factorise(matrix)
    with pytest.raises(Singular):
        Schur(matrix, 1)


@pytest.mark.parametrize("gain", [1.0, np.exp(0.7j)])
def test_cholesky_in_a_basis_solves_and_counts_negative_eigenvalues(gain):
    matrix, forces = shifted(membrane(6), -1.3), noise(36, 3)
    basis = sp.csr_array(sp.eye_array(36, 30) + gain * sp.eye_array(36, 30, k=-30))
    B, factors = basis.toarray(), Cholesky(matrix, basis)
    dense = B.conj().T @ matrix @ B
    assert factors.negative == (np.linalg.eigvalsh(dense) < 0).sum() > 0
    assert factors.solve(forces) == pytest.approx(B @ np.linalg.solve(dense, B.conj().T @ forces))


@pytest.mark.parametrize("side", [8, 16])  # By the dense solver, and by iteration.
@pytest.mark.parametrize("unit", [1.0, 1e14])
def test_eigensolvers_find_every_copy_of_an_eigenvalue(side, unit):
    stiffness, mass = unit * membrane(side), sp.csr_array(2.0 * sp.eye_array(side**2))
    exact = scipy.linalg.eigvalsh(stiffness.toarray(), mass.toarray())[:8]
    factors = Cholesky(stiffness)
    inverses, shapes = factors.modes(mass, 8, tolerance=1e-7)
    for values, modes in (1 / inverses, shapes), lowest_modes(factors.solve, mass.dot, side**2, 8):
        assert values == pytest.approx(exact, rel=1e-10)
        assert modes.T @ mass @ modes == pytest.approx(np.eye(8), abs=1e-8)
        assert np.abs(stiffness @ modes - mass @ modes * values).max() < 1e-5 * unit


def test_the_eigenvalue_nearest_zero_may_be_negative():
    exact = np.linalg.eigvalsh(membrane(8).toarray())
    matrix = shifted(membrane(8), -exact[0] - 0.01)
    values, _ = nearest_zero(Cholesky(matrix).solve, sp.eye_array(64), noise(64, 4))
    assert values[0] == pytest.approx(-0.01, rel=1e-4)


@pytest.mark.parametrize("side", [5, 16])
def test_the_largest_eigenvalue_is_a_close_upper_bound(side):
    exact = 4 + 4 * np.cos(np.pi / (side + 1))
    assert exact * (1 - 1e-14) <= largest_eigenvalue(membrane(side)) < 1.001 * exact


@pytest.mark.parametrize("shift", [0.1, -0.7, -0.7 + 0.1j])
def test_substructures_solve_a_chain_of_tiles(shift):
    tile, count = shifted(membrane(2), shift), 11
    ends = np.arange(count)[:, None] + [0, 1]
    unknowns = np.hstack([ends, count + 1 + np.arange(2 * count).reshape(-1, 2)]) - 1
    springs, forces = np.r_[3.0, np.zeros(3 * count - 1)], noise(3 * count)
    dense = np.diag(np.r_[springs, 0]).astype(tile.dtype)  # The last row is the held unknown's.
    for rows in unknowns:
        dense[np.ix_(rows, rows)] += tile.toarray()
    factors = Substructures([Repeated(tile, 2, unknowns, ends[:, :1] + 0.5)], springs)
    assert factors.solve(forces) == pytest.approx(np.linalg.solve(dense[:-1, :-1], forces))


def test_what_a_run_needs_loads_no_petsc():
    modules = ", ".join(f"vme_fenicsx.linalg.{name}" for name in ("partial", "schur", "mumps"))
    done = launch("-c", f"import sys, {modules}; print('petsc4py' in sys.modules)")
    assert done.stdout.strip() == "False"
