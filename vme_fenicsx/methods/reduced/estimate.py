"""The range that a problem is likely to need, rounded so that similar loads share a cell."""

import math
from collections.abc import Iterator

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.bandwidth import highest_excited, sample_in_time
from vme_fenicsx.engine.spaces.reduced.cell import Settings
from vme_fenicsx.engine.spaces.reduced.kinematics import tile_length
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Placed
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.methods.reduced.signals import WavePacket, signals
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import axis_of
from vme_fenicsx.model.gaps import rays
from vme_fenicsx.model.materials import unit_strains
from vme_fenicsx.model.problem import Problem

_STRAINS = (0.0125, 0.025, 0.05, 0.1, 0.15, 0.2)
_TILES_PER_WAVE = (2.0, 2.8, 4.0, 5.6, 8.0)
# A load of under this share of the largest one's strain is lost in any measure of the whole motion.
_SMALL_LOAD = 0.2
# For such signals a cell may be trained for shorter waves than for others.
_SHORT = (1.0, 1.4)
# No watch on a run sees such a signal drift out of phase, so the cell must be more accurate. A
# burst that travels 18 tiles is then about 1 % off, where the usual tolerance leaves 5 to 11 %.
_SMALL_SIGNAL_TOLERANCE = 0.003
# Two signals are alike if their frequencies are within this factor.
_ALIKE = 1.5
# Signals are sought down to so many waves in a tile.
_FINEST = 16


class TooFast(InputError):
    """No reduced cell can follow a small signal in the loads."""


def wavelength(body: Body, problem: Problem, medium: LongWaves) -> float:
    """The length of the fastest wave at the highest frequency that the loads excite."""
    length = tile_length(body.cell)
    highest = highest_excited(problem, body.cell, body.reference, body.tiling)
    # Cells for waves under four tiles are costly, and not worth it for the tail of a spectrum.
    highest = min(highest, max(medium.frequency(4 * length), highest / 1.5))
    fitting = [n for n in _TILES_PER_WAVE if medium.frequency(n * length) >= highest]
    return length * max(fitting, default=_TILES_PER_WAVE[0])


def small_signal_wavelength(
    body: Body, problem: Problem, boundaries: Placed, medium: LongWaves
) -> float:
    """The length of the fastest wave of the small signals that ride on a larger motion.

    They hold next to none of the energy, but are usually what the run is for. Without any, the
    length is infinite.
    """
    strains: dict[str, float] = {}
    for key, strain in _strains(body, problem, boundaries, medium):
        strains[key] = max(strains.get(key, 0.0), strain)
    small = _SMALL_LOAD * (_STRAINS[2] if problem.rigid else max(strains.values(), default=0.0))
    xi = np.clip(np.random.default_rng(0).uniform(-0.25, 1.25, (32, body.dim)), 0, 1)
    points = body.tiling.whole.origin + xi @ body.tiling.edges
    limit = medium.frequency(tile_length(body.cell) / _FINEST)
    main, riding = list[WavePacket](), list[WavePacket]()
    for field, order, until in problem.histories():
        for signal in signals(field, order, until, points, limit):
            rides = signal.rides or strains.get(field.key, np.inf) < small
            (riding if rides else main).append(signal)
    # A small part of a large signal, such as the shear of an oblique blow, is no signal of its own.
    own = (s for s in riding if not any(1 / _ALIKE < s.centre / m.centre < _ALIKE for m in main))
    highest = max((signal.highest for signal in own), default=0.0)
    return medium.frequency(1.0) / highest if highest else math.inf


def for_small_signals(
    settings: Settings, body: Body, small: float, tighten: bool, shortest: float = _SHORT[0]
) -> Settings:
    """Some settings, changed if small signals need that.

    Args:
        small: The result of `small_signal_wavelength`.
        tighten: Whether the tolerance may be lowered.
        shortest: The length, in tiles, of the shortest waves that it pays to train for.

    Raises:
        TooFast: The signals' waves are shorter.
    """
    length, wavelength = tile_length(body.cell), settings.shortest_wavelength
    if small > 2 * wavelength:
        return settings
    if small < shortest * length:
        raise TooFast(
            "method.name: 'reduced' cannot follow a small signal in the loads whose waves are only "
            f"{small / length:.2g} tiles long. Use method.name = 'vme', or set "
            "method.shortest_wavelength if that signal does not matter."
        )
    fitting = length * max(n for n in (*_SHORT, *_TILES_PER_WAVE) if n * length <= small)
    tolerance = _SMALL_SIGNAL_TOLERANCE if tighten else settings.tolerance
    return Settings(settings.peak_strain, min(wavelength, fitting), tolerance)


