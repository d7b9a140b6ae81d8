"""A lattice under `bands.stretch`: where it first loses stability, and the state it reaches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.analysis.lattice.zone import Zone
from vme_fenicsx.analysis.statics.increment import Equilibrium
from vme_fenicsx.analysis.statics.lattice import StretchedLattice
from vme_fenicsx.analysis.statics.path import LoadPath, NoEquilibrium
from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError, SimulationError
from vme_fenicsx.parallel import on_root

# By the number of periodic axes: the divisions of the grid on which stability is checked.
_DIVISIONS = {1: 24, 2: 12, 3: 4}
# What "auto" may choose.
_MOST_TILES, _MOST_UNKNOWNS = 36, 300_000


@dataclass(frozen=True)
class Stretched:
    """A supercell in equilibrium.

    Attributes:
        counts: Its tiles along each axis.
        displacement, history: Its nodal vector, and that of its plastic points.
        summary: The entry `stretch` of the summary, so far.
        faults: Clauses that say how it is unstable, if it is.
    """

    counts: list[int]
    displacement: Floats
    history: Floats
    summary: dict[str, Any]
    faults: list[str]
    warnings: list[str]


def listed(vector: Floats) -> str:
    """A vector's components for a message."""
    return ", ".join(f"{x + 0:.3g}" for x in vector.round(3))


def centred(point: Floats) -> Floats:
    """The same wave vector with fractions above -1/2 and up to 1/2."""
    return point - np.ceil(point - 0.5 - 1e-9)


def growth_near(point: Floats) -> str:
    """The clause on the wave vector that is most unstable."""
    return (
        f"waves grow fastest near the wave vector ({listed(centred(point))}), in fractions of the "
        "reciprocal vectors"
    )


def _target(stretch: Sequence[float | str | list[float]], dim: int) -> tuple[Floats, list[int]]:
    """The deformation gradient that `bands.stretch` asks for, and the axes that it leaves free."""
    rows = [row for row in stretch if isinstance(row, list)]
    if len(stretch) != dim or [len(row) for row in rows] not in ([], [dim] * dim):
        raise InputError(
            f"bands.stretch: expected {dim} stretch(es), one for each axis, or the {dim} row(s) of "
            "a deformation gradient."
        )
    gradient = np.array(rows) if rows else np.diag([1.0 if s == "free" else s for s in stretch])
    if np.linalg.det(gradient) <= 0:
        raise InputError("bands.stretch: the deformation gradient needs a positive determinant.")
    return gradient, [axis for axis, value in enumerate(stretch) if value == "free"]


