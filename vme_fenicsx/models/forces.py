"""The forces of a stage: those of the batches, the terms and the supports."""

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from vme_fenicsx.arrays import Floats, aligned
from vme_fenicsx.domain.batch import Batch, Factors
from vme_fenicsx.domain.facets import Placed
from vme_fenicsx.domain.state import DISSIPATED, EXTERNAL, PLASTIC, VISCOUS, Stage, State
from vme_fenicsx.kernels.vector import Report
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.models.balance import Balance
from vme_fenicsx.parallel import together
from vme_fenicsx.spaces.space import Space
from vme_fenicsx.terms.body_force import BodyForce
from vme_fenicsx.terms.conditions import Conditions
from vme_fenicsx.terms.term import Term


def _combined(reports: Iterable[Report]) -> Report:
    total, *others = reports
    for other in others:
        total = Report(min(total[0], other[0]), *map(sum, zip(total[1:], other[1:], strict=True)))
    return total


class Forces:
    """Batches and terms on a space: all of a model but the coupling of its scales. Collective.

    Args:
        terms: Those that act for the whole run, beside the boundaries' own.

    Attributes:
        balances: One for each part of the run. A part ends where a boundary's `until` is.
        evaluations: How often the stages have found the internal force.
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
        self.evaluations = 0
        with together(space.body.comm):
            loaded = problem.force or problem.acceleration
            self._body_force = BodyForce(space, problem) if loaded else None
        self._ends = sorted({b.until for b, _ in boundaries if b.until < problem.end} | {math.inf})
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

    def _load(self, t: float) -> Floats | None:
        return self._body_force(t) if self._body_force else None

    def predict(
        self, old: State, new: State, stage: Stage, earlier: State | None
    ) -> tuple[Balance, float, Report]:
        """Move to a stage's time, and put the forces there in `new.a`.

        Returns:
            The equation of the interface, the weight of its solution in the velocity, and the
            batches' report.
        """
        t, damping = stage.time, self.problem.damping
        balance = self.balance(t)
        supports = balance.conditions.supports
        # Damping is implicit. The solves give a + α v; these factors take the α v out again.
        keep = 1 / (1 + damping * stage.kick)
        factors = Factors(
            stage.uv, stage.ua, keep, keep * stage.va, keep * stage.ve, keep * stage.kick, damping
        )
        balance.set_kick(factors.kick)

        source = old
        if supports.moving:  # Shift the start so that the prediction lands on the given motion.
            at = supports.hold.entries[supports.changing]
            start, target = old.u[at], supports.displacement(old, t)
            shift = target - (start + stage.uv * old.v[at] + stage.ua * old.a[at])
            if supports.hold.fitted:
                source = replace(old, u=aligned(old.u + balance.lift(shift)))
            else:
                old.u[at] += shift
        load = self._load(t)
        report = _combined([b.sweep(source, new, earlier, load, factors) for b in self.batches])
        if supports.moving and not supports.hold.fitted:
            old.u[at] = start
            new.u[at] = target
        new.t, new.work[:] = t, old.work
        if stage.uv:  # What an initial displacement dissipates was lost before the run.
            new.work[PLASTIC] += report.plastic_work
            new.work[VISCOUS] += report.viscous_work
            new.work[DISSIPATED] += report.plastic_work + report.viscous_work
        self.evaluations += 1

        for term in self._terms(balance):
            entries, forces = term.forces(old, new, stage)
            if not term.inner:
                new.a[entries] += forces
            elif len(entries):
                for batch in self.batches:
                    batch.push(new, entries, forces, factors)
        return balance, factors.kick, report

    def internal(self, state: State, out: Floats, load: Floats | None = None) -> Report:
        """Set `out` to a load less the internal force. The state does not change."""
        return _combined([batch.force(state, out, load) for batch in self.batches])

    def residual(self, state: State, out: Floats) -> Report:
        """Set `out` to the sum of all forces but the supports'. The state does not change."""
        report = self.internal(state, out, self._load(state.t))
        self._add_terms(state, out)
        return report

    def applied(self, state: State) -> Floats:
        """The same sum without the internal force."""
        load = self._load(state.t)
        out = self.space.zeros() if load is None else aligned(load)
        self._add_terms(state, out)
        return out

    def _add_terms(self, state: State, out: Floats) -> None:
        trial = state.trial()
        for term in self._terms(self.balance(state.t)):
            entries, forces = term.forces(state, trial, Stage(state.t))
            out[entries] += forces

    def kinetic_energy(self, v: Floats) -> float:
        """That of this rank's tiles."""
        return sum(batch.kinetic_energy(v) for batch in self.batches)

    def close(self, state: State, support_forces: Floats, report: Report, last: bool) -> None:
        """Give the supports their exact velocity. After a step's last stage, also set the power."""
        balance = self.balance(state.t)
        supports = balance.conditions.supports
        if supports.moving:
            at = supports.hold.entries[supports.changing]
            target = supports.rate(state.t, 1)[supports.changing]
            if supports.hold.fitted:
                state.v += balance.lift(target - state.v[at])
            else:
                state.v[at] = target
        if not last:
            return
        state.power[:] = state.reactions[:] = 0
        state.power[DISSIPATED] = state.power[VISCOUS] = report.viscous_power
        balance.conditions.account(state, support_forces)
        for term in self._terms(balance):
            term.account(state)
        if (load := self._load(state.t)) is not None:
            state.power[EXTERNAL] += load @ state.v
        if self.problem.damping:
            state.power[DISSIPATED] += 2 * self.problem.damping * self.kinetic_energy(state.v)
