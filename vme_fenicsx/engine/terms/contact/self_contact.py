"""Contact of the body's surface with itself.

Every point of the surface is tested against the facets that face it, so each contact is found from
both sides. A point that is behind its nearest facet is pushed out by a spring.
"""

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.capture import when
from vme_fenicsx.engine.kernels.contact import force_list, friction_width
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import cleared, combine, copy, reduce, within
from vme_fenicsx.engine.terms.contact.motion import MotionWatch
from vme_fenicsx.engine.terms.contact.pairs import Pairs
from vme_fenicsx.engine.terms.contact.penalty import DEEPEST, SELF, STIFFNESS, Penalty
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.thickness import narrowest_pore

# The squared frequency of two nodes that touch lightly, over the body's highest at rest.
_STIFFNESS = 0.5
# As shares of the surface's length: how much deeper than its motion explains a point may be found,
# in a step and in the initial state.
_SLACK, _INITIAL_SLACK = 0.07, 0.3
# The relative motion in a step, over the surface's length. At the most, a stage stays within the
# slack. The fewer nodes lie across a body, the more of its energy goes into their first touch.
_STRIDE_PER_NODE, _LONGEST_STRIDE = 0.005, 2 * _SLACK
# No step is longer than this over the highest frequency at rest.
_LONGEST_STEP = 8
POINTS = "contact_points"


class SelfContact(Penalty):
    """The term. Its results do not depend on when it searches for pairs. Collective."""

    name = SELF

    def __init__(
        self, surface: ExposedSurface, friction: float, omega: float, delay: float
    ) -> None:
        body, (points, count) = surface.body, surface.points()
        width = 2 + (friction_width(surface.library, delay) if friction else 0)
        slot, memory = surface.memory(POINTS, count, width, points.tiles, points.numbers)
        super().__init__(surface, omega, slot)
        mass = surface.mass[points.ends].mean(axis=1)
        typical = surface.typical_mass()
        k = _STIFFNESS / 2 * omega**2 * points.weights * mass * typical / (mass + typical)
        self._pairs = Pairs(surface, points, k, memory, width)
        self._watch = MotionWatch(surface)
        across = np.linalg.norm(body.tiling.edges, axis=1).min() / surface.spacing
        stride = min(_STRIDE_PER_NODE * max(across, 2), _LONGEST_STRIDE) * surface.length
        self._stride = stride if body.map or body.solid_share < 1 - 1e-9 else math.inf
        self._forces = NodalForces(*force_list(self.library, len(surface.entries)))
        self._contact = self._pairs.contact.update(
            softness=surface.softness,
            friction=friction,
            delay=delay,
            usual_slack=_SLACK * surface.length,
            initial_slack=_INITIAL_SLACK * surface.length,
            time=math.nan,
            read=math.nan,
            moved=-1.0,
        )

    def _look(self, old: State, new: State) -> None:
        """Search again if the pairs may not last, and choose when to look next."""

        def search() -> None:
            self._watch.restart(new.u)
            self._pairs.search(new.u, (old.history[POINTS], new.history[POINTS]))

        deepest = old.history[self.name][DEEPEST : DEEPEST + 1]
        self.library.plan_search(self._contact, self._watch.measure(old.u, new.u), deepest)
        when(self._contact["unlisted"], search)
        self.library.plan_look(self._contact)

    def _touch(self, old: State, new: State, stage: Struct) -> None:
        self._pairs.read(new.u)
        histories = old.history[POINTS], new.history[POINTS]
        self.library.touch(self._contact, stage, *histories, self.totals)
        self._pairs.return_loads()
        self.library.list_forces(self._contact, self.totals, *self._forces)

    def forces(self, old: State, new: State, stage: Struct) -> NodalForces:
        contact, first, status = self._contact, old is not new, new.history[self.name]
        copy(old.history[self.name], status)
        if self.surface.periods:
            cleared(self.surface.periods.forces)
        self.library.open_contact(contact, stage, first)
        when(contact["look"], lambda: self._look(old, new))
        stiffness = status[STIFFNESS : STIFFNESS + 1]
        self.library.wake_contact(contact, stage, first, stiffness, self._forces.length)
        when(contact["reread"], lambda: self._pairs.read(old.u))
        when(contact["awake"], lambda: self._touch(old, new, stage))
        return self._forces

    @cached_property
    def _pore(self) -> float:
        return min(self.surface.wall, *(narrowest_pore(p.cell) for p in self.surface.body.parts))

    def limit_step(self, state: State, step: Floats) -> None:
        if self._stride == math.inf:  # A solid box has no walls that face each other.
            return
        engine_library().peak(self.surface.size, state.v, speed := np.zeros(1))
        reduce(self.comm, speed, MPI.MAX)
        fast = within(speed, self._stride * self._omega / (2 * _LONGEST_STEP), np.finfo(float).max)
        when(fast, lambda: self._limit_fast_step(state, speed, step))

    def _limit_fast_step(self, state: State, speed: Floats, step: Floats) -> None:
        body, library, closed = self.surface.body, engine_library(), cleared(np.empty(1))
        # A pore closes as its tile deforms, but the tiles of a structure also meet as they are.
        if body.map:
            library.peak(self.surface.size, state.u, closed)
            combine(2.0, closed, out=closed)
        else:
            layout = body.layout
            library.widest_range(
                layout.blocks, layout.nodes, layout.dim * layout.lanes, state.u, closed
            )
        reduce(self.comm, closed, MPI.MAX)
        library.limit_stride(self._stride, self._pore, closed, speed, step)

    def survey(self, state: State) -> float:
        """The greatest depth of any point, from the geometry of a state alone. Collective.

        This finds points that the springs have missed, down to a third of a wall.
        """
        return self._pairs.sunk(state.u, 0.33 * self.surface.length)

    def account(self, state: State, stage: Struct) -> None:
        when(self._contact["active"], lambda: Penalty.account(self, state, stage))
