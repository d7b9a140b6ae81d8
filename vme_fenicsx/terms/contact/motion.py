"""How far the surface has moved since the last search for pairs."""

import math

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints, aligned_zeros
from vme_fenicsx.domain.body import Body
from vme_fenicsx.kernels import native
from vme_fenicsx.kernels.native import address
from vme_fenicsx.terms.contact.surface import ExposedSurface


def _watched(body: Body, pieces: Ints) -> native.Record:
    """The `Watched` of `motion.c`, for some flat facets of a body's cell."""
    layout, x = body.layout, body.cell.x
    edges = np.vstack([pieces[:, [0, corner]] for corner in range(1, body.dim)])
    edges = np.unique(np.sort(edges, axis=1), axis=0).astype(np.int64)
    nodes = np.unique(edges)
    size = len(nodes) * body.dim * layout.lanes
    return native.Record(
        *(layout.before, layout.tiles, layout.nodes, len(nodes), len(edges), nodes),
        *(np.searchsorted(nodes, edges), x[edges[:, 1]] - x[edges[:, 0]]),
        *(aligned_zeros(layout.blocks * size), aligned_zeros(size)),
    )


class MotionWatch:
    """Measures every facet that a tile may expose, since that is fast across the lanes."""

    def __init__(self, surface: ExposedSurface) -> None:
        body, self._kernel = surface.body, surface.kernel
        self._comm, self._dim = body.comm, body.dim
        self._parts = list(map(_watched, body.parts, surface.cell_facets))
        self._found = np.zeros(3 + 2 * body.dim)

    def restart(self, u: Floats) -> None:
        """Measure from a nodal displacement on."""
        for part in self._parts:
            self._kernel.drop_anchor(part.address, address(u))

    def __call__(self, old: Floats, new: Floats) -> tuple[float, float, float]:
        """Three maxima over all ranks, at the new displacement. Collective.

        Returns:
            A node's move from the old displacement; and since the restart, a bound on the relative
            motion of any two nodes, and on the angle by which an edge has turned.
        """
        found, dim = self._found, self._dim
        found[:], found[2:-1] = 0, -np.inf
        for part in self._parts:
            self._kernel.motion(part.address, address(old), address(new), address(found))
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        step, moved, *extremes, turned = found.tolist()
        ranges = (max(high + low, 0) for high, low in zip(extremes, extremes[dim:], strict=False))
        return math.sqrt(step), min(2 * math.sqrt(moved), math.hypot(*ranges)), math.sqrt(turned)
