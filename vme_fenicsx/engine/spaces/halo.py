"""The sum over the ranks of the entries of a vector that several of them hold."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.vectors import Sparse

_TAG = 40


class Messages(NamedTuple):
    """Arrays to send and arrays to receive, each with the other rank."""

    comm: MPI.Intracomm
    sent: list[tuple[int, Floats]]
    received: list[tuple[int, Floats]]

    def exchange(self) -> None:
        """Send and receive them all."""
        requests = [self.comm.Irecv(array, rank, _TAG) for rank, array in self.received]
        requests += [self.comm.Isend(array, rank, _TAG) for rank, array in self.sent]
        MPI.Request.Waitall(requests)


class Halo:
    """One message goes to each neighbour. All ranks add in one order, and get the same bits.

    Args:
        shared: By rank, the entries that it holds too, in an order on which both agree.
    """

    def __init__(self, comm: MPI.Intracomm, shared: Mapping[int, Ints]) -> None:
        none = np.zeros(0, dtype=int)
        own = np.unique(np.concatenate([none, *shared.values()]))
        parts = dict(sorted({**shared, comm.rank: own}.items()))
        entries = np.concatenate(list(parts.values()))
        bounds = itertools.pairwise(np.cumsum([0, *map(len, parts.values())]).tolist())
        ranges = dict(zip(parts, itertools.starmap(slice, bounds), strict=True))
        self._sent, self._received = np.zeros((2, len(entries)))
        self._messages = Messages(
            comm,
            *([(r, array[ranges[r]]) for r in shared] for array in (self._sent, self._received)),
        )
        self._pack = Sparse.copying(entries)
        self._keep = Sparse.copying(own, np.arange(len(entries))[ranges[comm.rank]])
        sums = np.ones(len(entries)), (np.searchsorted(own, entries), np.arange(len(entries)))
        self._add = Sparse(sp.csr_array(sums, (len(own), len(entries))), own)

    def add_up(self, values: Floats) -> None:
        """Replace this rank's parts by the sums. It can be captured. Collective."""
        if self._messages.sent:
            self._pack.put(values, self._sent)
            self._keep.put(values, self._received)
            host(self._messages.exchange, uses=(self._sent, self._received))
            self._add.put(self._received, values)
