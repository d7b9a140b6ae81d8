"""The separate signals in a load, of which a small fast one may ride on a large slow one.

A wavelet transform gives the load's amplitude by time and frequency. At a kink or a jump, that
amplitude never rises with the frequency. A pulse or a burst, however small, is a hump in it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.bandwidth import cutoff, faded, sample_in_time
from vme_fenicsx.expressions.signals import Field, Table
from vme_fenicsx.expressions.symbolic import Scalar, call, symbols

# The wavelet is a Gaussian of this width in the logarithm of the frequency.
_WIDTH = 0.3
_OCTAVES, _BANDS_AN_OCTAVE = 9, 4
# A hump is so many times as high as some amplitude within two octaves below it, and above it.
_RISE, _FALL = 2.0, 3.0
# The wavelet itself widens a hump by about this factor, where that has fallen so far.
_WIDENING = 1.3
# A hump must also be above this share of the record's peak. In a table it must be above this
# multiple of the usual second difference of the rows, which bounds their noise and their rounding.
_LEAST, _NOISE = 1e-7, 3.0
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**9, 2**17
# A load whose shape in space changes is analysed in so many of its principal components.
_COMPONENTS = 3
# A term of a formula is also analysed alone if its peak is below this share of the formula's.
# Larger terms may be the pieces of one curve.
_SMALL_TERM, _MOST_TERMS = 0.5, 16


class WavePacket(NamedTuple):
    """A pulse, a burst or a lasting wave.

    Attributes:
        centre, highest: The angular frequencies at which it is strongest, and at which it ends.
        rides: Whether it is faster than nearly all of its load's energy.
    """

    centre: float
    highest: float
    rides: bool


def signals(
    field: Field, order: int, until: float, points: Floats, limit: float
) -> list[WavePacket]:
    """Those of a field at some points.

    Args:
        order: Of the derivative in time that is analysed.
        limit: The highest angular frequency to look at.
    """
    if field.steady or until <= 0:
        return []
    count = int(np.clip(2 * limit * until / np.pi, _FEWEST_SAMPLES, _MOST_SAMPLES))
    times, limit = np.linspace(0, until, count)[:, None], min(limit, np.pi * count / until / 2)
    floor = _LEAST
    if (table := field.table) is None:
        terms = [] if len(some := _terms(field.expression)) == 1 else some[:_MOST_TERMS]
        whole, *parts = (
            sample_in_time(replace(field, expression=e), points, times[:, 0], order)
            for e in (field.expression, *terms)
        )
        records = [
            whole,
            *(p for p in parts if np.abs(p).max() < _SMALL_TERM * np.abs(whole).max()),
        ]
    else:
        whole = np.interp(times, table.times, table.values)
        records = [np.gradient(whole, axis=0) if order else whole]
        floor = max(floor, _NOISE * _roughness(table, order))
        if len(table.times) > 1:  # Its corners repeat the spectrum beyond what its rows can hold.
            limit = min(limit, np.pi / np.median(np.diff(table.times)) / _WIDENING)
    centres = limit * 2.0 ** np.linspace(-_OCTAVES, 0, _OCTAVES * _BANDS_AN_OCTAVE + 1)
    columns = (column for values in records if values.any() for column in _components(values))
    step = until / (count - 1)
    humps = [h for c in columns for h in _humps(_amplitudes(c, step, centres), centres, floor)]
    bulk = cutoff(faded(records[0]), step) if humps else 0.0
    return [WavePacket(centre, highest, centre > bulk) for centre, highest in humps]


def _roughness(table: Table, order: int) -> float:
    """The usual second difference of a table's values or slopes, over their peak."""
    values = np.diff(table.values) / np.diff(table.times) if order else table.values
    bends = np.abs(np.diff(values, 2))
    return float(np.median(bends[bends > 0]) / np.abs(values).max()) if bends.any() else 0.0


def _terms(expression: Scalar) -> list[Scalar]:
    """Those of a sum, but for their signs. Products with a sum are multiplied out."""
    op, args = expression.op, expression.args
    if "t" not in symbols(expression):
        return [expression]
    if op == "add":
        return [term for arg in args for term in _terms(arg)]
    if op in ("mul", "div"):
        others = _terms(args[1]) if op == "mul" else args[1:]
        return [call(op, a, b) for a in _terms(args[0]) for b in others][:_MOST_TERMS]
    return [expression]


def _components(values: Floats) -> Floats:
    """The principal components of some columns, as rows, for a peak of 1."""
    values = values / np.abs(values).max()
    return (values @ np.linalg.eigh(values.T @ values)[1][:, -_COMPONENTS:]).T


def _amplitudes(values: Floats, step: float, centres: Floats) -> Floats:
    """By frequency and time, the largest amplitude within the wavelet's length."""
    count = len(values)
    size = scipy.fft.next_fast_len(3 * count)
    spectrum = scipy.fft.rfft(faded(values), size)
    logs = np.log(2 * np.pi * np.maximum(scipy.fft.rfftfreq(size, step), 1e-300))
    rows = np.empty((len(centres), count))
    for row, centre in zip(rows, centres, strict=True):
        band = spectrum * np.exp(-(((logs - np.log(centre)) / _WIDTH) ** 2) / 2)
        reach = int(min(1 / (_WIDTH * centre * step), count))
        envelope = 2 * np.abs(scipy.fft.ifft(band, size))
        row[:] = maximum_filter1d(envelope, 2 * reach + 1, mode="wrap")[:count]
    return rows


def _humps(amplitudes: Floats, centres: Floats, floor: float) -> Iterator[tuple[float, float]]:
    """For each frequency that has any, the centre and the end of the highest hump."""
    reach = 2 * _BANDS_AN_OCTAVE
    for band in range(1, len(centres) - 1):
        row, above = amplitudes[band], amplitudes[band + 1 :][:reach]
        below = amplitudes[max(band - reach, 0) : band]
        sides = np.maximum(_RISE * below.min(axis=0), _FALL * above.min(axis=0))
        found = row > np.max([sides, below[-1], above[0]], axis=0).clip(floor)
        if found.any():
            at = np.argmax(row * found)
            end = centres[band + 1 + np.argmax(_FALL * above[:, at] < row[at])]
            yield float(centres[band]), float(end) / _WIDENING
