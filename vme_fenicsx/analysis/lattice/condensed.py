"""Two ways to eliminate a tile's interior once, for all wave vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.linalg.direct import explicit_factors
from vme_fenicsx.linalg.eigen import dominant_modes
from vme_fenicsx.linalg.lowest import lowest_modes
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.linalg.schur import Schur

# A field is left out if the share of a wave's energy that it can hold is below the square of this.
_NEGLIGIBLE = 3e-3


class CondensedTile(Schur):
    """A tile's matrix with its interior eliminated exactly."""

    def __init__(self, matrix: sp.csr_array, shared: int) -> None:
        super().__init__(matrix, shared, Cholesky, extend=False)

    def inverse(self, basis: sp.csr_array) -> Callable[[np.ndarray], np.ndarray] | None:
        """The solver in a basis that leaves the interior free, if the matrix is positive there."""
        shared, interior = len(self.complement), self.interior
        trace = basis[:shared][:, np.unique(basis[:shared].indices)]
        adjoint = sp.csr_array(trace.conj().T)
        matrix = (adjoint.real @ self.complement) @ trace  # By parts, to spare a complex copy.
        if np.iscomplexobj(trace):
            matrix += 1j * ((adjoint.imag @ self.complement) @ trace)
        try:
            factors = scipy.linalg.cho_factor(matrix, overwrite_a=True)
        except np.linalg.LinAlgError:
            return None

        def solve(forces: np.ndarray) -> np.ndarray:
            rest = forces[:shared] - self.coupling.T @ interior.solve(forces[shared:])
            faces = trace @ scipy.linalg.cho_solve(factors, adjoint @ rest, check_finite=False)
            return np.vstack([faces, interior.solve(forces[shared:] - self.coupling @ faces)])

        return None if interior.negative else solve


@dataclass(frozen=True)
class CraigBampton:
    """A tile whose interior is reduced to the few fields that its lowest waves need.

    The interior follows the faces statically, and adds its lowest modes with the faces held, and
    its response to the inertia of that static motion. The faces keep every node, so the frequencies
    are upper bounds. The matrices are on the faces' unknowns, and then the fields' amplitudes.

    Attributes:
        interior: The interior's displacement for each of those.
    """

    stiffness: Floats
    mass: Floats
    interior: Floats

    @staticmethod
    def of(
        stiffness: sp.csr_array, mass: sp.csr_array, shared: int, count: int
    ) -> "CraigBampton | None":
        """The tile for so many bands, or None unless its interior is stable with the faces held.

        Args:
            shared: How many of the first rows are the faces'.
        """
        K, M = sp.csr_array(stiffness[shared:, shared:]), sp.csr_array(mass[shared:, shared:])
        try:
            condensed = Schur(stiffness, shared, explicit_factors)
        except RuntimeError:
            return None
        factors = condensed.interior
        if (factors.perm_r != factors.perm_c).any() or not factors.U.diagonal().min() > 0:
            return None
        static, schur, inertia = condensed.extension, condensed.complement, mass[shared:, :shared]
        squares, modes = lowest_modes(factors.solve, M.dot, K.shape[0], 2 * count + 10)
        forces = M @ static + inertia
        weight = mass[:shared, :shared].toarray() + static.T @ forces + inertia.T @ static

        # No band rises above the mode of its number. Drive the interior at that frequency, and take
        # the first terms of its response's series. Each motion of the faces has unit energy, times
        # the root of the kinetic share of that: a low wave has little of a motion with little mass.
        top, momenta = squares[count - 1], M @ modes
        try:
            shares, motions = scipy.linalg.eigh(top * weight, schur + top * weight)
        except np.linalg.LinAlgError:
            return None
        drive = forces @ (motions * np.sqrt(np.abs(shares)))
        fields = modes / np.sqrt(squares)
        for _ in range(3):
            drive -= momenta @ (modes.T @ drive)
            response = top * factors.solve(drive)
            response -= fields @ (fields.T @ (K @ response))
            sizes, turns = np.linalg.eigh(response.T @ (K @ response))
            if not (kept := sizes > _NEGLIGIBLE**2).any():
                break
            response = response @ turns[:, kept]
            fields, drive = np.hstack([fields, response / np.sqrt(sizes[kept])]), M @ response
        across = fields.T @ forces
        return CraigBampton(
            scipy.linalg.block_diag(schur, fields.T @ (K @ fields)),
            np.block([[weight, across.T], [across, fields.T @ (M @ fields)]]),
            np.hstack([static, fields]),
        )

    def modes(
        self, faces: sp.csr_array, shift: float, count: int
    ) -> tuple[Floats, np.ndarray] | None:
        """The largest eigenvalues of (K + shift M)⁻¹M and their modes, if the first is positive.

        Args:
            faces: The basis of the faces' motions.
        """
        basis = sp.block_diag([faces, sp.eye_array(len(self.mass) - faces.shape[0])], format="csr")
        adjoint = sp.csr_array(basis.conj().T)
        mass = adjoint @ (adjoint @ self.mass).conj().T
        stiffness, (shared, size) = np.zeros_like(mass), faces.shape
        stiffness[:size, :size] = faces.conj().T @ (self.stiffness[:shared, :shared] @ faces)
        stiffness[size:, size:] = self.stiffness[shared:, shared:]
        size, shifted = len(mass), stiffness + shift * mass
        try:
            if size > max(350, 15 * count):
                factors = scipy.linalg.cho_factor(shifted, overwrite_a=True, check_finite=False)
                solve = partial(scipy.linalg.cho_solve, factors, check_finite=False)
                values, vectors = dominant_modes(solve, mass, count, tolerance=1e-4)
            else:
                wanted = (size - count, size - 1)
                values, vectors = scipy.linalg.eigh(mass, shifted, subset_by_index=wanted)
                values, vectors = values[::-1], (vectors / np.sqrt(values))[:, ::-1]
        except np.linalg.LinAlgError:
            return None
        reduced = np.ascontiguousarray(basis @ vectors)
        inside = (self.interior @ reduced.view(float)).view(reduced.dtype)
        return values, np.vstack([reduced[: faces.shape[0]], inside])
