"""The observer that lets contact and the loads follow the erosion of elements."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.stepping.observer import Observer, Snapshot
from vme_fenicsx.engine.terms.contact.self_contact import POINTS
from vme_fenicsx.engine.tiles import erosion
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.state import FRACTURE, State

# The faces of a crack start an element apart. Between two looks, two nodes close in by at most this
# share of an element.
_TRAVEL = 0.5
# Looks lie on a grid of times, so many of the first steps apart. At most so many are skipped.
_STEPS, _MOST_SKIPPED = 16, 16
# The share of the cracks' area that may lie in elements which are too long for their energy.
_OVERSIZE = 0.1


class ErosionWatch(Observer):
    """Removes eroded elements from the surface, several at once. Collective.

    The times at which it does so depend on the run alone, and not on when the loop returns.

    Args:
        step: The length of a step at the start.
        resurface: Makes the equations follow the removed elements of a state.
    """

    name = "erosion"

    def __init__(self, body: Body, step: float, resurface: Callable[[State], None]) -> None:
        self._body, self._comm, self._resurface = body, body.comm, resurface
        self._interval = self._next = float(f"{_STEPS * step:.2g}")
        self._size = min(float(np.median(p.cell.spacing)) * p.cell.degree for p in body.parts)
        # One rank can wait for the first work of fracture. Several would have to agree on it.
        self._trigger = np.full(1, np.finfo(float).tiny if self._comm.size == 1 else math.inf)
        self._eroded, self._sections = 0, np.zeros(2)

    @property
    def _waiting(self) -> bool:
        return bool(self._trigger[0] < math.inf)

    def due(self) -> float:
        return math.inf if self._waiting else self._next

    def after_step(self, state: State, control: Struct) -> None:
        if self._waiting:
            engine_library().stop_at(control, 1, state.work[FRACTURE:], self._trigger)

    def _after(self, t: float) -> float:
        return (math.floor(t / self._interval) + 1) * self._interval

    def start(self, state: State) -> None:
        parts = self._body.parts
        if any(self._comm.allgather(any(erosion.damage(p, state).any() for p in parts))):
            self._trigger[0] = math.inf
        self._eroded = self._comm.allreduce(
            sum(int(erosion.removed(p, state).sum()) for p in parts)
        )
        if self._eroded:
            self._resurface(state)

    def observe(self, old: State, new: State) -> None:
        if self._waiting:
            if not new.work[FRACTURE] > 0:
                return
            self._trigger[0], self._next = math.inf, self._after(new.t)
        if (ahead := 2 * new.t - old.t) < self._next:
            return
        body, wait = self._body, 0.0
        if count := self._comm.allreduce(sum(erosion.remove(part, new) for part in body.parts)):
            self._eroded += count
            self._resurface(new)
            if POINTS in new.history:  # The new pairs do not know where the two states differ.
                old.history[POINTS][...] = new.history[POINTS]
        if erosion.has_cracked(body, new):
            speed = self._comm.allreduce(body.peak(new.v), op=MPI.MAX)
            wait = min(_TRAVEL * self._size / (2 * speed + 1e-300), _MOST_SKIPPED * self._interval)
        self._next = self._after(ahead + max(wait - self._interval, 0))

    def finish(self, state: State) -> None:
        parts = self._body.parts
        self._eroded = self._comm.allreduce(sum(int(erosion.eroded(p, state).sum()) for p in parts))
        self._sections = self._comm.allreduce(sum(erosion.crack_sections(p, state) for p in parts))

    def snapshot(self, last: bool) -> Snapshot:
        return {"next": self._next, "interval": self._interval}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        self._next, self._interval = snapshot["next"], snapshot["interval"]

    def summary(self) -> dict[str, Any]:
        return {"eroded_elements": self._eroded}

    def warnings(self) -> list[str]:
        whole, oversize = self._sections
        if oversize <= _OVERSIZE * whole:
            return []
        return [
            f"{oversize / whole:.0%} of the cracks' area lies in elements that are longer across "
            "the crack than 2 E G / σ², so they took more than the fracture energy. Refine the "
            "mesh in that direction."
        ]
