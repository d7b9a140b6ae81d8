"""The search among the values of `design.vary`."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import optimize, stats

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.design import DesignTable
from vme_fenicsx.case.schema import Case
from vme_fenicsx.engine.gpu.choice import Gpu
from vme_fenicsx.errors import FileFailure, InputError, RunStopped, SimulationError
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.studies.design.goal import Goal
from vme_fenicsx.studies.design.gradient import derivatives, value_of, with_values
from vme_fenicsx.studies.design.history import History, Trial
from vme_fenicsx.studies.design.linearised import NoGradient
from vme_fenicsx.studies.design.outcome import outcome
from vme_fenicsx.studies.sweep.cases import failure
from vme_fenicsx.studies.workspace import Workspace

# An optimiser aims this share inside each constraint, so that it ends on the allowed side.
_MARGIN = 1e-6
# What it is told of a failed case, in units of the objective's size.
_FAILED = 1e3


class _Spent(Exception):
    """All evaluations are used."""


class ParameterSearch:
    """Every rank runs the same optimiser, in the unit box, and they share the cases. Collective.

    The optimisers are deterministic. So a resumed search starts again, and finds in its history the
    answers up to where it stopped.

    Attributes:
        method: The name of the optimiser.
        spent: Whether the evaluations ran out.
        first: The case that the search starts from.
    """

    def __init__(
        self, workspace: Workspace, case: Case, table: DesignTable, goal: Goal, gpu: Gpu | None
    ) -> None:
        self._comm, self._case, self._table, self._goal, self._gpu = (
            workspace.comm,
            case,
            table,
            goal,
            gpu,
        )
        self._command, self._keys = table.command or "", list(table.vary)
        self._low, self._high = np.array(list(table.vary.values())).T
        self._size, self.spent = len(self._keys), False
        usual = (20 if self._command == "crush" else 40) * (1 + self._size)
        self.history = History(workspace, goal, table.evaluations or usual)
        self._known = {tuple(trial.values.values()): trial for trial in self.history.trials}
        # The evaluations so far: each one's values, and whether it had to find their derivatives.
        self._used: list[tuple[tuple[float, ...], bool]] = []
        own = [value_of(case, key) for key in self._keys]
        pairs = zip(own, self._low, self._high, strict=True)
        self._start = np.array(
            [0.5 if x is None or not a <= x <= b else (x - a) / (b - a) for x, a, b in pairs]
        )
        with together(self._comm):
            self.first = with_values(case, self._values(self._start))
        self._smooth = on_root(self._comm, self._has_gradient)
        self.method = "SLSQP" if self._smooth else "COBYQA"
        if self._command == "crush":
            self.method = "differential evolution"

    def _values(self, point: Floats) -> dict[str, float]:
        values = self._low + np.clip(point, 0, 1) * (self._high - self._low)
        return {key: float(f"{x:.13g}") for key, x in zip(self._keys, values, strict=True)}

    def _has_gradient(self) -> bool:
        """Judged at the first point that can be solved."""
        names = self._goal.names
        for point in self._sample(4):
            try:
                case = with_values(self._case, self._values(point))
                return bool(derivatives(case, self._command, names, self._keys)[1])
            except NoGradient:
                break
            except (InputError, SimulationError):
                continue
        return False

    def _sample(self, count: int) -> Floats:
        """The start, and points that are spread over the box."""
        spread = stats.qmc.LatinHypercube(self._size, rng=self._table.seed).random(count - 1)
        return np.vstack([self._start, spread])

    def _solve(self, values: dict[str, float], rates: bool) -> Trial:
        """On one rank.

        Raises:
            InputError: A name can be no number of any design.
        """
        names, slopes, solved = self._goal.names, None, None
        try:
            case = with_values(self._case, values)
            if self._smooth:
                found, by_name = derivatives(case, self._command, names, self._keys * rates)
                slopes = [by_name[name].tolist() for name in by_name] if rates else None
            else:
                solved = outcome(self._command, case, names, quick=True, gpu=self._gpu)
                found = solved.numbers
        except (RunStopped, FileFailure):
            raise
        except Exception as error:  # Whatever one case does, the others are still wanted.
            return Trial(values, None, failure(error))
        if lacking := [name for name in names if name not in found]:
            if solved and not all(map(solved.may_lack, lacking)):
                self._goal.check(
                    {**found, **dict.fromkeys(filter(solved.may_lack, lacking), 0.0)}, self._command
                )
            return Trial(values, None, f"vme {self._command} gives no number '{lacking[0]}'.")
        used = {name: float(found[name]) for name in names}
        if not np.isfinite(self._goal.values(used)).all():
            return Trial(values, None, "The objective or a constraint is not finite.")
        return Trial(values, used, rates=slopes)

    def _share(self, batch: Sequence[dict[str, float]], rates: bool) -> list[Trial]:
        ours, comm = dict[int, Trial](), self._comm

        def take(number: int) -> None:
            ours[number] = self._solve(batch[number], rates)

        jobs = (partial(take, number) for number in range(comm.rank, len(batch), comm.size))
        with together(comm):
            if self._gpu:
                self._gpu.run_at_once(jobs)
            else:
                for job in jobs:
                    job()
        solved = {number: trial for part in comm.allgather(ours) for number, trial in part.items()}
        return [solved[number] for number in range(len(batch))]

    def _trials(self, points: Floats, rates: bool = False) -> list[Trial]:
        """What becomes of some points. Those that are known cost nothing."""
        keys = [tuple(self._values(point).values()) for point in points]
        needs = [(key, rates) for key in dict.fromkeys(keys) if (key, True) not in self._used]
        fresh = [need for need in needs if need not in self._used]
        allowed = fresh[: self.history.budget - len(self._used)]
        self._used += allowed
        refused = fresh[len(allowed) :]

        def unknown(key: tuple[float, ...]) -> bool:
            trial = self._known.get(key)
            return trial is None or bool(rates and trial.numbers and not trial.rates)

        wanted = [key for key in dict.fromkeys(keys) if (key, rates) not in refused]
        new = [dict(zip(self._keys, key, strict=True)) for key in wanted if unknown(key)]
        stride = max(1, len(new) if self._gpu else self._comm.size)
        for first in range(0, len(new), stride):
            trials = self._share(new[first : first + stride], rates)
            self._known |= {tuple(trial.values.values()): trial for trial in trials}
            self.history.add(trials)
        if refused:
            raise _Spent
        return [self._known[key] for key in keys]

    def _best(self) -> Trial:
        asked = (self._known[key] for key, _ in self._used)
        return min(asked, key=lambda trial: self._goal.rank(trial.numbers))

    def _point(self, trial: Trial) -> Floats:
        return (np.array(list(trial.values.values())) - self._low) / (self._high - self._low)

    def run(self) -> None:
        """Search until the optimiser has converged, or the evaluations are used."""
        try:
            if self._command == "crush":
                self._evolve()
            else:
                self._trials(self._sample(2 * self._size + 3))
                if (best := self._best()).numbers:
                    self._close_in(
                        self._descend(self._point(best), self._goal.scales(best.numbers))
                    )
        except _Spent:
            self.spent = True

    def _evolve(self) -> None:
        """A crush is chaotic, so only a population can tell its trend from its noise."""

        def merits(points: Floats) -> Floats:
            ranks = np.array([self._goal.rank(t.numbers) for t in self._trials(points.T)])
            broken = np.minimum(ranks[:, 0], 1e30)
            return np.where(broken > 0, 1e100 * (1 + broken), ranks[:, 1])

        optimize.differential_evolution(
            merits,
            [(0, 1)] * self._size,
            init=self._sample(max(6, 4 * self._size)),
            maxiter=self.history.budget,
            tol=1e-3,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=self._table.seed,
        )

    def _descend(self, start: Floats, scales: Floats) -> Floats:
        """The point at which a local optimiser ends."""
        goal = self._goal

        def values(point: Floats) -> Floats:
            (trial,) = self._trials(point[None], self._smooth)
            if not trial.numbers:
                return np.full(len(scales), _FAILED)
            return goal.values(trial.numbers) / scales + _MARGIN * (np.arange(len(scales)) > 0)

        def slopes(point: Floats) -> Floats:
            (trial,) = self._trials(point[None], True)
            if not (trial.numbers and trial.rates):
                return np.zeros((len(scales), self._size))
            rates = goal.slopes(trial.numbers) @ trial.rates * (self._high - self._low)
            return np.nan_to_num(rates / scales[:, None])

        bounds, constraints = [(0, 1)] * self._size, []
        if goal.constraints:
            jacobian = {"jac": lambda x: slopes(x)[1:]} if self._smooth else {}
            constraints = [
                optimize.NonlinearConstraint(lambda x: values(x)[1:], -np.inf, 0, **jacobian)
            ]
        options = {"initial_tr_radius": 0.1, "final_tr_radius": 1e-4}
        return optimize.minimize(
            lambda x: values(x)[0],
            start,
            method=self.method,
            jac=(lambda x: slopes(x)[0].copy()) if self._smooth else None,
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-8} if self._smooth else options,
        ).x

    def _close_in(self, end: Floats) -> None:
        """Noise may leave an optimiser just beyond a constraint. Go towards it from the inside."""
        rank, best = self._goal.rank, self._best()
        (last,) = self._trials(end[None])
        if (
            rank(best.numbers)[0] == 0 < rank(last.numbers)[0]
            and rank(last.numbers)[1] < rank(best.numbers)[1]
        ):
            inside, outside = self._point(best), end
            for _ in range(8):
                middle = (inside + outside) / 2
                holds = rank(self._trials(middle[None])[0].numbers)[0] == 0
                inside, outside = (middle, outside) if holds else (inside, middle)

    def candidates(self) -> Iterator[tuple[Case, dict[str, float]]]:
        """The best cases, and their values."""
        for trial in self.history.ranked()[:4]:
            yield with_values(self._case, trial.values), trial.values
