"""Compilation and loading of C code for this processor."""

import functools
import hashlib
import os
import platform
import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from contextvars import Context
from pathlib import Path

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
from vme_fenicsx.disk import replacing
from vme_fenicsx.engine.kernels.declarations import with_thunks
from vme_fenicsx.engine.kernels.library import Library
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


@functools.cache
def source(name: str) -> str:
    """A C file of this package."""
    return (Path(__file__).parent / name).read_text()


def cpu_only(names: Iterable[str]) -> str:
    """Some C files whose loops a GPU replaces with its own."""
    return "\n".join(["#if !DEVICE", *map(source, names), "#endif /* !DEVICE */"])


@functools.cache
def load(code: str, lanes: int) -> Library:
    """The library for some code, which may use all that `simd.h` and `stage.h` define.

    Raises:
        InputError: The code cannot be compiled, or the compiler gets its arithmetic wrong.
    """
    code = f"#define LANES {lanes}\n{source('simd.h')}\n{source('stage.h')}\n{code}"
    flags = ["-O3", "-fno-math-errno", "-ffp-contract=fast", "-fPIC", "-shared"]
    if platform.machine() == "x86_64":
        flags += ["-march=native", "-mprefer-vector-width=512" if lanes == 8 else "-mno-avx512f"]
    identity = [with_thunks(code), *flags, _processor(), compiler_key()]
    key = hashlib.sha256("\n".join(identity).encode()).hexdigest()[:32]
    library = cache_folder("kernels") / f"{key}.so"
    with suppress(OSError):
        return Library(str(library), code)
    try:
        with locked(library.with_suffix(".lock")):
            with suppress(OSError):  # Another job may have built it meanwhile.
                return Library(str(library), code)
            _build(code, flags, lanes, library)
            return Library(str(library), code)
    except OSError as error:
        raise cannot_compile(library.parent, error) from None


def _build(code: str, flags: list[str], lanes: int, library: Path) -> None:
    """Compile a library and check it. It gets its final name only if it passes."""
    command = [*compiler(), *strict_arithmetic(), *flags, "-x", "c", "-", "-lm", "-o"]
    with replacing(library, durable=True, shared=True) as partial:
        command.append(str(partial))
        # Not a pipe: if the compiler quit early, PETSc would end the process on the SIGPIPE.
        with tempfile.TemporaryFile(dir=library.parent) as text:
            text.write(with_thunks(code).encode())
            text.seek(0)
            environment = os.environ | {"PATH": program_path()}
            done = subprocess.run(command, stdin=text, capture_output=True, env=environment)
        if done.returncode:
            said = done.stderr.decode(errors="replace")
            raise cannot_compile(library.parent, said or f"{command[0]} failed.")
        Context().run(_check_arithmetic, Library(str(partial), code), lanes)  # Never captured.
        library.with_suffix(".c").write_text(code)


def _check_arithmetic(library: Library, lanes: int) -> None:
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
    library.known_values(len(x) // lanes, x, found)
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


def engine_library() -> Library:
    """That of the code that no cell or material changes."""
    return _engine_library(os.environ.get("VME_LANES"))


@functools.cache
def _engine_library(_: str | None) -> Library:
    names = ("vectors.c", "signals.c", "pressure.c", "frequency.c", "loop.c")
    return load("\n".join([cpu_only(["capture.c"]), *map(source, names)]), lane_count())
