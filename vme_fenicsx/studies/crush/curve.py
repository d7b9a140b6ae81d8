"""The stress-strain curve of a crush test, and its standard figures."""

from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from vme_fenicsx.arrays import Floats

_ROWS = 1000
# ISO 13314 takes the plateau between these strains.
_PLATEAU = (0.2, 0.4)
# The efficiency must have fallen by this share from its peak before the peak counts as one.
_PAST_PEAK, _WINDOW = 0.1, 0.02
# The most kinetic energy over the work, and the most by which the platens' forces differ.
_QUASI_STATIC = 0.05, 0.1


def resampled(t: Floats, force: Floats) -> tuple[Floats, Floats]:
    """A force at even times, as its mean round each. That keeps the impulse of uneven steps."""
    even = np.linspace(t[0], t[-1], min(len(t), _ROWS + 1))
    edges = np.r_[even[0], (even[1:] + even[:-1]) / 2, even[-1]]
    impulse = np.interp(edges, t, cumulative_trapezoid(force, t, initial=0))
    return even, np.diff(impulse) / np.diff(edges)


def filtered(t: Floats, values: Floats, channel_class: float) -> Floats:
    """SAE J211's filter: a second-order Butterworth, run forwards and backwards."""
    from scipy.signal import butter, sosfiltfilt

    cutoff, rate = 2.0775 * channel_class, 1 / (t[1] - t[0])
    if cutoff >= rate / 2 or len(t) < 10:
        return values
    padding = min(len(t) - 1, int(3 * rate / cutoff))
    return sosfiltfilt(butter(2, cutoff, fs=rate, output="sos"), values, padlen=padding)


def figures(strain: Floats, stress: Floats, raw: Floats) -> dict[str, float | None]:
    """The peak and plateau stresses and the densification strain; None for one not reached.

    Args:
        raw: The stress before any filter, which gives the energy.
    """
    loading = slice(0, int(np.argmax(strain)) + 1)
    strain, stress, raw = np.maximum.accumulate(strain[loading]), stress[loading], raw[loading]
    energy = cumulative_trapezoid(raw, strain, initial=0)
    plateau = None
    if strain[-1] >= _PLATEAU[1] - 1e-9:
        plateau = float(np.diff(np.interp(_PLATEAU, strain, energy))[0] / np.diff(_PLATEAU)[0])

    # The efficiency is the energy over the stress, so every dip of a ringing stress would make it
    # peak. The stress is therefore averaged over some strain, and kept above its mean so far.
    low, high = (np.clip(strain + side, 0, strain[-1]) for side in (-_WINDOW / 2, _WINDOW / 2))
    means = np.interp(high, strain, energy) - np.interp(low, strain, energy)
    borne = np.maximum(means / np.maximum(high - low, 1e-300), energy / np.maximum(strain, 1e-300))
    efficiency = np.divide(energy, borne, out=np.zeros_like(energy), where=borne > 0)
    best = int(np.argmax(efficiency))
    dense = strain[best] > _PLATEAU[0] and efficiency[-1] < (1 - _PAST_PEAK) * efficiency[best]
    # A curve may also end on one more of its plateau's crests.
    crests = borne[: best + 1][strain[: best + 1] > _PLATEAU[0] / 2]
    dense = dense and (1 - _PAST_PEAK) * borne[best:].max() > crests.max()
    return {
        "peak_stress": float(stress[: best + 1 if dense else None].max()),
        "plateau_stress": plateau,
        "densification_strain": float(strain[best]) if dense else None,
    }


def inertia(curve: dict[str, Floats], energy: dict[str, Floats]) -> dict[str, Any]:
    """Whether a test was quasi-static, and the two measures that decide it.

    They leave out the first tenth of the test, in which the platen sets the specimen moving.
    """
    late, rows = (table["t"] >= 0.1 * curve["t"][-1] for table in (curve, energy))
    # The rows of a run that was resumed with another end are not evenly spaced.
    spans = np.diff(energy["t"], prepend=0) * rows
    share = spans @ energy["kinetic"] / max(spans @ np.abs(energy["external"]), 1e-300)
    # Ringing cancels within each twentieth of the test.
    parts = np.array_split((curve["stress"] - curve["base_stress"])[late], 18)
    imbalance = sum(abs(part.sum()) for part in parts) / max(
        np.abs(curve["stress"][late]).sum(), 1e-300
    )
    return {
        "quasi_static": bool(share < _QUASI_STATIC[0] and imbalance < _QUASI_STATIC[1]),
        "kinetic_share": float(share),
        "imbalance": float(imbalance),
    }
