"""Contact of the body's surface with rigid planes, spheres and cylinders."""

import math

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.state import EXTERNAL, Slot, Stage, State
from vme_fenicsx.errors import InputError
from vme_fenicsx.kernels import native
from vme_fenicsx.kernels.contact import WARM, Nodes, friction_width
from vme_fenicsx.kernels.native import address
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.parallel import together
from vme_fenicsx.terms.contact.penalty import RIGID, Penalty
from vme_fenicsx.terms.contact.rigid_motion import FORCE, RigidMotion, U, V
from vme_fenicsx.terms.contact.surface import ExposedSurface

# The names of the bodies' motion, and of the friction forces at the nodes, in a state's history.
MOTION, _FRICTION = "rigid_motion", "rigid_friction"
# The squared frequency of a node that touches lightly, over the body's highest at rest.
_STIFFNESS, _STIFFEST = 0.5, 8.0
# The most that the springs should yield, as a share of what the specimen does.
_COMPLIANCE = 0.005
# The nodes near the bodies are listed again after so many steps.
_LIFE = 12


def _needed_stiffness(body: Body, problem: Problem, omega: float) -> float:
    """Springs of the usual stiffness yield like one more layer of elements.

    That would show in a specimen that is nearly solid and only a few elements high, so its
    springs are stiffer, at the cost of a shorter step.
    """
    edges = body.tiling.edges
    heights = [
        np.linalg.norm(edges, axis=1).min() if r.radius else np.abs(edges @ r.axis).max()
        for r in problem.rigid
    ]
    # A lattice's modulus falls at least like the square of its density.
    return float(body.solid_share**2 * body.wave_speed / (omega * min(heights) * _COMPLIANCE))


def too_soft(body: Body, problem: Problem, omega: float) -> bool:
    """Whether even the stiffest springs would yield too much, at some highest frequency."""
    return bool(problem.rigid) and _needed_stiffness(body, problem, omega) > _STIFFEST


class RigidContact(Penalty):
    """A spring pushes each node out of any rigid body that it has entered. Collective."""

    name = RIGID

    def __init__(
        self, surface: ExposedSurface, problem: Problem, omega: float, delay: float
    ) -> None:
        body, bodies, dim = surface.body, problem.rigid, surface.body.dim
        with together(body.comm):
            self._motion = RigidMotion(problem, dim)
        self._delay, width = delay, len(bodies) * friction_width(dim, delay)
        slot, memory = surface.memory(
            _FRICTION, surface.places, width, surface.tiles, surface.numbers
        )
        self._rubs = any(rigid.friction for rigid in bodies)
        super().__init__(surface, omega, Slot(MOTION, self._motion.initial), *[slot] * self._rubs)
        self._wave_speed, self._mass = body.wave_speed, body.total_mass()
        v = body.sample(problem.velocity)
        self._initial = body.comm.allreduce(float(v @ body.times_mass(v)) / 2)
        speeds = (self._motion.initial[V] ** 2).sum(axis=1)
        needed = _needed_stiffness(body, problem, omega)
        self._square = float(np.clip(needed, _STIFFNESS, _STIFFEST)) * omega**2
        # A first touch comes unannounced, so a step must always allow for stiff springs.
        self._least = 2 * self._square * (self._square > _STIFFNESS * omega**2)
        self._bodies = bodies
        self._centres = np.array([rigid.centre for rigid in bodies])
        # The rows are `Rigid` of rigid.c: the centre now and before, the axis, and four numbers.
        self._table = np.array(
            [
                [0.0] * 2 * dim
                + [*r.axis, r.radius, r.friction, 1 / (r.mass or np.inf)]
                + [(r.mass or 0) * square / 2]
                for r, square in zip(bodies, speeds, strict=True)
            ]
        )
        self._now, self._before = self._table[:, :dim], self._table[:, dim : 2 * dim]
        self._sums = np.zeros(len(bodies) * (dim + 3) + 1)  # The last is the external work.
        arrays = (
            self._table,
            self._centres,
            self._sums,
            self._motion.mobility,
            self._motion.gravity,
        )
        self._arguments = (len(bodies), *map(address, arrays))
        self._nodes = Nodes(self.kernel, surface.entries, surface.X, surface.mass)
        self._warm = np.zeros((len(surface.X) // self.kernel.lanes + 1) * len(bodies), np.uint8)
        self._record = native.Record(
            len(bodies), self._table, self._nodes.address, memory, self._warm, self._sums
        )
        self._time, self._countdown = math.nan, 0

    def stiffness(self, state: State) -> float:
        return max(super().stiffness(state), self._least)

    def _approach(self, u: Floats, table: Floats, reach: float) -> float:
        """List the nodes within a reach of some of the bodies, and return the greatest depth."""
        nodes = self._nodes.address
        return float(self.kernel.approach(len(table), address(table), nodes, address(u), reach))

    def _refuse_overlaps(self, u: Floats) -> None:
        for number, rigid in enumerate(self._bodies):
            depth = self._approach(u, self._table[number : number + 1], 0.0)
            depth = self.comm.allreduce(depth, op=MPI.MAX)
            if depth > 1e-3 * self.surface.length:
                raise InputError(
                    f"{rigid.key}: at t = 0 the rigid body '{rigid.name}' reaches {depth:.3g} into "
                    "the specimen. Move it out, or make it smaller."
                )

    def _list(self, old: State, new: State) -> None:
        """List the nodes that can reach a body within the next steps."""
        surface, motion = self.surface, new.history[MOTION]
        speed = self._wave_speed / 2 + 2 * surface.body.peak(new.v)
        speed += 2 * float(np.abs(motion[V]).sum(axis=1).max())
        self._approach(new.u, self._table, _LIFE * 2 * (new.t - old.t) * speed)
        self._warm[:] = WARM
        self._nodes.read(old.u)
        self._countdown = _LIFE if new.t > old.t else 0

    def forces(self, old: State, new: State, stage: Stage) -> tuple[Ints, Floats]:
        first, motion = old is not new or not new.t, new.history[MOTION]
        count, table, centres, sums, mobility, gravity = self._arguments
        was, now = address(old.history[MOTION]), address(motion)
        self.kernel.advance(count, table, centres, was, now, stage.uv, stage.ua, stage.va, stage.ve)
        if self._motion.varies:
            self._motion.prescribe(
                motion, self._before - self._centres, old.t if first else self._time, new.t
            )
            np.add(self._centres, motion[U], out=self._now)
        if first:
            if old is new:
                self._refuse_overlaps(new.u)
            new.history[self.name][:] = old.history[self.name]
            self._countdown -= 1
            if self._countdown <= 0 or old.t != self._time or new.t == old.t:
                self._list(old, new)
        self._time = new.t

        self._nodes.read(new.u)
        history = [address(s.history[_FRICTION]) if self._rubs else None for s in (old, new)]
        springs = self._square, self.surface.softness, self._delay, new.t, stage.uv
        self.kernel.press(self._record.address, *springs, *history, self.totals)
        forces = self._nodes.forces(self.totals)
        self._sums[-1] = old.work[EXTERNAL]
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, self._sums)
        specimen = stage.kick, self._mass, self._initial + self._sums[-1]
        self.kernel.recoil(count, table, sums, mobility, gravity, now, *specimen, self.totals)
        return forces

    def account(self, state: State) -> None:
        super().account(state)
        if self.comm.rank == 0:  # The rigid bodies' columns come last.
            forces = state.history[MOTION][FORCE]
            state.reactions[-forces.size :] += forces.ravel()
