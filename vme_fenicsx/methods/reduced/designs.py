"""The patches of tiles that training runs, and their loads."""

import math
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import AXES
from vme_fenicsx.engine.spaces.reduced.cell import Settings
from vme_fenicsx.engine.spaces.reduced.kinematics import tile_length
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.expressions.signals import Field, Table
from vme_fenicsx.expressions.symbolic import ZERO, call, symbol
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.model.problem import Boundary, Problem

# The tiles that the fastest wave crosses in a training run, and in a held-out run. Waves shorter
# than four tiles travel less far, or they would steepen into shocks.
_TRAINING_TRAVEL, _TEST_TRAVEL = 10.0, 20.0


@dataclass(frozen=True)
class Design:
    """A box of tiles, with the conditions on its two ends along an axis and on its other sides.

    Attributes:
        counts: The tiles along the axis, and across it.
    """

    axis: int
    lower: str
    upper: str
    sides: str
    counts: tuple[int, int]
    held_out: bool = False

    @property
    def pressed(self) -> bool:
        """Whether its ends are pressed and sheared, which curls their free corners."""
        return self.lower == "pressed"


def designs(dim: int) -> list[Design]:
    """The held-out runs, and the training runs in which each face is held, loaded and free."""
    slender, wide = ((8, 1), (8, 2), (4, 2))[dim - 1], ((8, 1), (4, 4), (4, 2))[dim - 1]
    runs = [
        Design(0, "traction", "clamped", "free", wide, held_out=True),
        Design(dim - 1, "velocity", "free", "periodic", slender, held_out=True),
    ]
    for axis in range(dim):
        runs += [
            Design(axis, "traction", "clamped", "free", slender),
            Design(axis, "velocity", "traction", "traction", wide),
            Design(axis, "traction", "traction", "periodic", wide),
        ]
    if dim == 2:  # In 3D these take a quarter more time, and gain little.
        runs += [Design(axis, "pressed", "pressed", "free", (2, 2)) for axis in range(dim)]
        runs.append(Design(0, "pressed", "free", "free", (4, 2), held_out=True))
    return runs


def loaded(
    body: Body, design: Design, medium: LongWaves, settings: Settings, strain: float, seed: int
) -> Problem:
    """A design's smooth loads, which would give long waves about a strain."""
    cell, tiling, random = body.cell, body.tiling, np.random.default_rng([seed, 1])
    highest = medium.frequency(settings.shortest_wavelength)
    travel = _TEST_TRAVEL if design.held_out and not design.pressed else _TRAINING_TRAVEL
    travel *= min(1, settings.shortest_wavelength / tile_length(cell) / 4)
    end = max(travel * tile_length(cell) / medium.speed, 4 * math.pi / highest)
    times = np.linspace(0, end, 2048)
    # A held-out load stops half way, and its waves then travel on.
    rise, stop = min(2 * math.pi / highest, end / 4), end / 2 if design.held_out else np.inf
    window = np.sin(np.pi / 2 * np.clip(np.minimum(times, stop - times) / rise, 0, 1)) ** 2

    def noise(amplitude: float, axis: int) -> Field:
        frequencies = (np.arange(12) + random.uniform(0, 1, 12)) / 12
        waves = np.cos(np.outer(times, highest * frequencies) + random.uniform(0, 7, 12))
        signal = window * (waves @ np.exp(-1.5 * frequencies**2))
        turns = random.uniform(-1, 1, cell.dim) / settings.shortest_wavelength
        turns *= np.linalg.norm(cell.lattice, axis=1) * (np.arange(cell.dim) != axis)
        turns = np.where(tiling.periodic, np.round(turns * tiling.counts) / tiling.counts, turns)
        vector = 2 * np.pi * np.linalg.solve(cell.lattice, turns)
        phase = sum((float(k) * symbol(x) for k, x in zip(vector, AXES, strict=False)), ZERO)
        shape = 0.6 + 0.4 * call("cos", phase + random.uniform(0, 7))
        return Field("training", amplitude * shape, Table(times, signal / np.abs(signal).max()))

    def pulses(amplitude: float, normal: int) -> Field:
        """Two that push along a normal, or if that is 0, two that shear in opposite senses."""
        wave = np.sin(2 * np.pi * times / end) * (times < stop)
        signal = normal * wave**2 if normal else 0.7 * wave**3
        return Field("training", ZERO + amplitude, Table(times, signal))

    boundaries = []
    for axis in np.flatnonzero(~tiling.periodic).tolist():
        ends = (design.lower, design.upper) if axis == design.axis else (design.sides,) * 2
        moduli = medium.moduli[axis]
        stresses = strain * medium.concentration[axis] * moduli / (1 if axis == design.axis else 2)
        speeds = strain * np.sqrt(moduli / medium.density)
        for inward, face, rule in zip((1, -1), cell.surface.opposite(axis), ends, strict=True):
            side, given = AXES[axis] + ("min" if inward > 0 else "max"), {}
            if not len(cell.surface.on_face[face]):
                continue
            if rule == "clamped":
                given["displacement"] = {i: Field("training", ZERO) for i in range(cell.dim)}
            elif rule == "pressed":
                given["traction"] = {
                    i: pulses(0.9 * s, inward * (i == axis)) for i, s in enumerate(stresses)
                }
            elif rule in ("traction", "velocity"):
                sizes = stresses if rule == "traction" else speeds
                given[rule] = {i: noise(0.6 * s, axis) for i, s in enumerate(sizes)}
            if given:
                boundaries.append(Boundary("training", side, side, **given))  # type: ignore[arg-type]
    return Problem(end, tuple(boundaries))
