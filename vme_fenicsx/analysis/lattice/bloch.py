"""The Bloch waves of a lattice. A wave vector is given by its fractions of the reciprocal basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.condensed import CondensedTile, CraigBampton
from vme_fenicsx.analysis.lattice.inertia import mass_matrix
from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.analysis.lattice.periodic import Lattice, bloch_factors
from vme_fenicsx.arrays import Bools, Floats
from vme_fenicsx.linalg.eigen import dominant_modes
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.model.trace import Trace, nodal_trace
from vme_fenicsx.parallel import together

T = TypeVar("T")
# A band whose frequency shifts by more than this share when the mass is lumped is not resolved.
UNRESOLVED = 0.02
_MOST_CONDENSED = 6000
# Dense matrices on more unknowns of the faces are slower than sparse factors of the whole tile.
_MOST_DENSE = 1400


@dataclass(frozen=True)
class Waves:
    """The lowest waves of one wave vector.

    Attributes:
        frequencies: In cycles per unit time. That of a wave that grows is negative.
        modes: By node and component in rows, and by band in columns. Each has unit mass.
        mesh_errors: For each band, the share by which lumping the mass shifts its frequency.
    """

    frequencies: Floats
    modes: np.ndarray
    mesh_errors: Floats


class Bloch(Lattice):
    """The eigenproblem of a medium, at rest or with the tangent stiffness of another state.

    Args:
        mass: The name of a `mass_matrix`.
    """

    def __init__(
        self, medium: Medium, mass: str = "blended", tangent: sp.csr_array | None = None
    ) -> None:
        cell, kind = medium.cell, medium.kind
        super().__init__(cell, kind, medium.joined)
        self.trace = medium.trace
        if tangent is not None:
            self.stiffness = tangent
        self.inertia = mass_matrix(cell, kind, mass)
        self._lumping = sp.csr_array(
            sp.diags_array(self.mass) - mass_matrix(cell, kind, "consistent")
        )
        self._reduced: tuple[int, CraigBampton | None] = (0, None)
        # Squared angular frequencies: the round-off in them, and a shift that clears rigid motion.
        self.noise = 1e-14 * np.abs(self.stiffness.diagonal()).sum() / self.mass.sum()
        self.shift = max(1e2 * self.low, 1e3 * self.noise)

    def space(self, point: Sequence[float] | Floats, trace: Trace | None = None) -> sp.csr_array:
        """The basis of the fields with a wave vector. It is real where the waves stand."""
        gains = bloch_factors(np.asarray(point) @ np.eye(self.cell.dim)[list(self.joined)])
        if (trace := trace or self.trace).functions:
            return self.basis(trace, list(gains))
        pattern, crossed = self._nodal
        values = np.where(crossed, gains, 1).prod(axis=1)
        return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def _nodal(self) -> tuple[sp.csr_array, Bools]:
        """The periodic basis of nodes, and for each entry the axes along which it is a copy."""
        primes = [2.0, 3.0, 5.0][: self.cell.dim]
        pattern = self.basis(nodal_trace(self.cell), primes)
        return pattern, pattern.data[:, None] % primes == 0

    def reduce(self, count: int) -> None:
        """Prepare for many wave vectors with so many bands, if that pays."""
        cell = self.cell
        shared = cell.interface_nodes * cell.dim
        if shared <= _MOST_DENSE and cell.x.size - shared > max(300, 10 * count, 2 * shared):
            self._reduced = count, CraigBampton.of(self.stiffness, self.inertia, shared, count)

    def waves(
        self, point: Sequence[float] | Floats, count: int, trace: Trace | None = None
    ) -> Waves:
        """The lowest waves of a wave vector. There are fewer if the space has no more."""
        trace = trace or self.trace
        basis, shift = self.space(point, trace), self.shift
        if not (found := self._modes_on_faces(basis, trace, count)):
            while (factors := Cholesky(self.stiffness + shift * self.inertia, basis)).negative:
                shift *= 4  # An unstable state has eigenvalues below zero.
            found = factors.modes(self.inertia, count)
        values, modes = found
        squares = 1 / values - shift
        # The dense solver itself raises rigid motion by up to `noise` times the dimension.
        squares[np.abs(squares) < 4 * self.noise + 1e-10 * shift] = 0
        errors = np.abs(np.einsum("nm,nm->m", modes.conj(), self._lumping @ modes)) / 2
        return Waves(np.sign(squares) * np.sqrt(np.abs(squares)) / (2 * np.pi), modes, errors)

    @cached_property
    def _condensed(self) -> CondensedTile | None:
        """In three dimensions this saves most of each factorisation, if it fits in memory."""
        cell = self.cell
        shared = cell.interface_nodes * cell.dim
        if cell.dim < 3 or shared > _MOST_CONDENSED or cell.interface_nodes == cell.nodes:
            return None
        return CondensedTile(self.stiffness + self.shift * self.inertia, shared)

    def _modes_on_faces(
        self, basis: sp.csr_array, trace: Trace, count: int
    ) -> tuple[Floats, np.ndarray] | None:
        """The same as `Cholesky.modes`, if it pays to eliminate the interior and all is stable."""
        if basis.shape[1] <= max(150, 10 * count) or trace.shared != self.cell.interface_nodes:
            return None
        most, tile = self._reduced
        if tile and count <= most and not trace.covers_interior:
            faces = basis[: trace.shared * self.cell.dim]
            if found := tile.modes(faces[:, np.unique(faces.indices)], self.shift, count):
                return found
        if self._condensed and (inverse := self._condensed.inverse(basis)):
            return dominant_modes(inverse, self.inertia, count)
        return None


def share_out(comm: MPI.Intracomm, compute: Callable[[Floats], T], points: Floats) -> list[T]:
    """Compute something at each wave vector, on the ranks in turn. Collective."""
    with together(comm):
        ours = [compute(point) for point in points[comm.rank :: comm.size]]
    parts = comm.allgather(ours)
    return [parts[i % comm.size][i // comm.size] for i in range(len(points))]
