"""Which processor takes a run's steps, and how several runs share one card."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context

from mpi4py import MPI

from vme_fenicsx.engine.gpu.card import Card, CudaCard, count_cards
from vme_fenicsx.engine.gpu.device import Device
from vme_fenicsx.engine.gpu.emulator import EmulatedCard
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.parallel import together

DEVICES = ("auto", "cpu", "gpu")
# A run takes more blocks only if each thread then has so many unknowns, since barriers cost time.
_UNKNOWNS_FOR_A_THREAD = 8
# The most runs at once. A card has no more queues of work than this.
_QUEUES = 32


class Gpu:
    """The card of one rank.

    Args:
        open_card: Gives a queue of work on it.
    """

    def __init__(self, open_card: Callable[[], Card]) -> None:
        self._open_card, self._blocks = open_card, open_card().blocks
        self._turn: threading.Condition | None = None
        self._taken: dict[int, int] = {}  # The blocks of each thread's run.

    def device(self, unknowns: int) -> Device:
        """A share of it for a run."""
        card = self._open_card()
        blocks = min(card.blocks, 1 + unknowns // (_UNKNOWNS_FOR_A_THREAD * card.threads))
        self._taken[threading.get_ident()] = blocks
        return Device(card, blocks, self._waiting)

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        if turn := self._turn:
            turn.release()
        try:
            yield
        finally:
            if turn:
                turn.acquire()

    def run_at_once(self, jobs: Iterator[Callable[[], None]]) -> None:
        """Do some jobs that step on this card, as many at a time as fill it.

        Each has a thread, but only one of those runs at a time: it gives way while it waits for the
        card. So the jobs may use libraries that know nothing of threads. None begins after an
        error.
        """
        turn, failed = threading.Condition(), threading.Event()

        def work() -> None:
            with turn:
                try:
                    while turn.wait_for(lambda: sum(self._taken.values()) < self._blocks):
                        if failed.is_set() or (job := next(jobs, None)) is None:
                            return
                        job()
                        self._taken.pop(threading.get_ident(), None)
                        turn.notify_all()
                except BaseException:
                    failed.set()
                    raise
                finally:
                    self._taken.pop(threading.get_ident(), None)
                    turn.notify_all()

        self._turn, self._taken = turn, {}
        try:
            with ThreadPoolExecutor(_QUEUES) as pool:
                for done in [pool.submit(copy_context().run, work) for _ in range(_QUEUES)]:
                    done.result()
        finally:
            self._turn = None


def choose(device: "str | Gpu", comm: MPI.Intracomm) -> Gpu | None:
    """The card of this rank for a `device` argument, or None for the CPU. Collective.

    The ranks of a node take its cards in turn. "auto" is the CPU, until a card has confirmed the
    results and the speed of this back end.

    Raises:
        InputError: The name is unknown, or a GPU is wanted and there is none.
    """
    if isinstance(device, Gpu):
        return device
    if device not in DEVICES:
        raise InputError(f"--device: '{device}' is not known. {suggestion(str(device), DEVICES)}")
    if device != "gpu":
        return None
    if (order := os.environ.get("VME_GPU")) in ("emulated", "reversed"):
        return Gpu(lambda: EmulatedCard(reverse=order == "reversed"))
    os.environ.setdefault("CUDA_DEVICE_MAX_CONNECTIONS", str(_QUEUES))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    place = node.rank
    node.Free()
    with refusing(comm):
        number = place % count_cards()
        return Gpu(lambda: CudaCard(number))


@contextmanager
def refusing(comm: MPI.Intracomm) -> Iterator[None]:
    """Give all ranks any rank's clause on why the GPU cannot be used, as a message. Collective."""
    try:
        with together(comm):
            yield
    except InputError as error:
        raise InputError(f"--device gpu cannot be used: {error}. Use --device cpu.") from None
