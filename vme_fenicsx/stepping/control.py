"""The length of each step."""

import math
from typing import Any

from vme_fenicsx.domain.frequency import NO_STEP, FrequencyBound
from vme_fenicsx.domain.state import State
from vme_fenicsx.errors import InputError
from vme_fenicsx.models.model import Model
from vme_fenicsx.stepping.calibration import CalibratedBound
from vme_fenicsx.stepping.scheme import Scheme

# While the bound on the frequency changes slowly, it is computed only once in this many steps.
_LONGEST_WAIT = 8
# It is computed at once if the least J, which every stage reports, has fallen by this factor.
_SUDDEN = 0.99
# A time step that oscillates with the ringing behind a shock makes that ringing grow. So the
# default step grows by no more than this share from one step to the next.
_FASTEST_GROWTH = 2e-3
# In a shock the stiffness changes within a step, which the bound cannot foresee. So a default
# step compresses no point by more than the first share, but is cut by at most the second factor.
_MOST_COMPRESSION, _MOST_CUT = 0.04, 6
# Nodes that strike a surface compress their elements fast, but only for a step or two.
_MOST_IN_CONTACT = 0.15
# Every scheme's default step is within 0.85 of its limit. Contact may use most of that margin, so
# the step is shortened only once contact adds a quarter to the squared frequency.
_SHARED_MARGIN = 0.8
_SHORTEST_SHARE = 1 / 500
# Without their underscores, these names are keys of a checkpoint.
_KEPT = ("steps", "retries", "_omega", "_wait", "_due", "_share", "_lowest")


class StepControl:
    """Gives the time at which each step ends. Collective.

    Args:
        nominal: The frequency that `cfl` refers to, if not the model's own bound. The step is then
            still kept within what that bound allows.

    Attributes:
        steps: The number taken so far.
        longest: The most that a step may be, unless it is fixed.
        retries: The number of those that failed and were taken again shorter.
    """

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        end: float,
        cfl: float | None,
        step: float | None,
        nominal: FrequencyBound | None = None,
    ) -> None:
        self.model, self.scheme, self.end = model, scheme, end
        self.cfl = scheme.default_cfl if cfl is None else cfl
        self.fixed, self._nominal = step, nominal
        self.steps = self.retries = 0
        self.longest = math.inf
        self._omega, self._wait, self._due = 0.0, 1, 0
        self._share = self._lowest = 1.0
        self._cautious = cfl is None
        self._calibrated: CalibratedBound | None = None
        # A given cfl in 1D follows the paper. Viscosity changes too fast for a bound to be kept.
        self._may_wait = (model.dim > 1 or cfl is None) and not model.viscous

    def _frequency(self, state: State) -> float:
        if self._calibrated:
            return self._calibrated(state, self.steps)
        omega = self.model.frequency(state)
        if self._nominal is None:
            return omega
        return max(self._nominal(state), omega * self.cfl / self.scheme.limit)

    def length(self, state: State) -> float:
        """The length of a full step from a state."""
        if self.fixed is not None:
            return self.fixed
        # Each bounce of a node makes a little energy, which adds up if nothing damps it.
        added = self.model.added_stiffness(state) * (1 if self.scheme.damps else 3)
        if self.steps >= self._due:
            omega = self._frequency(state)
            if self._cautious and self._wait == 1:
                most = _MOST_IN_CONTACT if added else _MOST_COMPRESSION
                needed = 2 * self.cfl * self.model.compression_rate(state) / most
                omega = min(max(omega, needed), _MOST_CUT * omega)
            if self._cautious:
                omega = max(omega, 2 * self.cfl / self.model.longest_step(state))
                omega = max(omega, self._omega * (1 - _FASTEST_GROWTH) ** self._wait)
            calm = self._may_wait and omega < 1.01 * self._omega
            self._wait = min(2 * self._wait, _LONGEST_WAIT) if calm else 1
            self._omega, self._due = omega, self.steps + self._wait
        square = _SHARED_MARGIN * (self._omega**2 + added)
        return min(self.cfl * 2 / max(self._omega, math.sqrt(square)), self.longest)

    def next_time(self, state: State) -> float:
        """The end of the step from a state. The last step ends exactly at the end."""
        dt = self.length(state) * self._share
        t = state.t + dt
        if self.fixed is not None:  # Keep to multiples of the step, whatever the round-off.
            mark = (math.floor(state.t / self.fixed + 1e-6) + 1) * self.fixed
            t = mark if t > mark - 1e-3 * dt else t
        return self.end if t > self.end - 1e-6 * dt else t

    def accept(self, lowest_J: float) -> None:
        """Count a step. Shortened steps grow back to their full length."""
        self.steps += 1
        if lowest_J < _SUDDEN * self._lowest:
            self._wait, self._due = 1, self.steps
        if self.steps >= self._due:
            self._lowest = lowest_J
        if self.steps % 4 == 0:
            self._share = min(1.0, 2 * self._share)

    def snapshot(self) -> dict[str, Any]:
        """All that the next steps depend on besides the state, for a checkpoint."""
        kept = {name.lstrip("_"): getattr(self, name) for name in _KEPT}
        return kept | ({"calibration": self._calibrated.snapshot()} if self._calibrated else {})

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a snapshot."""
        for name in _KEPT:
            setattr(self, name, snapshot[name.lstrip("_")])
        if self._calibrated and "calibration" in snapshot:
            self._calibrated.restore(snapshot["calibration"])

    def forget(self) -> None:
        """Find the frequency afresh for the next step, since the model has changed."""
        self._omega, self._wait, self._due = 0.0, 1, self.steps

    def calibrate(self) -> None:
        """Lengthen the default step by measuring the frequency. That does not suit shocks."""
        if self._cautious and not self.model.viscous:
            self._calibrated = CalibratedBound(self.model)

    def start_gently(self) -> None:
        """Begin with short steps, for a rough initial field or an impact that nothing announces."""
        self._share = 1 / 16

    def shorten(self) -> bool:
        """Halve the step after a failure, and say whether it is still worth taking."""
        self._share /= 2
        self.retries += 1
        return self._share > _SHORTEST_SHARE

    def check(self, state: State) -> list[str]:
        """Refuse a step that is unstable from the start; return warnings on one that may be."""
        omega, limit = self.model.frequency(state), self.scheme.limit
        if not 0 < omega < math.inf:
            raise InputError(NO_STEP)
        unit = 1.0 if self.fixed else 2 / (self._nominal(state) if self._nominal else omega)
        wanted, safe = self.fixed or self.cfl, limit * 2 / omega / unit
        if wanted <= safe * (1 + 1e-9):
            return []
        given = f"time.{'step' if self.fixed else 'cfl'} = {wanted:g}"
        if self._nominal and not self.fixed:
            return [f"{given} is not known to be stable for this scheme, so {safe:.3g} is used."]
        if wanted * unit * self.model.measured_frequency(state) > 2 * limit:
            raise InputError(
                f"{given} is above the stable limit, so the run would blow up. Keep it under "
                f"{safe:.4g}, or leave it out."
            )
        return [f"{given} is above {safe:.4g}, the most that is known to be stable."]


def estimated_steps(control: StepControl, state: State) -> int:
    """The number of steps to the end, if the step keeps its present length. Collective."""
    return math.ceil(min((control.end - state.t) / control.length(state), 1e300) - 1e-6)
