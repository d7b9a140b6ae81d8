"""Direct simulations of a few tiles under random smooth loads, to train on and to test against."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.errors import InputError, SimulationError
from vme_fenicsx.physics.materials import Kind
from vme_fenicsx.physics.problem import Boundary, Problem
from vme_fenicsx.physics.signals import Field, Table
from vme_fenicsx.physics.symbolic import ZERO, call, symbol
from vme_fenicsx.reduction.cell import Settings
from vme_fenicsx.reduction.kinematics import centred, mean_gradient, polar, rotates, tile_length
from vme_fenicsx.reduction.medium import Medium
from vme_fenicsx.scales.body import Body
from vme_fenicsx.scales.facets import select
from vme_fenicsx.scales.interface import Interface
from vme_fenicsx.scales.model import Model
from vme_fenicsx.scales.state import State
from vme_fenicsx.scales.tiling import Tiling
from vme_fenicsx.scales.trace import nodal_trace
from vme_fenicsx.stepping.control import StepControl
from vme_fenicsx.stepping.driver import Driver
from vme_fenicsx.stepping.noh_bathe import NohBathe

# The tiles that the fastest wave crosses in a training run, and in a held-out run. Waves shorter
# than four tiles travel less far, or they would steepen into shocks.
TRAINING_TRAVEL, TEST_TRAVEL = 10.0, 20.0
_SAMPLES = 20


@dataclass(frozen=True)
class Design:
    """A box of tiles, with the conditions on its two ends along an axis and on its other sides."""

    axis: int
    lower: str
    upper: str
    sides: str
    slender: bool
    held_out: bool = False


def designs(dim: int) -> list[Design]:
    """The training runs, in which each face is held, loaded and free, and the held-out runs."""
    training = [
        Design(axis, *conditions)
        for axis in range(dim)
        for conditions in (
            ("traction", "clamped", "free", True),
            ("velocity", "traction", "traction", False),
            ("traction", "traction", "periodic", False),
        )
    ]
    return [
        Design(0, "traction", "clamped", "free", False, held_out=True),
        Design(dim - 1, "velocity", "free", "periodic", True, held_out=True),
        *training,
    ]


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


def states(model: Model) -> Iterator[State]:
    """Run a model, and give its state at some evenly spaced times."""
    control = StepControl(model, NohBathe(), model.problem.end, None, None)
    driver = Driver(model, control, model.initial_state())
    for control.end in np.linspace(0, model.problem.end, _SAMPLES + 1)[1:].tolist():
        with np.errstate(all="ignore"):
            while driver.state.t < control.end:
                driver.step()
        yield driver.state


class Experiment:
    """One run on this rank alone, repeated until it comes near the peak strain.

    Attributes:
        model: The direct simulation.
        u, v: Its nodal arrays at the times of `states`.
        strain: The peak strain that it reached.
    """

    model: Model
    u: list[Floats]
    v: list[Floats]

    def __init__(
        self, cell: UnitCell, kinds: Sequence[Kind], medium: Medium, settings: Settings, number: int
    ) -> None:
        self.cell, self.kinds, self.medium, self.settings = cell, kinds, medium, settings
        design, self._seed = designs(cell.dim)[number], number
        axis = medium.open_axes[design.axis % len(medium.open_axes)]
        self.design = replace(design, axis=axis)
        self._body = self._build_body()
        self._interface = Interface(self._body, nodal_trace(cell))
        self._calibrate(settings.peak_strain)

    def _calibrate(self, target: float) -> None:
        scale = 1.8 if self.design.lower == "velocity" else 1.2  # Guesses that spare most repeats.
        # A training run that grows too strong in its second half is kept up to then.
        needed, enough = (1.0, 0.8) if self.design.held_out else (0.5, 0.65)
        weak, strong, best = 0.0, np.inf, None
        for attempt in range(12):
            kept, strain = self._run(scale * target, 1.5 * target)
            share = len(self.u) / _SAMPLES
            if share >= needed:
                best = (self.model, self.u, self.v, kept)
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
        self.model, self.u, self.v, self.strain = best

    def _build_body(self) -> Body:
        cell, design, joined = self.cell, self.design, np.array(self.medium.joined)
        length, width = ((8, 1), (8, 2) if design.slender else (4, 4), (4, 2))[cell.dim - 1]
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

    def _problem(self, strain: float) -> Problem:
        cell, design, medium, tiling = self.cell, self.design, self.medium, self._body.tiling
        random = np.random.default_rng([self._seed, 1])
        highest = medium.frequency(self.settings.shortest_wavelength)
        travel = TEST_TRAVEL if design.held_out else TRAINING_TRAVEL
        travel *= min(1, self.settings.shortest_wavelength / tile_length(cell) / 4)
        end = max(travel * tile_length(cell) / medium.speed, 4 * math.pi / highest)
        times = np.linspace(0, end, 2048)
        # A held-out load stops half way, and its waves then travel on.
        rise, stop = min(2 * math.pi / highest, end / 4), end / 2 if design.held_out else np.inf
        window = np.sin(np.pi / 2 * np.clip(np.minimum(times, stop - times) / rise, 0, 1)) ** 2

        def load(amplitude: float, axis: int) -> Field:
            frequencies = (np.arange(12) + random.uniform(0, 1, 12)) / 12
            waves = np.cos(np.outer(times, highest * frequencies) + random.uniform(0, 7, 12))
            signal = window * (waves @ np.exp(-1.5 * frequencies**2))
            turns = random.uniform(-1, 1, cell.dim) / self.settings.shortest_wavelength
            turns *= np.linalg.norm(cell.lattice, axis=1) * (np.arange(cell.dim) != axis)
            turns = np.where(
                tiling.periodic, np.round(turns * tiling.counts) / tiling.counts, turns
            )
            vector = 2 * np.pi * np.linalg.solve(cell.lattice, turns)
            phase = sum((float(k) * symbol(x) for k, x in zip(vector, AXES, strict=False)), ZERO)
            shape = 0.6 + 0.4 * call("cos", phase + random.uniform(0, 7))
            return Field("training", amplitude * shape, Table(times, signal / np.abs(signal).max()))

        boundaries = []
        for axis in np.flatnonzero(~tiling.periodic).tolist():
            ends = (design.lower, design.upper) if axis == design.axis else (design.sides,) * 2
            moduli = medium.moduli[axis]
            for name, face, rule in zip(
                ("min", "max"), cell.surface.opposite(axis), ends, strict=True
            ):
                side, given = AXES[axis] + name, {}
                if not len(cell.surface.on_face[face]):
                    continue
                if rule == "clamped":
                    given["displacement"] = {i: Field("training", ZERO) for i in range(cell.dim)}
                elif rule in ("traction", "velocity"):
                    scales = medium.concentration[axis] * moduli / (1 if axis == design.axis else 2)
                    scales = scales if rule == "traction" else np.sqrt(moduli / medium.density)
                    given[rule] = {i: load(0.6 * strain * s, axis) for i, s in enumerate(scales)}
                boundaries += [Boundary("training", side, side, **given)] * bool(given)  # type: ignore[arg-type]
        return Problem(end, tuple(boundaries))

    def _run(self, strain: float, most: float) -> tuple[float, float]:
        """Keep the states of a run until it ends, fails or passes a strain.

        Returns:
            The peak strain of those states, and that which the run reached.
        """
        problem, body = self._problem(strain), self._body
        placed = [(boundary, select(body, boundary)) for boundary in problem.boundaries]
        self.model = Model(self._interface, problem, placed, None)
        self.u, self.v = [], []
        kept = peak = 1e-300
        with suppress(SimulationError):
            for state in states(self.model):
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

    def errors(self, model: Model) -> Floats:
        """The relative L2 errors of another model's displacement and velocity in this run."""
        volumes, layout = self.cell.weights.sum(axis=0)[:, None, None], self._body.layout
        sums = np.zeros((2, 2))
        try:
            for state, *exact in zip(states(model), self.u, self.v, strict=True):
                for row, array, field in zip(sums, (state.u, state.v), exact, strict=True):
                    parts = (model.nodal(array) - field, field)
                    row += [(volumes * layout.shaped(part) ** 2).sum() for part in parts]
        except SimulationError:
            return np.full(2, np.inf)
        return np.sqrt(sums[:, 0] / sums[:, 1])
