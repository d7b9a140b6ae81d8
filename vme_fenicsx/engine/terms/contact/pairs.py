"""The search for pairs of a point and a facet that may touch before the next search."""

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints, aligned_empty
from vme_fenicsx.engine.kernels.capture import host, repeat, when
from vme_fenicsx.engine.kernels.contact import contact_nodes
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vectors import reduce
from vme_fenicsx.engine.spaces.halo import Messages
from vme_fenicsx.engine.terms.contact.ghosts import Neighbourhood, Parcel
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface, Points

# Ghosts are chosen with room for so many skins more, but for at most so many spacings.
_SPARE_SKINS, _SPARE_SPACINGS = 12, 5


def _mesh(surface: ExposedSurface, points: Points, whole: Parcel) -> Struct:
    """The `Mesh` of `facets.h`, for a surface with its ghosts."""
    first = np.append(np.flatnonzero(whole.opens), len(whole.facets))
    return surface.library.struct(
        "Mesh",
        points=len(points.shares),
        count=len(whole.facets),
        leaves=len(first) - 1,
        broken=surface.eroded,
        facets=whole.facets,
        first=first,
        ends=points.ends,
        shares=points.shares,
        start=points.start,
        own=points.own,
    )


class Pairs:
    """The facets near each of this rank's points, and their ghosts. Collective.

    All methods but `sunk` can be captured.

    Args:
        k, memory: Each point's stiffness, and its place in the history.
        width: The number of values that it has there.

    Attributes:
        contact: The `Contact` of `pairs.h`.
    """

    def __init__(
        self, surface: ExposedSurface, points: Points, k: Floats, memory: Ints, width: int
    ) -> None:
        self._surface, self._points, self._comm = surface, points, surface.body.comm
        self._library = library = surface.library
        self._groups = library.struct(
            "Groups",
            width=width,
            nodes=contact_nodes(library, surface.entries, surface.X, surface.mass),
            k=k,
            memory=memory,
            anchor=surface.X.copy(),
            depths=np.zeros(len(k)),
            wall=surface.length,
            spacing=surface.spacing,
        )
        self.contact: Struct = library.struct(
            "Contact",
            groups=self._groups,
            has_ghosts=surface.has_ghosts,
            stretches=bool(surface.periods),
        )
        self._stretch = np.eye(surface.body.dim)
        # It follows the present mail, so that the host gets only that from a GPU.
        self._mail = library.struct("Mail")
        if not surface.has_ghosts:
            self._surround()

    def _surround(self) -> None:
        """Choose the ghosts that are near the nodes' positions at this search."""
        surface, groups, contact = self._surface, self._groups, self.contact
        spare = min(_SPARE_SKINS * contact.skin, _SPARE_SPACINGS * surface.spacing)
        contact.cover = reach = contact.margin + spare
        near = Neighbourhood(surface, groups.anchor[: len(surface.X)], self._stretch, reach)
        whole, mail = near.whole, near.ghosts.mail
        if surface.has_ghosts:
            groups.nodes = contact_nodes(self._library, surface.entries, whole.X, whole.mass)
        groups.update(mesh=_mesh(surface, self._points, whole), anchor=whole.x)
        contact.ghosts, self._positions = near.ghosts, near.positions
        self._mail.update(originals=mail.originals, copies=mail.copies)

    def _grow(self) -> None:
        size = self._groups.needed * 5 // 4 // 8
        self._groups.space = None  # The old workspace is freed first.
        self._groups.update(space=aligned_empty(size), room=8 * size)

    def _deliver(self, back: bool) -> None:
        comm, sent, received = self._positions
        (Messages(comm, received, sent) if back else self._positions).exchange()

    def _follow_periods(self, u: Floats) -> None:
        if periods := self._surface.periods:
            periods.stretch(u, self._stretch)

    def _send_positions(self, anchored: bool) -> None:
        self._library.post_positions(self.contact, anchored, self._stretch)
        if self._comm.size > 1:
            host(self._deliver, False, uses=[self._mail])
        self._library.take_positions(self.contact, anchored)

    def search(self, u: Floats, histories: tuple[Floats, Floats]) -> None:
        """List the pairs that may touch until they have moved by the skin relative to each other.

        Args:
            u: A nodal displacement.
            histories: The points' history in the last state, and in the one that is being made.
        """
        library, contact = self._library, self.contact
        library.store_anchor(contact, u)
        if self._surface.has_ghosts:
            self._follow_periods(u)
            when(contact["uncovered"], lambda: host(self._surround, uses=[self._groups]))
            self._send_positions(anchored=True)
        library.read_depths(contact, *histories)

        def attempt() -> None:
            library.find_pairs(contact)
            when(contact["unlisted"], lambda: host(self._grow))

        repeat(contact["unlisted"], attempt)
        reduce(self._comm, contact["gap"], MPI.MIN)

    def read(self, u: Floats) -> None:
        """Give the listed nodes and the ghosts their positions in a nodal displacement."""
        self._library.read_nodes(self.contact, u)
        if self._surface.has_ghosts:
            self._follow_periods(u)
            self._send_positions(anchored=False)

    def return_loads(self) -> None:
        """Add the ghosts' loads to the nodes that they stand for."""
        if not self._surface.has_ghosts:
            return
        periods = self._surface.periods
        moments = np.zeros(self._stretch.size) if periods else None
        self._library.post_loads(self.contact)
        if self._comm.size > 1:
            host(self._deliver, True, uses=[self._mail])
        self._library.take_loads(self.contact, moments)
        if periods and moments is not None:
            periods.load(moments)

    def sunk(self, u: Floats, most: float) -> float:
        """The greatest depth of any point, up to some depth, from a nodal displacement alone."""
        surface, x, stretch = self._surface, np.empty_like(self._surface.X), self._stretch.copy()
        self._library.locate(self._groups.nodes, u, x)
        if surface.periods:
            surface.periods.stretch(u, stretch)
        whole = Neighbourhood(surface, x, stretch, most).whole
        mesh = _mesh(surface, self._points, whole)
        depth = self._library.survey(
            mesh, len(whole.x), whole.x, whole.X, most, surface.length, surface.spacing
        )
        if depth < 0:
            raise MemoryError
        return float(self._comm.allreduce(depth, op=MPI.MAX))
