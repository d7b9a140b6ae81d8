"""All that the back end needs of a GPU, and an NVIDIA card through CuPy."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from vme_fenicsx.errors import InputError, SimulationError

OPTIONS = ("--std=c++17",)


class Allocation(Protocol):
    """Memory on a card, which is freed with this object."""

    ptr: int


class Card(Protocol):
    """One queue of work on a GPU. Addresses are whole numbers, on the card and on the host.

    Attributes:
        threads, resident: The threads of a block, and the blocks that each processor must hold.
        blocks: The most blocks that run at once.
    """

    name: str
    threads: int
    resident: int
    blocks: int

    def free_bytes(self) -> int:
        """What can still be allocated."""

    def allocate(self, size: int) -> Allocation:
        """So many bytes of zeros, or else a `MemoryError`."""

    def write(self, target: int, source: int, size: int) -> None:
        """Copy from the host, whose memory may be changed at once."""

    def read(self, target: int, source: int, size: int) -> None:
        """Copy to the host, and wait for that."""

    def compile(self, source: str) -> Any:
        """The kernel `run` of some CUDA source."""

    def launch(self, kernel: Any, blocks: int, launch: int, calls: int, start: int) -> None:
        """Start that kernel, with the arguments that `interpreter.cu` declares."""

    def wait(self) -> None:
        """Until it has ended. Other threads of Python run meanwhile."""


def count_cards() -> int:
    """The number of cards that this process can use.

    Raises:
        InputError: There is none. The message is a clause that says what is missing.
    """
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            "CuPy is missing or broken (pip install 'cupy-cuda13x[ctk]' gives the build for "
            f"CUDA 13): {' '.join(str(error).split())[-200:]}"
        ) from None
    try:
        if count := cupy.cuda.runtime.getDeviceCount():
            return int(count)
        cause = "CUDA lists none"
    except (RuntimeError, OSError) as error:
        cause = str(error)
    raise InputError(f"there is no NVIDIA card with a driver that CuPy can use ({cause})")


@functools.lru_cache(maxsize=32)
def _kernel(source: str, number: int) -> Any:
    import cupy

    kernel = cupy.RawKernel(source, "run", OPTIONS, enable_cooperative_groups=True)
    kernel.compile()
    return kernel


class CudaCard:
    """A `Card` with a stream of its own, so that several runs can share the hardware."""

    threads, resident = 256, 2

    def __init__(self, number: int) -> None:
        import cupy

        self._cuda, self._pool, self._number = cupy.cuda, cupy.get_default_memory_pool(), number
        self._device = cupy.cuda.Device(number)
        with self._current():
            properties = cupy.cuda.runtime.getDeviceProperties(number)
            self._stream = cupy.cuda.Stream(non_blocking=True)
            self._ended = cupy.cuda.Event(block=True, disable_timing=True)
        self.name = properties["name"].decode()
        self.blocks = self.resident * properties["multiProcessorCount"]
        if not properties["cooperativeLaunch"]:
            raise InputError(f"the {self.name} cannot launch cooperative kernels")

    @contextmanager
    def _current(self) -> Iterator[None]:
        try:
            with self._device:
                yield
        except (self._cuda.runtime.CUDARuntimeError, self._cuda.driver.CUDADriverError) as error:
            raise SimulationError(f"The GPU has failed: {error}. Try --device cpu.") from None

    def free_bytes(self) -> int:
        with self._current():
            return int(self._device.mem_info[0] + self._pool.free_bytes())

    def allocate(self, size: int) -> Allocation:
        with self._current(), self._stream:
            memory = self._pool.malloc(size)  # CuPy's OutOfMemoryError is a MemoryError.
            memory.memset_async(0, size, self._stream)
        return memory

    def _copy(self, target: int, source: int, size: int, direction: int) -> None:
        with self._current():
            self._cuda.runtime.memcpyAsync(target, source, size, direction, self._stream.ptr)

    def write(self, target: int, source: int, size: int) -> None:
        # From memory that is not pinned, this returns once the driver has its own copy.
        self._copy(target, source, size, self._cuda.runtime.memcpyHostToDevice)

    def read(self, target: int, source: int, size: int) -> None:
        self._copy(target, source, size, self._cuda.runtime.memcpyDeviceToHost)
        with self._current():
            self._stream.synchronize()

    def compile(self, source: str) -> Any:
        try:
            with self._current():
                return _kernel(source, self._number)
        except (self._cuda.compiler.CompileException, RuntimeError) as error:
            raise InputError(f"CuPy cannot compile for the {self.name}: {error}"[:2000]) from None

    def launch(self, kernel: Any, blocks: int, launch: int, calls: int, start: int) -> None:
        with self._current(), self._stream:
            arguments = np.uint64(launch), np.uint64(calls), np.int64(start)
            kernel((blocks,), (self.threads,), arguments)
            self._ended.record(self._stream)

    def wait(self) -> None:
        with self._current():
            self._ended.synchronize()
