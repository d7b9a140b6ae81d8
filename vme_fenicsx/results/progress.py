"""Messages and the progress bar, on the standard error of rank 0."""

import sys
import time

from mpi4py import MPI

from vme_fenicsx.scales.state import State

_WIDTH = 30


class Progress:
    """The observer that draws the bar.

    On a terminal it redraws one line. Elsewhere, as under `mpirun`, it adds a line for each
    tenth of the run, or each minute.
    """

    def __init__(self, comm: MPI.Intracomm, end: float, quiet: bool) -> None:
        self._silent, self._end = quiet or comm.rank > 0, end
        self._redraw = sys.stderr.isatty()
        self._steps = self._tenths = 0

    def say(self, message: str) -> None:
        """Print a line."""
        if not self._silent:
            print(message, file=sys.stderr, flush=True)

    def start(self, state: State) -> None:
        """Start the clock."""
        self._begun = self._drawn = time.monotonic()

    def observe(self, old: State, new: State) -> None:
        """Draw the bar if it is due."""
        self._steps += 1
        if self._silent:
            return
        done, now = new.t / self._end, time.monotonic()
        if int(10 * done) > self._tenths or now - self._drawn > (0.2 if self._redraw else 60):
            self._tenths, self._drawn = int(10 * done), now
            bar = ("#" * int(_WIDTH * done)).ljust(_WIDTH, ".")
            left = (now - self._begun) * (1 - done) / done
            line = f"[{bar}] {done:4.0%}  t = {new.t:<9.4g} step {self._steps}, {left:.0f} s left"
            print(
                f"\r{line}   " if self._redraw else f"{line}\n", end="", file=sys.stderr, flush=True
            )

    def finish(self, state: State) -> None:
        """End the bar's line."""
        if self._redraw:
            self.say("")
