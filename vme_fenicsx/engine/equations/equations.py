"""All that schemes, observers and checkpoints know of the equations of motion."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints, aligned
from vme_fenicsx.engine.equations.balance import Balance
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.spectrum import highest_frequency
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vector import Measures
from vme_fenicsx.engine.kernels.vectors import blend, cleared, reduce
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.resident import computed
from vme_fenicsx.engine.tiles.state import WORKS, Motion, Stage, State

# A scheme's stages for a step between two times.
Stages = Callable[[float, float], Sequence[Stage]]


class Energies(NamedTuple):
    """One rank's part of the energy in a state.

    Attributes:
        strain: What the material and the terms store.
        contact: The terms' part of that.
        residue: The largest stress across the thickness in plane stress, over the modulus.
    """

    kinetic: float
    strain: float
    contact: float
    residue: float


class Equations:
    """Batches, a space and terms, joined by a coupling. Every method is collective.

    Attributes:
        viscous: Whether there is bulk viscosity.
        two_scales: Whether the displacement has a coarse and a fine part.
        slots: The arrays of a state's history.
        preload: A displacement to add to the initial one, and the history that goes with it.
    """

    def __init__(self, coupling: Coupling) -> None:
        self._coupling, self._forces = coupling, coupling.forces
        self._space, self._batches = self._forces.space, self._forces.batches
        self._body = body = self._space.body
        self.problem, self.dofs = self._forces.problem, int(self._space.dofs)
        self.comm, self.tiling, self.dim = body.comm, body.tiling.whole, body.dim
        self.viscous = body.kernel.viscosity is not None
        self.preload: tuple[Floats, dict[str, Floats]] | None = None
        self.two_scales = self._space.patch is not None
        self.slots = [slot for batch in self._batches for slot in batch.slots]
        self.slots += [slot for term in self._forces.lasting for slot in term.slots]

    # For schemes and the step control.

    def empty_state(self) -> State:
        """A state at rest."""
        u, v, a = (self._space.zeros() for _ in range(3))
        reactions = np.zeros(len(self.problem.reaction_names) * self.dim)
        power, work = np.zeros((2, len(WORKS)))
        history = {slot.name: slot.new() for slot in self.slots}
        fine = Motion(*map(aligned, (u, v, a))) if self._coupling.keeps_fine else None
        return State(0.0, u, v, a, power, work, reactions, history, fine)

    def initial_state(self) -> State:
        """The state at time 0."""
        state, balance = self.empty_state(), self._forces.balance(0.0)
        state.u = balance.initial(self.problem.displacement, 0)
        state.v = balance.initial(self.problem.velocity, 1)
        if self.preload:  # The supports' displacements are in both.
            state.u += self.preload[0] - balance.initial({}, 0)
            for name, values in self.preload[1].items():
                state.history[name][...] = values
        self._forces.close(balance, state, *self._coupling.start(state), last=True)
        for term in self._forces.lasting:
            term.check(state)
        return state

    def step(self, stages: Stages, control: Struct, old: State, new: State) -> Struct:
        """Take the step that a `Control` has planned, and report on it. It can be captured."""
        forces, library, units = self._forces, engine_library(), stages(0.0, 1.0)
        if not self._coupling.compiled:
            host(self._step_in_python, stages, control, old, new)
            return forces.report

        def take(number: int, balance: Balance) -> None:
            source, earlier = (new, old) if number else (old, None)
            support_forces = self._coupling.solve(balance, source, new, earlier)
            forces.close(balance, new, support_forces, forces.report, number == len(units) - 1)

        for number, unit in enumerate(units):
            coefficients = {k: value for k, value in unit._asdict().items() if k != "fine"}
            scaled = library.struct(
                "Stage", start=units[number - 1].time if number else 0, **coefficients
            )
            library.scale_stage(control, scaled, forces.stage)
            library.open_stage(forces.stage, forces.report)
            forces.in_each_part(partial(take, number))
        return forces.report

    def _step_in_python(self, stages: Stages, control: Struct, old: State, new: State) -> None:
        old.t, own = control.t, stages(control.t, control.next)
        for number, stage in enumerate(own):
            source, earlier = (new, old) if number else (old, None)
            report = self.stage(source, new, stage, earlier, last=number == len(own) - 1)
        self._forces.report.lowest_J = report.lowest_J

    def stage(
        self, old: State, new: State, stage: Stage, earlier: State | None = None, last: bool = True
    ) -> Struct:
        """Take a stage at once. `new` may be `old`. Only a step's last stage sets the power."""
        support_forces, report = self._coupling.stage(old, new, stage, earlier)
        self._forces.close(self._forces.balance(new.t), new, support_forces, report, last)
        return report

    def residual(self, state: State) -> tuple[Floats, Struct]:
        """This rank's array of all forces but the supports'. The state does not change."""
        forces = self._space.zeros()
        return forces, self._forces.residual(state, forces)

    def frequency(self, state: State) -> float:
        """A bound on the highest angular frequency of the material that is stepped explicitly."""
        return max(bound(state) for bound in self.bounds)

    @property
    def bounds(self) -> list[FrequencyBound]:
        """That of each batch."""
        return [batch.bound for batch in self._batches]

    # These four change an array of one, and can be captured.

    def raise_frequency(self, state: State, omega: Floats) -> None:
        """To `frequency`."""
        for bound in self.bounds:
            bound.raise_to(state, omega)

    def add_stiffness(self, state: State, square: Floats) -> None:
        """A bound on what the terms add to the square of that frequency."""
        for term in self._forces.lasting:
            term.add_stiffness(state, square)

    def limit_step(self, state: State, step: Floats) -> None:
        """To the longest step that the terms can follow."""
        for term in self._forces.lasting:
            term.limit_step(state, step)

    def raise_compression(self, state: State, rate: Floats) -> None:
        """To the largest relative rate at which any point loses volume."""
        for batch in self._batches:
            batch.raise_compression(state, rate)
        reduce(self.comm, rate, MPI.MAX)

    def measured_frequency(self, state: State, iterations: int = 40) -> float:
        """The highest frequency from below."""
        if (share := self._batches[0].bound.attained) is not None:
            return share * self.frequency(state)
        return highest_frequency(self._forces, state, iterations)

    # For observers.

    def energies(self, state: State) -> Energies:
        """This rank's part of the energy in a state."""
        kinetic = computed(self._kinetic_energy, state).item()
        if strikers := self._forces.balance(state.t).conditions.strikers:
            kinetic += strikers.kinetic_energy(state.v)
        strains, residues = zip(*(b.strain_energy(state) for b in self._batches), strict=True)
        stored = sum(term.energy(state) for term in self._forces.lasting)
        return Energies(kinetic, sum(strains) + stored, stored, max(residues))

    def _kinetic_energy(self, state: State) -> Floats:
        self._forces.add_kinetic_energy(state.v, total := cleared(np.empty(1)))
        return total

    def between(self, old: State, new: State, t: float) -> State:
        """The displacement and velocity within a step, by cubic Hermite interpolation."""
        dt, s = new.t - old.t, (t - old.t) / (new.t - old.t)
        weights = [(1 + 2 * s) * (1 - s) ** 2, dt * s * (1 - s) ** 2]
        weights += [s**2 * (3 - 2 * s), dt * s**2 * (s - 1)]

        def interpolate(first: State | Motion, last: State | Motion) -> Motion:
            u = blend((first.u, first.v, last.u, last.v), weights)
            v = blend((first.v, first.a, last.v, last.a), weights)
            return Motion(u, v, last.a)

        u, v, _ = interpolate(old, new)
        fine = old.fine and new.fine and interpolate(old.fine, new.fine)
        # The materials' history changes linearly.
        names = (slot.name for batch in self._batches for slot in batch.slots)
        past = {n: aligned(old.history[n] + s * (new.history[n] - old.history[n])) for n in names}
        return replace(old, t=t, u=u, v=v, history=old.history | past, fine=fine)

    def nodal(self, state: State) -> State:
        """A state whose displacement and velocity are nodal arrays."""
        return replace(state, u=self._space.nodal(state.u), v=self._space.nodal(state.v))

    def coarse_part(self, nodal: State) -> Floats | None:
        """The coarse part of a nodal state's displacement, if there are two scales."""
        return nodal.u - nodal.fine.u if nodal.fine else self._space.coarse_part(nodal.u)

    def squares(self, array: Floats, tiles: Ints, part: int) -> Floats:
        """The squared norm in the mass of some of a part's tiles, in one of a state's arrays."""
        return self._space.squares(array, tiles, part)

    def sampler(self, positions: Ints, weights: sp.csr_array) -> tuple[Ints, sp.csr_array]:
        """The entries and weights that give `nodal[positions] @ weights` from a state's array."""
        return self._space.restate(positions, weights)

    def worst(self, state: State, score: Callable[[Measures], Floats]) -> tuple[float, str]:
        """The highest score of any element, and words that tell where that element is."""
        return self._body.worst(self.nodal(state), score)

    @property
    def counters(self) -> dict[str, int]:
        """The work done so far, for the summary and for checkpoints."""
        return {"force_evaluations": self._forces.evaluations, **self._coupling.counters}

    def warnings(self) -> list[str]:
        """On the way that the stages were solved."""
        return self._coupling.warnings()

    # For checkpoints.

    @property
    def tiles(self) -> list[Ints]:
        """The numbers in the whole domain of this rank's tiles, part by part."""
        return [part.tiling.numbers for part in self._body.parts]

    def by_tile(self, state: State, name: str, part: int = 0) -> Floats:
        """A state's "u", "v" or "a" with a row for each tile, the same on any number of ranks."""
        rows = self._space.by_tile(getattr(state, name), part)
        if state.fine is None:
            return rows
        return np.stack([rows, self._space.by_tile(getattr(state.fine, name))], axis=1)

    def set_by_tile(self, state: State, name: str, rows: Floats, part: int = 0) -> None:
        """The inverse of `by_tile`."""
        if state.fine is not None:
            self._space.set_by_tile(getattr(state.fine, name), rows[:, 1])
        self._space.set_by_tile(getattr(state, name), rows[:, 0] if state.fine else rows, part)

    def restore(self, counters: dict[str, int]) -> None:
        """Go on counting from the counters of a checkpoint."""
        self._forces.evaluations = counters["force_evaluations"]
        self._coupling.counters |= {name: counters[name] for name in self._coupling.counters}
