"""How far the surface has moved since the last search for pairs."""

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints, aligned_zeros
from vme_fenicsx.engine.kernels.lanes import to_lanes
from vme_fenicsx.engine.kernels.library import Library, Struct
from vme_fenicsx.engine.kernels.vectors import reduce
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface
from vme_fenicsx.engine.tiles.body import Body


def _watched(library: Library, body: Body, pieces: Ints, shown: Bools | None) -> Struct:
    """The `Watched` of `watch.c`, for some flat facets of a cell, or those that tiles show."""
    layout, x = body.layout, body.cell.x
    edges = np.vstack([pieces[:, [0, corner]] for corner in range(1, body.dim)])
    keys, numbers = np.unique(np.sort(edges, axis=1) @ [len(x), 1], return_inverse=True)
    edges = np.column_stack(np.divmod(keys, len(x)))
    nodes, hidden = np.unique(edges), None
    if shown is not None:
        own = [np.searchsorted(nodes, pieces), len(nodes) + numbers.reshape(body.dim - 1, -1).T]
        tiles, exposed = shown.nonzero()
        hidden = np.full((len(shown), len(nodes) + len(edges)), -np.inf)
        hidden[tiles[:, None], np.hstack(own)[exposed]] = 0
    size = len(nodes) * body.dim * layout.lanes
    return library.struct(
        "Watched",
        first=layout.before,
        tiles=layout.tiles,
        nodes=layout.nodes,
        count=len(nodes),
        edges=len(edges),
        node=nodes,
        ends=np.searchsorted(nodes, edges),
        rest=x[edges[:, 1]] - x[edges[:, 0]],
        anchor=aligned_zeros(layout.blocks * size),
        moved=aligned_zeros(size),
        hidden=None if hidden is None else to_lanes(hidden, layout.lanes),
        offsets=body.geometry and to_lanes(body.geometry.offsets[:, nodes], layout.lanes),
    )


class MotionWatch:
    """Measures every facet that a tile may expose, since that is fast across the lanes.

    Its methods can be captured.
    """

    def __init__(self, surface: ExposedSurface) -> None:
        body, self._library = surface.body, surface.library
        self._comm = body.comm
        self._parts = [
            _watched(surface.library, *pair)
            for pair in zip(body.parts, surface.cell_facets, surface.shown, strict=True)
        ]
        self._found = np.zeros(3 + 2 * body.dim)

    def restart(self, u: Floats) -> None:
        """Measure from a nodal displacement on."""
        for part in self._parts:
            self._library.store_reference(part, u)

    def measure(self, old: Floats, new: Floats) -> Floats:
        """The `MOTIONS` of `watch.c` between two displacements, over all ranks. Collective."""
        self._library.open_look(self._found)
        for part in self._parts:
            self._library.motion(part, old, new, self._found)
        reduce(self._comm, self._found, MPI.MAX)
        return self._found
