"""The slow resonances inside a tile, such as that of a heavy core in a soft coating.

A training run lasts a few crossings of its tiles, which may be a small part of such a resonance's
period. Its snapshots then never show the core move, so these motions are found by linear algebra.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.reduced.kinematics import centred
from vme_fenicsx.engine.spaces.reduced.tile import fine_stiffness
from vme_fenicsx.linalg.mumps import Cholesky
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.materials import Kind

# A resonance is slow if its angular frequency is below this share of the long waves' speed over the
# tile's length. A training run then lasts less than half of its period.
_SLOW = 0.3
# The terms that are kept of the interior's response, as a series in the squared frequency.
_TERMS = 5


@cached_on_cell(maxsize=8)
def _shaken(cell: UnitCell, kind: Kind) -> tuple[float, Floats]:
    """How a tile's interior moves when its faces are shaken as a rigid body.

    Returns:
        The lowest angular frequency that this excites, and motions that span the response at low
        frequencies (load-dependent Ritz vectors), by interior node, component and motion.
    """
    dim, shared = cell.dim, cell.interface_nodes
    x, mass = centred(cell)[shared:], np.repeat(cell.mass(kind)[shared:], dim)[:, None]
    rigid = [np.broadcast_to(axis, x.shape) for axis in np.eye(dim)]
    for a, b in itertools.combinations(np.eye(dim), 2):
        rigid.append(x @ (np.outer(a, b) - np.outer(b, a)))
    stiffness = fine_stiffness(cell, kind)[shared * dim :, shared * dim :]
    solve = Cholesky(stiffness).solve
    block, motions = np.reshape(rigid, (len(rigid), -1)).T, np.zeros((len(mass), 0))
    for _ in range(_TERMS):
        block = solve(mass * block)
        block /= np.sqrt((mass * block**2).sum(axis=0)) + 1e-300
        for _ in range(2):
            block -= motions @ (motions.T @ (mass * block))
        squares, axes = np.linalg.eigh(block.T @ (mass * block))
        block = block @ (axes[:, squares > 1e-12] / np.sqrt(squares[squares > 1e-12]))
        if not block.size:
            break
        motions = np.hstack([motions, block])
    lowest = np.linalg.eigvalsh(motions.T @ (stiffness @ motions))[0]
    return math.sqrt(max(lowest, 0.0)), motions.reshape(len(x), dim, -1)


def slow_resonances(cell: UnitCell, kinds: Sequence[Kind], low: float) -> tuple[float, Floats]:
    """The slow resonances of up to four of some kinds of tile.

    Args:
        low: The long waves' speed over the tile's length.

    Returns:
        Their lowest angular frequency, and the components of their motions as columns on the
        interior nodes. Without any, that is `low` and no column.
    """
    responses = (_shaken(cell, kind) for kind in kinds[:: -(-len(kinds) // 4)])
    slow = {lowest: motions for lowest, motions in responses if lowest < _SLOW * low}
    inside = cell.nodes - cell.interface_nodes
    fields = [motions.reshape(inside, -1) for motions in slow.values()]
    return min(slow, default=low), np.hstack([np.zeros((inside, 0)), *fields])
