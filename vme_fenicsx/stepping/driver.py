"""The loop over the steps."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.domain.state import State
from vme_fenicsx.errors import FileFailure, SimulationError, StepFailure
from vme_fenicsx.kernels.vector import Report
from vme_fenicsx.models.model import Model
from vme_fenicsx.stepping.control import StepControl
from vme_fenicsx.stepping.diagnosis import most_compressed, unsound
from vme_fenicsx.stepping.observer import Observer


@dataclass
class Tally:
    """What the driver has measured so far. The names are keys of a checkpoint."""

    stepping: float = 0.0
    output: float = 0.0
    lowest_J: float = np.inf
    shortest_step: float = np.inf
    longest_step: float = 0.0


class Driver:
    """Steps a model to the end. Collective.

    Attributes:
        state: The last good state.
    """

    def __init__(self, model: Model, control: StepControl, state: State) -> None:
        self.model, self.control, self.state = model, control, state
        self.tally = Tally()
        self._spare = model.empty_state()
        self._lowest = np.zeros(1)
        with np.errstate(all="ignore"):
            self._check(state, model.residual(state)[1])

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps of the step control and the tally."""
        tally = {name: value for name, value in asdict(self.tally).items() if math.isfinite(value)}
        return {"control": self.control.snapshot(), "tally": tally}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a snapshot."""
        self.control.restore(snapshot["control"])
        self.tally = Tally(**snapshot["tally"])

    def _check(self, state: State, report: Report) -> None:
        model = self.model
        # A load that is not finite shows in the power a step before it reaches the elements.
        self._lowest[0] = report.lowest_J if math.isfinite(state.power[0]) else -np.inf
        if model.comm.size > 1:
            model.comm.Allreduce(MPI.IN_PLACE, self._lowest, op=MPI.MIN)
        if self._lowest[0] <= 0:
            raise unsound(model, state)
        self.tally.lowest_J = min(self.tally.lowest_J, self._lowest[0])

    def _attempt(self, old: State, new: State) -> Report | None:
        """Try a step. There is no report if it must be taken again, shorter."""
        control, tally = self.control, self.tally
        if (dt := control.length(old)) < 1e-4 * tally.longest_step:
            raise SimulationError(
                f"At t = {old.t:.6g} the stable step has fallen to {dt:.3g}: "
                f"{most_compressed(self.model, old)}, is crushed and about to be "
                "inverted. Lower the load or refine the mesh."
            )
        t = control.next_time(old)
        try:
            return control.scheme.step(self.model, old, new, t)
        except StepFailure as failure:
            if control.shorten():
                return None
            raise SimulationError(
                f"At t = {old.t:.6g} {failure}, even with the step cut to {t - old.t:.3g}. The "
                f"most compressed is {most_compressed(self.model, old)}. Lower the load, refine "
                "the mesh, loosen the solver's tolerance, or use an explicit scheme with exact "
                "coupling, which solves nothing."
            ) from None

    def step(self) -> State:
        """Take one step, and return the state before it."""
        old, new, control, tally = self.state, self._spare, self.control, self.tally
        while (report := self._attempt(old, new)) is None:
            pass
        t, dt = new.t, new.t - old.t
        self._check(new, report)
        new.work += dt / 2 * (old.power + new.power)
        control.accept(float(self._lowest[0]))
        tally.longest_step = max(tally.longest_step, dt)
        if t < control.end or control.steps == 1:
            tally.shortest_step = min(tally.shortest_step, dt)
        self.state, self._spare = new, old
        return old

    def run(
        self, observers: Sequence[Observer], pause: Callable[[bool], None] = lambda last: None
    ) -> None:
        """Step to the end, showing every step to the observers.

        Args:
            pause: Called before each step, and told whether that will be the last.
        """
        clock, control, tally = time.perf_counter, self.control, self.tally
        mark = clock()

        def lap() -> float:
            nonlocal mark
            before, mark = mark, clock()
            return mark - before

        try:
            with np.errstate(all="ignore"):  # A failing run is reported by `_check`.
                for observer in observers:
                    observer.start(self.state)
                while self.state.t < control.end and not any(o.ends(self.state) for o in observers):
                    tally.output += lap()
                    last = control.next_time(self.state) == control.end
                    tally.stepping += lap()
                    pause(last)
                    tally.output += lap()
                    old = self.step()
                    tally.stepping += lap()
                    for observer in observers:
                        observer.observe(old, self.state)
                for observer in observers:
                    observer.finish(self.state)
        except FileFailure:
            raise
        except SimulationError:
            for observer in observers:
                with suppress(SimulationError), np.errstate(all="ignore"):  # The first counts.
                    observer.finish(self.state)
            raise
        finally:
            tally.output += lap()
