"""What the driver and a checkpoint need of anything that watches a run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.tiles.state import State

Snapshot = dict[str, Any]
_LOOKS = 110


class Observer:
    """Something that watches a run without changing it. Every method is collective, and optional.

    Attributes:
        name: The key of its snapshot in a checkpoint.
    """

    name = ""

    def start(self, state: State) -> None:
        """See the initial state, or the one that a run is resumed from."""

    def due(self) -> float:
        """It needs to see the steps that end at or after this time, and the one before them."""
        return math.inf

    def after_step(self, state: State, control: Struct) -> None:
        """Calls for the engine to capture, and to make after every step. They may set `stop`."""

    def observe(self, old: State, new: State) -> None:
        """See a step that it is due to see, or any other. The states' arrays are used again."""

    def ends(self, state: State) -> bool:
        """Whether the run has what it was for, before its end. All ranks must agree."""
        return False

    def missing(self, failed: bool) -> tuple[str, dict[str, Any]] | None:
        """Why the run so far should have had other defaults, and their values by dotted key."""
        return None

    def finish(self, state: State) -> None:
        """See the last good state, whether or not the run reached its end."""

    def flush(self) -> None:
        """Write the rows that are still held in memory."""

    def marks(self) -> dict[str, Any]:
        """How far each of its tables is written, by file name."""
        return {}

    def snapshot(self, last: bool) -> Snapshot:
        """What has accumulated, as JSON values. `last` says that the next step ends the run."""
        return {}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        """Before `start`, take up a snapshot of time t and the marks of all tables."""

    def warnings(self) -> list[str]:
        """What the run has shown to be doubtful."""
        return []

    def summary(self) -> dict[str, Any]:
        """Its entries of the summary."""
        return {}


class Sampler(Observer, ABC):
    """An observer that looks at the first and the last state, and at about a hundred between."""

    def __init__(self, end: float) -> None:
        self._gap, self.looked = end / _LOOKS, -np.inf

    @abstractmethod
    def look(self, state: State) -> None:
        """See a state. `looked` is still the time of the one before."""

    def see(self, state: State) -> None:
        """Look at a state, unless it has been seen."""
        if state.t > self.looked:
            self.look(state)
            self.looked = state.t

    def start(self, state: State) -> None:
        if self.looked < 0:
            self.see(state)

    def due(self) -> float:
        return self.looked + self._gap

    def observe(self, old: State, new: State) -> None:
        # Look now if waiting for another step would leave too long a gap.
        if 2 * new.t - old.t > self.due():
            self.see(new)

    def finish(self, state: State) -> None:
        self.see(state)

    def snapshot(self, last: bool) -> Snapshot:
        return {"looked": float(self.looked)}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        self.looked = snapshot["looked"]
