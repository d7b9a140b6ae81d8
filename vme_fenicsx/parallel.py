"""Ways to keep all ranks together when one of them fails."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from mpi4py import MPI

from vme_fenicsx.arrays import TooManyIndices
from vme_fenicsx.errors import FileFailure, InputError, RunStopped, SimulationError, VmeError
from vme_fenicsx.launcher import launched, separate_jobs

T = TypeVar("T")

# How long a rank with an error waits for the others to have it too.
_PATIENCE = 5.0
_NO_MEMORY = "The memory ran out. Use fewer tiles, a coarser cell, or more machines."
# Set once SIGTERM has asked this process to end. From then on no study starts.
TERMINATED = threading.Event()


def _too_large(error: MemoryError | TooManyIndices) -> VmeError:
    if isinstance(error, MemoryError):
        return SimulationError(_NO_MEMORY)
    return InputError(
        f"The problem is too large for so few ranks: the index {error}. Use more ranks, fewer "
        "tiles, or a coarser cell."
    )


def check_launcher() -> None:
    """Refuse to be one of several copies that a launcher of another MPI has started."""
    name, tasks = launched()
    if MPI.COMM_WORLD.size == 1 < tasks and not separate_jobs():
        count = f"at least {tasks}" if name.endswith("RANK") else tasks
        mpirun = os.path.join(os.path.dirname(sys.executable), "mpirun")
        raise InputError(
            f"The launcher started {count} tasks ({name}), but each is alone in its MPI "
            f"communicator, so all would do the same work. The launcher does not match this "
            f"{MPI.get_vendor()[0]}. Use {mpirun}, or srun --mpi=pmi2. If the tasks are meant to "
            "be separate jobs, set VME_SERIAL=1."
        )


def raise_together(comm: MPI.Intracomm, error: VmeError | None) -> None:
    """Raise on every rank the error of the lowest rank that has one. Collective."""
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        raise comm.bcast(error, root=first)


@contextmanager
def together(comm: MPI.Intracomm, path: object = "A file") -> Iterator[None]:
    """Run a block that does not communicate, and raise any rank's error on all. Collective.

    Args:
        path: The file that the block writes, since a failed write does not name it.
    """
    error: VmeError | None = None
    try:
        yield
    except VmeError as caught:
        error = caught
    except OSError as caught:
        name = caught.filename or path
        error = FileFailure(f"{name} cannot be read or written: {caught.strerror or caught}.")
    except (MemoryError, TooManyIndices) as caught:
        error = _too_large(caught)
    raise_together(comm, error)


def on_root(comm: MPI.Intracomm, compute: Callable[[], T]) -> T:
    """Compute a value on rank 0 and give it, or its error, to every rank. Collective."""
    with together(comm):
        value = compute() if comm.rank == 0 else None
    return comm.bcast(value, root=0)


def _abort(comm: MPI.Intracomm, message: str, status: int) -> None:
    print(message, file=sys.__stderr__, flush=True)
    time.sleep(0.2)  # The launcher drops what it has not yet passed on.
    comm.Abort(status)


def _meet(aside: MPI.Intracomm, comm: MPI.Intracomm, error: VmeError) -> None:
    """Return once every rank has an error, or else end them all. The lowest rank speaks first."""
    request = aside.Ibarrier()
    deadline = time.monotonic() + _PATIENCE + 5 * comm.rank / comm.size
    while not request.Test():
        if time.monotonic() > deadline:
            _abort(comm, f"error: {error}", error.exit_status)
        time.sleep(0.002)


@contextmanager
def abort_on_bug(comm: MPI.Intracomm) -> Iterator[None]:
    """End all ranks if one raises an error unknown to the others, which would wait for it.

    Every study starts with this, so it also refuses to start one that must not. Collective.
    """
    check_launcher()
    if comm.allreduce(TERMINATED.is_set(), op=MPI.LOR):
        raise RunStopped(
            "This process was told to end by SIGTERM, so no more work is started.", "SIGTERM"
        )
    aside = comm.Dup()
    try:
        yield
    except VmeError as error:
        _meet(aside, comm, error)
        raise
    except (MemoryError, TooManyIndices) as error:
        _meet(aside, comm, _too_large(error))
        raise _too_large(error) from None
    except (Exception, KeyboardInterrupt):
        if comm.size > 1:
            _abort(comm, traceback.format_exc(), SimulationError.exit_status)
        raise
    finally:
        aside.Free()


def one_thread() -> AbstractContextManager[Any]:
    """Keep numerical libraries to one thread, since ranks fill the cores."""
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:  # A prepared model runs without it, and the command line sets the limit.
        return nullcontext()
    return threadpool_limits(1)
