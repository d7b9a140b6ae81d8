"""The forces of a stage: those of the batches, the terms and the supports."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vme_fenicsx.arrays import Floats, aligned
from vme_fenicsx.engine.equations.balance import Balance
from vme_fenicsx.engine.kernels.capture import when
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vector import new_report
from vme_fenicsx.engine.kernels.vectors import add_dot, cleared, combine, copy, within
from vme_fenicsx.engine.spaces.expansion import Expansion
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.terms.body_force import BodyForce
from vme_fenicsx.engine.terms.conditions import Conditions
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.batch import Batch
from vme_fenicsx.engine.tiles.facets import Placed
from vme_fenicsx.engine.tiles.state import (
    DISSIPATED,
    EXTERNAL,
    FRACTURE,
    PLASTIC,
    VISCOUS,
    Stage,
    State,
)
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.parallel import together


class Forces:
    """Batches and terms on a space: the equations but for the coupling of the scales. Collective.

    Args:
        terms: Those that act for the whole run, beside the boundaries' own.

    Attributes:
        balances: One for each part of the run. A part ends where a boundary's `until` is.
        expansion: The equation of periodic sides that are free, if they are.
        stage, report: The `Stage` of `stage.h` that is under way, and the `Report` of its sweep.
    """

    def __init__(
        self,
        space: Space,
        batches: Sequence[Batch],
        problem: Problem,
        boundaries: Placed,
        terms: Sequence[Term] = (),
    ) -> None:
        self.space, self.batches, self.problem, self.lasting = space, batches, problem, terms
        self.stage = engine_library().struct("Stage", damping=problem.damping)
        self.report, self._breaks = new_report(), space.body.breaks
        with together(space.body.comm):
            loaded = problem.force or problem.acceleration
            self._body_force = BodyForce(space, problem) if loaded else None
        self._ends = sorted({b.until for b, _ in boundaries if b.until < problem.end} | {math.inf})
        self.expansion: Expansion | None = None
        mass = space.mass()
        self.balances = []
        for end in self._ends:
            active = [(b, facets) for b, facets in boundaries if b.until >= min(end, problem.end)]
            self.balances.append(Balance(Conditions(space, problem, active), mass))

    def balance(self, t: float) -> Balance:
        """The equation of the interface at time t."""
        return self.balances[bisect.bisect_left(self._ends, t)]

    def _terms(self, balance: Balance) -> list[Term]:
        return [*balance.conditions.terms, *self.lasting]

    @property
    def evaluations(self) -> int:
        """How often the stages have found the internal force."""
        return self.stage.evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self.stage.evaluations = count

    def _load(self, t: Floats) -> Floats | None:
        if self._body_force:
            self._body_force.update(t)
        return self._body_force.forces if self._body_force else None

    def in_each_part(self, function: Callable[[Balance], None]) -> None:
        """Call a function with the balance at the stage's time. It can be captured."""
        if len(self.balances) == 1:
            return function(self.balances[0])
        for balance, start, end in zip(
            self.balances, [-math.inf, *self._ends], self._ends, strict=False
        ):
            when(within(self.stage["time"], start, end), partial(function, balance))

    def set_stage(self, stage: Stage, start: float) -> Balance:
        """Take the coefficients of a stage from a state at some time, and return its balance."""
        coefficients = {name: value for name, value in stage._asdict().items() if name != "fine"}
        engine_library().open_stage(self.stage.update(start=start, **coefficients), self.report)
        return self.balance(stage.time)

    def predict(
        self, old: State, new: State, stage: Stage, earlier: State | None
    ) -> tuple[Balance, float, Struct]:
        """`sweep` for a stage that Python takes.

        Returns:
            The equation of the interface, the weight of its solution in the velocity, and the
            batches' report.
        """
        self.sweep(balance := self.set_stage(stage, old.t), old, new, earlier)
        new.t = stage.time
        return balance, self.stage.kept_kick, self.report

    def sweep(self, balance: Balance, old: State, new: State, earlier: State | None) -> None:
        """Move to the stage's time, and put the forces there in `new.a`. It can be captured."""
        stage, supports, source = self.stage, balance.conditions.supports, old
        balance.set_kick(stage["kept_kick"])
        if supports.moving:  # Shift the start so that the prediction lands on the given motion.
            start, target = (
                supports.read @ old.u,
                supports.displacement(old, stage["start"], stage["time"]),
            )
            moved = combine(1.0, start, stage["uv"], supports.read @ old.v)
            supports.read.add(old.a, moved, stage["ua"])
            shift = combine(1.0, target, -1.0, moved)
            if supports.hold.fitted:
                source = replace(old, u=combine(1.0, old.u, 1.0, balance.lift(shift)))
            else:
                supports.write.add(shift, old.u)
        load = self._load(stage["time"])
        for batch in self.batches:
            batch.sweep(stage, (source, new, earlier), load, self.report)
        if supports.moving and not supports.hold.fitted:
            supports.write.put(start, old.u)
            supports.write.put(target, new.u)
        copy(old.work, new.work)
        when(stage["uv"], partial(self._add_dissipation, new))

        for term in self._terms(balance):
            loads = term.forces(old, new, stage)
            if not term.inner:
                engine_library().add_at(*loads, 0, new.a)
            for batch in self.batches if term.inner else ():
                batch.push(stage, new, loads)

    def _add_dissipation(self, state: State) -> None:
        """That of the materials. What an initial displacement dissipates was lost earlier."""
        kinds = {"plastic_work": PLASTIC, "viscous_work": VISCOUS}
        for name, kind in (kinds | {"fracture_work": FRACTURE} if self._breaks else kinds).items():
            for entry in (kind, DISSIPATED):
                add_dot(self.report[name], None, state.work[entry:])

    def internal(self, state: State, out: Floats, load: Floats | None = None) -> Struct:
        """Set `out` to a load less the internal force, and report. The state does not change."""
        report = new_report()
        for batch in self.batches:
            batch.force(state, out, load, report)
        return report

    def residual(self, state: State, out: Floats) -> Struct:
        """Set `out` to the sum of all forces but the supports'. The state does not change."""
        report = self.internal(state, out, self._load(np.array([state.t])))
        self._add_terms(state, out)
        return report

    def applied(self, state: State) -> Floats:
        """The same sum without the internal force."""
        load = self._load(np.array([state.t]))
        out = self.space.zeros() if load is None else aligned(load)
        self._add_terms(state, out)
        return out

    def _add_terms(self, state: State, out: Floats) -> None:
        trial, still = state.trial(), engine_library().struct("Stage", start=state.t, time=state.t)
        for term in self._terms(self.balance(state.t)):
            engine_library().add_at(*term.forces(state, trial, still), 0, out)

    def add_kinetic_energy(self, v: Floats, total: Floats, weight: float = 1.0) -> None:
        """Add a multiple of that of this rank's tiles to an array of one."""
        for batch in self.batches:
            batch.add_kinetic_energy(v, total, weight)
        if self.expansion:
            self.expansion.add_kinetic_energy(v, total, weight)

    def close(
        self, balance: Balance, state: State, support_forces: Floats, report: Struct, last: bool
    ) -> None:
        """Give the supports their exact velocity. After a step's last stage, also set the power."""
        supports = balance.conditions.supports
        if supports.moving:
            target = supports.rate(self.stage["time"], 1)
            if supports.hold.fitted:
                supports.read.add(state.v, target, -1.0)
                combine(1.0, state.v, 1.0, balance.lift(target), state.v)
            else:
                supports.write.put(target, state.v)
        if not last:
            return
        power = cleared(state.power)
        cleared(state.reactions)
        for entry in (DISSIPATED, VISCOUS):
            add_dot(report["viscous_power"], None, power[entry:])
        supports.account(state, support_forces)
        for term in self._terms(balance):
            term.account(state, self.stage)
        if self._body_force:
            add_dot(self._body_force.forces, state.v, power[EXTERNAL:])
        if self.problem.damping:
            self.add_kinetic_energy(state.v, power[DISSIPATED:], 2 * self.problem.damping)
