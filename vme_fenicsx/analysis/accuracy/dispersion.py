"""The error in the frequency of a wave, from the mesh and from the time scheme."""

from dataclasses import dataclass

import numpy as np

from vme_fenicsx.analysis.accuracy.cell_errors import CellErrors, Joined
from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.stepping.noh_bathe import NohBathe
from vme_fenicsx.engine.stepping.scheme import Scheme
from vme_fenicsx.model.cell import UnitCell

# Waves are sampled a quarter of the way to the next reciprocal lattice point, where bands of a
# uniform cell do not cross.
_FRACTION = 0.25
# By dimension: the counts of waves that are tried in turn, until they reach the load's frequencies.
_COUNTS = {1: (4, 32, 256), 2: (4, 16), 3: (3, 12)}
# A wave counts as one that a plane load sends if it has this share of its energy in such motion.
_COUPLED = 0.3


@dataclass(frozen=True)
class MeshDispersion:
    """The waves along one axis of the lattice, with the lumped mass of a run.

    Attributes:
        frequencies: Angular and ascending.
        errors: The relative error of each.
        shares: By component and wave, the share of the kinetic energy that is in a plane wave.
        order: The power of the frequency with which the error of dispersion grows.
    """

    frequencies: Floats
    errors: Floats
    shares: Floats
    order: int

    def error(self, omega: Floats, static: float, component: int | None) -> Floats:
        """The relative error at some angular frequencies.

        Args:
            static: The error of very long waves, which comes from the stiffness alone.
            component: The polarisation of a plane wave, or None for the worst of all waves.
        """
        chosen = self.frequencies > 0
        if component is not None and (chosen & (self.shares[component] > _COUPLED)).any():
            chosen &= self.shares[component] > _COUPLED
        if not chosen.any():
            return np.full_like(omega, static)
        powers = (self.frequencies[chosen] / self.frequencies[-1]) ** self.order
        at = np.minimum(omega / self.frequencies[-1], 1e6) ** self.order
        growth = np.interp(at, powers, (self.errors[chosen] - static) / powers)
        return np.clip(static + growth * at, -0.5, 0.5)


def mesh_dispersion(
    errors: CellErrors, joined: Joined, axis: int, highest: float
) -> MeshDispersion:
    """The waves along an axis, up to the angular frequency `highest` if they are not too many."""
    cell = errors.cell

    def compute(count: int) -> Floats:
        modes = errors.modes(joined, _FRACTION * np.eye(cell.dim)[axis], count)
        root = np.sqrt(cell.mass(errors.kind))[:, None]
        numbers = _FRACTION + np.arange(-4, 4)
        plane = np.linalg.qr(root * np.exp(2j * np.pi * cell.xi[:, [axis]] * numbers))[0]
        shares = (np.abs(np.tensordot((root * plane).conj(), modes.shapes, (0, 0))) ** 2).sum(0)
        return np.vstack([modes.frequencies, modes.errors, shares if cell.dim > 1 else shares**0])

    for count in _COUNTS[cell.dim]:
        key = ("waves", joined, axis, count)
        rows = errors.remember(key, lambda count=count: compute(count))  # type: ignore[misc]
        if rows[0, -1] >= highest or rows.shape[1] < count:
            break
    return MeshDispersion(rows[0], rows[1], rows[2:], _order(cell))


def quick_dispersion(
    errors: CellErrors, joined: Joined, axis: int, component: int
) -> MeshDispersion:
    """The same from a single wave, for cells whose eigenproblems would take many seconds."""
    key, cell = ("plane wave", joined, axis, component), errors.cell
    wave = errors.remember(key, lambda: errors.plane_wave(joined, axis, component))
    return MeshDispersion(wave[:1], wave[1:], np.ones((cell.dim, 1)), _order(cell))


def _order(cell: UnitCell) -> int:
    """The lumped mass of simplices is of second order, whatever their degree."""
    return 2 if cell.simplex else 2 * cell.degree


def step_drift(scheme: Scheme, omega: Floats, step: float) -> np.ndarray:
    """The rate at which a scheme's wave drifts from exp(iωt): its logarithm's error per time.

    The real part is the numerical damping, and the imaginary part the error in frequency.
    """
    x = np.minimum(omega * step, 1.9)  # Anything faster is lost within a few steps.
    if not isinstance(scheme, NohBathe):
        return 1j * (2 * np.arcsin(x / 2) - x) / step
    # One step of length 1 of the oscillator a = -x² u, from (u, v) = (1, 0) and from (0, 1).
    u, v = np.eye(2)[:, :, None] + 0 * x
    first = a = -(x**2) * u
    for stage in NohBathe(scheme.p).stages(0.0, 1.0):
        u, v = u + stage.uv * v + stage.ua * a, v + stage.va * a + stage.ve * first
        a = -(x**2) * u
        v = v + stage.kick * a
    root = (u[0] + v[1]) / 2 + np.sqrt((u[0] - v[1]) ** 2 / 4 + u[1] * v[0] + 0j)
    return (np.log(root) - 1j * x) / step
