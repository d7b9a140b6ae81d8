"""A pulse, the record of what leaves a stack, and the ratio of their spectra."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline

from vme_fenicsx.arrays import Floats
from vme_fenicsx.expressions import signals
from vme_fenicsx.expressions.symbolic import evaluate

# A frequency is excited if the pulse's spectrum has this share of its peak there.
_EXCITED = 0.05
# A spectrum has settled if the last 30 % of the record changed it by less than this share of
# itself, or of the floor (-30 dB) where it is lower.
_SETTLED = 0.04
_FLOOR = 0.03
# A signal has died if the last 30 % of the record stays below this share of its peak.
_SILENT = 1e-3


@dataclass(frozen=True)
class Pulse:
    """A Ricker wavelet, or with `cycles` a tone burst."""

    frequency: float
    cycles: float | None

    @property
    def duration(self) -> float:
        """From t = 0 until it has passed."""
        return (self.cycles or 3.0) / self.frequency

    def signal(self, amplitude: float) -> dict[str, Any]:
        """Its table in a case."""
        shape = {"signal": "tone-burst", "cycles": self.cycles} if self.cycles else {}
        return {"signal": "ricker", "frequency": self.frequency, "amplitude": amplitude} | shape

    def __call__(self, t: Floats) -> Floats:
        """Its values, with a peak of about 1."""
        if self.cycles:
            shape = signals.tone_burst(self.frequency, self.cycles, 0.0)
        else:
            shape = signals.ricker(self.frequency, self.duration / 2)
        return np.asarray(evaluate([shape], {"t": t})[0])

    @cached_property
    def spectrum(self) -> CubicSpline:
        """Its Fourier transform, as a function of frequency."""
        t = np.linspace(0, self.duration, int(64 * self.duration * self.frequency))
        return _transform(self(t), t[1], 8 * self.frequency, padding=32)

    @cached_property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency that it excites."""
        return self.above(_EXCITED)

    def above(self, share: float) -> tuple[float, float]:
        """The lowest and the highest frequency at which its spectrum has some share of its peak."""
        frequencies = np.linspace(0, 4 * self.frequency, 40_001)
        sizes = np.abs(self.spectrum(frequencies))
        low, high = frequencies[sizes >= share * sizes.max()][[0, -1]]
        return float(low), float(high)


def _transform(values: Floats, step: float, highest: float, padding: int = 8) -> CubicSpline:
    size = scipy.fft.next_fast_len(padding * len(values), real=True)
    count = min(int(highest * size * step) + 4, size // 2 + 1)
    return CubicSpline(
        np.arange(count) / (size * step), step * scipy.fft.rfft(values, size)[:count]
    )


@dataclass
class TimeRecord:
    """The wave that leaves a stack, as a share of the pulse that is sent in.

    Attributes:
        central_step: The step, if the run took equal steps of central differences.
    """

    pulse: Pulse
    times: Floats
    values: Floats
    central_step: float | None
    warnings: list[str] = field(default_factory=list)

    def gain(self, frequencies: Floats, share: float = 1.0) -> np.ndarray:
        """The ratio of the spectra, from the first share of the record."""
        # Every share is sampled at the same times, or a shock would look different in each.
        t = np.linspace(0, self.times[-1], len(self.times))[: max(int(share * len(self.times)), 2)]
        # A record that ended abruptly would spread what still rings over all frequencies.
        fade = np.sin(np.pi / 2 * np.clip((1 - t / t[-1]) / 0.15, 0, 1)) ** 2
        if step := self.central_step:
            # Central differences answer a frequency f as the exact equations answer a lower one,
            # sin(π f dt) / (π dt). Undoing that puts sharp resonances in their places.
            frequencies = np.arcsin(np.minimum(np.pi * step * frequencies, 1)) / (np.pi * step)
        values = np.interp(t, self.times, self.values) * fade
        spectrum = _transform(values, t[1], frequencies[-1])
        return spectrum(frequencies) / self.pulse.spectrum(frequencies)

    @property
    def energy(self) -> float:
        """The share of the pulse's energy that has left."""
        sent = np.trapezoid(self.pulse(self.times) ** 2, self.times)
        return float(np.trapezoid(self.values**2, self.times) / sent)

    @property
    def has_died(self) -> bool:
        """Whether the signal has come and gone."""
        sizes = np.abs(self.values)
        return bool(sizes[self.times >= 0.7 * self.times[-1]].max() < _SILENT * sizes.max())

    def frequencies(self) -> Floats:
        """Evenly spaced ones that the pulse excites, as close as the record can tell apart."""
        low, high = self.pulse.band
        return np.linspace(low, high, int(np.clip(4 * (high - low) * self.times[-1], 801, 20_001)))

    def unsettled(self) -> Floats:
        """The frequencies at which a longer record would still change the gain."""
        frequencies = self.frequencies()
        whole, part = self.gain(frequencies), self.gain(frequencies, 0.7)
        return frequencies[np.abs(whole - part) > _SETTLED * np.maximum(np.abs(whole), _FLOOR)]
