"""Ways to keep all ranks together when one of them fails."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from vme_fenicsx.errors import SimulationError, VmeError

T = TypeVar("T")


def raise_together(comm: MPI.Intracomm, error: VmeError | None) -> None:
    """Raise on every rank the error of the lowest rank that has one. Collective."""
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        raise comm.bcast(error, root=first)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block that does not communicate, and raise any rank's error on all. Collective."""
    error: VmeError | None = None
    try:
        yield
    except VmeError as caught:
        error = caught
    except OSError as caught:
        error = SimulationError(f"A file cannot be read or written: {caught}")
    raise_together(comm, error)


def on_root(comm: MPI.Intracomm, compute: Callable[[], T]) -> T:
    """Compute a value on rank 0 and give it, or its error, to every rank. Collective."""
    with together(comm):
        value = compute() if comm.rank == 0 else None
    return comm.bcast(value, root=0)


@contextmanager
def abort_on_bug(comm: MPI.Intracomm) -> Iterator[None]:
    """End all ranks if one raises an error unknown to the others, which would wait for it."""
    try:
        yield
    except VmeError:
        raise
    except Exception:
        if comm.size > 1:
            traceback.print_exc()
            sys.stderr.flush()
            comm.Abort(SimulationError.exit_status)
        raise
