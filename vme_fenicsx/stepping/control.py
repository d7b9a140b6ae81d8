"""The length of each step."""

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.scales.model import Model
from vme_fenicsx.scales.state import State
from vme_fenicsx.stepping.scheme import Scheme

# While the bound on the frequency changes slowly, it is refreshed only after this many steps.
_LONGEST_WAIT = 8


class StepControl:
    """Gives the time at which each step ends. Collective.

    Attributes:
        steps: The number taken so far.
    """

    def __init__(
        self, model: Model, scheme: Scheme, end: float, cfl: float | None, step: float | None
    ) -> None:
        self.model, self.scheme, self.end = model, scheme, end
        self.cfl = scheme.default_cfl if cfl is None else cfl
        self.fixed = step
        self.steps = 0
        self._omega, self._wait, self._due = 0.0, 1, 0
        # One dimension follows the paper, and viscosity changes too fast for a bound to be kept.
        self._may_wait = model.body.dim > 1 and not model.kernel.viscosity

    def length(self, state: State) -> float:
        """The length of a full step from a state."""
        if self.fixed is not None:
            return self.fixed
        if self.steps >= self._due:
            omega = self.model.frequency(state)
            calm = self._may_wait and omega < 1.01 * self._omega
            self._wait = min(2 * self._wait, _LONGEST_WAIT) if calm else 1
            self._omega, self._due = omega, self.steps + self._wait
        return self.cfl * 2 / self._omega

    def next_time(self, state: State) -> float:
        """The end of the step from a state. The last step ends exactly at the end."""
        dt = self.length(state)
        t = state.t + dt if self.fixed is None else (self.steps + 1) * dt
        return self.end if t > self.end - 1e-6 * dt else t

    def check(self, state: State) -> list[str]:
        """Refuse a step that is unstable from the start; return warnings on one that may be."""
        frequency, limit = self.model.frequency, self.scheme.limit
        safe = limit * 2 / frequency(state)
        dt = self.fixed or self.cfl * safe / limit
        if dt <= safe * (1 + 1e-9):
            return []
        given = f"time.step = {dt:g}" if self.fixed else f"time.cfl = {self.cfl:g}"
        advice = f"{safe:.4g}" if self.fixed else f"{limit:.3g}"
        if dt * self.model.measured_frequency(state) > 2 * limit:
            raise InputError(
                f"{given} is above the stable limit, so the run would blow up. Keep it under "
                f"{advice}, or leave it out."
            )
        return [f"{given} is above {advice}, the most that is known to be stable."]


def estimated_steps(control: StepControl, state: State) -> int:
    """The number of steps to the end, if the step keeps its present length. Collective."""
    dt = control.fixed or control.cfl * 2 / control.model.frequency(state)
    return int(np.ceil((control.end - state.t) / dt - 1e-6))
