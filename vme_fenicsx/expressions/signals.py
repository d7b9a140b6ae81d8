"""Values that vary in space and time: formulas and signals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.symbolic import (
    NUMPY,
    ONE,
    ZERO,
    Scalar,
    call,
    derivative,
    evaluate,
    ordered,
    symbol,
    symbols,
)

TIME = symbol("t")
VARIABLES = (*AXES, "t")


def ricker(frequency: float, delay: float) -> Scalar:
    """The Ricker wavelet, with its peak of 1 at `delay`."""
    square = (math.pi * frequency * (TIME - delay)) ** 2
    return (1 - 2 * square) * call("exp", -square)


def tone_burst(frequency: float, cycles: float, delay: float) -> Scalar:
    """Some cycles of a sine under a Hann window, starting at `delay`."""
    phase = frequency * (TIME - delay)
    window = call("sin", math.pi / cycles * phase) ** 2 * call("le", 0, phase)
    return window * call("le", phase, cycles) * call("sin", 2 * math.pi * phase)


def ramp(duration: float, delay: float) -> Scalar:
    """A rise from 0 to 1 as half a cosine wave, starting at `delay`."""
    part = (TIME - delay) / duration
    rise = call("sin", math.pi / 2 * part) ** 2 * call("le", 0, part)
    return call("where", call("lt", part, 1), rise, 1)


@dataclass(frozen=True)
class Table:
    """Samples in time, joined by straight lines and held at the first and last values."""

    times: Floats
    values: Floats

    def __call__(self, t: float, order: int) -> float:
        """The value, or its derivative of the given order."""
        if order == 0:
            return float(np.interp(t, self.times, self.values))
        i = int(np.searchsorted(self.times, t, side="right"))
        if order > 1 or not 0 < i < len(self.times):
            return 0.0
        return (self.values[i] - self.values[i - 1]) / (self.times[i] - self.times[i - 1])


@dataclass(frozen=True)
class Field:
    """One component of a load or a motion.

    Attributes:
        key: Its key in the case, for messages.
        expression: In x, y, z and t; without t if there is a table.
        table: A factor in time.
    """

    key: str
    expression: Scalar
    table: Table | None = None

    @property
    def steady(self) -> bool:
        """Whether it is the same at all times."""
        return self.table is None and "t" not in symbols(self.expression)

    @property
    def uniform(self) -> bool:
        """Whether it is the same at all points."""
        return not symbols(self.expression).intersection(AXES)

    @property
    def zero(self) -> bool:
        """Whether it is zero everywhere and always."""
        return self.expression is ZERO

    def at(self, points: Floats) -> Sampled:
        """This field at fixed points, given as rows."""
        return Sampled(self, points)


def _factors(expression: Scalar) -> tuple[Scalar, Scalar]:
    """The product of an expression's factors that do not hold the time, and that of the others."""
    moving: dict[Scalar, tuple[Scalar, Scalar]] = {TIME: (ONE, TIME)}
    for node in ordered([expression]):
        if any(arg in moving for arg in node.args):
            moving[node] = ONE, node
            if node.op == "mul" or (node.op == "div" and node.args[1] not in moving):
                fixed, rest = zip(*(moving.get(arg, (arg, ONE)) for arg in node.args), strict=True)
                moving[node] = call(node.op, *fixed), rest[0] * rest[1]
    return moving.get(expression, (expression, ONE))


class Sampled:
    """A field at fixed points. What does not depend on time is evaluated once.

    Attributes:
        profile: The factor that does not change in time; one number if it is uniform.
        separable: Whether the other factor is the same at all points.
    """

    def __init__(self, field: Field, points: Floats) -> None:
        self.field = field
        self.count, self._points = len(points), points
        profile, rest = _factors(field.expression)
        self.separable = not symbols(rest).intersection(AXES)
        first = derivative(rest, TIME)
        orders = [rest, first, derivative(first, TIME)]
        nodes = ordered(orders)
        moving = {TIME}
        for node in nodes:
            if moving.intersection(node.args):
                moving.add(node)
        fixed = [node for node in nodes if node not in moving]
        where = dict.fromkeys(AXES, 0.0) | dict(zip(AXES, points.T, strict=False))
        self.profile, *values = evaluate([profile, *fixed], where)
        self._known = dict(zip(fixed, values, strict=True))
        self._programs = [
            (output, [(n, NUMPY[n.op]) for n in ordered([output]) if n in moving and n.args])
            for output in orders
        ]

    def graph(self, order: int) -> tuple[Scalar, list[Scalar], dict[Scalar, Any]]:
        """That factor or its derivative, its operations that change, and the other values."""
        output, program = self._programs[order]
        nodes = [node for node, _ in program]
        needed = {output, *(argument for node in nodes for argument in node.args)} - {TIME, *nodes}
        return output, nodes, {node: value for node, value in self._known.items() if node in needed}

    def amplitude(self, t: float, order: int = 0) -> Floats | float:
        """The factor on the profile at time t, or its first or second derivative."""
        if self.field.table:
            return self.field.table(t, order)
        known = self._known
        known[TIME] = t
        output, program = self._programs[order]
        if program:
            with np.errstate(all="ignore"):
                for node, operation in program:
                    known[node] = operation(*[known[arg] for arg in node.args])
        return known[output]

    def __call__(self, t: float, order: int = 0) -> Floats | float:
        """The values at time t, or their first or second derivative; one number if uniform."""
        with np.errstate(all="ignore"):
            return self.profile * self.amplitude(t, order)

    def values(self, t: float) -> Floats:
        """The value at each point, which must be finite."""
        values = np.broadcast_to(self(t), self.count)
        if not np.isfinite(values).all():
            where = ", ".join(f"{x:.6g}" for x in self._points[np.argmin(np.isfinite(values))])
            raise InputError(
                f"{self.field.key}: the formula is not finite at ({where}), t = {t:.6g}."
            )
        return values

    def check(self, end: float) -> Sampled:
        """Refuse a field that is not finite at some of a number of times up to `end`."""
        for t in [0.0] if self.field.steady else np.linspace(0, end, 65):
            self.values(t)
        return self