class _ZoneWatch:
    """Admits the states in which no wave of any length grows.

    Attributes:
        points, direction, tangent: The wave vectors and the long waves that grew in the last state
            that was refused, and its tangent.
    """

    def __init__(self, lattice: StretchedLattice, tiles: int) -> None:
        self._lattice, medium = lattice, lattice.medium
        zone = Zone(medium.cell.lattice[list(medium.joined)])
        self._grid = zone.grid(_DIVISIONS[zone.dim] // (1 + (tiles > 1)))[1:]
        self.points, self._refused = self._grid[:0], -np.inf
        self.direction: Floats | None = None

    def __call__(self, state: Equilibrium) -> bool:
        tangent = self._lattice.stiffness(state)
        # What grows first is among what grew further on.
        suspects = self.points if state.t <= self._refused else self._grid
        points = self._lattice.growing(tangent, suspects)
        direction = self._lattice.soft_direction(tangent)
        if not len(points) and direction is None:
            return True
        self.points, self.direction, self.tangent = points, direction, tangent
        self._refused = state.t
        return False

    def fastest(self) -> Floats:
        """The wave vectors that grew fastest there."""
        return self._lattice.fastest(self.tangent, self.points) if len(self.points) else self.points


class Stretching:
    """The ways to a deformation, on the supercells that a function gives. Collective.

    Args:
        pause: Is called now and then with words for the progress.
    """

    def __init__(
        self,
        media: Callable[[Sequence[int]], Medium],
        stretch: Sequence[float | str | list[float]],
        comm: MPI.Intracomm,
        pause: Callable[[str], None],
    ) -> None:
        self._media, self._stretch, self._comm, self._pause = media, stretch, comm, pause
        self._critical: dict[str, Any] = {"critical": None, "critical_wave_vector": None}

    def _lattice(self, counts: Sequence[int]) -> StretchedLattice:
        medium = self._media(counts)
        target, free = _target(self._stretch, medium.cell.dim)
        self._longest = max(0.05, 0.02 / max(np.abs(target - np.eye(len(target))).max(), 0.02))
        length = (np.linalg.norm(medium.cell.lattice, axis=1) / counts).min()
        free = [axis for axis in free if medium.joined[axis]]  # The others are free already.
        return StretchedLattice(medium, target, free, length, self._comm)

    def _follow(self, lattice: StretchedLattice, watch: _ZoneWatch | None, on: bool) -> LoadPath:
        """With a watch, stay on the first branch, and note where it turns unstable.

        Args:
            on: Whether to go on from there.
        """
        path = LoadPath(lattice.system, lattice.load(0.0), switches=watch is None)
        path.admits = watch or path.admits
        path.pause = lambda: self._pause(f"{100 * path.state.t:.3g} % of bands.stretch")
        before = path.state
        try:
            for state in path.follow(lattice.load, 1.0, self._longest):
                if path.critical and not on:
                    break
                before = before if path.critical else state
        except NoEquilibrium as error:
            if on or not path.critical:
                remedy = ", or set bands.supercell to follow a snap" if watch and on else ""
                raise SimulationError(
                    f"bands.stretch: the cell is unstable at {100 * error.t:.3g} % of this "
                    f"deformation. No equilibrium was found beyond that, since {error}. Ask for "
                    f"less{remedy}."
                ) from None
        finally:
            lattice.system.close()
        if watch and path.critical:
            self._first = watch.fastest()
            point = [*self._first, np.zeros(sum(lattice.medium.joined))][0]
            self._critical = {
                "critical": lattice.gradient(before, path.critical[0].t).tolist(),
                "critical_wave_vector": centred(point).tolist(),
            }
        return path

    def reach(self, counts: Sequence[int], stable: bool, grow: bool) -> Stretched:
        """The state of a supercell.

        Args:
            stable: Whether to follow the stable branch, as far as the supercell allows.
            grow: Whether to enlarge the supercell until buckling fits into it.
        """
        counts, lattice = list(counts), self._lattice(counts)
        path = self._follow(lattice, _ZoneWatch(lattice, math.prod(counts)), on=not stable)
        points = self._first if path.critical else np.zeros((0, 0))
        warnings: list[str] = []
        again = stable and bool(path.critical)
        while True:
            larger = self._larger(counts, lattice.medium, points, warnings) if grow else counts
            if larger != counts:
                counts, lattice, again = larger, self._lattice(larger), True
            if again:
                path, again = self._follow(lattice, None, on=True), False
            watch = _ZoneWatch(lattice, math.prod(counts))
            points = watch.points if not path.critical or watch(path.state) else watch.fastest()
            if not (grow and len(points)) or warnings:
                break
        faults = [growth_near(point) for point in points[:1]]
        if watch.direction is not None:
            faults.append(f"long waves grow along ({listed(watch.direction)})")
        state = path.state
        if on_root(self._comm, lambda: lattice.crossed(state)):
            warnings.append(
                "Under bands.stretch walls have passed through each other. Equilibrium is solved "
                "without contact, so these bands are wrong. Ask for less."
            )
        summary = {
            "deformation_gradient": lattice.gradient(state).tolist(),
            "nominal_stress": lattice.stress(state).tolist(),
            **self._critical,
        }
        return Stretched(counts, state.u, state.history, summary, faults, warnings)

    def _larger(
        self, counts: list[int], medium: Medium, points: Floats, warnings: list[str]
    ) -> list[int]:
        """The supercell in which some wave vectors of this one repeat, unless it is too large."""
        larger = np.array(counts)
        for axis, fractions in zip(np.flatnonzero(medium.joined), points.T, strict=False):
            larger[axis] *= math.lcm(
                *(Fraction(f).limit_denominator(64).denominator for f in fractions)
            )
        unknowns = medium.cell.x.size * larger.prod() // math.prod(counts)
        if list(larger) == counts or (larger.prod() <= _MOST_TILES and unknowns <= _MOST_UNKNOWNS):
            return larger.tolist()
        warnings.append(
            f"The buckling pattern needs a supercell of {larger.tolist()} tiles, which is more "
            "than 'auto' chooses. Set bands.supercell to those counts to follow it."
        )
        return counts
