"""Facets of other ranks and of periodic images that lie near this rank's, as they are now."""

import itertools
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Bools, Floats, Ints, narrowed
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.spaces.halo import Messages
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface

_MOST_PERIODS = 3
# By rank: the nodes that it holds as ghosts, and the periodic shift of each at rest.
Sent = dict[int, tuple[Ints, Floats]]


class Parcel(NamedTuple):
    """Some facets, whether each opens a leaf, and their nodes: now, at rest, and their masses."""

    facets: Ints
    opens: Bools
    x: Floats
    X: Floats
    mass: Floats


class Neighbourhood:
    """This rank's facets, followed by the ghosts that are within a reach of them. Collective.

    Args:
        stretch: The matrix that carries a period at rest to that at the positions x.

    Attributes:
        whole: All those facets and nodes.
        ghosts: The struct of `pairs.h` for the nodes that are ghosts elsewhere.
        positions: The messages that carry their positions. Their loads go back the same way.
    """

    def __init__(self, surface: ExposedSurface, x: Floats, stretch: Floats, reach: float) -> None:
        comm = surface.body.comm
        self._comm, self._leaves, self._stretch = comm, surface.leaves, stretch
        self.whole = Parcel(surface.facets, _opens(surface.leaves), x, surface.X, surface.mass)
        sent, received = self._trade(surface, reach) if surface.has_ghosts else ({}, {})
        self.ghosts, self.positions = _exchange(surface, sent, received)

    def _trade(self, surface: ExposedSurface, reach: float) -> tuple[Sent, dict[int, slice]]:
        """Add the ghosts to `whole`. Returns what each rank was sent, and the rows of its nodes."""
        own, x, sent = self.whole, self.whole.x, {}
        columns = np.ascontiguousarray(x.T)
        box = np.array([columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)])
        boxes = np.array(self._comm.allgather(box))
        parcels: list[Parcel | None] = [None] * self._comm.size
        margin = np.array([[-reach], [reach]])
        for rank, shifts in self._overlaps(surface, box, boxes + margin).items():
            parts = [self._within(own, columns, boxes[rank] + margin, s) for s in shifts]
            nodes, moved = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
            sent[rank] = nodes.astype(np.int64), np.ascontiguousarray(moved)
            parcels[rank] = _joined([part[0] for part in parts])
        received = self._comm.alltoall(parcels)
        self.whole = _joined([own, *filter(None, received)])
        bounds = np.cumsum([len(x), *(len(parcel.x) if parcel else 0 for parcel in received)])
        rows = enumerate(itertools.pairwise(bounds.tolist()))
        sent = {rank: some for rank, some in sent.items() if len(some[0])}
        return sent, {rank: slice(a, b) for rank, (a, b) in rows if b > a}

    def _overlaps(self, surface: ExposedSurface, box: Floats, boxes: Floats) -> dict[int, Floats]:
        """For each rank, the periodic shifts at rest with which this rank's box meets its own."""
        tiling = surface.body.tiling
        if not np.isfinite(box).all():
            return {}
        periods = tiling.periods @ self._stretch
        extent = boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)
        most = np.minimum(extent @ np.abs(np.linalg.inv(periods)), _MOST_PERIODS) * tiling.repeats
        turns = np.array(list(itertools.product(*(range(-n, n + 1) for n in most.astype(int)))))
        shifts, moved = turns @ tiling.periods, box + (turns @ periods)[:, None]
        meet = (moved[:, 0] <= boxes[:, None, 1]) & (boxes[:, None, 0] <= moved[:, 1])
        meet = meet.all(axis=2)
        meet[self._comm.rank] &= turns.any(axis=1)
        return {int(rank): shifts[meet[rank]] for rank in np.flatnonzero(meet.any(axis=1))}

    def _within(
        self, own: Parcel, columns: Floats, box: Floats, shift: Floats
    ) -> tuple[Parcel, Ints, Floats]:
        """The facets that may reach into a box, moved by a shift; their nodes; and each's shift."""
        now = shift @ self._stretch
        box = box - now
        # A facet is outside if all its nodes are beyond the same side.
        sides = np.vstack([columns < box[0][:, None], columns > box[1][:, None]])
        codes = np.packbits(sides, axis=0)[0]
        outside = codes[own.facets[:, 0]]
        for corner in own.facets.T[1:]:
            outside &= codes[corner]
        chosen = own.facets[outside == 0]
        nodes, facets = np.unique(chosen, return_inverse=True)
        moved = np.broadcast_to(shift, (len(nodes), len(shift)))
        parcel = Parcel(
            facets.reshape(chosen.shape),
            _opens(self._leaves[outside == 0]),
            own.x[nodes] + now,
            own.X[nodes] + shift,
            own.mass[nodes],
        )
        return parcel, nodes, moved


def _opens(leaves: Ints) -> Bools:
    return np.diff(leaves, prepend=-1) != 0


def _joined(parcels: list[Parcel]) -> Parcel:
    starts = np.cumsum([0, *(len(parcel.x) for parcel in parcels)])
    facets = np.vstack([p.facets + start for p, start in zip(parcels, starts, strict=False)])
    others = (np.concatenate(arrays) for arrays in list(zip(*parcels, strict=True))[1:])
    return Parcel(narrowed(facets), *others)


def _exchange(
    surface: ExposedSurface, sent: Sent, received: dict[int, slice]
) -> tuple[Struct, Messages]:
    """The `Ghosts` of `pairs.h`, and the messages that carry their positions.

    Args:
        received: By rank, the rows of its nodes here.
    """
    library, comm, dim = surface.library, surface.body.comm, surface.body.dim
    nodes = np.concatenate([np.zeros(0, dtype=int), *(nodes for nodes, _ in sent.values())])
    distinct, counts = np.unique(nodes, return_counts=True)
    originals, first = np.zeros((len(nodes), dim + 1)), len(surface.X)
    last = max((rows.stop for rows in received.values()), default=first)
    copies = np.zeros((last - first, dim + 1)) if comm.size > 1 else originals
    ghosts = library.struct(
        "Ghosts",
        nodes=len(distinct),
        node=narrowed(distinct),
        start=np.cumsum([0, *counts], dtype=np.int64),
        row=np.argsort(nodes, kind="stable"),
        shifts=np.vstack([np.zeros((0, dim)), *(shifts for _, shifts in sent.values())]),
        mail=library.struct("Mail", originals=originals, copies=copies),
    )
    ends = np.cumsum([len(nodes) for nodes, _ in sent.values()], dtype=int)
    arriving = [(r, copies[rows.start - first : rows.stop - first]) for r, rows in received.items()]
    return ghosts, Messages(
        comm, list(zip(sent, np.split(originals, ends), strict=False)), arriving
    )
