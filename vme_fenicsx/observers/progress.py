"""Messages and the progress bar, on the standard error of rank 0."""

import sys
import time
from contextlib import suppress

from mpi4py import MPI

from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.stepping.clock import TimeLeft
from vme_fenicsx.engine.stepping.observer import Observer
from vme_fenicsx.engine.tiles.state import State

_WIDTH = 30
_REPORT_SECONDS = 10.0


class Progress(Observer):
    """The messages of any study, and the observer that draws the bar of a run.

    On a terminal it redraws one line. Elsewhere, as under `mpirun`, it adds a line for each
    tenth of the run, or each minute.

    Attributes:
        left: The seconds that the last `report` expected the work still to take.
    """

    def __init__(self, comm: MPI.Intracomm, end: float, quiet: bool) -> None:
        self._silent, self._end = quiet or comm.rank > 0, end
        self._redraw, self._open = sys.stderr.isatty(), False
        self._drawn, self._tenths = time.monotonic(), 0
        self._forecast: TimeLeft | None = None
        self.left: float | None = None

    def report(self, where: str, done: float | None = None) -> None:
        """Now and then, say how far some work is in words, and from its share the time left."""
        self.left = None
        if done is not None:
            self._forecast = self._forecast or TimeLeft(done)
            self.left = self._forecast(done)
        if (now := time.monotonic()) > self._drawn + _REPORT_SECONDS:
            self._drawn = now
            self.say(where if self.left is None else f"{where}, about {self.left:.0f} s left")

    def say(self, message: str) -> None:
        """Print a line."""
        if not self._silent:
            self._show("\n" * self._open + f"{message}\n")
            self._open = False

    def _show(self, text: str) -> None:
        with suppress(OSError):  # A closed pipe or a full log must not cost the run.
            print(text, end="", file=sys.stderr, flush=True)

    def start(self, state: State) -> None:
        """Start the clock, the first time."""
        if not self._forecast:
            self._forecast, self._drawn = TimeLeft(state.t / self._end), time.monotonic()
            self._tenths = int(10 * state.t / self._end)

    def due(self) -> float:
        """Each tenth of the run."""
        return (self._tenths + 1) * self._end / 10

    def after_step(self, state: State, control: Struct) -> None:
        """Learn where the steps are counted."""
        self._control = control

    def observe(self, old: State, new: State) -> None:
        """Draw the bar if it is due."""
        done, now, before = new.t / self._end, time.monotonic(), self._tenths
        self._tenths = int(10 * done)
        if self._silent:
            return
        if self._tenths > before or now - self._drawn > (0.2 if self._redraw else 60):
            self._drawn, steps = now, self._control.steps
            bar = ("#" * int(_WIDTH * done)).ljust(_WIDTH, ".")
            left = (self._forecast and self._forecast(done)) or 0
            line = f"[{bar}] {done:4.0%}  t = {new.t:<9.4g} step {steps}, {left:.0f} s left"
            self._show(f"\r{line}   " if self._redraw else f"{line}\n")
            self._open = self._redraw

    def finish(self, state: State) -> None:
        """End the bar's line."""
        self._show("\n" * self._open)
        self._open = False
