"""The frequencies that each load and initial field excites, and for how long they travel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.bandwidth import sample_in_time
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.model.faces import axis_of, sides
from vme_fenicsx.model.problem import Boundary, Drive, Problem, Rigid

_POINTS = 32


@dataclass(frozen=True)
class Excitation:
    """The spectrum of one component of a load or of an initial field.

    Attributes:
        axis: The lattice axis along which its waves are taken to travel.
        plane: Whether it is the same across that axis, so that it sends a plane wave.
        rates: Angular frequencies or, if `spatial`, wave numbers.
        power: The power of the velocity at each of those.
        start: The mean time at which its waves set out.
        sudden: Whether the velocity jumps. No mesh resolves that, so displacement is judged.
        driven: Whether it prescribes a velocity, so that the body follows it and hardly rings.
        spatial: Whether it is an initial field.
        share: Its share of the squared size of the load whose component it is.
    """

    axis: int
    component: int
    plane: bool
    rates: Floats
    power: Floats
    start: float = 0.0
    sudden: bool = False
    spatial: bool = False
    share: float = 1.0
    driven: bool = False

    def weights(self, lowest: float) -> Floats:
        """The share of the response at each rate. Nothing responds below the rate `lowest`."""
        power = self.power / (self.rates**2 + lowest**2) if self.sudden else self.power
        return power / power.sum()


def excitations(problem: Problem, tiling: Tiling, step: float) -> Iterator[list[Excitation]]:
    """For each load and initial field, the spectra of its components that are not zero."""
    dim, end = len(tiling.counts), problem.end
    edges = tiling.edges
    longest = int(np.linalg.norm(edges, axis=1).argmax())
    xi = np.random.default_rng(0).uniform(0, 1, (_POINTS, dim))

    def of_drive(drive: Drive, axis: int, at: Floats, whole: bool) -> list[Excitation]:
        found, sizes, order, points = [], [], drive.order, tiling.whole.origin + at @ edges
        # A preload balances neither velocities nor the motions of rigid bodies.
        unbalanced = drive.kind == "velocity" or isinstance(drive.source, Rigid)
        for component, field in drive.components(axis).items():
            times = _times(field, points, end, step)
            values = sample_in_time(field, points, times, unseen=float(not field.zero))
            ended = times > drive.until
            values[ended] = values[~ended][-1] if order else 0
            if problem.preloaded and not unbalanced:
                values = values - values[0]
            initial = (problem.velocity, problem.displacement)[order].get(component)
            if drive.moves and initial:
                ours, theirs = field.at(points)(0.0), initial.at(points)(0.0)
                if np.allclose(theirs, ours, 1e-9, 0):  # The body starts with this motion.
                    values = values - values[0]
            if values.any():
                history = _of_history(axis, component, whole and field.uniform, values, order, end)
                driven = drive.moves and not (order and values[0].any())
                # A rigid body presses on another, so its travel matters, and not its waves.
                sudden = history.sudden or isinstance(drive.source, Rigid)
                found.append(replace(history, driven=driven, sudden=sudden))
                sizes.append(np.abs(values).max())
        shares = (np.array(sizes) / max(sizes, default=1)) ** 2
        return [replace(e, share=s / shares.sum()) for e, s in zip(found, shares, strict=True)]

    def where(source: Boundary | Rigid | None) -> tuple[int, Floats, bool]:
        """The axis that its waves take, points on it, and whether it spans the body."""
        if isinstance(source, Rigid):
            axis = longest if source.radius else int(np.abs(edges @ source.axis).argmax())
            return axis, xi, not source.radius
        if source is None or (side := sides(dim).get(source.on)) is None:
            return longest, xi, source is None
        axis = axis_of(side)
        return axis, np.where(np.arange(dim) == axis, side[axis] / 2, xi), source.where is None

    def impact(axis: int, component: int, plane: bool) -> list[Excitation]:
        return [_of_history(axis, component, plane, np.ones((4096, 1)), 0, end)]

    yield from (of_drive(drive, *where(drive.source)) for drive in problem.drives())
    for boundary in problem.boundaries:
        if boundary.striker and boundary.striker.velocity:
            axis, _, whole = where(boundary)
            yield impact(axis, axis, whole)
    for fields, order in ((problem.displacement, 1), (problem.velocity, 0)):
        for component, field in fields.items():
            yield from ([e] for e in _of_initial_field(field, component, order, tiling, xi))
            # A body that moves as a whole is stopped suddenly where it is held.
            moving = order == 0 and field.uniform and not field.zero
            if moving and (problem.rigid or any(b.holds for b in problem.boundaries)):
                yield impact(longest, component, True)


def _times(field: Field, points: Floats, end: float, step: float) -> Floats:
    """Times at which to sample a field: at about every step, unless those are too many."""
    most = 2**17 if field.at(points[:1]).separable else 2**13
    count = 4096 if field.steady else 2 ** math.ceil(math.log2(np.clip(end / step, 4096, most)))
    return np.linspace(0, end, count)


def _of_history(
    axis: int, component: int, plane: bool, values: Floats, order: int, end: float
) -> Excitation:
    """The spectrum of a load whose derivative of the given order is like a velocity."""
    velocity = np.diff(values / np.abs(values).max(), order, axis=0, prepend=0)
    changes = np.diff(velocity, axis=0, prepend=0)
    activity, times = (changes**2).sum(axis=1), np.linspace(0, end, len(values))
    # A load that goes on is faded out, so that the end of the run does not count as a jump.
    fade = np.sin(np.pi / 2 * np.minimum(1, 5 * (1 - times / end)))[:, None] ** 2
    power = (np.abs(np.fft.rfft(changes * fade, 2 * len(values), axis=0)) ** 2).sum(axis=1) + 1e-200
    rates = np.pi / end * np.arange(len(power), dtype=np.float64)
    sudden = bool(power[len(power) // 2 :].sum() > 0.2 * power.sum())
    start = float(times @ activity / activity.sum())
    velocity_power = power / (rates**2 + end**-2)
    return Excitation(axis, component, plane, rates, velocity_power, start, sudden)


def _of_initial_field(
    field: Field, component: int, order: int, tiling: Tiling, xi: Floats
) -> Iterator[Excitation]:
    """Its spectrum along each axis on which it varies."""
    edges, found = tiling.edges, list[tuple[int, Any, Any, bool]]()
    for axis, edge in enumerate(edges if not field.uniform else ()):
        count = 2 ** math.ceil(math.log2(np.clip(16 * tiling.counts[axis], 1024, 2**14)))
        lines = np.tile(xi if len(edges) > 1 else xi[:1], (count, 1, 1))
        lines[:, :, axis] = (np.arange(count)[:, None] + 0.5) / count
        points = tiling.whole.origin + lines.reshape(-1, len(edges)) @ edges
        values = np.broadcast_to(field.at(points)(0.0), len(points)).reshape(count, -1)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        if np.ptp(values, axis=0).max() <= 1e-9 * np.abs(values).max():
            continue
        values = values / np.abs(values).max()
        rates = np.pi / np.linalg.norm(edge) * np.arange(count + 1)
        # Continue the field beyond its ends in whichever way is the smoothest: as at free ends,
        # as at held ends (less the straight line between them), or periodically.
        trend = 1.5 * values[[0, -1]] - values[[1, -2]] / 2
        rest = values - trend[0] - lines[:, :, axis] * (trend[1] - trend[0])
        options = [(values, values[::-1]), (rest, -rest[::-1]), (values, values)]
        powers = [(np.abs(np.fft.rfft(np.vstack(o), axis=0)) ** 2).sum(axis=1) for o in options]
        power = min(powers, key=lambda option: option @ rates**4) * rates ** (2 * order)
        if power.sum() > 1e-16 * rates[1] ** (2 * order) * count**2:
            sudden = bool((power * rates**2)[count // 2 :].sum() > 0.1 * (power @ rates**2))
            found.append((axis, rates, power, sudden))
    for axis, rates, power, sudden in found:
        yield Excitation(axis, component, len(found) == 1, rates, power, 0.0, sudden, spatial=True)
