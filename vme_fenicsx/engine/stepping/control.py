"""The length of each step. Its rules are in `engine/kernels/loop.c`."""

import math
from typing import Any

from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels.capture import when
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import combine
from vme_fenicsx.engine.stepping.calibration import CalibratedBound
from vme_fenicsx.engine.stepping.scheme import Scheme
from vme_fenicsx.engine.tiles.frequency import NO_STEP, FrequencyBound
from vme_fenicsx.engine.tiles.resident import computed
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import InputError

_SHORTEST_SHARE = 1 / 500
# Each bounce of a node makes a little energy, which adds up if the scheme does not damp it.
_UNDAMPED_BOUNCE = 3
# These members of `Control` are keys of a checkpoint.
_KEPT = ("steps", "retries", "omega", "wait", "due", "share", "lowest")


class StepControl:
    """Gives the time at which each step ends. Collective.

    Args:
        nominal: The frequency that `cfl` refers to, if not the equations' own bound. The step is
            then still kept within what that bound allows.

    Attributes:
        struct: The `Control` of `loop.c`. Its `end`, `fixed` and `longest` may be changed.
    """

    def __init__(
        self,
        equations: Equations,
        scheme: Scheme,
        end: float,
        cfl: float | None,
        step: float | None,
        nominal: FrequencyBound | None = None,
        longest: float | None = None,
    ) -> None:
        self.equations, self.scheme, self._nominal = equations, scheme, nominal
        self.cfl = scheme.default_cfl if cfl is None else cfl
        self.struct = engine_library().struct(
            "Control",
            end=end,
            cfl=self.cfl,
            fixed=step or 0.0,
            longest=longest or math.inf,
            bounce=1 if scheme.damps else _UNDAMPED_BOUNCE,
            cautious=cfl is None,
            # A given cfl in 1D follows the paper. Viscosity changes too fast to keep a bound.
            may_wait=(equations.dim > 1 or cfl is None) and not equations.viscous,
            wait=1,
            share=1.0,
            lowest=1.0,
        )
        self._calibrated: CalibratedBound | None = None

    @property
    def steps(self) -> int:
        """The number taken so far."""
        return self.struct.steps

    @property
    def end(self) -> float:
        """The time at which the last step ends."""
        return self.struct.end

    @property
    def fixed(self) -> float:
        """The length of every step, or 0 if that follows the state."""
        return self.struct.fixed

    def plan(self, state: State) -> None:
        """Set the length and the end of the step from a state. It can be captured."""
        library, control, equations = engine_library(), self.struct, self.equations
        library.open_plan(control)
        when(control["adapts"], lambda: equations.add_stiffness(state, control["stiffness"]))
        when(control["measures"], lambda: self._measure_frequency(state))
        rate = control["compression"]
        when(control["compresses"], lambda: equations.raise_compression(state, rate))
        library.close_plan(control)

    def _measure_frequency(self, state: State) -> None:
        omega = self.struct["frequency"]
        if self._calibrated:
            self._calibrated.measure(state, self.struct)
        else:
            self.equations.raise_frequency(state, omega)
        if self._nominal:
            combine(self.cfl / self.scheme.limit, omega, out=omega)
            self._nominal.raise_to(state, omega)
        if self.struct.cautious:
            self.equations.limit_step(state, self.struct["stride"])

    def _plan(self, state: State) -> Struct:
        self.struct.t = state.t
        computed(self.plan, state)
        return self.struct

    def length(self, state: State) -> float:
        """The length of a full step from a state."""
        return self._plan(state).length

    def next_time(self, state: State) -> float:
        """The end of the step from a state. The last step ends exactly at the end."""
        return self._plan(state).next

    def snapshot(self) -> dict[str, Any]:
        """All that the next steps depend on besides the state, for a checkpoint."""
        kept = {name: getattr(self.struct, name) for name in _KEPT}
        return kept | ({"calibration": self._calibrated.snapshot()} if self._calibrated else {})

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a snapshot."""
        self.struct.update(**{name: snapshot[name] for name in _KEPT})
        if self._calibrated and "calibration" in snapshot:
            self._calibrated.restore(snapshot["calibration"])

    def forget(self) -> None:
        """Find the frequency afresh for the next step, since the equations have changed."""
        self.struct.update(omega=0.0, wait=1, due=self.steps)

    def calibrate(self) -> None:
        """Lengthen the default step by measuring the frequency. That does not suit shocks."""
        if self.struct.cautious and not self.equations.viscous:
            self._calibrated = CalibratedBound(self.equations)

    def start_gently(self) -> None:
        """Begin with short steps, for a rough initial field or an impact that nothing announces."""
        self.struct.share = 1 / 16

    def shorten(self) -> bool:
        """Halve the step after a failure, and say whether it is still worth taking."""
        self.struct.update(share=self.struct.share / 2, retries=self.struct.retries + 1)
        return self.struct.share > _SHORTEST_SHARE

    def check(self, state: State) -> list[str]:
        """Refuse a step that is unstable from the start; return warnings on one that may be."""
        omega, limit = self.equations.frequency(state), self.scheme.limit
        if not 0 < omega < math.inf:
            raise InputError(NO_STEP)
        unit = 1.0 if self.fixed else 2 / (self._nominal(state) if self._nominal else omega)
        wanted, safe = self.fixed or self.cfl, limit * 2 / omega / unit
        if wanted <= safe * (1 + 1e-9):
            return []
        given = f"time.{'step' if self.fixed else 'cfl'} = {wanted:g}"
        if self._nominal and not self.fixed:
            return [f"{given} is not known to be stable for this scheme, so {safe:.3g} is used."]
        if wanted * unit * self.equations.measured_frequency(state) > 2 * limit:
            raise InputError(
                f"{given} is above the stable limit, so the run would blow up. Keep it under "
                f"{safe:.4g}, or leave it out."
            )
        return [f"{given} is above {safe:.4g}, the most that is known to be stable."]


def estimated_steps(control: StepControl, state: State) -> int:
    """The number of steps to the end, if the step keeps its present length. Collective."""
    return math.ceil(min((control.end - state.t) / control.length(state), 1e300) - 1e-6)
