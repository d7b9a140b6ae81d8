"""A sharper bound on the highest frequency, for runs whose deformation changes slowly."""

import math
from typing import Any

import numpy as np

from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels.capture import host, when
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.tiles.state import State

# With this many iterations a measurement is low by less than the margin.
_ITERATIONS, _MARGIN = 14, 1.06
# Measurements are rounded up to powers of this, so that rounding errors do not change the step.
_GRAIN = 1.02


class CalibratedBound:
    """The elements' bounds, each discounted to the frequency that was last measured. Collective.

    An element's bound follows its worst point. In a plastic hinge or a bent strut, that is about
    twice the true frequency. So the frequency is measured now and then, and in between each element
    counts with what it has stiffened since.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, bounds = equations, equations.bounds
        ends = np.cumsum([0, *(len(bound.elements) for bound in bounds)])
        # Checkpoints list the elements in the cells' own order.
        self._order = np.concatenate(
            [b.body.order + end for b, end in zip(bounds, ends, strict=False)]
        )
        self._struct = engine_library().struct(
            "Calibration",
            count=ends[-1],
            rest=math.sqrt(max(bound.elements.max() for bound in bounds)),
            squares=np.zeros(ends[-1]),
            discounts=np.ones(ends[-1]),
        )
        self._parts = list(zip(bounds, np.split(self._struct.squares, ends[1:-1]), strict=True))

    def measure(self, state: State, control: Struct) -> None:
        """Set the `frequency` of a `Control` to the bound in its state. It can be captured."""
        for bound, squares in self._parts:
            bound.raise_to(state, control["frequency"], squares)
        engine_library().discount(self._struct, control["steps"], control["frequency"])
        when(self._struct["stale"], lambda: host(self._renew, state, control))

    def _renew(self, state: State, control: Struct) -> None:
        own, state.t = self._struct, control.t
        measured = _MARGIN * self._equations.measured_frequency(state, _ITERATIONS)
        squares = own.current("squares")
        grains = math.log(min(max(measured, own.rest / 2), own.plain) / own.rest, _GRAIN)
        control.frequency = measured = min(own.rest * _GRAIN ** math.ceil(grains), own.plain)
        own.update(measured=measured, step=control.steps)
        own.current("discounts")[:] = measured**2 / np.maximum(squares, measured**2)

    def snapshot(self) -> dict[str, Any]:
        """The last measurement, for a checkpoint."""
        own = self._struct
        discounts = own.discounts[np.argsort(self._order)].tolist()
        return {"measured": own.measured, "step": own.step, "discounts": discounts}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a snapshot."""
        self._struct.update(measured=snapshot["measured"], step=snapshot["step"])
        discounts = np.broadcast_to(snapshot["discounts"], self._order.shape)
        self._struct.discounts[:] = discounts[self._order]
