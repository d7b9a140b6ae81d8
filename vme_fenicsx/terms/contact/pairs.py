"""The search for pairs of a point and a facet that may touch before the next search."""

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints, aligned_empty
from vme_fenicsx.kernels import native
from vme_fenicsx.kernels.contact import Nodes
from vme_fenicsx.kernels.native import address
from vme_fenicsx.terms.contact.ghosts import Neighbourhood
from vme_fenicsx.terms.contact.surface import ExposedSurface, Points

# The bytes of a `Pair` in `search.c`.
_PAIR = 16
# Ghosts are chosen with room for so many skins more, but for at most so many spacings.
_SPARE_SKINS, _SPARE_SPACINGS = 12, 5


class _Room:
    """Memory for structures of the compiled code, which grows as they need."""

    def __init__(self, size: int) -> None:
        self._size, self.count = size, -1
        self.reserve(0)

    def reserve(self, count: int) -> int | None:
        """The address of room for a number of them. What it held may be lost."""
        if count > self.count:
            self.count = count + count // 4
            self._memory = aligned_empty(self.count * self._size // 8 + 8)
            self.address = address(self._memory)
        return self.address


class _Search:
    """A surface with its ghosts, and the pairs that were last found on it. Collective.

    Attributes:
        mesh, found: The `Mesh` of the compiled code, and the room for its pairs.
    """

    def __init__(
        self, surface: ExposedSurface, points: Points, x: Floats, reach: float, found: _Room
    ) -> None:
        self._surface, self.found = surface, found
        self.near = Neighbourhood(surface, x, reach)
        whole = self.near.whole
        first = np.append(np.flatnonzero(whole.opens), len(whole.facets))
        self.mesh = native.Record(
            *(len(points.shares), len(whole.facets), len(first) - 1, whole.facets, first),
            *(points.ends, points.shares, points.start, points.own),
        )
        self._nodes = len(whole.x), address(whole.x), address(whole.X)

    def __call__(self, depths: Floats, skin: float, slack: float) -> int:
        """Search at the positions of `near.whole`, and return the number of pairs."""
        surface, found = self._surface, self.found
        while True:
            count = surface.kernel.search(
                *(self.mesh.address, *self._nodes, address(depths)),
                *(skin, slack, surface.length, surface.spacing, found.count, found.address),
            )
            if count <= found.count:
                # A negative count means that the motion is not finite. The driver reports that.
                return int(max(count, 0))
            found.reserve(count)


class Pairs:
    """The facets near each of this rank's points, and the forces between them. Collective.

    Args:
        k, memory: Each point's stiffness, and its place in the history.
        width: The number of values that it has there.

    Attributes:
        gap: The least relative motion since the last search that can make a pair on any rank touch.
    """

    def __init__(
        self, surface: ExposedSurface, points: Points, k: Floats, memory: Ints, width: int
    ) -> None:
        self._surface, self._points, self._width = surface, points, width
        self._kernel = kernel = surface.kernel
        self._found, self._slots = _Room(_PAIR), _Room(kernel.slot_size)
        self._seen, self._groups = _Room(kernel.sight_size), _Room(kernel.group_size)
        self._found.reserve(2 * len(k))
        groups = self._groups.reserve(len(k) // kernel.lanes + 1)
        self._record = native.Record(
            0, 0, 0, 0, k, memory, *np.zeros((2, len(k) + 1), dtype=np.int32), groups or 0, 0
        )
        self._depths, self._least = np.zeros(len(k)), np.zeros(1)
        self._anchor, self.gap = surface.X.copy(), 0.0
        self.nodes = Nodes(kernel, surface.entries, surface.X, surface.mass)
        self._search: _Search | None = None
        self._room = self._step = 0.0

    def _surround(self, reach: float) -> _Search:
        """Choose the ghosts within a reach of the nodes' positions at this search."""
        surface = self._surface
        self._search = search = _Search(surface, self._points, self._anchor, reach, self._found)
        whole, self._exchange = search.near.whole, search.near.exchange
        self._anchor = whole.x[: len(self._anchor)]
        if search.near.shared:
            self.nodes = Nodes(self._kernel, surface.entries, whole.X, whole.mass)
        self._record[2], self._record[3] = search.mesh.address, self.nodes.address
        self._room = reach
        return search

    def search(
        self,
        u: Floats,
        histories: tuple[Floats, Floats],
        moved: float,
        skin: float,
        slack: float,
        deepest: float,
    ) -> None:
        """List the pairs that may touch until they have moved by a skin relative to each other.

        Args:
            u: A nodal displacement.
            histories: The points' history in the last state, and in the one that is being made.
            moved: A bound on the relative motion since the last search.
            slack: How much deeper than before a point may be found.
            deepest: A bound on the depth of any rank's points.
        """
        kernel, record, search = self._kernel, self._record.address, self._search
        kernel.locate(self.nodes.address, address(u), address(self._anchor))
        self._room -= moved
        margin = skin + slack + deepest
        if search and (margin <= self._room or not search.near.shared):
            self._exchange.positions(search.near.whole.x)
        else:
            spare = min(_SPARE_SKINS * skin, _SPARE_SPACINGS * self._surface.spacing)
            search = self._surround(margin + spare)
        kernel.read_depths(record, self._width, *map(address, (*histories, self._depths)))
        pairs = search(self._depths, skin, slack), self._found.address
        slots = kernel.group(record, *pairs, address(self._depths))
        self._seen.reserve(self._record[1] + 1)
        used = search.near.sent.copy()
        self._least[0] = kernel.fill(
            record, *pairs, skin, slots, self._slots.reserve(slots), address(used)
        )
        if (comm := self._surface.body.comm).size > 1:
            comm.Allreduce(MPI.IN_PLACE, self._least, op=MPI.MIN)
        self.gap = float(self._least[0])

    def read(self, u: Floats) -> None:
        """Take the positions of all needed nodes from a nodal displacement."""
        self._step = self.nodes.read(u)
        self._exchange.positions(self.nodes.x, self.nodes.before)

    def forces(
        self,
        histories: tuple[Floats, Floats],
        unseen: float,
        slack: float,
        friction: tuple[float, float, float, float],
        totals: int | None,
    ) -> tuple[Ints, Floats]:
        """The entries and the forces at the last reading.

        Args:
            unseen: A bound on the relative motion that the readings have missed since the search.
            friction: The coefficient, the longest delay, the time, and that since the last reading.
        """
        self._kernel.touch(
            *(self._record.address, self._slots.address, self._seen.address, self._step, unseen),
            *(self._surface.softness, slack, *friction, *map(address, histories), totals),
        )
        self._exchange.loads(self.nodes.loads)
        return self.nodes.forces(totals)

    def sunk(self, u: Floats, most: float) -> float:
        """The greatest depth of any point, up to some depth, from a nodal displacement alone."""
        x, scratch = np.empty_like(self._anchor), np.zeros(2 * len(self._depths))
        self._kernel.locate(self.nodes.address, address(u), address(x))
        search = _Search(self._surface, self._points, x, most, self._found)
        count = search(scratch, most, 0.0)
        depth = self._kernel.sunk(
            *(search.mesh.address, count, self._found.address),
            *(address(search.near.whole.x), most, address(scratch)),
        )
        return float(self._surface.body.comm.allreduce(depth, op=MPI.MAX))
