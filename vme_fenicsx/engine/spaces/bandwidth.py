"""The range of frequencies that a problem excites."""

import math

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.tiles.straightened import straightened
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.problem import Problem

_SHARE = 0.99
_SAMPLES = 4096


def sample_in_time(
    field: Field, points: Floats, times: Floats, order: int = 0, unseen: float = 0.0
) -> Floats:
    """A field, or a derivative in time, by time and point. What is not finite counts as zero.

    If its shape in space is fixed, the point where it is largest stands for all.

    Args:
        unseen: The size of a shape that is zero at all the points, which may have missed it.
    """
    sampled, column = field.at(points[: 1 if field.uniform else None]), times[:, None]
    if not (table := field.table):
        values = (sampled.amplitude if sampled.separable else sampled)(column, order)  # type: ignore[arg-type]
    elif order:
        values = np.array([[table(t, order)] for t in times])
    else:
        values = np.interp(column, table.times, table.values)
    if sampled.separable:
        values = values * (np.abs(_finite(sampled.profile)).max() or unseen)
    return _finite(values + 0 * column)


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)


def faded(values: Floats) -> Floats:
    """A record that goes on to fade out, so that its end makes no signal."""
    fade = (1 + np.cos(np.linspace(0, np.pi, len(values)))) / 2
    return np.concatenate([values, np.multiply.outer(fade, values[-1])])


def highest_excited(problem: Problem, cell: UnitCell, kind: Kind, tiling: Tiling) -> float:
    """The angular frequency below which 99 % of each load's and initial field's energy lies."""
    if problem.rigid or any(boundary.striker for boundary in problem.boundaries):
        return np.inf
    random, problem = np.random.default_rng(0), straightened(problem, tiling)
    edges = tiling.edges
    highest = 0.0

    # The samples lie inside the domain and on its sides.
    xi = np.clip(random.uniform(-0.25, 1.25, (64, cell.dim)), 0, 1)
    for field, order, until in problem.histories():
        points = tiling.whole.origin + xi @ edges
        count = _SAMPLES // 4 if field.table is None and not field.steady else _SAMPLES
        times, step = np.linspace(0, until, count, endpoint=False), until / count
        values = sample_in_time(field, points, times, order)
        # A load that lasts is faded out, so that only its start counts.
        padded = faded(values) if until == problem.end else np.pad(values, ((0, count), (0, 0)))
        highest = max(highest, cutoff(padded, step))

    # The mean of the stiffnesses overestimates the effective one, and so the speed.
    volumes = cell.weights.sum(axis=1)
    speed = math.sqrt(volumes @ [m.longitudinal_modulus for m in kind] / cell.mass(kind).sum())
    for axis, edge in enumerate(edges):
        lines = np.tile(random.uniform(0, 1, (64, cell.dim)), (_SAMPLES // 4, 1, 1))
        lines[:, :, axis] = np.linspace(0, 1, len(lines))[:, None]
        points = tiling.whole.origin + lines.reshape(-1, cell.dim) @ edges
        for order, components in ((1, problem.displacement), (0, problem.velocity)):
            for field in components.values():
                values = np.broadcast_to(field.at(points)(0.0), len(points)).reshape(len(lines), -1)
                values = np.diff(values, order, axis=0)
                step = float(np.linalg.norm(edge)) / len(lines) / speed
                highest = max(highest, cutoff(np.vstack([values, values[::-1]]), step))
    return highest


def cutoff(samples: Floats, step: float) -> float:
    """The angular frequency below which lies most of the energy of some columns of samples."""
    samples = _finite(samples)
    if not samples.any():
        return 0.0
    energy = np.cumsum(
        (np.abs(np.fft.rfft(samples / np.abs(samples).max(), axis=0)) ** 2).sum(axis=1)
    )
    return 2 * np.pi * int(np.searchsorted(energy, _SHARE * energy[-1])) / (len(samples) * step)
