"""The two-scale model with exact coupling, which `vme`, `dns` and `coarse` share.

One diagonal fine mass D is projected on both scales. The coupled equations for the accelerations
then separate: a node inside a tile needs only D⁻¹, and the interface only S = Pᵀ D P. So explicit
schemes step the total field, with no iteration between the scales.
"""

import bisect
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.kernels.lanes import aligned
from vme_fenicsx.parallel import together
from vme_fenicsx.physics.problem import Boundary, Components, Problem
from vme_fenicsx.scales.conditions import Balance, Conditions
from vme_fenicsx.scales.facets import Facets
from vme_fenicsx.scales.frequency import FrequencyBound
from vme_fenicsx.scales.interface import Interface
from vme_fenicsx.scales.loads import BodyForce
from vme_fenicsx.scales.patch import Patch
from vme_fenicsx.scales.projection import CoarseProjection
from vme_fenicsx.scales.ringing import RingingWatch
from vme_fenicsx.scales.state import Stage, State


class Model:
    """A body on an interface, under a problem's loads. Every method is collective.

    Attributes:
        patch: The coarse space, or None in direct simulation.
        counters: What the summary reports, such as iterations. The same on every rank.
        offline_seconds: The part of the set-up that went into work that later runs can reuse.
    """

    offline_seconds = 0.0

    def __init__(
        self,
        interface: Interface,
        problem: Problem,
        boundaries: Sequence[tuple[Boundary, Facets]],
        patch: Patch | None,
    ) -> None:
        self.interface, self.problem, self.patch = interface, problem, patch
        self.body = body = interface.body
        self.comm, self.layout, self.kernel = body.comm, body.layout, body.kernel
        self.counters: dict[str, Any] = {"force_evaluations": 0}
        with together(self.comm):
            loaded = problem.force or problem.acceleration
            self.body_force = BodyForce(body, problem) if loaded else None

        self.ends = sorted({b.until for b, _ in boundaries if b.until < problem.end} | {math.inf})
        mass = self.interface_mass()
        self.balances = []
        for end in self.ends:
            active = [(b, facets) for b, facets in boundaries if b.until >= min(end, problem.end)]
            self.balances.append(Balance(Conditions(interface, problem, active), mass))
        # The kernel finishes the interior nodes itself, unless a traction is still to reach them.
        inner = any(b.traction and facets.inner for b, facets in boundaries)
        self._unfinished = body.cell.nodes if inner else interface.shared
        self._r = np.zeros(interface.size)

    def interface_mass(self) -> Floats | sp.csr_array:
        """This rank's part of the mass matrix of the interface's unknowns, or of its diagonal."""
        return self.interface.mass()

    @cached_property
    def frequency(self) -> FrequencyBound:
        """The bound on the highest frequency of what is stepped explicitly."""
        return FrequencyBound.of_trace(self.body, self.interface.trace)

    @property
    def dofs(self) -> int:
        """The number of unknowns."""
        return self.interface.dofs

    def balance(self, t: float) -> Balance:
        """The boundary conditions at time t."""
        return self.balances[bisect.bisect_left(self.ends, t)]

    def load(self, t: float) -> Floats | None:
        """The body force at time t, if there is one."""
        return self.body_force(t) if self.body_force else None

    def empty_state(self) -> State:
        """A state at rest."""
        u, v, a = (self.layout.zeros() for _ in range(3))
        reactions = np.zeros(len(self.problem.reaction_names) * self.body.dim)
        return State(0.0, u, v, a, np.zeros(2), np.zeros(2), reactions)

    def initial_state(self) -> State:
        """The state at time 0."""
        state = self.empty_state()
        self.initial_field(self.problem.displacement, 0, state.u)
        self.initial_field(self.problem.velocity, 1, state.v)
        self.initial_acceleration(state)
        return state

    def initial_field(self, components: Components, order: int, out: Floats) -> None:
        """The displacement or velocity, taken at the fine nodes and projected on the space."""
        with together(self.comm):
            self.sample(components, out)
        given = self.initial_supports(out, order)
        self.interface.collect(self.body.times_mass(out), self._r)
        self.interface.spread(self.balance(0.0).solver.solve(self._r, given)[0], out)

    def initial_supports(self, field: Floats, order: int) -> Floats:
        """The given unknowns of an initial displacement or velocity that is otherwise `field`."""
        balance = self.balance(0.0)
        conditions, supports = balance.conditions, balance.conditions.supports
        values = supports.initial(field[supports.positions], order)
        if order and conditions.strikers:
            # A striker shares its momentum with the nodes that it meets.
            masses, carried = conditions.striker_masses, np.diag(balance.carried)
            momenta = masses * conditions.striker_velocities
            speeds = (momenta + carried * conditions.striker_speeds(field)) / (masses + carried)
            for number, speed in zip(conditions.strikers, speeds, strict=True):
                values[supports.slices[number]] = speed
        return supports.coefficients(values)

    def initial_acceleration(self, state: State) -> None:
        """Complete a state whose displacement and velocity are set."""
        self.stage(state, state, Stage(0.0))

    def sample(self, components: Components, out: Floats) -> None:
        """Set a nodal array to some fields at time 0."""
        layout, kernel = self.layout, self.kernel
        stride = max(1, 2**16 // (layout.nodes * layout.lanes))
        for first in range(0, layout.blocks if components else 0, stride):
            blocks = slice(first, first + stride)
            points, used = self.body.all_points(blocks), kernel.mass[kernel.pattern[blocks]] > 0
            for component, field in components.items():
                values = field.at(points).values(0.0).reshape(used.shape)
                layout.shaped(out)[blocks, :, component] = values * used

    def stage(
        self, old: State, new: State, stage: Stage, earlier: State | None = None, last: bool = True
    ) -> None:
        """Take an explicit stage. `new` may be `old`; only a step's last stage keeps the ledger."""
        t, damping = stage.time, self.problem.damping
        balance = self.balance(t)
        conditions, supports = balance.conditions, balance.conditions.supports
        # Damping is implicit. The solves give a + α v; these two factors take the α v out again.
        keep = 1 / (1 + damping * stage.kick)
        kick = keep * stage.kick
        balance.set_kick(kick)

        u, at = old.u, supports.positions
        if supports.moving:  # Shift the start so that the prediction lands on the given motion.
            start = u[at]
            predicted = start + stage.uv * old.v[at] + stage.ua * old.a[at]
            target = supports.displacement(predicted, u, old.t, t)
            if supports.fitted:
                u = aligned(u[: self.layout.size] + self.lift(balance, target - predicted))
            else:
                u[at] += target - predicted
        self.kernel.sweep(
            (u, old.v, old.a, earlier.a if earlier else None, self.load(t), new.u, new.v, new.a),
            (stage.uv, stage.ua, keep, keep * stage.va, keep * stage.ve, kick, damping),
            self._unfinished,
        )
        if supports.moving and not supports.fitted:
            old.u[at] = start
            new.u[at] = target
        self.counters["force_evaluations"] += 1

        conditions.add_forces(new.a, new.v, t)
        new.t = t
        self.close_stage(new, self.accelerate(new, stage, balance, kick), last)

    def accelerate(self, state: State, stage: Stage, balance: Balance, kick: float) -> Floats:
        """Turn the forces that are left in `state.a` into accelerations, and kick the velocity.

        Returns:
            This rank's part of the forces of the supports.
        """
        first, damping = self.interface.shared, self.problem.damping
        if self._unfinished > first:
            v, a = (self.layout.shaped(array)[:, first:] for array in (state.v, state.a))
            a *= self.kernel.inverse_mass[self.kernel.pattern, first:, None]
            v += kick * a
            a -= damping * v
        self.interface.collect(state.a, self._r)
        q, support_forces = balance.solve(self._r, balance.driven(stage.time), state.v, kick)
        self.interface.spread(q, state.a, state.v, kick, damping)
        return support_forces

    def close_stage(self, state: State, support_forces: Floats, last: bool) -> None:
        """Give the driven nodes their exact velocity, and after a step's last stage the power."""
        balance = self.balance(state.t)
        supports = balance.conditions.supports
        if supports.moving:
            at = supports.positions
            target = supports.rate(state.t, 1, state.v[at])
            if supports.fitted:
                state.v[: self.layout.size] += self.lift(balance, target - state.v[at])
            else:
                state.v[at] = target
        if not last:
            return
        balance.conditions.account(state, support_forces)
        if (load := self.load(state.t)) is not None:
            state.power[0] += load @ state.v[: len(load)]
        if self.problem.damping:
            state.power[1] += 2 * self.problem.damping * self.kernel.kinetic_energy(state.v).sum()
        if self.kernel.viscosity:
            state.power[1] += self.kernel.report[1]

    def lift(self, balance: Balance, values: Floats) -> Floats:
        """The field of least kinetic energy that has some values at the driven entries."""
        given = balance.conditions.supports.coefficients(values)
        field = self.layout.zeros()
        self.interface.spread(balance.solver.solve(np.zeros(self.interface.size), given)[0], field)
        return field

    def compression_rate(self, state: State) -> float:
        """The largest relative rate at which any point loses volume."""
        rate = self.kernel.compression_rate(self.nodal(state.u), self.nodal(state.v))
        return self.comm.allreduce(rate, op=MPI.MAX)

    def measured_frequency(self, state: State) -> float:
        """The highest frequency in a state, from below, by the power method on the real forces."""
        layout, balance = self.layout, self.balance(state.t)
        base, force, still = layout.zeros(), layout.zeros(), layout.zeros()
        report = self.kernel.report.copy()
        self.kernel.force(state.u, still, base)
        shape = aligned(np.random.default_rng(self.comm.rank).standard_normal(layout.size))
        size, square = 1e-7 * float(self.body.cell.spacing.min()), 0.0
        for _ in range(100):
            shape *= size / self.comm.allreduce(self.kernel.peak(shape) + 1e-300, op=MPI.MAX)
            self.kernel.force(aligned(state.u[: layout.size] + shape), still, force)
            np.subtract(base, force, out=force)
            quotient = self.comm.allreduce(
                np.array([np.vdot(shape, force), np.vdot(shape, self.body.times_mass(shape))])
            )
            square = float(quotient[0] / max(quotient[1], 1e-300))
            self.body.times_mass(force, shape, inverse=True)
            self.interface.collect(force, self._r)
            self.interface.spread(balance.solver.solve(self._r)[0], shape)
        self.kernel.report[:] = report
        return math.sqrt(max(square, 0))

    def nodal(self, array: Floats) -> Floats:
        """The total field in lane layout, from one of a state's arrays."""
        return array[: self.layout.size]

    def sampler(self, entries: Ints, weights: sp.csr_array) -> tuple[Ints, sp.csr_array]:
        """Restate `nodal(array)[entries] @ weights` as the same product with the array itself."""
        return entries, weights

    def by_tile(self, array: Floats) -> Floats:
        """One of a state's arrays with a row for each tile, which no count of ranks changes."""
        return self.layout.by_tile(array)

    def from_tiles(self, rows: Floats) -> Floats:
        """The inverse of `by_tile`."""
        return self.layout.from_tiles(rows)

    def review(self, state: State) -> None:
        """Look at a state without changing it. The ledger calls this for each of its rows."""
        if not self.kernel.viscosity:
            self._ringing.look(state)

    def warnings(self) -> list[str]:
        """What the states so far have shown to be doubtful."""
        return self._ringing.warnings()

    def snapshot(self) -> dict[str, Any]:
        """What has accumulated outside the states, as JSON values for a checkpoint."""
        return {"counters": dict(self.counters), "ringing": self._ringing.rows().tolist()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a snapshot."""
        self.counters |= snapshot["counters"]
        self._ringing.restore(snapshot["ringing"])

    @cached_property
    def _ringing(self) -> RingingWatch:
        return RingingWatch(self.body, bool(self.problem.displacement))

    def energies(self, state: State) -> Floats:
        """This rank's kinetic and strain energy, and its largest stress left in plane stress."""
        strain, residue = self.kernel.energy(state.u)
        kinetic = float(self.kernel.kinetic_energy(state.v).sum())
        conditions = self.balance(state.t).conditions
        if conditions.strikers:
            speeds = conditions.striker_speeds(state.v)
            kinetic += float(conditions.striker_masses @ speeds**2) / 2 / self.comm.size
        return np.array([kinetic, strain.sum(), residue.max(initial=0)])

    @cached_property
    def _projection(self) -> CoarseProjection:
        assert self.patch is not None
        return CoarseProjection(self.body, self.patch)

    def coarse_part(self, u: Floats) -> Floats | None:
        """The coarse part of a state's displacement, as a nodal array, if there is one."""
        if self.patch is None:
            return None
        return u if self.interface.trace.covers_interior else self._projection(u)
