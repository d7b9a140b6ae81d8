"""The linear buckling of an endless lattice, under the stress that one of its tiles has."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, SuperLU, eigs

from vme_fenicsx.analysis.lattice.periodic import Lattice
from vme_fenicsx.arrays import Floats
from vme_fenicsx.linalg.direct import explicit_factors
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.trace import nodal_trace


def _geometric_stiffness(cell: UnitCell, stress: Floats) -> sp.csr_array:
    """In Jaumann's form, in which a pressure alone buckles nothing."""
    terms = np.einsum("ik,ejl->eijkl", np.eye(cell.dim), stress)
    symmetric = terms + terms.swapaxes(1, 2)
    return cell.assemble(cell.element_matrices(terms - (symmetric + symmetric.swapaxes(3, 4)) / 2))


def load_ratios(
    lattice: Lattice,
    kind: Kind,
    stress: Floats,
    secant: Floats,
    axis: int,
    phases: Iterable[Sequence[float]],
) -> list[tuple[float, float]]:
    """For some waves: a stress over that at which they buckle, and their squared frequency at rest.

    Args:
        stress, secant: Each element's stress, and its secant modulus over the elastic one.
        axis: Along which the lattice is compressed. If no tiles join across it, the tile is taken
            to be clamped at its lower end.
        phases: For each Bloch wave to be tried, the angle that it gains per tile along each axis.
    """
    cell, stiffness = lattice.cell, lattice.stiffness
    if (secant < 1).any():
        stiffness = cell.assemble(cell.element_stiffness(kind) * secant[:, None, None])
    clamped = np.repeat(cell.xi[:, axis] == 0, cell.dim) & (not lattice.joined[axis])
    springs = 1e-2 * lattice.low * lattice.mass + 1e3 * clamped * stiffness.diagonal()
    matrices = stiffness + sp.diags_array(springs), -_geometric_stiffness(cell, stress)
    found = []
    for angles in dict.fromkeys(tuple(np.multiply(p, lattice.joined)) for p in phases):
        factors = np.real_if_close(np.exp(1j * np.array(angles)))
        basis = lattice.basis(nodal_trace(cell), factors.tolist())
        elastic, softening = (basis.conj().T @ matrix @ basis for matrix in matrices)
        ratio, mode = _largest(explicit_factors(elastic), softening)
        mass = lattice.mass @ np.abs(basis @ mode) ** 2
        found.append((ratio, float(np.vdot(mode, elastic @ mode).real / mass)))
    return found


def _largest(factors: SuperLU, matrix: sp.csr_array) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of A⁻¹B, to a few per cent, and its vector."""
    if matrix.shape[0] < 50:
        values, vectors = np.linalg.eig(factors.solve(matrix.toarray()))
    else:
        product = LinearOperator(
            matrix.shape, lambda x: factors.solve(matrix @ x), dtype=matrix.dtype
        )
        start = np.random.default_rng(0).standard_normal(matrix.shape[0])
        values, vectors = eigs(product, 1, which="LR", v0=start, tol=0.03, ncv=12)
    return float(values.real.max()), vectors[:, values.real.argmax()]
