"""Training: run the experiments, and find the cheapest cell that passes the held-out ones."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.physics.materials import Kind
from vme_fenicsx.reduction.basis import BasisBuilder
from vme_fenicsx.reduction.cell import Basis, ReducedCell, Settings
from vme_fenicsx.reduction.cubature import Cubature
from vme_fenicsx.reduction.experiments import Experiment, Snapshots, designs
from vme_fenicsx.reduction.medium import Medium
from vme_fenicsx.reduction.model import ReducedModel

# The velocity in the held-out runs may be this many times further off than the displacement.
_VELOCITY = 2.5
# By dimension: the tiles kept from a run, the functions at which enriching stops, the most points.
_SNAPSHOTS, _MOST_FUNCTIONS, _MOST_POINTS = (160, 200, 100), (32, 160, 320), (32, 256, 320)


def train(
    comm: MPI.Intracomm,
    cell: UnitCell,
    kinds: Sequence[Kind],
    medium: Medium,
    settings: Settings,
    say: Callable[[str], None],
) -> ReducedCell:
    """The reduced cell for some kinds of tile. Collective.

    Each run is seeded and stays on one rank, so the result does not depend on the number of ranks.
    """
    plans = designs(cell.dim)
    tests: list[Experiment] = []
    runs: list[Snapshots] = []
    for first in range(0, len(plans), comm.size):
        number, snapshots = first + comm.rank, None
        with together(comm):
            if number < len(plans):
                experiment = Experiment(cell, kinds, medium, settings, number)
                if plans[number].held_out:
                    tests.append(experiment)
                else:
                    snapshots = experiment.snapshots(_SNAPSHOTS[cell.dim - 1])
        runs += [run for run in comm.gather(snapshots) or () if run]
        say(f"patch run {min(first + comm.size, len(plans))} of {len(plans)}")
    return _Search(comm, cell, kinds, medium, settings, runs, tests, say).best()


@dataclasses.dataclass
class _Search:
    """Rank 0 holds the snapshots and builds the candidates. Those that ran the tests judge them."""

    comm: MPI.Intracomm
    cell: UnitCell
    kinds: Sequence[Kind]
    medium: Medium
    settings: Settings
    runs: list[Snapshots]
    tests: list[Experiment]
    say: Callable[[str], None]

    def __post_init__(self) -> None:
        self._highest = self.medium.frequency(self.settings.shortest_wavelength)
        self._parts = functools.lru_cache(maxsize=3)(self._build_parts)

    @functools.cached_property
    def _builder(self) -> BasisBuilder:
        return BasisBuilder(self.cell, self.kinds, self.medium, self.runs)

    def _build_parts(self, least: float) -> tuple[Basis, Cubature]:
        basis = self._builder.basis(least, 16 * self._highest)
        return basis, Cubature(self.cell, self.kinds, basis.functions, self.runs, self._highest / 4)

    def _trial(self, least: float, force_error: float, cap: float) -> ReducedCell:
        """The cell for a basis's threshold, a cubature's error and a multiple of the frequency."""

        def build() -> ReducedCell:
            basis, cubature = self._parts(least)
            overshoot = max(1.3, 0.14 / self.settings.peak_strain)
            rule = cubature.rule(force_error, overshoot, _MOST_POINTS[self.cell.dim - 1])
            strain = float(np.median([run.strain for run in self.runs]))
            return ReducedCell(basis, rule.points, rule.weights, cap * self._highest, strain=strain)

        reduced = on_root(self.comm, build)
        with together(self.comm):
            errors = [test.errors(ReducedModel(test.model, reduced)) for test in self.tests]
        error = max((max(u, v / _VELOCITY) for u, v in errors), default=0.0)
        error = self.comm.allreduce(float(error), op=MPI.MAX)
        self.say(
            f"{reduced.basis.sizes.sum()} functions, {len(reduced.points)} points, frequencies to "
            f"{reduced.cap:.3g}: held-out error {100 * error:.2g} %"
        )
        return dataclasses.replace(reduced, error=error)

    def best(self) -> ReducedCell:
        """Enrich until the tolerance is met, then give up what points and speed it allows."""
        tolerance, tried = self.settings.tolerance, []
        first = min(0.1 * tolerance, 1e-2) / (3.5 if self.cell.dim == 3 else 1)
        for level in range(10):
            least = first / 3.5**level
            knobs = [
                least,
                min(tolerance, 0.02) / 1.4**level,
                2.4 / math.sqrt(tolerance) * 1.2**level,
            ]
            tried.append((self._trial(*knobs), knobs))
            errors = [reduced.error for reduced, _ in tried]
            stalled = (
                level > 2 and min(errors[-2:]) > 0.8 * min(errors[:-2]) and min(errors) < np.inf
            )
            large = tried[-1][0].basis.sizes.sum() * 1.25 > _MOST_FUNCTIONS[self.cell.dim - 1]
            if errors[-1] <= tolerance or stalled or large:
                break
        allowed = tolerance if min(errors) <= tolerance else 1.1 * min(errors)
        best, knobs = next(pair for pair in tried[::-1] if pair[0].error == min(errors))
        for knob, factor, steps in ((2, 0.8, 6), (1, 1.5, 2)):
            for _ in range(steps if allowed < np.inf else 0):
                knobs[knob] *= factor
                if (cheaper := self._trial(*knobs)).error > allowed:
                    knobs[knob] /= factor
                    break
                best = cheaper
        return best