def closing_strain(cell: UnitCell, medium: LongWaves) -> float:
    """About the least uniform strain at which two walls of a cell touch, by linear elasticity."""
    found, strains = rays(cell), unit_strains(cell.dim)
    periodic = found.across @ medium.correctors.reshape(cell.nodes, -1)
    periodic = periodic.reshape(len(found.lengths), cell.dim, len(strains))
    rates = np.einsum("gis,gi->gs", periodic, found.normals)
    rates += np.einsum("sij,gi,gj,g->gs", strains, found.normals, found.normals, found.lengths)
    rates = np.maximum(np.linalg.norm(rates, axis=1), 1e-300)
    return float((found.lengths / rates).min(initial=np.inf))


def largest_strain(body: Body, problem: Problem, boundaries: Placed, medium: LongWaves) -> float:
    """That of the waves from the strongest load."""
    return max((s for _, s in _strains(body, problem, boundaries, medium)), default=0.0)


def peak_strain(body: Body, problem: Problem, boundaries: Placed, medium: LongWaves) -> float:
    """The strain of the strongest load, with half as much again for waves that meet."""
    strain = largest_strain(body, problem, boundaries, medium)
    # Beyond 10 % a margin is costly, and a cell serves somewhat past its range.
    strain = min(1.5 * strain, max(0.1, 0.8 * strain))
    return next((step for step in _STRAINS if step >= strain), _STRAINS[-1])


def _strains(
    body: Body, problem: Problem, boundaries: Placed, medium: LongWaves
) -> Iterator[tuple[str, float]]:
    """Strains that the loads and the initial fields cause, each after its key."""
    tiling, axes = body.tiling, range(body.dim)
    edges = tiling.counts[:, None] * tiling.lattice
    lengths, speeds = np.linalg.norm(edges, axis=1), np.sqrt(medium.moduli / medium.density)
    xi = np.random.default_rng(0).uniform(0, 1, (4096, body.dim))

    def history(field: Field, points: Floats, until: float, order: int = 0) -> tuple[float, float]:
        """The peak of a field, and how long that would take to give the same impulse."""
        times = np.linspace(0, until, 1 if field.steady else 1024)
        values = sample_in_time(field, tiling.origin + points @ edges, times, order)
        peaks = np.abs(values).max(axis=1)
        return peaks.max(), until * peaks.mean() / max(peaks.max(), 1e-300)

    def under(stress: float, duration: float, axis: int, i: int) -> float:
        """The strain of a wave, or if the stress is a shear that lasts, that of bending."""
        free = i != axis and not tiling.periodic[i]
        lever = min(lengths[axis], speeds[axis, i] * duration) / lengths[i] * free
        return stress * max(1 / medium.moduli[axis, i], 6 * lever / medium.moduli[axis, axis])

    for boundary, facets in boundaries:
        axis = 0 if facets.side is None else axis_of(facets.side)
        points = xi[:256].copy()
        if facets.side is not None:
            points[:, axis] = facets.side[axis] / 2
        for drive in boundary.drives(problem.end):
            for i, field in drive.components(axis).items():
                peak, duration = history(field, points, drive.until)
                if not drive.moves:
                    yield field.key, under(peak / medium.concentration[axis], duration, axis, i)
                elif drive.kind == "velocity":
                    yield field.key, peak * max(1 / speeds[axis, i], duration / lengths[axis])
                else:
                    yield field.key, history(field, points, drive.until, 1)[0] / speeds[axis, i]
                    yield field.key, peak / lengths[axis]
        if boundary.striker:
            yield boundary.key, abs(boundary.striker.velocity) / speeds[axis, axis]

    for density, components in ((1, problem.force), (medium.density, problem.acceleration)):
        for i, field in components.items():
            force, duration = history(field, xi[:256], problem.end)
            for axis in axes:
                depth = min(lengths[axis], speeds[axis, i] * duration)
                yield field.key, under(density * force * depth, duration / 2, axis, i)

    points, step = tiling.origin + xi @ edges, 1e-3 * tile_length(body.cell)
    for i, field in problem.velocity.items():
        fastest = np.nanmax(np.abs(field.at(points)(0.0)))
        yield field.key, fastest / math.sqrt(speeds[:, i].min() * medium.speed)
    for field in problem.displacement.values():
        for shift in step * np.eye(body.dim):
            slopes = np.abs(field.at(points + shift)(0.0) - field.at(points)(0.0)) / step
            yield field.key, np.nan_to_num(slopes).max()
