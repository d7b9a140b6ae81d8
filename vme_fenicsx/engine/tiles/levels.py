"""The level of every tile of a box: asleep, reduced or full."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from vme_fenicsx.arrays import Bools, Ints

# An array with one of these for each tile. A method that is not adaptive has FULL for awake.
Levels = NDArray[np.int8]
ASLEEP, REDUCED, FULL = range(3)


def grown(mask: Bools, rings: int, periodic: Bools) -> Bools:
    """Some tiles, and a number of rings of tiles round them."""
    modes = ["wrap" if wraps else "constant" for wraps in periodic]
    return maximum_filter(mask, 2 * rings + 1, mode=modes)


def united(comm: MPI.Intracomm, counts: Ints, index: Ints) -> Bools:
    """The mask of the tiles whose indices any rank gives. Collective."""
    mask = np.zeros(tuple(counts), dtype=bool)
    mask[tuple(np.vstack(comm.allgather(index)).T)] = True
    return mask


def encoded(levels: Levels) -> list[list[int]]:
    """The values of the runs of equal levels, and their lengths."""
    starts = np.flatnonzero(np.diff(levels.ravel(), prepend=-1))
    return [levels.ravel()[starts].tolist(), np.diff(starts, append=levels.size).tolist()]


def decoded(runs: list[list[int]], counts: list[int]) -> Levels:
    """The inverse of `encoded`."""
    return np.repeat(np.array(runs[0], dtype=np.int8), runs[1]).reshape(counts)
