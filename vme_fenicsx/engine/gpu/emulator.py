"""A card that is emulated on the host, for tests. It runs the same source, and is slow."""

import ctypes
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
from typing import Any

import numpy as np

from vme_fenicsx.cache import cache_folder, cannot_compile, locked, program_path
from vme_fenicsx.disk import replacing
from vme_fenicsx.engine.gpu.source import source
from vme_fenicsx.errors import InputError, SimulationError

_FLAGS = ("-std=c++17", "-O1", "-w", "-fPIC", "-shared", "-fno-strict-aliasing")


@functools.lru_cache(maxsize=32)
def _emulation(code: str) -> Any:
    """The function `emulate` of `emulation.h`, for a kernel."""
    words = shlex.split(os.environ.get("CXX", "c++"))
    if not (compiler := shutil.which(words[0], path=program_path())):
        raise InputError("its emulation needs a C++ compiler, which CXX may name")
    command = [compiler, *words[1:], *_FLAGS]
    threads, _, rest = code.partition("\n")
    code = "\n".join([threads, source("emulation.h"), rest, "BIND_KERNEL"])
    key = hashlib.sha256("\n".join([*command, code]).encode()).hexdigest()[:32]
    library = cache_folder("kernels") / f"{key}.so"
    with locked(library.with_suffix(".lock")):
        if not library.exists():
            (text := library.with_suffix(".cpp")).write_text(code)
            with replacing(library, shared=True) as partial:
                done = subprocess.run(
                    [*command, text, "-o", partial],
                    capture_output=True,
                    text=True,
                    env=os.environ | {"PATH": program_path()},
                )
                if done.returncode:
                    raise cannot_compile(library.parent, done.stderr[:2000])
    emulate = ctypes.PyDLL(str(library)).emulate  # It keeps Python's lock, since it has globals.
    emulate.argtypes, emulate.restype = [ctypes.c_long] * 5, ctypes.c_long
    return emulate


class _Bytes:
    def __init__(self, size: int) -> None:
        self._array = np.zeros(size, dtype=np.uint8)
        self.ptr = self._array.ctypes.data


class EmulatedCard:
    """A `Card` whose memory is apart from the arrays of the host, as a real one's is.

    Args:
        reverse: Whether to take the threads and the blocks in the opposite order.
    """

    name, threads, resident, blocks = "host emulation", 64, 1, 3

    def __init__(self, reverse: bool = False) -> None:
        self._reverse = reverse

    def free_bytes(self) -> int:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2

    def allocate(self, size: int) -> _Bytes:
        return _Bytes(size)

    def write(self, target: int, source: int, size: int) -> None:
        ctypes.memmove(target, source, size)

    read = write

    def compile(self, source: str) -> Any:
        return _emulation(source)

    def launch(self, kernel: Any, blocks: int, launch: int, calls: int, start: int) -> None:
        if kernel(blocks, self._reverse, launch, calls, start):
            raise SimulationError("Some threads of the emulated GPU have missed a barrier.")

    def wait(self) -> None:
        """A launch has ended when it returns."""
