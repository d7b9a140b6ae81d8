"""The tiles of the domain, and which rank owns each."""

import copy
import itertools
from functools import cached_property

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.model.faces import Place, axis_of
from vme_fenicsx.model.mapping import DomainMap

_Box = tuple[Ints, Ints, int, int]


class Tiling:
    """A box of tiles, cut into one smaller box for each rank. A rank's box may be empty.

    Args:
        crushed: An axis along which a crush front may travel. The tiles behind such a front cost
            most, so the cuts run along that axis if they can, and every rank gets a part of it.
        costs: The work of every tile of the box, which is 0 where a tile is empty. By default all
            tiles are there, and cost the same.
        sleeps: Whether the tiles of no cost are there, but at rest, and not empty.
        extent: The domain's size in lattice vectors, if sheets make that differ from the counts.
        mapping: What bends the box. The lattice, the origin and the edges are of the straight box.

    Attributes:
        joined: For each axis, whether tiles meet across it.
        total: The number of tiles on all ranks, without those that are empty or asleep.
        size, shift: A point has the lattice coordinates (index + xi) size + shift in `whole`.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        counts: tuple[int, ...],
        lattice: Floats,
        origin: Floats,
        periodic: tuple[bool, ...],
        crushed: int | None = None,
        costs: Floats | None = None,
        extent: Floats | None = None,
        sleeps: bool = False,
        mapping: DomainMap | None = None,
    ) -> None:
        self.sleeps, self.mapping = sleeps, mapping
        self._crushed, self._costs, self._extent = crushed, costs, extent
        self._whole: Tiling | None = None
        self.comm, self.lattice, self.origin = comm, lattice, origin
        self.counts, self.periodic = np.array(counts), np.array(periodic)
        self.size, self.shift = np.ones(len(counts)), np.zeros(len(counts))
        self.joined = tuple(bool(n > 1 or wraps) for n, wraps in zip(counts, periodic, strict=True))
        self.total = int(np.prod(counts) if costs is None else np.count_nonzero(costs))
        box = (np.zeros_like(self.counts), self.counts, 0, comm.size)
        while box[3] - box[2] > 1:
            _, lower, upper = self._halves(*box)
            box = lower if comm.rank < lower[3] else upper
        self._low, self._high = box[:2]

    @cached_property
    def index(self) -> Ints:
        """The position of each of this rank's tiles along each axis."""
        low, high = self._low, self._high
        if self._costs is None:
            return np.indices(tuple(high - low)).reshape(len(low), -1).T + low
        return np.argwhere(self._costs[tuple(map(slice, low, high))]) + low

    def part(self, chosen: Bools, size: Floats, shift: Floats) -> "Tiling":
        """The tiles that a mask of the whole box marks, which have one size."""
        part = copy.copy(self)
        part._whole, part.size, part.shift = self, size, shift
        part.lattice, part.origin = size[:, None] * self.lattice, self.origin + shift @ self.lattice
        part.index, part.total = self.index[chosen[tuple(self.index.T)]], int(chosen.sum())
        return part

    def sleepers(self) -> "Tiling":
        """The tiles that are asleep in this rank's fixed share. No rank owns those."""
        part, numbers = copy.copy(self), np.zeros(0, dtype=int)
        if self._costs is not None and self.sleeps:
            numbers = np.flatnonzero(self._costs == 0)
        own = numbers[slice(*np.searchsorted(numbers, self.fixed_shares[self.comm.rank :][:2]))]
        part._whole, part.total = self.whole, len(numbers)
        part.index = np.column_stack(np.unravel_index(own, tuple(self.counts)))
        return part

    @property
    def fixed_shares(self) -> Ints:
        """The bounds of an even range of tile numbers for each rank, whichever tiles it owns."""
        return np.arange(self.comm.size + 1) * int(self.counts.prod()) // self.comm.size

    def __len__(self) -> int:
        return len(self.index)

    @property
    def whole(self) -> "Tiling":
        """The tiling that this is a part of, or else itself. Its origin is the domain's corner."""
        return self if self._whole is None else self._whole

    @property
    def mapped(self) -> bool:
        """Whether the domain is anything but a full box of one cell."""
        return self._costs is not None and not self.sleeps

    @property
    def listed(self) -> bool:
        """Whether a rank's tiles may be anything but a full box."""
        return self._costs is not None

    @property
    def with_sleepers(self) -> int:
        """The number of tiles in the whole domain, asleep or not."""
        return int(self.counts.prod()) if self.sleeps else self.whole.total

    @property
    def extent(self) -> Floats:
        """The domain's size in the lattice vectors of `whole`."""
        return self.counts.astype(float) if self._extent is None else self._extent

    @property
    def edges(self) -> Floats:
        """The vectors that span the whole domain, as rows."""
        return self.extent[:, None] * self.whole.lattice

    def placed(self, points: Floats) -> Floats:
        """Where the map puts some points of the straight box."""
        return self.mapping(points) if self.mapping else points

    @cached_property
    def turn(self) -> Floats:
        """The rotation from the straight box to the mapped one, near the middle."""
        if self.mapping is None:
            return np.eye(len(self.counts))
        # A map may have a pole or a kink in the very middle, but hardly at all of these.
        points = self.whole.origin + np.outer([0.5001, 0.4, 0.7, 0.1, 0.9], self.edges.sum(axis=0))
        tangents = self.mapping.tangents(points, self.whole.lattice)
        usable = tangents[np.isfinite(tangents).all(axis=(1, 2)).argmax()]
        left, _, right = np.linalg.svd(np.nan_to_num(np.linalg.solve(self.whole.lattice, usable)).T)
        return left @ right

    @property
    def repeats(self) -> Bools:
        """Whether the domain has periodic images along each axis. A closed ring has none."""
        return self.mapping.periods.any(axis=1) if self.mapping else self.periodic

    @property
    def periods(self) -> Floats:
        """The `edges` after the map: exactly along the axes that repeat, and else as turned."""
        if self.mapping is None:
            return self.edges
        return np.where(self.repeats[:, None], self.mapping.periods, self.edges @ self.turn.T)

    @property
    def numbers(self) -> Ints:
        """The number of each local tile in the whole domain, with the last axis running fastest."""
        return np.ravel_multi_index(tuple(self.index.T), tuple(self.counts))

    def local(self, index: Ints) -> int | None:
        """The local number of a tile, if this rank owns it."""
        found = np.flatnonzero((self.index == index).all(axis=1))
        return int(found[0]) if len(found) else None

    def wrapped(self, index: Ints) -> Ints:
        """Some indices, brought into the box along the periodic axes."""
        return np.where(self.periodic, index % self.counts, index)

    def inside(self, index: Ints) -> Bools:
        """Whether each of some indices lies in the box, or in a periodic image of it."""
        return (self.periodic | ((index >= 0) & (index < self.counts))).all(axis=-1)

    def present(self, index: Ints) -> Bools:
        """Whether the whole domain has a tile at each of some indices."""
        return self.inside(index) if self.sleeps else self.awake(index)

    def awake(self, index: Ints) -> Bools:
        """Whether some rank owns a tile at each of some indices."""
        if self._costs is None:
            return self.inside(index)
        return self.inside(index) & (self._costs[tuple((index % self.counts).T)].T > 0)

    def owners(self, index: Ints) -> Ints:
        """The rank that owns each of some tiles."""
        ranks = np.zeros(len(index), dtype=np.int32)
        work = [
            (np.arange(len(index)), (np.zeros_like(self.counts), self.counts, 0, self.comm.size))
        ]
        while work:
            rows, box = work.pop()
            ranks[rows] = box[2]
            if len(rows) and box[3] - box[2] > 1:
                axis, lower, upper = self._halves(*box)
                below = index[rows, axis] < lower[1][axis]
                work += [(rows[below], lower), (rows[~below], upper)]
        return ranks

    def round_sites(self, sites: Ints) -> list[Ints]:
        """The indices round some sites, whose coordinates are twice a tile's plus a place."""
        shifts = itertools.product((0, 1), repeat=len(self.counts))
        return [self.wrapped((sites - shift) // 2) for shift in shifts]

    def site_owners(self, sites: Ints) -> Ints:
        """For each of some sites, a rank that has a tile there."""
        if self._costs is None:
            return self.owners(np.minimum(sites // 2, self.counts - 1))
        chosen = np.zeros_like(sites)
        for index in reversed(self.round_sites(sites)):
            chosen = np.where(self.awake(index)[:, None], index, chosen)
        return self.owners(chosen)

    def on_side(self, face: Place) -> Ints:
        """The local tiles that have a given face on a side of the domain."""
        return np.flatnonzero(~self.inside(self.index + face - 1))

    def open_at(self, face: Place) -> Ints:
        """The local tiles that have no neighbour across a given face."""
        return np.flatnonzero(~self.present(self.index + face - 1))

    def may_open(self, face: Place) -> bool:
        """Whether any tile may lack a neighbour across a face, or be only partly covered by it."""
        return self.mapped or not self.periodic[axis_of(face)]

    def _halves(self, low: Ints, high: Ints, first: int, last: int) -> tuple[int, _Box, _Box]:
        """Cut a box of tiles between two halves of a range of ranks.

        The cut is across the longest axis, or the next longest to spare `crushed` if that is about
        as even. Where costs differ, it is across the longest axis that is about as even as any.
        """
        counts, middle = high - low, (first + last + 1) // 2
        share = (middle - first) / (last - first)
        axes = np.argsort(-counts, kind="stable").tolist()
        cuts = [self._cut(low, high, axis, share) for axis in range(len(counts))]
        if axes[0] == self._crushed and len(axes) > 1 and cuts[axes[1]][1] < 0.06:
            axes[:2] = axes[1], axes[0]
        elif self._costs is not None:
            axes = [a for a in axes if cuts[a][1] <= min(miss for _, miss in cuts) + 0.03]
        top, bottom, axis = high.copy(), low.copy(), axes[0]
        top[axis] = bottom[axis] = low[axis] + cuts[axis][0]
        return axis, (low, top, first, middle), (bottom, high, middle, last)

    def _cut(self, low: Ints, high: Ints, axis: int, share: float) -> tuple[int, float]:
        """The layers of a box that come nearest to a share of its cost, and by what they miss."""
        count = int(high[axis] - low[axis])
        if self._costs is None:
            layers = int(share * count + 0.5)
            return layers, abs(layers / max(count, 1) - share)
        others = tuple(a for a in range(len(low)) if a != axis)
        sums = np.r_[0, np.cumsum(self._costs[tuple(map(slice, low, high))].sum(others, float))]
        misses = np.abs(sums / max(sums[-1], 1e-300) - share)
        return int(misses.argmin()), float(misses.min())
