"""Contact of the body's surface with rigid bodies."""

import math

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.capture import when
from vme_fenicsx.engine.kernels.contact import contact_nodes, force_list, friction_width
from vme_fenicsx.engine.kernels.distance import SignedDistance
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vectors import combine, copy, reduce
from vme_fenicsx.engine.terms.contact.penalty import RIGID, Penalty
from vme_fenicsx.engine.terms.contact.rigid_motion import FORCE, RigidMotion, V
from vme_fenicsx.engine.terms.contact.rigid_turning import ROTATION, RigidTurning, turning_mobility
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.state import EXTERNAL, Slot, State
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.parallel import together

# The names of the bodies' motion, and of the friction forces at the nodes, in a state's history.
MOTION, _FRICTION = "rigid_motion", "rigid_friction"
# The squared frequency of a node that touches lightly, over the body's highest at rest.
_STIFFNESS, _STIFFEST = 0.5, 8.0
# The most that the springs should yield, as a share of what the specimen does.
_COMPLIANCE, _SLOW_COMPLIANCE = 0.005, 0.01
# With added inertia, no node at rest leaps further than this share of a wall in the time 1 / ω.
_LEAP = 0.02


def _needed_stiffness(body: Body, problem: Problem, omega: float) -> float:
    """Springs of the usual stiffness yield like one more layer of elements.

    That would show in a specimen that is nearly solid and only a few elements high, so its
    springs are stiffer, at the cost of a shorter step.
    """
    edges = body.tiling.edges @ body.tiling.turn.T
    heights = [
        np.linalg.norm(edges, axis=1).min() if r.radius else np.abs(edges @ r.axis).max()
        for r in problem.rigid
    ]
    # A lattice's modulus falls at least like the square of its density.
    return float(body.solid_share**2 * body.wave_speed / (omega * min(heights) * _COMPLIANCE))


def _platen_springs(
    surface: ExposedSurface, problem: Problem, omega: float
) -> tuple[float, Floats]:
    """The needed stiffness and the nodes' masses, for a specimen whose own stiffness is known.

    A lattice stands on few nodes, and a slow test's long step makes their springs soft. But much
    added inertia moves with those nodes. They count half of it, since others may touch too.
    """
    ends = [surface.standing_on(plane) for plane in problem.rigid[-2:]]
    mass = np.maximum(surface.mass, (ends[0] | ends[1]) * surface.face_mass() / 2)
    borne = surface.body.comm.allreduce(np.array([mass[end].sum() for end in ends]))
    compliance = (1 / borne[borne > 0]).sum() / omega**2
    return float(problem.stiffness * compliance / _SLOW_COMPLIANCE), mass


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
            self._turning = turning = RigidTurning(problem, surface.library)
            surfaces = [
                r.surface and SignedDistance(r.surface).for_contact(surface.library, dim)
                for r in bodies
            ]
        library, width = surface.library, len(bodies) * friction_width(surface.library, delay)
        slot, memory = surface.memory(
            _FRICTION, surface.places, width, surface.tiles, surface.numbers
        )
        slots = [Slot(MOTION, self._motion.initial)]
        if any(rigid.friction for rigid in bodies):
            slots.append(slot)
        if any(rigid.turns for rigid in bodies):
            slots.append(Slot(ROTATION, turning.initial))
        super().__init__(surface, omega, *slots)
        needed, node_mass = _needed_stiffness(body, problem, omega), surface.mass
        if problem.stiffness:
            needed, node_mass = _platen_springs(surface, problem, omega)
        square = float(np.clip(needed, _STIFFNESS, _STIFFEST)) * omega**2
        if square > _STIFFNESS * omega**2:  # A step must always allow for a first, stiff touch.
            self._least_stiffness = 2 * square
        self._bodies, v = bodies, body.sample(problem.velocity)
        self._forces = NodalForces(*force_list(library, len(surface.entries)))
        masses = np.array([rigid.mass or 0.0 for rigid in bodies])
        self._struct = library.struct(
            "Bodies",
            bodies=len(bodies),
            rigid=library.table(
                "Rigid",
                len(bodies),
                axis=[rigid.axis for rigid in bodies],
                radius=[rigid.radius for rigid in bodies],
                friction=[rigid.friction for rigid in bodies],
                inverse_mass=[
                    (1 / r.mass if r.mass else 0) + turning_mobility(r, dim) for r in bodies
                ],
                energy=masses * (self._motion.initial[V] ** 2).sum(axis=1) / 2 + turning.energies,
                surface=surfaces,
                turn=[turning.table[n:] if r.turns else None for n, r in enumerate(bodies)],
            ),
            centres=np.array([rigid.centre for rigid in bodies], dtype=float),
            mobility=self._motion.mobility,
            gravity=self._motion.gravity,
            nodes=contact_nodes(library, surface.entries, surface.X, node_mass),
            memory=memory,
            warm=np.zeros((len(surface.X) + 1) * len(bodies), np.uint8),
            sums=np.zeros(len(bodies) * library.SUMS + 1),
            square=square,
            softness=surface.softness,
            delay=delay,
            size=surface.size,
            wave_speed=min(
                body.wave_speed, _LEAP * omega * surface.length if surface.scaled else math.inf
            ),
            mass=body.total_mass(),
            energy=body.comm.allreduce(float(v @ body.times_mass(v)) / 2),
            time=math.nan,
        )

    def check(self, state: State) -> None:
        for number, rigid in enumerate(self._bodies):
            own, nodes = self._struct.rigid[number : number + 1], self._struct.nodes
            depth = self.comm.allreduce(self.library.approach(1, own, nodes, state.u, 0.0), MPI.MAX)
            if depth > 1e-3 * self.surface.length:
                raise InputError(
                    f"{rigid.key}: at t = 0 the rigid body '{rigid.name}' reaches {depth:.3g} into "
                    "the specimen. Move it out, or make it smaller."
                )

    def forces(self, old: State, new: State, stage: Struct) -> NodalForces:
        library, bodies, motion = self.library, self._struct, new.history[MOTION]
        library.move_bodies(bodies, stage, old.history[MOTION], motion)
        self._motion.prescribe(library, bodies, stage, motion)
        if (rotation := new.history.get(ROTATION)) is not None:
            self._turning.prescribe(stage)
            library.turn_bodies(bodies, stage, old.history[ROTATION], rotation)
        copy(old.history[self.name], new.history[self.name])
        library.check_list(bodies, stage, old is not new)
        when(
            bodies["unlisted"],
            lambda: library.list_nodes(bodies, stage, old.u, new.u, new.v, motion),
        )
        histories = (state.history.get(_FRICTION) for state in (old, new))
        work = old.work[EXTERNAL : EXTERNAL + 1]
        library.press(bodies, stage, new.u, *histories, work, self.totals, *self._forces)
        reduce(self.comm, bodies.sums)
        library.kick_bodies(bodies, stage, motion, self.totals)
        if rotation is not None:
            library.kick_rotations(bodies, stage, rotation, self.totals)
        return self._forces

    def account(self, state: State, stage: Struct) -> None:
        super().account(state, stage)
        if self.comm.rank == 0:  # The rigid bodies' columns come last.
            forces = state.history[MOTION][FORCE]
            own = state.reactions[-forces.size :]
            combine(1.0, own, 1.0, forces, own)
