"""The two tiles of a run with the highest error indicators, kept for a check when it ends.

Norms over the whole body miss two local faults: a tile that has buckled, and a soft corner or
coating that the residual would move far. The fine tangent stiffness of one tile shows both.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.periodic import periodic_basis
from vme_fenicsx.analysis.linearised.tiles import LinearisedTiles
from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace
from vme_fenicsx.engine.terms.conditions import Conditions
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.model.faces import axis_of, sides
from vme_fenicsx.model.trace import nodal_trace
from vme_fenicsx.parallel import on_root

# As JSON values: a tile's score, the time, its index, its coefficients, and what else is needed.
TileSnapshot = list[Any]


def no_tile() -> TileSnapshot:
    """The empty snapshot, whose score any tile exceeds."""
    return [0.0, 0.0, [], []]


def _worse(
    space: ReducedSpace,
    kept: TileSnapshot,
    state: State,
    scores: Floats,
    more: Callable[[int], TileSnapshot],
) -> TileSnapshot:
    """The kept snapshot, or that of a tile with a higher score. Collective."""
    comm, body = space.body.comm, space.body
    score, rank = comm.allreduce((float(scores.max(initial=0)), comm.rank), op=MPI.MAXLOC)
    if score <= kept[0]:
        return kept
    found = None
    if comm.rank == rank:
        tile = int(np.argmax(scores))
        change = space.tiles[body.kind_of_tile[tile]].change
        coefficients = (change @ space.by_tile(state.u)[tile]).tolist()
        found = [score, state.t, body.tiling.index[tile].tolist(), coefficients, *more(tile)]
    return comm.bcast(found, rank)


def most_squeezed(
    space: ReducedSpace, kept: TileSnapshot, state: State, stretches: Floats
) -> TileSnapshot:
    """Update the tile with the least mean stretch. Collective."""
    least = np.linalg.eigvalsh(stretches + stretches.swapaxes(1, 2))[:, 0] / 2
    return _worse(space, kept, state, 1 - least, lambda tile: [])


def worst_loaded(
    space: ReducedSpace,
    conditions: Conditions,
    kept: TileSnapshot,
    state: State,
    forces: Floats,
    energies: Floats,
    anywhere: bool,
) -> TileSnapshot:
    """Update the tile whose residual forces have most energy. Collective.

    Args:
        anywhere: Whether all tiles count, or only those under a traction.
    """
    layout = space.body.layout
    scores = energies * anywhere
    for traction in conditions.loads:
        scores[traction.tiles] = energies[traction.tiles]

    def more(tile: int) -> TileSnapshot:
        tiles, nodes, components = layout.locate(conditions.supports.positions)
        own = layout.index(tile, np.arange(layout.nodes)[:, None], np.arange(layout.dim))
        supported = (nodes * layout.dim + components)[tiles == tile]
        return [forces[own].ravel().tolist(), supported.tolist()]

    return _worse(space, kept, state, scores, more)


def _tangent(space: ReducedSpace, snapshot: TileSnapshot, low: float) -> sp.csr_array | None:
    """A tile's K + low² D, or None if an element is inverted."""
    body = space.body
    kind = body.composition(np.array([snapshot[2]]))[0][0]
    tile = LinearisedTiles(body.cell, kind, 1, None)
    if not (state := tile.strain(space.functions @ snapshot[3])).points:
        return None
    inertia = sp.diags_array(low**2 * np.repeat(body.cell.mass(kind), body.dim))
    tangent = sp.csr_array(tile.tangent(state) + inertia)
    return tangent if np.isfinite(tangent.data).all() else None


def buckles(space: ReducedSpace, snapshot: TileSnapshot, low: float) -> bool:
    """Whether an endless lattice of a tile has a pattern that grows at a rate above `low`.

    The patterns are those that repeat every tile or every other. Collective.
    """
    cell, tiling = space.body.cell, space.body.tiling

    def unstable() -> bool:
        if (tangent := _tangent(space, snapshot, low)) is None:
            return False
        patterns = itertools.product(*((1, -1) if count > 1 else (1,) for count in tiling.counts))
        bases = (
            periodic_basis(cell, tiling.joined, nodal_trace(cell), signs) for signs in patterns
        )
        return any(Cholesky(tangent, basis).negative for basis in bases)

    return snapshot[0] > 0 and on_root(space.body.comm, unstable)


def _shared(space: ReducedSpace, index: list[int]) -> Ints:
    """The entries of a tile that its neighbours have too."""
    cell, tiling = space.body.cell, space.body.tiling
    shared = np.zeros((cell.nodes, cell.dim), dtype=bool)
    for face in sides(cell.dim).values():
        axis = axis_of(face)
        if tiling.present(np.add(index, face) - 1):
            for place, nodes in cell.groups.items():
                shared[nodes] |= place[axis] == face[axis]
    return np.flatnonzero(shared)


def local_error(space: ReducedSpace, snapshot: TileSnapshot, low: float) -> float:
    """The most that a loaded tile would move under its residual, if its neighbours stood still.

    It is infinite if the tile is unstable. Collective.
    """

    def largest() -> float:
        _, _, index, _, forces, supported = snapshot
        free = np.setdiff1d(np.arange(len(forces)), [*_shared(space, index), *supported])
        if (tangent := _tangent(space, snapshot, low)) is None:
            return 0.0
        factors = Cholesky(tangent[free][:, free])
        return math.inf if factors.negative else np.abs(factors.solve(np.array(forces)[free])).max()

    return float(on_root(space.body.comm, largest)) if snapshot[0] > 0 else 0.0
