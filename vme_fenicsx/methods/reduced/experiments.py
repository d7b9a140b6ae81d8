"""Direct simulations of a few tiles, to train on and to test against."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.equations.explicit import full_forces, reduced_model
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.spaces.reduced.cell import ReducedCell, Settings
from vme_fenicsx.engine.spaces.reduced.kinematics import centred, mean_gradient, polar, rotates
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace
from vme_fenicsx.engine.stepping.control import StepControl, estimated_steps
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.stepping.noh_bathe import NohBathe
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import place
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError, SimulationError
from vme_fenicsx.methods.reduced.designs import designs, loaded
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import nodal_trace

_SAMPLES = 20
# Training repeats some tens of runs, so one that takes more steps than this would never end.
_MOST_STEPS = 10**7


@dataclass(frozen=True)
class Snapshots:
    """Displacements of single tiles, each in the frame that turns with it.

    Attributes:
        fields: By tile, node and component.
        rates: Their velocities over the highest frequency, in the same frames.
        kinds: The number of each tile's kind.
        strain: The peak strain of the run.
    """

    fields: Floats
    rates: Floats
    kinds: Ints
    strain: float


class Errors(NamedTuple):
    """Relative errors: two in L2, and the largest of the displacement."""

    displacement: float
    velocity: float
    largest: float


def states(equations: Equations, watch: Callable[[], None] = lambda: None) -> Iterator[State]:
    """Run a model, and give its state at some evenly spaced times. `watch` may stop it."""
    driver, _ = _driver(equations)
    control = driver.control.struct
    for control.end in np.linspace(0, equations.problem.end, _SAMPLES + 1)[1:].tolist():
        with np.errstate(all="ignore"):
            while driver.state.t < control.end:
                watch()
                driver.stretch()
        yield driver.state


def _driver(equations: Equations) -> tuple[Driver, int]:
    """The driver of a run, and about how many steps it will take."""
    control = StepControl(equations, NohBathe(), equations.problem.end, None, None)
    driver = Driver(equations, control, equations.initial_state())
    if (steps := estimated_steps(control, driver.state)) > _MOST_STEPS:
        raise InputError(
            f"method.name: each training run of 'reduced' would take about {steps:.2g} steps, and "
            f"the limit is {_MOST_STEPS:.0e}. Check that the materials are in consistent units, "
            "lower method.shortest_wavelength, or use method.name = 'vme'."
        )
    return driver, steps


class Experiment:
    """One run on this rank alone, repeated until it comes near the peak strain.

    Args:
        watch: Called between steps. It may raise an error to stop the run.
        saved: The `arrays` of the same experiment, which then need not be run again.

    Attributes:
        problem: What was asked of the direct simulation.
        u, v: Its nodal arrays at the times of `states`.
        strain: The peak strain that it reached.
    """

    problem: Problem
    u: list[Floats]
    v: list[Floats]

    def __init__(
        self,
        cell: UnitCell,
        kinds: Sequence[Kind],
        medium: LongWaves,
        settings: Settings,
        number: int,
        watch: Callable[[], None] = lambda: None,
        saved: Mapping[str, Floats] | None = None,
    ) -> None:
        self._watch = watch
        self.cell, self.kinds, self.medium, self.settings = cell, kinds, medium, settings
        design, self._seed = designs(cell.dim)[number], number
        axis = medium.open_axes[design.axis % len(medium.open_axes)]
        self.design = replace(design, axis=axis)
        self._body = self._build_body()
        self._space = NodalSpace(Interface(self._body, nodal_trace(cell)))
        if saved is None:
            self._calibrate(settings.peak_strain)
        else:
            self._load, self.strain = saved["strains"].tolist()
            self.u, self.v = (list(map(self._body.layout.from_tiles, saved[name])) for name in "uv")
        self.problem = self._loaded(self._load)

    def arrays(self) -> dict[str, Floats]:
        """What the run has found, in a form that suits any machine."""
        u, v = (np.array(list(map(self._body.layout.by_tile, a))) for a in (self.u, self.v))
        return {"u": u, "v": v, "strains": np.array([self._load, self.strain])}

    def _loaded(self, strain: float) -> Problem:
        return loaded(self._body, self.design, self.medium, self.settings, strain, self._seed)

    def _direct(self, problem: Problem) -> Equations:
        return Equations(Coupling(full_forces(self._space, problem, place(self._body, problem))))

    def cost(self) -> tuple[int, float]:
        """About how many steps and seconds the direct simulation takes, from its first steps."""
        driver, steps = _driver(self._direct(self.problem))
        driver.advance()
        begun = time.perf_counter()
        for _ in range(tried := min(steps - 2, 10)):
            driver.advance()
        return steps, (time.perf_counter() - begun) * steps / max(tried, 1)

    def _calibrate(self, target: float) -> None:
        scale = 1.8 if self.design.lower == "velocity" else 1.2  # Guesses that spare most repeats.
        # A training run that grows too strong in its second half is kept up to then.
        needed, enough = (1.0, 0.8) if self.design.held_out else (0.5, 0.65)
        weak, strong, best = 0.0, np.inf, None
        for attempt in range(12):
            kept, strain = self._run(scale * target, 1.5 * target)
            share = len(self.u) / _SAMPLES
            if share >= needed:
                best = (scale * target, self.u, self.v, kept)
            if best and (best[3] > enough * target or attempt >= 3):
                break
            if share == 1:
                weak, scale = scale, scale * 1.05 * target / strain
            else:  # The strain would have gone on growing.
                growth = min(1.0, (share + 1 / _SAMPLES) / 0.6) ** -0.7
                strong, scale = scale, scale * min(0.6, 0.9 * target / strain) / growth
            if weak and strong < np.inf and not 1.2 * weak < scale < strong / 1.2:
                scale = math.sqrt(weak * strong)
        if best is None:
            raise InputError(
                "method.name: the training runs of 'reduced' fail on this cell, however weak "
                "their loads. Check the cell with method.name = 'dns'."
            )
        self._load, self.u, self.v, self.strain = best

    def _build_body(self) -> Body:
        cell, design, joined = self.cell, self.design, np.array(self.medium.joined)
        length, width = design.counts
        counts = np.where(joined, np.where(np.arange(cell.dim) == design.axis, length, width), 1)
        periodic = joined & (np.arange(cell.dim) != design.axis) & (design.sides == "periodic")
        origin = np.zeros(cell.dim)
        tiling = Tiling(MPI.COMM_SELF, tuple(counts), cell.lattice, origin, tuple(periodic))
        # Tiles of one kind lie in runs, so that each kind meets both itself and others.
        runs = np.random.default_rng([self._seed, 0]).permutation(max(len(self.kinds), 3))
        self._numbers = runs[np.arange(tiling.total) * min(len(runs), 6) // tiling.total]
        self._numbers = (self._numbers + self._seed) % len(self.kinds)
        used, local = np.unique(self._numbers, return_inverse=True)
        kinds = [self.kinds[number] for number in used]
        return Body(cell, tiling, lambda _: (kinds, local), kinds[0])

    def _run(self, strain: float, most: float) -> tuple[float, float]:
        """Keep the states of a run until it ends, fails or passes a strain.

        Returns:
            The peak strain of those states, and that which the run reached.
        """
        body, equations = self._body, self._direct(self._loaded(strain))
        self.u, self.v = [], []
        kept = peak = 1e-300
        with suppress(SimulationError):
            for state in states(equations, self._watch):
                peak = max(peak, float(self._frames(body.layout.by_tile(state.u))[1].max()))
                if peak > most:
                    break
                kept = peak
                self.u.append(state.u.copy())
                self.v.append(state.v.copy())
        return kept, peak

    def _frames(self, u: Floats) -> tuple[Floats, Floats]:
        return polar((mean_gradient(self.cell) @ u).swapaxes(1, 2), rotates(self.kinds))

    def snapshots(self, count: int) -> Snapshots:
        """A random choice of the tiles at the times that were kept."""
        layout, x = self._body.layout, centred(self.cell)
        u, v = (np.concatenate([layout.by_tile(a) for a in arrays]) for arrays in (self.u, self.v))
        chosen = np.random.default_rng([self._seed, 2]).permutation(len(u))[:count]
        u, v = u[chosen], v[chosen] / self.medium.frequency(self.settings.shortest_wavelength)
        R = self._frames(u)[0]
        u, v = u @ R + x @ (R - np.eye(layout.dim)), v @ R
        u, v = (field - field.mean(axis=1, keepdims=True) for field in (u, v))
        return Snapshots(u, v, self._numbers[chosen % layout.tiles], self.strain)

    def errors(self, reduced: ReducedCell) -> Errors:
        """Those of a reduced cell in this run."""
        space = ReducedSpace(self._space, reduced)
        equations = reduced_model(space, self.problem, place(self._body, self.problem))
        volumes, layout = self.cell.weights.sum(axis=0)[:, None, None], self._body.layout
        sums, peaks = np.zeros((2, 2)), np.zeros(2)
        try:
            for state, u, v in zip(states(equations, self._watch), self.u, self.v, strict=True):
                pairs = ((space.nodal(state.u) - u, u), (space.nodal(state.v) - v, v))
                sums += [[(volumes * layout.shaped(x) ** 2).sum() for x in pair] for pair in pairs]
                peaks = np.maximum(peaks, [self._body.kernel.peak(x) for x in pairs[0]])
        except SimulationError:
            return Errors(np.inf, np.inf, np.inf)
        displacement, velocity = np.sqrt(sums[:, 0] / sums[:, 1])
        return Errors(displacement, velocity, peaks[0] / peaks[1])
