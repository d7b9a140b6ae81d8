"""When a run must pause to save its work, or stop: by the wall clock, or on a signal."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from vme_fenicsx.errors import WALL_TIME
from vme_fenicsx.parallel import TERMINATED

_FLUSH_SECONDS = 2.0


class Due(NamedTuple):
    """What is to be done before the next step.

    Attributes:
        stop: The cause, if the run is to stop.
    """

    flush: bool = False
    checkpoint: bool = False
    stop: str | None = None


_NOTHING = Due()
# The clock of the study that is under way, for the long parts of its set-up.
_OUTER: ContextVar["Clock | None"] = ContextVar("outer", default=None)


class TimeLeft:
    """Extrapolates the seconds that some work still takes, from a share of it that is done now."""

    def __init__(self, done: float) -> None:
        self._first, self._begun = done, time.monotonic()

    def __call__(self, done: float) -> float | None:
        """The seconds when a later share is done, or None if there has been no progress."""
        gained = done - self._first
        return (time.monotonic() - self._begun) * (1 - done) / gained if gained > 0 else None


class Clock:
    """Gives all ranks the same answer, whichever of them a signal reaches.

    Args:
        interval: The seconds between checkpoints.
        deadline: The `time.monotonic()` by which to have stopped.
    """

    def __init__(self, comm: MPI.Intracomm, interval: float, deadline: float) -> None:
        self._comm, self._interval, self._deadline = comm, interval, deadline
        self._flushed = self._saved = time.monotonic()
        self._asked = self._signalled = math.inf
        self._signal = 0
        # Only the main thread gets signals, so a run in another follows its study's clock.
        main = threading.current_thread() is threading.main_thread()
        self._listener = self if main else getattr(_OUTER.get(), "_listener", self)
        self._flags = np.zeros(4, dtype=int)

    @staticmethod
    def within(comm: MPI.Intracomm) -> "Clock":
        """A clock for a part of a study. It has that study's deadline, and any signal so far."""
        outer = _OUTER.get()
        clock = Clock(comm, math.inf, outer._deadline if outer else math.inf)
        clock._signal = outer._signal if outer else 0
        return clock

    @contextmanager
    def running(self) -> Iterator[None]:
        """Be the clock from which `within` makes others."""
        token = _OUTER.set(self)
        try:
            yield
        finally:
            _OUTER.reset(token)

    @property
    def signalled(self) -> str | None:
        """The name of the signal that this rank has received, if any."""
        return signal.Signals(self._signal).name if self._signal else None

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let SIGTERM and SIGINT ask for a stop. Only the main thread can."""
        main = threading.current_thread() is threading.main_thread()
        before = {n: signal.signal(n, self._note) for n in (signal.SIGTERM, signal.SIGINT) if main}
        try:
            with self.running():
                yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: Any) -> None:
        # Launchers deliver one signal several times over; a later Ctrl-C is a user's impatience.
        if number == signal.SIGINT and time.monotonic() > self._signalled + 1:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
            os._exit(128 + number)  # The first process of a container survives that.
        if number == signal.SIGTERM:
            TERMINATED.set()
        self._signal, self._signalled = number, min(self._signalled, time.monotonic())

    def due(self) -> Due:
        """Ask once before each step. Collective."""
        now = time.monotonic()
        # Stop if another step like the last would be late, but not before the first.
        late = self._asked < math.inf and 2 * now - self._asked > self._deadline
        self._asked = now
        flags: Any = (
            now > self._flushed + _FLUSH_SECONDS,
            now > self._saved + self._interval,
            late,
            self._signal or self._listener._signal or signal.SIGTERM * TERMINATED.is_set(),
        )
        if self._comm.size > 1:
            self._flags[:] = flags
            self._comm.Allreduce(MPI.IN_PLACE, self._flags, op=MPI.MAX)
            flags = self._flags.tolist()
        if not any(flags):
            return _NOTHING
        self._flushed = now
        stop = signal.Signals(flags[3]).name if flags[3] else WALL_TIME if flags[2] else None
        return Due(True, bool(flags[1] or stop), stop)

    def saved(self) -> None:
        """Note that a checkpoint has just been written."""
        self._saved = time.monotonic()
