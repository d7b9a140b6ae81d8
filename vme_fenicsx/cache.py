"""The compiler, the folder for its code, and a lock that lets concurrent jobs share that."""

import fcntl
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vme_fenicsx.disk import take_lock
from vme_fenicsx.errors import InputError


@functools.cache
def cache_folder(name: str) -> Path:
    """A writable cache folder: under `XDG_CACHE_HOME` or `~/.cache`, else a temporary one."""
    home = os.path.abspath(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    spare = Path(tempfile.gettempdir()) / f"vme-fenicsx-{os.getuid()}"
    for root in (Path(home) / "vme-fenicsx", spare):
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from here, so in a shared place the folder must be the user's own.
            if root == spare and root.lstat().st_uid != os.getuid():
                continue
            (root / name).mkdir(exist_ok=True)
            with tempfile.TemporaryFile(dir=root / name, buffering=0) as trial:
                trial.write(b"0")  # Permissions do not tell of a quota that is used up.
            return root / name
    raise InputError("No folder for compiled code is writable. Set XDG_CACHE_HOME to one.")


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Wait for a lock and hold it. Yields False if the file system has no locks."""
    with open(path, "a") as file:
        yield bool(take_lock(file.fileno(), fcntl.LOCK_EX))


def program_path() -> str:
    """`PATH`, and then the programs of this Python's environment, which need not be activated."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)])


def compiler() -> list[str]:
    """The command of the C compiler: that of `CC`, or else of this Python's environment, or any.

    `CC` may have several words, as in `ccache gcc` or `gcc -m64`.
    """
    search = os.pathsep.join([str(Path(sys.executable).parent), program_path()])
    given = os.environ.get("CC", "")
    try:
        words = [given] if shutil.which(given, path=search) else shlex.split(given)
    except ValueError as error:
        raise InputError(f"CC is not a valid command ({given}): {error}.") from None
    for name in words[:1] or ("cc", "gcc", "clang"):
        if found := shutil.which(name, path=search):
            return [found, *words[1:]]
    raise InputError(
        f"No C compiler was found{f' (CC is {given})' if words else ''}. Install "
        "conda-forge's c-compiler, or set CC to one."
    )


def compiler_key() -> str:
    """A short text that changes with the compiler's command, or when its programs are replaced.

    The compute nodes of a cluster may have no compiler. They get the key that was last used with
    this cache, so that they can load what was compiled for them elsewhere.
    """
    last = cache_folder("kernels") / "last-compiler"
    try:
        command = compiler()
    except InputError:
        if os.environ.get("CC") or not last.exists():
            raise
        return last.read_text()
    programs = filter(None, (shutil.which(word, path=program_path()) for word in command))
    stamps = [(status.st_size, int(status.st_mtime)) for status in map(os.stat, programs)]
    key = hashlib.sha256(repr((command, stamps)).encode()).hexdigest()[:12]
    with suppress(OSError):
        if not last.exists() or last.read_text() != key:
            last.write_text(key)
    return key


def strict_arithmetic() -> list[str]:
    """The flags that make the compiler keep the order of sums, and keep NaN and infinity."""
    flags = ["-fno-fast-math", "-fno-associative-math", "-fno-finite-math-only"]
    with suppress(OSError):
        version = subprocess.run(
            [*compiler(), "--version"], stdin=subprocess.DEVNULL, capture_output=True
        )
        if b"Intel" in version.stdout:  # Intel's compilers reorder arithmetic by default.
            return [*flags, "-fp-model=precise"]
    return flags


def cannot_compile(folder: Path, cause: object) -> InputError:
    """The error for code that could not be compiled or loaded, though there is a compiler."""
    return InputError(
        f"Code could not be compiled and loaded in {folder}: {str(cause).strip()[-2000:]}\nCheck "
        "the C compiler (CC), and that this disk has room and may hold programs; XDG_CACHE_HOME "
        "chooses another place."
    )
