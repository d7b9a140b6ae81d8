"""Training: run the experiments, and enrich the cell until it passes the held-out ones."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from vme_fenicsx.engine.spaces.reduced.cell import Basis, ReducedCell, Settings
from vme_fenicsx.engine.stepping.clock import TimeLeft
from vme_fenicsx.methods.reduced.basis import BasisBuilder
from vme_fenicsx.methods.reduced.checkpoint import TrainingCheckpoint
from vme_fenicsx.methods.reduced.cubature import Cubature
from vme_fenicsx.methods.reduced.designs import designs
from vme_fenicsx.methods.reduced.experiments import Errors, Experiment, Snapshots
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.parallel import on_root, together

# The velocity in the held-out runs may be this many times further off than the displacement.
_VELOCITY = 2.5
# So may the displacement at a pressed corner, if that takes no more than this many times the work.
_CORNER, _CORNER_WORK = 1.5, 1.75
# A corner depends much on which points fall near it. Above this, they are drawn up to three times.
_CORNER_REDRAWN = 2.0
# By dimension: the tiles kept from a run, and the functions at which enriching stops.
_SNAPSHOTS, _MOST_FUNCTIONS = (160, 200, 100), (32, 160, 320)
# By dimension: the most points, as a number and for each function. The larger limit holds.
_MOST_POINTS, _POINTS_A_FUNCTION = (32, 256, 400), (1, 3, 2)


def train(
    comm: MPI.Intracomm,
    cell: UnitCell,
    kinds: Sequence[Kind],
    medium: LongWaves,
    settings: Settings,
    say: Callable[[str], None],
    checkpoint: TrainingCheckpoint | None = None,
) -> ReducedCell:
    """The reduced cell for some kinds of tile. Collective.

    Each run is seeded and stays on one rank, so the result does not depend on the number of ranks.

    Args:
        checkpoint: Keeps each run and each candidate, and may stop the training between them.
    """
    plans, checkpoint = designs(cell.dim), checkpoint or TrainingCheckpoint(comm)
    tests: list[Experiment] = []
    missing = on_root(
        comm, lambda: [n for n in range(len(plans)) if not checkpoint.load(f"run{n}")]
    )
    order = [number for number in range(len(plans)) if number not in missing] + missing
    found: dict[int, Snapshots] = {}
    time_left, fresh = TimeLeft(0.0), 0
    for first in range(0, len(plans), comm.size):
        numbers, snapshots = order[first : first + comm.size], {}
        if new := sum(number in missing for number in numbers):
            checkpoint.pause(f"before patch run {first + 1} of {len(plans)}")
        with together(comm):
            for number in numbers[comm.rank :][:1]:
                saved = None if number in missing else checkpoint.load(f"run{number}")
                if saved and not plans[number].held_out:
                    strain = float(saved.pop("strain"))
                    snapshots[number] = Snapshots(**saved, strain=strain)
                    continue
                experiment = Experiment(
                    cell, kinds, medium, settings, number, checkpoint.watch, saved
                )
                if plans[number].held_out:
                    tests.append(experiment)
                else:
                    snapshots[number] = experiment.snapshots(_SNAPSHOTS[cell.dim - 1])
                if not saved:
                    kept = vars(snapshots[number]) if snapshots else experiment.arrays()
                    checkpoint.save(f"run{number}", kept)
        for some in comm.gather(snapshots) or ():
            found |= some
        if new:
            fresh += new
            left = time_left(fresh / len(missing))
            rest = f", about {left:.0f} s until the search for a basis" if left else ""
            say(f"patch run {first + len(numbers)} of {len(plans)}{rest}")
    runs = [found[number] for number in sorted(found)]
    return _Enrichment(comm, cell, kinds, medium, settings, runs, tests, say, checkpoint).best()


def least_cost(
    cell: UnitCell, kinds: Sequence[Kind], medium: LongWaves, settings: Settings
) -> tuple[int, int, float]:
    """The number of patch runs, and about the steps and the seconds of each. On one rank."""
    not_run = {"u": np.zeros(0), "v": np.zeros(0), "strains": np.array([settings.peak_strain, 0])}
    return len(designs(cell.dim)), *Experiment(
        cell, kinds, medium, settings, 0, saved=not_run
    ).cost()


def _work(reduced: ReducedCell) -> float:
    """In proportion to the time of a run: the products and overheads of a force, and the steps."""
    functions = int(reduced.basis.sizes.sum())
    return (functions * (functions + 2 * len(reduced.points)) + 2000) * reduced.cap


@dataclasses.dataclass
class _Enrichment:
    """Rank 0 holds the snapshots and builds the candidates. Those that ran the tests judge them."""

    comm: MPI.Intracomm
    cell: UnitCell
    kinds: Sequence[Kind]
    medium: LongWaves
    settings: Settings
    runs: list[Snapshots]
    tests: list[Experiment]
    say: Callable[[str], None]
    checkpoint: TrainingCheckpoint

    def __post_init__(self) -> None:
        self._trials = 0
        self._highest = self.medium.frequency(self.settings.shortest_wavelength)

    @functools.cached_property
    def _builder(self) -> BasisBuilder:
        return BasisBuilder(self.cell, self.kinds, self.medium, self.runs)

    def _build(self, level: int, finer: bool = False, seed: int = 0) -> ReducedCell:
        """A candidate. Each level leaves less to the basis, the cubature and the mass.

        A finer one has more of the small, fast modes in which a corner curls.
        """
        tolerance, dim, highest = self.settings.tolerance, self.cell.dim, self._highest
        basis = self._builder.basis(min(0.03 * tolerance, 3e-3) / 3.5**level / 3**finer)
        cubature = Cubature(self.cell, self.kinds, basis.functions, self.runs, highest / 4, seed)
        rule = cubature.rule(
            min(0.7 * tolerance, 0.02) / 1.4**level,
            max(1.3, 0.14 / self.settings.peak_strain),
            max(_MOST_POINTS[dim - 1], _POINTS_A_FUNCTION[dim - 1] * int(basis.sizes.sum())),
        )
        # The schemes' error in frequency is near (ω / cap)² / 10, whatever the mass.
        least = highest * 1.2 / tolerance**0.5 * 1.1**level * 1.2**finer
        cap = self._builder.lowest_cap(basis, 0.1 * tolerance / 1.5**level, least)
        strain = float(np.median([run.strain for run in self.runs]))
        return self._capped(ReducedCell(basis, rule.points, rule.weights, cap, strain=strain), cap)

    def _capped(self, reduced: ReducedCell, cap: float) -> ReducedCell:
        basis = self._builder.decoupled(reduced.basis, cap)
        return dataclasses.replace(reduced, basis=basis, cap=cap)

    def _worst(self, reduced: ReducedCell, pressed: bool, size: Callable[[Errors], float]) -> float:
        """The largest error in the held-out runs that are pressed, or in the others."""
        tests = [test for test in self.tests if test.design.pressed == pressed]
        with together(self.comm):
            errors = [size(test.errors(reduced)) for test in tests]
        return self.comm.allreduce(float(max(errors, default=0.0)), op=MPI.MAX)

    def _trial(self, build: Callable[[], ReducedCell]) -> ReducedCell:
        """The cell that rank 0 builds, with its error."""
        self._trials += 1
        name = f"candidate{self._trials}"
        if saved := on_root(self.comm, lambda: self.checkpoint.load(name)):
            basis = Basis(*(saved.pop(field.name) for field in dataclasses.fields(Basis)))
            numbers = {key: float(saved.pop(key)) for key in ("cap", "error", "strain")}
            return ReducedCell(basis, saved["points"], saved["weights"], **numbers)
        self.checkpoint.pause(f"before candidate {self._trials}")
        reduced = on_root(self.comm, build)
        error = self._worst(reduced, False, lambda e: max(e.displacement, e.velocity / _VELOCITY))
        self.say(
            f"{reduced.basis.sizes.sum()} functions, {len(reduced.points)} points, frequencies to "
            f"{reduced.cap:.3g}: held-out error {100 * error:.2g} %"
        )
        reduced = dataclasses.replace(reduced, error=error)
        arrays = {key: value for key, value in vars(reduced).items() if key != "basis"}
        on_root(self.comm, lambda: self.checkpoint.save(name, arrays | vars(reduced.basis)))
        return reduced

    def _for_corners(self, level: int, reduced: ReducedCell) -> ReducedCell:
        """A cell that meets the tolerance, or a finer one if its corners need that."""
        corners = functools.partial(self._worst, pressed=True, size=lambda errors: errors.largest)
        tolerance, best, error = self.settings.tolerance, reduced, corners(reduced)
        for seed in range(3):
            if error <= (_CORNER_REDRAWN if seed else _CORNER) * tolerance:
                break
            finer = self._trial(functools.partial(self._build, level, True, seed))
            if _work(finer) > _CORNER_WORK * _work(reduced):
                break
            if finer.error <= tolerance and (found := corners(finer)) < error:
                best, error = finer, found
        return best

    def best(self) -> ReducedCell:
        """Enrich until the tolerance is met. Failing that, find a cheap cell near the best."""
        tried: list[ReducedCell] = []
        most = _MOST_FUNCTIONS[self.cell.dim - 1] + on_root(
            self.comm, lambda: self._builder.resonant
        )
        for level in range(10):
            tried.append(last := self._trial(functools.partial(self._build, level)))
            if last.error <= self.settings.tolerance:
                return self._for_corners(level, last)
            errors = [reduced.error for reduced in tried]
            stalled = level > 1 and np.inf > min(errors[-2:]) > 0.8 * min(errors[:-2])
            if stalled or last.basis.sizes.sum() * 1.25 > most:
                break
        allowed = 1.1 * min(errors)
        best = next(reduced for reduced in tried if reduced.error <= allowed)
        for _ in range(2 if allowed < np.inf else 0):
            faster = self._trial(functools.partial(self._capped, best, 0.75 * best.cap))
            if faster.error > allowed:
                break
            best = faster
        return best
