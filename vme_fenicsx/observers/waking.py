"""The watch that wakes tiles before a wave or a rigid body reaches them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.stepping.observer import Observer, Snapshot
from vme_fenicsx.engine.terms.contact.rigid import MOTION
from vme_fenicsx.engine.terms.contact.rigid_motion import U
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.levels import ASLEEP, FULL, Levels, encoded, grown, united
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.model.problem import Rigid

NAME = "levels"
# So many rings of awake tiles next to the sleeping ones must stay still.
_GUARD = 2
# The watch looks when the fastest wave may have crossed this share of a tile.
_STRIDE = 0.5
# Each waking costs a new set-up, so it adds some rings, or a share of the awake region's radius.
_LEAST_RINGS, _GROWTH = 3, 0.12
# With this share awake, all are woken.
_MOST_AWAKE = 0.85
# The last ring should never move by more than this share of the largest motion.
_TOO_LATE = 1e-3


def moves(rigid: Rigid) -> bool:
    """Whether a rigid body can move at all."""
    fields = (*rigid.displacement.values(), *rigid.velocity.values())
    return bool(rigid.mass) or rigid.turns or not all(field.zero for field in fields)


def distances(rigid: Rigid, moved: Floats, points: Floats) -> Floats:
    """How far some points are outside a rigid body that has moved, or its bounding sphere."""
    arms, axis = points - rigid.centre - moved, np.array(rigid.axis)
    if not rigid.radius:
        return arms @ axis
    return np.linalg.norm(arms - np.outer(arms @ axis, axis), axis=1) - rigid.radius


def centres(tiling: Tiling, index: Ints) -> Floats:
    """Of some tiles."""
    return tiling.origin + (index + 0.5) @ tiling.lattice


def tile_radius(tiling: Tiling) -> float:
    """A bound on the distance from a tile's centre to its corners."""
    return float(np.linalg.norm(np.abs(tiling.lattice).sum(axis=0))) / 2


def with_margin(stirred: Bools, periodic: Bools) -> Bools:
    """The tiles to have awake while some are stirred."""
    radius = np.count_nonzero(stirred) ** (1 / stirred.ndim) / 2
    awake = grown(stirred, _GUARD + max(_LEAST_RINGS, int(_GROWTH * radius)), periodic)
    return awake | (awake.mean() > _MOST_AWAKE)


class Waking(Observer):
    """Chooses the levels of the tiles for the next steps. Collective.

    Args:
        threshold: The share of the largest motion so far above which a tile is stirred.
    """

    name = NAME

    def __init__(self, equations: Equations, body: Body, levels: Levels, threshold: float) -> None:
        self.equations, self.body, self.levels, self._threshold = equations, body, levels, threshold
        self.tiling = tiling = body.tiling.whole
        self._asleep = levels == ASLEEP
        self._guard, last = (grown(self._asleep, n, tiling.periodic) for n in (_GUARD, 1))
        self._watched = [np.flatnonzero(self._guard[tuple(p.tiling.index.T)]) for p in body.parts]
        own = zip(body.parts, self._watched, strict=True)
        self._last = np.concatenate([last[tuple(p.tiling.index[some].T)] for p, some in own])
        speeds = (m.wave_speed for p in body.parts for kind in p.kinds for m in kind)
        speed = body.comm.allreduce(max([body.wave_speed, *speeds]), op=MPI.MAX)
        self.thinnest = 1 / float(np.linalg.norm(np.linalg.inv(tiling.lattice), axis=0).max())
        self._gap = _STRIDE * self.thinnest / speed
        self._rigid_seen: Floats | None = None
        self.record: dict[str, Any] = {
            "looked": -self._gap,
            "peaks": [0, 0],
            "late": 0,
            "changes": 0,
        }

    def _squares(self, state: State, tiles: list[Ints]) -> Floats:
        """The squared norms of the displacement and of the velocity, as two rows."""
        squares = self.equations.squares
        rows = (
            [squares(array, own, n) for n, own in enumerate(tiles)] for array in (state.u, state.v)
        )
        return np.array([np.concatenate(row) for row in rows])

    def _above(self, squares: Floats, share: float) -> Bools:
        return (squares > share**2 * np.array(self.record["peaks"])[:, None]).any(axis=0)

    def _anywhere(self, flags: Bools) -> bool:
        return self.body.comm.allreduce(bool(flags.any()), op=MPI.LOR)

    def _struck(self, state: State) -> Bools | None:
        """The tiles near a rigid body that moves, if any of them is not well awake."""
        bodies = [
            (n, rigid) for n, rigid in enumerate(self.equations.problem.rigid) if moves(rigid)
        ]
        if not bodies:
            return None
        moved, seen, radius = state.history[MOTION][U], self._rigid_seen, tile_radius(self.tiling)
        # The place is rounded, so that the answer does not depend on when this was last asked.
        self._rigid_seen = moved = np.round(moved / (0.5 * radius)) * 0.5 * radius
        if seen is not None and (seen == moved).all():
            return None
        index = np.indices(self.levels.shape).reshape(self.body.dim, -1).T
        gaps = np.min(
            [distances(r, moved[n], centres(self.tiling, index)) for n, r in bodies], axis=0
        )
        near = (gaps < 2 * radius).reshape(self.levels.shape)
        return near if (near & self._guard).any() else None

    def due(self) -> float:
        return self.record["looked"] + self._gap if self._asleep.any() else np.inf

    def awake(self, state: State) -> Bools | None:
        """The tiles to have awake from a state on, if those are more than now."""
        if not self._asleep.any() or state.t < self.record["looked"] + self._gap:
            return None
        self.record["looked"], comm = state.t, self.body.comm
        watched, struck = self._squares(state, self._watched), self._struck(state)
        if struck is None and not self._anywhere(self._above(watched, self._threshold)):
            return None
        squares = self._squares(state, [np.arange(len(p.tiling)) for p in self.body.parts])
        peaks = [self.record["peaks"], *comm.allgather(squares.max(axis=1, initial=0))]
        self.record["peaks"] = np.max(peaks, axis=0).tolist()
        if struck is None and not self._anywhere(self._above(watched, self._threshold)):
            return None
        if self._anywhere(self._above(watched[:, self._last], _TOO_LATE)):
            self.record["late"] = self.record["late"] or state.t
        index = np.vstack([part.tiling.index for part in self.body.parts])
        stirred = united(comm, self.tiling.counts, index[self._above(squares, self._threshold)])
        stirred |= False if struck is None else struck
        return ~self._asleep | with_margin(stirred, self.tiling.periodic)

    def wanted(self, state: State) -> Levels | None:
        """The levels to go on with from a state, if they are not the present ones."""
        awake = self.awake(state)
        return None if awake is None else (FULL * awake).astype(np.int8)

    def snapshot(self, last: bool) -> Snapshot:
        return {"levels": encoded(self.levels), "record": dict(self.record)}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        self.record = dict(snapshot["record"])

    def summary(self) -> dict[str, Any]:
        return {"awake": {"tiles": self.tiling.total, "changes": self.record["changes"]}}

    def warnings(self) -> list[str]:
        if not self.record["late"]:
            return []
        return [
            f"At t = {self.record['late']:.4g} a wave reached tiles that were still asleep, and a "
            "part of it was reflected there. Set method.sleep = false."
        ]
