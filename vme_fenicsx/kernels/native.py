"""Compilation and loading of C code for this processor."""

import ctypes
import functools
import hashlib
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.arrays import aligned
from vme_fenicsx.cache import (
    cache_folder,
    cannot_compile,
    compiler,
    compiler_key,
    locked,
    program_path,
    strict_arithmetic,
)
from vme_fenicsx.errors import InputError


@functools.cache
def _processor() -> str:
    """The instruction sets of this node, which tell its compiled code from another node's."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {features}"


def lane_count() -> int:
    """The doubles in a vector register. `VME_LANES` may lower it."""
    features = _processor().split()
    widest = 8 if "avx512f" in features else 4 if "avx" in features else 2
    wanted = os.environ.get("VME_LANES", "8")
    if wanted not in ("2", "4", "8"):
        raise InputError(f"VME_LANES is '{wanted}'; expected 2, 4 or 8.")
    return min(widest, int(wanted))


def source(name: str) -> str:
    """A C file of this package."""
    return (Path(__file__).parent / name).read_text()


@functools.cache
def load(code: str, lanes: int) -> ctypes.CDLL:
    """The library for some code, which may use all that `simd.h` defines.

    Raises:
        InputError: The code cannot be compiled, or the compiler gets its arithmetic wrong.
    """
    code = f"#define LANES {lanes}\n{source('simd.h')}\n{code}"
    flags = ["-O3", "-fno-math-errno", "-ffp-contract=fast", "-fPIC", "-shared"]
    if platform.machine() == "x86_64":
        flags += ["-march=native", "-mprefer-vector-width=512" if lanes == 8 else "-mno-avx512f"]
    identity = [code, *flags, _processor(), compiler_key()]
    key = hashlib.sha256("\n".join(identity).encode()).hexdigest()[:32]
    library = cache_folder("kernels") / f"{key}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(library))
    try:
        with locked(library.with_suffix(".lock")):
            with suppress(OSError):  # Another job may have built it meanwhile.
                return ctypes.CDLL(str(library))
            _build(code, flags, lanes, library)
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise cannot_compile(library.parent, error) from None


def _build(code: str, flags: list[str], lanes: int, library: Path) -> None:
    """Compile a library and check it. It gets its final name only if it passes."""
    partial = library.with_suffix(f".{platform.node()}.{os.getpid()}.part")
    command = [*compiler(), *strict_arithmetic(), *flags, "-x", "c", "-", "-o", str(partial), "-lm"]
    try:
        # Not a pipe: if the compiler quit early, PETSc would end the process on the SIGPIPE.
        with tempfile.TemporaryFile(dir=library.parent) as text:
            text.write(code.encode())
            text.seek(0)
            environment = os.environ | {"PATH": program_path()}
            done = subprocess.run(command, stdin=text, capture_output=True, env=environment)
        if done.returncode:
            said = done.stderr.decode(errors="replace")
            raise cannot_compile(library.parent, said or f"{command[0]} failed.")
        _check_arithmetic(ctypes.CDLL(str(partial)), lanes)
        library.with_suffix(".c").write_text(code)
        with open(partial, "rb") as file:
            os.fsync(file.fileno())
        partial.replace(library)
    finally:
        partial.unlink(missing_ok=True)


def _check_arithmetic(library: ctypes.CDLL, lanes: int) -> None:
    """Refuse a library whose `known_values`, in `simd.h`, differ from NumPy's."""
    x = aligned(np.r_[np.geomspace(0.01, 90, 23), np.nan])
    expected = {
        "log(x)": np.log(x),
        "exp(x)": np.exp(x),
        "the cube root": 1 / np.cbrt(x),
        "the order of a sum": np.round(x),
        "the test for NaN": np.isnan(x),
    }
    found = aligned(np.zeros((len(expected), len(x))))
    function(library, "known_values", "lpp")(len(x) // lanes, address(x), address(found))
    wrong = [
        name
        for (name, values), row in zip(expected.items(), found, strict=True)
        if not np.allclose(row, values, rtol=1e-13, atol=0, equal_nan=True)
    ]
    if wrong:
        raise InputError(
            f"The C compiler ({' '.join(compiler())}) made code that gets {', '.join(wrong)} "
            "wrong, so the code was discarded. Remove options such as -ffast-math from the "
            "compiler's wrapper or configuration, or set CC to another compiler."
        )


Function = Callable[..., Any]


def function(library: ctypes.CDLL, name: str, signature: str, returns: bool = False) -> Function:
    """A function of a library. Its signature has a letter each: Pointer, Long or Double."""
    types = {"p": ctypes.c_void_p, "l": ctypes.c_long, "d": ctypes.c_double}
    routine = getattr(library, name)
    routine.argtypes = [types[letter] for letter in signature]
    routine.restype = ctypes.c_double if returns else None
    return routine


def address(array: np.ndarray | None) -> int | None:
    """The pointer to a contiguous array."""
    if array is None:
        return None
    try:  # This is several times as fast, but needs an array that is writable and not empty.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data


class Record:
    """A C struct of longs and pointers, which keeps its arrays alive."""

    def __init__(self, *members: int | np.ndarray) -> None:
        self._members = members
        words = [address(m) if isinstance(m, np.ndarray) else m for m in members]
        self._words = np.array(words, dtype=np.int64)
        self.address = self._words.ctypes.data

    def __getitem__(self, member: int) -> int:
        return int(self._words[member])

    def __setitem__(self, member: int, value: int) -> None:
        self._words[member] = value
