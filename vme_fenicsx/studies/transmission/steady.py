"""The transmission of small waves, from the steady response at each frequency."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.fft
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.statics.loads import Loads
from vme_fenicsx.analysis.statics.structure import Structure
from vme_fenicsx.analysis.statics.system import System
from vme_fenicsx.analysis.statics.vibrations import Vibrations
from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.discretise.problem import build_problem
from vme_fenicsx.discretise.structure import resolved
from vme_fenicsx.engine.tiles.facets import select
from vme_fenicsx.errors import SimulationError
from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.studies.transmission.record import Pulse
from vme_fenicsx.studies.transmission.sampling import sampled
from vme_fenicsx.studies.transmission.stack import Stack
from vme_fenicsx.studies.transmission.subspace import Subspace

_STEPS = 4000
# The signal is built from the frequencies at which the pulse has this share of its peak spectrum,
# and ends when it stays below that share of its own peak.
_FAINT = 3e-3


def frequency_grid(pulse: Pulse) -> tuple[Floats, slice]:
    """Evenly spaced frequencies that hold all of a pulse, and the part that is its band."""
    (low, high), (lowest, highest) = pulse.band, pulse.above(_FAINT)
    step = (high - low) / _STEPS
    below, above = int((low - max(lowest, low / 8)) / step), int((highest - high) / step)
    grid = low + step * np.arange(-below, _STEPS + above + 1, dtype=float)
    return grid, slice(below, below + _STEPS + 1)


@dataclass
class SteadySpectrum:
    """The wave that leaves a stack over the one that is sent in, on the pulse's `frequency_grid`.

    Attributes:
        times, values: The signal that the pulse would give, as in a `Record`.
        solves: The number of frequencies that were solved for.
    """

    pulse: Pulse
    ratios: np.ndarray
    solves: int
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._grid, self._band = grid, _ = frequency_grid(self.pulse)
        step = (grid[-1] - grid[0]) / (len(grid) - 1)
        count = scipy.fft.next_fast_len(int(min(16 * grid[-1] / step, 2**22)))
        t, sent = np.arange(count) / (count * step), self.pulse.spectrum(grid)
        waves = scipy.fft.ifft(self.ratios * sent, count) * np.exp(2j * np.pi * grid[0] * t)
        # The end of this periodic signal is the time before the pulse.
        values = (2 * count * step * waves.real)[: int(0.9 * count)]
        heard = np.flatnonzero(np.abs(values) >= _FAINT * np.abs(values).max())[-1]
        end = np.searchsorted(t, t[heard] + self.pulse.duration)
        self.times, self.values = t[: len(values)][:end], values[:end]
        self.energy = float(np.average(np.abs(self.ratios) ** 2, weights=np.abs(sent) ** 2))

    def frequencies(self) -> Floats:
        """Those of the grid that the pulse excites."""
        return self._grid[self._band]

    def gain(self, frequencies: Floats) -> np.ndarray:
        """The size of the ratio."""
        return np.interp(frequencies, self._grid, np.abs(self.ratios))


class Steady:
    """A stack, or with `empty` its leads alone, under a wave that never ends. Collective.

    Each rank holds the whole stack, and takes its share of the frequencies.

    Attributes:
        known: The ratio at each point of the grid that has been solved for.
    """

    def __init__(self, stack: Stack, pulse: Pulse, empty: bool) -> None:
        self._comm, self._pulse, self._damping = stack.comm, pulse, stack.case.body.damping
        self.known: dict[int, complex] = {}
        with together(stack.comm):
            plain = resolved(stack.case, 1.0)
            body, domain = stack.body(empty, False, plain, MPI.COMM_SELF)
            push = {AXES[stack.component]: stack.traction(1 / stack.lead_speed)}
            case = stack.driven(plain, domain, {"traction": push})
            structure = Structure(body, MPI.COMM_SELF)
            loads = Loads(structure, build_problem(case, 1.0, body.tiling))
            self._system = System.of(structure, loads)
            self._vibrations = Vibrations(self._system, "lumped")
            self._force, self._dashpots = loads.at(0.0).force, loads.dashpots().sum(axis=0)
            self._weights = np.zeros(structure.points.shape)
            for facets in select(body, stack.outlet):
                np.add.at(
                    self._weights[:, stack.component], structure.rows_of(facets), facets.areas
                )
            self._weights *= stack.outlet_factor / self._weights.sum()
            # A material that relaxes has another stiffness at each frequency.
            self._subspace = None if structure.tiles.relaxing else self._start_subspace()
        self.dofs, self.warnings = self._system.size, list(body.warnings)

    def _start_subspace(self) -> Subspace:
        system, basis, omega = self._system, self._system.basis, 2 * np.pi * self._pulse.frequency
        stiffness, mass = system.tiles.tangent(system.tiles.elastic()), system.metric
        damping = sp.csr_array(self._damping * mass + basis.T @ (basis * self._dashpots[:, None]))
        matrices = sp.csr_array(basis.T @ stiffness.share() @ basis), damping, mass
        factors = Cholesky(matrices[0] + omega * damping + omega**2 * mass)
        return Subspace(matrices, basis.T @ self._force, omega, factors.solve)

    def ratio(self, frequency: float) -> complex:
        """The velocity that leaves over the one that is sent in. On this rank alone."""
        omega = 2 * np.pi * frequency
        if self._subspace and (found := self._subspace.solve(omega)) is not None:
            return complex(1j * omega * (self._weights.ravel() @ (self._system.basis @ found)))
        self._subspace = None  # The stack has too many modes in the band. Factorise each time.
        try:
            u, *_ = self._vibrations.response(
                omega, self._damping, self._dashpots, self._force, np.zeros_like(self._force)
            )
        except Singular:
            raise SimulationError(
                f"The stack has no single response at the frequency {frequency:.9g}: some part of "
                "it moves freely. Change transmission.frequency, or add body.damping."
            ) from None
        return complex(1j * omega * (self._weights.ravel() @ u))

    def spectrum(self, pause: Callable[[float], None]) -> SteadySpectrum:
        """Solve for as many frequencies as the spectrum needs.

        Args:
            pause: Called with the share that is finished, before each round of solves.
        """
        comm, (grid, _) = self._comm, frequency_grid(self._pulse)

        def solve(points: Ints, done: float) -> np.ndarray:
            missing = [point for point in points.tolist() if point not in self.known]
            for first in range(0, len(missing), comm.size):
                pause(done)
                with together(comm):
                    ours = {p: self.ratio(grid[p]) for p in missing[first + comm.rank :][:1]}
                for some in comm.allgather(ours):
                    self.known |= some
            return np.array([self.known[point] for point in points.tolist()])

        ratios = sampled(grid, solve, lambda compute: on_root(comm, compute))
        return SteadySpectrum(self._pulse, ratios, len(self.known), self.warnings)

    def close(self) -> None:
        """Free the solver's memory."""
        self._system.close()
