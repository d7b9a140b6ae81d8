"""Frames whose tiles keep their order, although they change their level and their rank."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Ints
from vme_fenicsx.storage.vtk import Append, Series

# Named arrays with a row for each of some tiles. One may be spoiled when the next is asked for.
Rows = Iterable[tuple[str, np.ndarray]]
# The same, after the rising numbers of those tiles.
Chunk = tuple[Ints, Rows]


class TileOrder:
    """Each rank writes a fixed range of the tiles, in the order of their numbers. Collective.

    Args:
        bounds: Of the ranks' ranges.
        numbers: The tiles in this rank's range that the frames hold.
    """

    def __init__(self, comm: MPI.Intracomm, bounds: Ints, numbers: Ints) -> None:
        self._comm, self._bounds, self._numbers = comm, bounds, numbers

    def write(
        self, series: Series, t: float, chunks: Iterable[Chunk], own: Iterable[Chunk]
    ) -> None:
        """Write a frame from chunks of any tiles, and from chunks in this rank's range."""
        arriving = iter(chunks) if self._comm.size == 1 else self._exchanged(iter(chunks))
        with series.frame(t, arriving) as append:
            for numbers, arrays in itertools.chain(arriving, own):
                self._place(append, numbers, arrays)

    def _place(self, append: Append, numbers: Ints, arrays: Rows) -> None:
        rows = np.searchsorted(self._numbers, numbers)
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
        runs = list(zip(starts, [*starts[1:], len(rows)], strict=False))
        for name, values in arrays:
            for start, stop in runs:
                append(name, values[start:stop], int(rows[start]) * values[0].size)

    def _exchanged(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """The chunks of this rank's range. One chunk from each rank is under way at a time."""
        comm = self._comm
        while comm.allreduce((chunk := next(chunks, None)) is not None, op=MPI.LOR):
            numbers, arrays = chunk or (np.zeros(0, dtype=int), ())
            cuts = np.searchsorted(numbers, self._bounds).tolist()
            shares = list(map(slice, cuts[:-1], cuts[1:]))
            parcels: list[list[tuple[str, np.ndarray]]] = [[] for _ in shares]
            for name, values in arrays:
                for parcel, share in zip(parcels, shares, strict=True):
                    if share.stop > share.start:
                        parcel.append((name, values[share].copy()))
            outgoing = [(numbers[s], parcel) for s, parcel in zip(shares, parcels, strict=True)]
            own, outgoing[comm.rank] = outgoing[comm.rank], (numbers[:0], [])
            yield from (own, *comm.alltoall(outgoing))
