"""The watches for walls that pass through each other, in tiles without self-contact."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.spaces.reduced.gaps import reduced_gaps
from vme_fenicsx.engine.spaces.reduced.kinematics import mean_gradient, tile_length
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace
from vme_fenicsx.engine.stepping.observer import Observer, Snapshot
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.crossings import first_crossing
from vme_fenicsx.engine.tiles.erosion import has_cracked
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import SimulationError

# A search costs a few steps with every node. So between the frames there are no more than so many
# searches, and at least so many evaluations of the force from one to the next.
_SEARCHES, _EVALUATIONS = 32, 200
# Reduced tiles are searched once this share of a gap has closed.
_NEARLY_CLOSED = 0.7
# Their gaps are then measured each time that a long wave has crossed this share of a tile, and
# up to so many times less often while they are wide open.
_STRIDE, _MOST_STRIDES = 0.5, 16
# The outer sides of a box cannot meet while all its tiles' mean gradients are below this.
_FAR_DEFORMED = 0.3


class CrossingWatch(Observer):
    """Warns of the first crossing in some parts of a body. It is also called for each frame.

    Attributes:
        found: The warning, the same on every rank. It ends the search.
    """

    name = "crossing"

    def __init__(self, equations: Equations, parts: Sequence[Body]) -> None:
        self._equations, self._parts = equations, parts
        self.found: str | None = None
        self._broken = False  # The facets of eroded elements cross without harm.
        self._searched = [0.0, 0]  # The time and the evaluations of the last search.

    def __call__(self, t: float, u: Floats) -> None:
        """Look at a nodal array of displacements. Collective."""
        if not (self.found or self._broken) and (walls := first_crossing(self._parts, u)):
            self.found = (
                f"By t = {t:.6g} walls have passed through each other: those {walls}. This run has "
                "no self-contact there, so the results are wrong from when they touched. Use 'vme' "
                "or 'dns' with an explicit scheme and contact.self = true, or only the earlier "
                "times."
            )

    def _due(self, state: State) -> bool:
        """Whether it is time for a search between the frames, which then counts as made."""
        t, evaluations = self._searched
        if self.found or state.t < t + self._equations.problem.end / _SEARCHES:
            return False
        now = self._equations.counters["force_evaluations"]
        if due := now >= evaluations + _EVALUATIONS:
            self._searched = [state.t, now]
        return due

    def due(self) -> float:
        return np.inf if self.found else self._searched[0] + self._equations.problem.end / _SEARCHES

    def observe(self, old: State, new: State) -> None:
        self._broken = self._broken or has_cracked(self._parts[0], new)
        if self._due(new):
            self(new.t, self._equations.nodal(new).u)

    def warnings(self) -> list[str]:
        return [self.found] if self.found else []

    def snapshot(self, last: bool) -> Snapshot:
        return {"found": self.found, "searched": self._searched}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        self.found, self._searched = snapshot["found"], snapshot.get("searched", self._searched)


class ReducedCrossingWatch(CrossingWatch):
    """Follows the gaps of reduced tiles, which is cheap, and searches when one has nearly closed.

    Args:
        speed: Of the fastest long wave.
        start: Where the reduced tiles' vector begins in a state's arrays.
        stops: Whether a crossing ends the run.
    """

    def __init__(
        self,
        equations: Equations,
        space: ReducedSpace,
        speed: float,
        start: int = 0,
        stops: bool = False,
    ) -> None:
        super().__init__(equations, [space.body])
        self._space, self._start, self._stops = space, start, stops
        cell = space.body.cell
        self._gaps = reduced_gaps(cell, space.reduced)
        self._mean = mean_gradient(cell) @ space.functions
        self._stride, self._next = _STRIDE * tile_length(cell) / speed, 0.0

    def due(self) -> float:
        return np.inf if self.found else self._next

    def observe(self, old: State, new: State) -> None:
        if new.t >= self._next and not self.found and self._suspect(new):
            self(new.t, self._equations.nodal(new).u)
        self.finish(new)

    def _suspect(self, state: State) -> bool:
        space, comm = self._space, self._equations.comm
        u = space.times([t.change for t in space.tiles], space.by_tile(state.u[self._start :]))
        own = [self._gaps.closure(u).max(initial=0), np.abs(self._mean @ u).max(initial=0)]
        comm.Allreduce(MPI.IN_PLACE, largest := np.array(own), op=MPI.MAX)
        closure, deformation = largest.tolist()
        strides = np.clip((_NEARLY_CLOSED / max(closure, 1e-9)) ** 2, 1, _MOST_STRIDES)
        self._next = state.t + self._stride * float(strides)
        far = space.body.tiling.mapped or deformation > _FAR_DEFORMED
        return closure > _NEARLY_CLOSED or (far and self._due(state))

    def finish(self, state: State) -> None:
        """Stop the run, if a step or a frame has shown a crossing."""
        if self.found and self._stops:
            where = self.found.partition(" This run")[0]
            raise SimulationError(
                f"{where} method.name = 'reduced' has no contact, so it stops here. Use "
                "method.name = 'adaptive', whose tiles turn full before their walls touch, or set "
                "contact.self = false to let them pass through each other."
            )

    def warnings(self) -> list[str]:
        return [] if self._stops else super().warnings()

    def snapshot(self, last: bool) -> Snapshot:
        return super().snapshot(last) | {"next": self._next}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._next = snapshot.get("next", t)
