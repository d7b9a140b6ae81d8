"""The tiles that a problem's loads and initial state set in motion."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.spaces.bandwidth import sample_in_time
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Facets, select_sleepers
from vme_fenicsx.engine.tiles.levels import united
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.model.problem import Drive, Problem
from vme_fenicsx.observers.waking import centres, distances, moves, tile_radius
from vme_fenicsx.parallel import together

# A field below this share of its peak counts as zero.
_NOTHING = 1e-10
# A load below this share of its peak in time has ended.
_ENDED = 1e-3
_SAMPLES = 4096


@dataclass(frozen=True)
class _LoadedTiles:
    """The tiles under a load, and for evenly spaced times whether it acts."""

    tiles: Ints
    acts: Bools


class ActiveTiles:
    """Found from the geometry of a body whose tiles are all asleep. Collective.

    Attributes:
        start: The tiles that may move before any wave has reached them.
        initial: Those with an initial displacement or velocity, or near a rigid body that moves.
    """

    def __init__(self, body: Body, problem: Problem) -> None:
        self._comm, self._end, tiling = body.comm, problem.end, body.tiling
        self._counts, everyone = tiling.counts, body.on(tiling.sleepers())
        self._loads: list[_LoadedTiles] = []
        held = [np.zeros((0, body.dim), dtype=int)]
        moving = list(held)
        for boundary in problem.boundaries:
            for facets in select_sleepers(body, boundary):
                index, driven = facets.body.tiling.index[facets.tiles], bool(boundary.striker)
                for drive in boundary.drives():
                    if drive.moves:
                        driven |= not all(field.zero for field in drive.fields.values())
                    else:
                        self._loads += [self._load(drive, facets, f) for f in drive.fields.values()]
                if driven:
                    moving.append(index)
                # The reduced functions can only be held at zero, and only on whole faces.
                partial = boundary.where is not None or facets.side is None
                if driven or (boundary.holds and partial):
                    held.append(index)
        self._held = united(self._comm, self._counts, np.vstack(held))
        near = list(self._initial(everyone, problem)) + list(_near_rigid(everyone, problem))
        self.initial = united(self._comm, self._counts, np.vstack([held[0], *near]))
        self.start = self.initial | united(self._comm, self._counts, np.vstack(moving))
        for load in self._loads:
            self.start[tuple(load.tiles.T)] = True
        body_forces = (drive for drive in problem.drives() if drive.source is None)
        self.start |= not all(f.zero for drive in body_forces for f in drive.fields.values())

    def _significant(self, sizes: Floats) -> Bools:
        return ~(sizes <= _NOTHING * self._comm.allreduce(float(sizes.max(initial=0)), op=MPI.MAX))

    def _load(self, drive: Drive, facets: Facets, field: Field) -> _LoadedTiles:
        points = facets.body.points(facets.tiles[:, None], facets.nodes)
        with together(self._comm):
            sampled = field.at(points.reshape(-1, points.shape[2]))
        times, sizes = np.linspace(0, self._end, _SAMPLES), np.ones(len(points))
        acts = times <= drive.until
        if sampled.separable:
            profile = np.broadcast_to(sampled.profile, sampled.count).reshape(points.shape[:2])
            sizes = np.abs(profile).max(axis=1)
            origin = np.zeros((1, points.shape[2]))
            history = np.abs(sample_in_time(field, origin, times, unseen=1.0))[:, 0]
            acts &= ~(history < _ENDED * history.max())
        index = facets.body.tiling.index[facets.tiles[self._significant(sizes)]]
        return _LoadedTiles(np.unique(np.vstack(self._comm.allgather(index)), axis=0), acts)

    def _initial(self, body: Body, problem: Problem) -> Iterator[Ints]:
        nodes, count = np.arange(body.cell.nodes), len(body.tiling)
        stride = 1 + 2**16 // len(nodes)  # So many tiles are sampled at once.
        for field in (*problem.displacement.values(), *problem.velocity.values()):
            sizes = np.full(count, float(not field.zero))
            with together(self._comm):
                for first in () if field.uniform else range(0, count, stride):
                    tiles = np.arange(count)[first : first + stride]
                    points = body.points(tiles[:, None], nodes).reshape(-1, body.dim)
                    values = field.at(points).values(0.0)
                    sizes[tiles] = np.abs(values).reshape(len(tiles), -1).max(axis=1)
            yield body.tiling.index[self._significant(sizes)]

    def forced(self, start: float, end: float) -> Bools:
        """The tiles that supports or loads need to be full between two times."""
        mask, step = self._held.copy(), self._end / (_SAMPLES - 1)
        for load in self._loads:
            if load.acts[int(start / step) : int(end / step) + 2].any():
                mask[tuple(load.tiles.T)] = True
        return mask


def _near_rigid(body: Body, problem: Problem) -> Iterator[Ints]:
    """The tiles nearest to each rigid body that moves. Collective."""
    tiling = body.tiling
    for rigid in filter(moves, problem.rigid):
        gaps = distances(rigid, np.zeros(body.dim), centres(tiling, tiling.index))
        least = body.comm.allreduce(float(gaps.min(initial=np.inf)), op=MPI.MIN)
        yield tiling.index[gaps <= max(least, 2 * tile_radius(tiling))]
