"""Contact of the body's surface with itself.

Every point of the surface is tested against the facets that face it, so each contact is found from
both sides. A point that is behind its nearest facet is pushed out by a spring.
"""

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.cell.thickness import narrowest_pore
from vme_fenicsx.domain.state import Stage, State
from vme_fenicsx.kernels.contact import DEEPEST, friction_width
from vme_fenicsx.terms.contact.motion import MotionWatch
from vme_fenicsx.terms.contact.pairs import Pairs
from vme_fenicsx.terms.contact.penalty import SELF, Penalty
from vme_fenicsx.terms.contact.surface import ExposedSurface

# The squared frequency of two nodes that touch lightly, over the body's highest at rest.
_STIFFNESS = 0.5
# As shares of the surface's length: how much deeper than its motion explains a point may be found,
# in a step and in the initial state.
_SLACK, _INITIAL_SLACK = 0.07, 0.3
# The pairs are found again once any edge has turned by this angle. `search.c` allows a little more.
_TURN = 0.18
# The most steps between two looks at the motion.
_LONGEST_WAIT = 16
# A thick skin makes long lists, and a thin one makes many searches. The least cost is near these
# multiples of the geometric mean of an edge and of a step's motion: in contact, and without any.
_SKIN, _IDLE_SKIN = 1.2, 5.0
# The relative motion in a step, over the surface's length. At the most, a stage stays within the
# slack. The fewer nodes lie across a body, the more of its energy goes into their first touch.
_STRIDE_PER_NODE, _LONGEST_STRIDE = 0.005, 2 * _SLACK
# No step is longer than this over the highest frequency at rest.
_LONGEST_STEP = 8
_POINTS = "contact_points"
_NO_FORCES = np.zeros(0, dtype=np.int64), np.zeros(0)


class SelfContact(Penalty):
    """The term. Its results do not depend on when it searches for pairs. Collective."""

    name = SELF

    def __init__(
        self, surface: ExposedSurface, friction: float, omega: float, delay: float
    ) -> None:
        body, (points, count) = surface.body, surface.points()
        width = 2 + (friction_width(body.dim, delay) if friction else 0)
        slot, memory = surface.memory(_POINTS, count, width, points.tiles, points.numbers)
        super().__init__(surface, omega, slot)
        self._friction, self._omega = (friction, delay), omega
        mass = surface.mass[points.ends].mean(axis=1)
        typical = surface.typical_mass()
        k = _STIFFNESS / 2 * omega**2 * points.weights * mass * typical / (mass + typical)
        self._pairs = Pairs(surface, points, k, memory, width)
        self._watch = MotionWatch(surface)
        across = np.linalg.norm(body.tiling.edges, axis=1).min() / surface.spacing
        stride = min(_STRIDE_PER_NODE * max(across, 2), _LONGEST_STRIDE) * surface.length
        self._stride = stride if body.map or body.solid_share < 1 - 1e-9 else math.inf
        self._time = self._read = math.nan
        self._skin, self._wait, self._countdown = 0.0, 0, 0
        # A bound on the relative motion from the last search up to the next look.
        self._moved = -1.0

    def _look(self, old: State, new: State, fresh: bool) -> None:
        """Search again if the pairs may not last, and choose when to look next."""
        surface, pairs = self.surface, self._pairs
        speed, moved, turned = self._watch(old.u, new.u)
        # Two nodes may close in on each other by this much in a step. A stage is at least half of a
        # step, and the speed may grow before the next look.
        closing = 2 * 3 * speed + 1e-300
        if fresh or moved + closing / 2 > self._skin or turned > _TURN:
            size, idle = min(surface.spacing, surface.length), pairs.gap > 0
            wanted = (_IDLE_SKIN if idle else _SKIN) * math.sqrt(closing * size)
            wanted = min(max(wanted, (0.3 if idle else 0.05) * size), 2 * size)
            self._skin = max(wanted, min(2 * closing, 4 * surface.spacing))
            self._search(old, new, math.inf if fresh else moved)
            moved = 0.0
            if fresh:
                self._wait = 0
        # Look again before the pairs run out, and if possible before any can touch.
        asleep = max(self._moved, moved + closing / 2) < pairs.gap
        steps = (min(self._skin, pairs.gap if asleep else math.inf) - moved) / closing + 0.5
        self._countdown = self._wait = max(1, int(min(steps, 2 * self._wait, _LONGEST_WAIT)))
        self._moved = max(self._moved, moved + (self._wait - 0.5) * closing)

    def _slack(self, old: State, new: State) -> float:
        return (_INITIAL_SLACK if old is new and not new.t else _SLACK) * self.surface.length

    def _search(self, old: State, new: State, moved: float) -> None:
        histories = old.history[_POINTS], new.history[_POINTS]
        deepest = float(old.history[self.name][DEEPEST])
        self._watch.restart(new.u)
        self._pairs.search(new.u, histories, moved, self._skin, self._slack(old, new), deepest)
        self._read, self._moved = math.nan, 0.0

    def forces(self, old: State, new: State, stage: Stage) -> tuple[Ints, Floats]:
        first, pairs = old is not new, self._pairs
        if first:  # This is a step's first stage, or a trial.
            new.history[self.name][:] = old.history[self.name]
            self._countdown -= new.t > old.t
        # The initial state's pairs reach too deep to be kept.
        fresh = math.isnan(self._time) or (first and (old.t != self._time or not old.t))
        if fresh or (first and self._countdown <= 0):
            self._look(old, new, fresh)
        self._time = new.t
        if self._moved < pairs.gap:
            return _NO_FORCES
        unseen = 0.0
        if math.isnan(self._read) or (first and self._read != old.t):
            pairs.read(old.u)
            unseen = self._moved
        pairs.read(new.u)
        self._read, histories = new.t, (old.history[_POINTS], new.history[_POINTS])
        slack = self._slack(old, new)
        return pairs.forces(
            histories, unseen, slack, (*self._friction, new.t, stage.uv), self.totals
        )

    @cached_property
    def _pore(self) -> float:
        return min(self.surface.wall, *(narrowest_pore(p.cell) for p in self.surface.body.parts))

    def longest_step(self, state: State) -> float:
        if self._stride == math.inf:  # A solid box has no walls that face each other.
            return math.inf
        body = self.surface.body
        speed = 2 * self.comm.allreduce(body.peak(state.v), op=MPI.MAX)
        if not self._stride * self._omega < _LONGEST_STEP * speed < math.inf:
            return math.inf
        # A pore closes as its tile deforms, but the tiles of a structure also meet as they are.
        if body.map:
            closed = 2 * body.peak(state.u)
        else:
            closed = float(np.ptp(body.layout.shaped(state.u), axis=1).max(initial=0))
        left = self._pore - self.comm.allreduce(closed, op=MPI.MAX)
        return max(self._stride, left / 4) / speed

    def survey(self, state: State) -> float:
        """The greatest depth of any point, from the geometry of a state alone. Collective.

        This finds points that the springs have missed, down to a third of a wall.
        """
        return self._pairs.sunk(state.u, 0.33 * self.surface.length)

    def account(self, state: State) -> None:
        if self._moved >= self._pairs.gap or self.stiffness(state):
            super().account(state)
