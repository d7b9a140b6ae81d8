"""The choice of the tiles that are full in `adaptive`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels.lanes import from_lanes
from vme_fenicsx.engine.spaces.mixed.space import MixedSpace
from vme_fenicsx.engine.spaces.reduced.cell import Settings
from vme_fenicsx.engine.spaces.reduced.gaps import reduced_gaps
from vme_fenicsx.engine.spaces.reduced.kinematics import mean_gradient, tile_length
from vme_fenicsx.engine.spaces.reduced.tile import mass_error, point_gradients
from vme_fenicsx.engine.stepping.observer import Snapshot
from vme_fenicsx.engine.terms.contact.rigid import MOTION
from vme_fenicsx.engine.terms.contact.rigid_motion import U
from vme_fenicsx.engine.tiles.levels import ASLEEP, FULL, REDUCED, Levels, grown, united
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.observers import drift
from vme_fenicsx.observers.audit import worst_tiles
from vme_fenicsx.observers.waking import Waking, centres, distances, tile_radius

# The watch looks when the fastest long wave has crossed this share of a tile.
_STRIDE = 0.7
# A tile turns full at these shares of the trained strain and of the yield stress. All its points
# are looked at once the cubature's few points have reached the third share.
_STRAIN, _YIELD, _SUSPECT = 0.8, 0.6, 0.2
# ...and if its acceleration is this many times that of the largest wave at the trained frequency.
_SHARP = 1.5
# ...and if this share of a gap between its walls has closed, or will have by the next look. A wave
# doubles where it is reflected.
_CLOSED = 0.45
# A full tile stays so while the reduced functions miss these shares, times the tolerance, of the
# largest displacement and of the largest velocity.
_MISSED = (0.25, 20.0)
# A tile turns full, and then stays so, while the changed mass would move one of its nodes wrongly
# by these shares, times the tolerance, of the largest displacement.
_RINGING = (2.0, 1.3)
# Tiles turn back once that would leave under this share of the full ones.
_FEWER = 0.6


@dataclass(frozen=True)
class Limits:
    """What the reduced cell was trained for, and which tiles must be full whatever they do.

    Attributes:
        speed: Of the fastest long wave.
        forced: The mask of the tiles that supports and loads need full between two times.
        yield_strains: By region, the stress at which a kind first yields over twice its shear
            modulus.
        touches: Whether full tiles have self-contact.
    """

    settings: Settings
    speed: float
    forced: Callable[[float, float], Bools]
    yield_strains: Callable[[Kind], Floats]
    touches: bool


def levels_of(awake: Bools, needed: Bools, periodic: Bools) -> Levels:
    """The levels that put two rings of full tiles round those that need to be full."""
    full = grown(needed, 2, periodic)
    return np.where(awake, np.where(full, FULL, REDUCED), ASLEEP).astype(np.int8)


class Promotion(Waking):
    """Wakes tiles, and turns them full before they leave the reduced cell's range. Collective."""

    def __init__(
        self, equations: Equations, space: MixedSpace, levels: Levels, limits: Limits
    ) -> None:
        super().__init__(equations, space.body, levels, 1e-3 * limits.settings.tolerance)
        self._space, self._limits, cell = space, limits, space.body.cell
        self._interval = _STRIDE * self.thinnest / limits.speed
        self._highest = 2 * math.pi * limits.speed / limits.settings.shortest_wavelength
        self._index = np.vstack([part.tiling.index for part in self.body.parts])
        reduced = space.reduced.reduced
        self._functions, self._mass = reduced.basis.functions, cell.mass(self.body.reference)
        self._mean = (
            np.vstack([mean_gradient(cell), self._mass / self._mass.sum()]) @ self._functions
        )
        kinds, numbers = self.body.composition(self._index)
        strains = np.reshape([limits.yield_strains(kind) for kind in kinds], (-1, len(cell.labels)))
        self._yields = bool(np.isfinite(strains).any())
        if self._yields:
            everywhere = np.arange(cell.quadrature_weights.size)
            gradients = point_gradients(cell, self._functions, everywhere)
            self._points = np.ascontiguousarray(gradients.transpose(1, 2, 0))
            self._regions = cell.region[everywhere // cell.gradients.shape[1]]
            self._yield = strains[numbers]
        kinds, self._kind = self.body.parts[1].composition(self._index)
        self._mass_errors = [mass_error(cell, reduced, kind) for kind in kinds]
        self.record |= {"judged": 0.0, "drift": 0.0, "error": 0.0, "largest": [0.0] * 3, "most": 0}
        self.record |= {"stable": 0.0, "buckles": 1.0, "steps": 0, "gave_up": 0.0}

    def _largest(self, values: Floats) -> float:
        return self.body.comm.allreduce(float(values.max(initial=0)), op=MPI.MAX)

    def _needed(self, state: State) -> Bools:
        """For each of this rank's tiles, the full ones first, whether it needs to be full."""
        space, reduced, dim = self._space, self._space.reduced, self.body.dim
        nodal = [space.by_tile(array) for array in (state.u, state.v)]
        fitted = [space.fit @ values for values in nodal]
        changes = [tile.change for tile in reduced.tiles]
        u, v = (
            np.vstack([own, reduced.times(changes, space.by_tile(array, 1))])
            for own, array in zip(fitted, (state.u, state.v), strict=True)
        )
        means = np.tensordot(u, self._mean, (1, 1))
        F, moved = means[:, :, :dim] + np.eye(dim), means[:, :, dim]
        squares = np.linalg.eigvalsh(F.swapaxes(1, 2) @ F)
        shortening, stretching = 1 - np.sqrt(np.abs(squares[:, 0])), np.sqrt(squares[:, -1]) - 1
        self._check_buckling(state, shortening[len(nodal[0]) :])
        needed = np.maximum(shortening, stretching) > _STRAIN * self._limits.settings.peak_strain
        needed |= shortening > self.record["buckles"]
        if self._limits.touches:
            gaps = reduced_gaps(self.body.cell, reduced.reduced)
            needed |= np.maximum(gaps.closure(u), gaps.closure(u + self._interval * v)) > _CLOSED
        for number, rigid in enumerate(self.equations.problem.rigid):
            points = centres(self.tiling, self._index) + moved
            apart = distances(rigid, state.history[MOTION][U][number], points)
            needed |= apart < 1.2 * tile_radius(self.tiling)

        everyone = [np.arange(len(part.tiling)) for part in self.body.parts]
        sizes = self._squares(state, everyone)
        # A wave that has spread out is judged by its present velocity, within reason.
        largest = self.record["largest"]
        largest[:2] = np.maximum(largest[:2], [self._largest(row) for row in sizes]).tolist()
        scales = largest[0], max(self._largest(sizes[1]), 0.1 * largest[1])
        full, tolerance = slice(len(nodal[0])), self._limits.settings.tolerance
        for values, coefficients, share, scale in zip(nodal, fitted, _MISSED, scales, strict=True):
            missed = ((values - self._functions @ coefficients) ** 2).sum(axis=2) @ self._mass
            needed[full] |= missed > (share * tolerance) ** 2 * scale
        if (history := self.body.history(state)) is not None:
            needed[full] |= from_lanes(history, full.stop).any(axis=1)
        rates = space.squares(state.a, everyone[1], 1)
        needed[full.stop :] |= rates > (_SHARP * self._highest) ** 2 * scales[1]
        needed |= self._rings(v, full.stop, scales[0])
        if self._yields:
            needed |= self._near_yield(u, np.flatnonzero(~needed))
        drift.add(self.record, self.equations, space, state, sizes, rates)
        return needed

    def _rings(self, v: Floats, full: int, scale: float) -> Bools:
        """Whether a part of a tile, such as a free corner, vibrates in a way that training missed.

        Such motion has the wrong mass, and soon the wrong phase. A mean over the tile hides it.
        """
        squares = np.zeros(len(v))
        for number, matrix in enumerate(self._mass_errors):
            own = self._kind == number
            squares[own] = (np.tensordot(v[own], matrix, (1, 1)) ** 2).sum(axis=1).max(axis=1)
        shares = np.where(np.arange(len(v)) < full, _RINGING[1], _RINGING[0])
        limits = shares * self._limits.settings.tolerance * self._highest
        return squares > limits**2 * scale / self._mass.sum()

    def _near_yield(self, u: Floats, among: Ints) -> Bools:
        """Which of some tiles are, by the deviator of the Green strain."""

        def above(share: float, tiles: Ints, points: Ints | slice) -> Bools:
            H = u[tiles].transpose(2, 0, 1)[:, None] @ self._points[:, :, points]
            E = (H + H.swapaxes(0, 1) + np.einsum("kitp,kjtp->ijtp", H, H)) / 2
            square = np.einsum("ijtp,ijtp->tp", E, E) - np.einsum("iitp->tp", E) ** 2 / 3
            limits = share * self._yield[tiles][:, self._regions[points]]
            return (1.5 * square > limits**2).any(axis=1)

        near, few = np.zeros(len(u), dtype=bool), self._space.reduced.reduced.points
        for tiles in np.array_split(among, 1 + len(among) // 256):
            suspect = tiles[above(_SUSPECT, tiles, few)]
            near[suspect] = above(_YIELD, suspect, slice(None))
        return near

    def _check_buckling(self, state: State, shortening: Floats) -> None:
        """Test the most compressed reduced tile at 1.5 times its state, on a new record."""
        most, record, reduced = self._largest(shortening), self.record, self._space.reduced
        if most > max(1.15 * record["stable"], 2e-3) and most < record["buckles"]:
            tile = int(shortening.argmax()) if len(shortening) else 0
            own = None
            if shortening.max(initial=0) == most:
                change = reduced.tiles[reduced.body.kind_of_tile[tile]].change
                coefficients = 1.5 * change @ self._space.by_tile(state.u, 1)[tile]
                own = [1.0, state.t, reduced.body.tiling.index[tile].tolist(), coefficients]
            suspect = next(filter(None, self.body.comm.allgather(own)))
            low = max(
                1e-2 * self._limits.speed / tile_length(self.body.cell),
                1 / self.equations.problem.end,
            )
            record["buckles" if worst_tiles.buckles(reduced, suspect, low) else "stable"] = most

    def due(self) -> float:
        judging = np.inf if self.record["gave_up"] else self.record["judged"] + self._interval
        return min(super().due(), judging)

    def wanted(self, state: State) -> Levels | None:
        awake, record, levels = self.awake(state), self.record, self.levels
        full, periodic = levels == FULL, self.tiling.periodic
        record["most"] = max(record["most"], self.body.tiling.total)
        if awake is None and (record["gave_up"] or state.t < record["judged"] + self._interval):
            return None
        needed = np.ones(levels.shape, dtype=bool)
        if not record["gave_up"]:
            before = record["error"]
            needed = united(self.body.comm, self.tiling.counts, self._index[self._needed(state)])
            needed |= self._limits.forced(state.t, state.t + 3 * self._interval)
            tolerance, end = self._limits.settings.tolerance, self.equations.problem.end
            if drift.too_far(record, before, state.t, self._interval, end, tolerance, full.sum()):
                record["gave_up"], needed[:] = state.t, True
            record["judged"] = state.t
        wanted = levels_of(levels != ASLEEP if awake is None else awake, needed, periodic)
        urgent = (grown(needed, 1, periodic) & (levels == REDUCED)).any()
        fewer = np.count_nonzero(wanted == FULL) < _FEWER * np.count_nonzero(full)
        return wanted if awake is not None or urgent or fewer else None

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self.record["largest"] = list(self.record["largest"])

    def summary(self) -> dict[str, Any]:
        record, full = self.record, self.body.tiling.total
        adaptive = {
            "most_full_tiles": max(record["most"], full),
            "full_tiles": full,
            "error": record["error"],
            "all_full_from": record["gave_up"] or None,
        }
        return super().summary() | {"adaptive": adaptive}

    def warnings(self) -> list[str]:
        return super().warnings() + drift.warnings(self.record, self._limits.settings.tolerance)
