"""A sharper bound on the highest frequency, for runs whose deformation changes slowly."""

import math
from typing import Any

import numpy as np

from vme_fenicsx.domain.state import State
from vme_fenicsx.models.model import Model

# With this many iterations a measurement is low by less than the margin.
_ITERATIONS, _MARGIN = 14, 1.06
# Measurements are rounded up to powers of this, so that rounding errors do not change the step.
_GRAIN = 1.02
# The first is made when the bound has grown by the first factor since the start. The next follows
# when it has grown by the second, but within this range of steps.
_WORTHWHILE, _STALE = 1.05, 1.08
_SOONEST, _LATEST = 64, 320


class CalibratedBound:
    """The elements' bounds, each discounted to the frequency that was last measured. Collective.

    An element's bound follows its worst point. In a plastic hinge or a bent strut, that is about
    twice the true frequency. So the frequency is measured now and then, and in between each element
    counts with what it has stiffened since.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._rest = model, math.sqrt(model.element_squares(None).max())
        self._discounts = np.ones(1)
        self._measured, self._step = 0.0, 0

    def __call__(self, state: State, step: int) -> float:
        """The bound in the state after some steps."""
        squares = self._model.element_squares(state)
        plain, omega = math.sqrt(squares.max()), math.sqrt((self._discounts * squares).max())
        if not _WORTHWHILE * self._rest < plain < math.inf:
            return plain if plain > 0 else self._rest
        wait = _SOONEST if omega > _STALE * self._measured else _LATEST
        if step < self._step + wait:
            return omega
        measured = _MARGIN * self._model.measured_frequency(state, _ITERATIONS)
        grains = math.log(min(max(measured, self._rest / 2), plain) / self._rest, _GRAIN)
        self._measured, self._step = min(self._rest * _GRAIN ** math.ceil(grains), plain), step
        self._discounts = self._measured**2 / np.maximum(squares, self._measured**2)
        return self._measured

    def snapshot(self) -> dict[str, Any]:
        """The last measurement, for a checkpoint."""
        discounts = self._discounts.tolist()
        return {"measured": self._measured, "step": self._step, "discounts": discounts}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a snapshot."""
        self._measured, self._step = snapshot["measured"], snapshot["step"]
        self._discounts = np.array(snapshot["discounts"])
