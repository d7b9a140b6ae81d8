"""The engine's loop as Python sees it. It returns for an observer, a pause or a failure."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.gpu.device import Device
from vme_fenicsx.engine.kernels.capture import Program, repeat, when
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import reduce
from vme_fenicsx.engine.stepping.control import StepControl
from vme_fenicsx.engine.stepping.diagnosis import most_compressed, unsound
from vme_fenicsx.engine.stepping.observer import Observer
from vme_fenicsx.engine.tiles.resident import ResidentState, forget_programs
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import FileFailure, SimulationError, StepFailure

# The loop returns about so often, in seconds, to let signals and the wall clock stop the run.
_PATIENCE = 0.02
# These members of `Control` are kept in a checkpoint's tally, under the first names.
_EXTREMES = {
    "lowest_J": "least_J",
    "shortest_step": "shortest_step",
    "longest_step": "longest_step",
}


@dataclass
class Seconds:
    """The wall time that has gone into the steps, and into all that lies between them."""

    stepping: float = 0.0
    output: float = 0.0


class Driver:
    """Steps the equations to the end. Collective.

    Two states take turns as the old and the new one. The loop over the steps from each to the
    other is captured once, with what the observers keep of every step.

    Attributes:
        device: The GPU that takes the steps, if the CPU does not.
    """

    def __init__(self, equations: Equations, control: StepControl, state: State) -> None:
        self.equations, self.control, self.seconds = equations, control, Seconds()
        self._states: Sequence[State] = state, equations.empty_state()
        self.device: Device | None = None
        self._after: Sequence[Callable[[State, Struct], None]] = ()
        self._stretch = np.ones(1)
        control.struct.update(turn=0, least_J=math.inf, shortest_step=math.inf, longest_step=0.0)
        with np.errstate(all="ignore"):
            self._judge(state, equations.residual(state)[1])
        if not control.struct.lowest_J > 0:
            raise unsound(equations, state)
        control.struct.least_J = control.struct.lowest_J

    @property
    def state(self) -> State:
        """The last good state."""
        return self._states[self.control.struct.turn]

    @property
    def _spare(self) -> State:
        return self._states[1 - self.control.struct.turn]

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps of the step control, and of what has been measured so far."""
        found = {key: getattr(self.control.struct, name) for key, name in _EXTREMES.items()}
        tally = {k: value for k, value in (vars(self.seconds) | found).items() if value < math.inf}
        return {"control": self.control.snapshot(), "tally": tally}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a snapshot."""
        self.control.restore(snapshot["control"])
        tally = snapshot["tally"]
        self.seconds = Seconds(tally["stepping"], tally["output"])
        self.control.struct.update(**{n: tally.get(key, math.inf) for key, n in _EXTREMES.items()})

    def _judge(self, state: State, report: Struct) -> None:
        lowest = self.control.struct["lowest_J"]
        engine_library().judge_step(report, state.power, lowest)
        reduce(self.equations.comm, lowest, MPI.MIN)

    def _step(self, old: State, new: State) -> None:
        library, control = engine_library(), self.control.struct

        def take() -> None:
            self._judge(new, self.equations.step(self.control.scheme.stages, control, old, new))
            library.accept_step(control, len(new.work), old.power, new.power, new.work)
            when(control["proceeds"], record)

        def record() -> None:
            for function in self._after:
                function(new, control)
            library.end_step(control)

        self.control.plan(old)
        library.begin_step(control)
        when(control["proceeds"], take)

    def _steps(self) -> None:
        control = self.control.struct

        def both_turns() -> None:
            for turn, state in enumerate(self._states):
                step = partial(self._step, state, self._states[1 - turn])
                when(control["from"][turn : turn + 1], step)

        engine_library().open_steps(control)
        repeat(control["going"], both_turns)

    @cached_property
    def _loop(self) -> Callable[[], None]:
        program = Program(self._steps)
        return self.device.load(program) if self.device else program.run

    def move_to(self, device: Device) -> None:
        """Take the further steps on a GPU, which then keeps the states.

        Raises:
            InputError: The GPU cannot take these steps, or has no room for them.
        """
        self.device = device
        self._states = tuple(ResidentState.of(state, device) for state in self._states)
        self._loop = device.load(Program(self._steps))

    def advance(self, until: float = math.inf, most: int = 1) -> State:
        """Take at least one step and at most so many, and return the state before the last.

        It also returns before the run's last step, and once another step would pass `until`.
        """
        library, control = engine_library(), self.control.struct
        control.t, control.until, last = self.state.t, until, control.steps + most
        while True:
            control.most, failure = last - control.steps, None
            try:
                self._loop()
            except StepFailure as error:
                failure = str(error)
            stepped = control.outcome == library.STEPPED and failure is None
            self.state.t, self._spare.t = control.t, control.before if stepped else control.next
            if stepped:
                return self._spare
            if control.outcome == library.UNSOUND:
                raise unsound(self.equations, self._spare)
            if control.outcome == library.CRUSHED:
                raise SimulationError(
                    f"At t = {control.t:.6g} the stable step has fallen to {control.length:.3g}: "
                    f"{most_compressed(self.equations, self.state)}, is crushed and about to be "
                    "inverted. Lower the load or refine the mesh."
                )
            if not self.control.shorten():
                raise SimulationError(
                    f"At t = {control.t:.6g} {failure}, even with the step cut to "
                    f"{control.next - control.t:.3g}. The most compressed is "
                    f"{most_compressed(self.equations, self.state)}. Lower the load, refine "
                    "the mesh, loosen the solver's tolerance, or use an explicit scheme with "
                    "exact coupling, which solves nothing."
                )

    def stretch(self, until: float = math.inf) -> State:
        """Like `advance`, for as many steps as take a moment of wall time."""
        most, first, begun = self._stretch, self.control.steps, time.perf_counter()
        old = self.advance(until, int(most[0]))
        rate = (self.control.steps - first) / (time.perf_counter() - begun)
        most[0] = max(1, min(2 * most[0], _PATIENCE * rate))
        reduce(self.equations.comm, most, MPI.MIN)
        return old

    def after_each_step(self, *functions: Callable[[State, Struct], None]) -> None:
        """Capture these from now on, each as an `Observer.after_step`."""
        self._after = functions
        self.recapture()

    def recapture(self) -> None:
        """Forget the captured steps, because the equations have changed."""
        vars(self).pop("_loop", None)
        for state in self._states:
            forget_programs(state)

    def run(
        self,
        observers: Sequence[Observer],
        pause: Callable[[bool], None] = lambda last: None,
        going_on: bool = False,
    ) -> None:
        """Step to the end, showing the observers the steps that they are due to see.

        Args:
            pause: Called before each stretch of steps, and told whether that is the last step.
            going_on: Whether an exception of `pause` ended a call with the same observers.
        """
        clock, control, seconds = time.perf_counter, self.control, self.seconds
        mark = clock()
        if not going_on:
            self.after_each_step(*(observer.after_step for observer in observers))

        def lap() -> float:
            nonlocal mark
            before, mark = mark, clock()
            return mark - before

        try:
            with np.errstate(all="ignore"):  # A failing run is reported by `advance`.
                for observer in () if going_on else observers:
                    observer.start(self.state)
                while self.state.t < control.end and not any(o.ends(self.state) for o in observers):
                    seconds.output += lap()
                    last = control.next_time(self.state) == control.end
                    seconds.stepping += lap()
                    pause(last)
                    until = min((o.due() for o in observers), default=math.inf)
                    seconds.output += lap()
                    old = self.stretch(until)
                    seconds.stepping += lap()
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
            seconds.output += lap()
