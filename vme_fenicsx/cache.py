"""The compiler, the folder for its code, and a lock that lets concurrent jobs share that."""

import fcntl
import functools
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
    """Hold a lock that the system releases if the process is killed.

    Yields:
        Whether it is held. Some network file systems have no locks.
    """
    with open(path, "a") as file:
        held = False
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
            held = True
        yield held


def program_path() -> str:
    """`PATH`, and then the programs of this Python's environment, which need not be activated."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)])


def compiler() -> str:
    """The C compiler: that of `CC`, or else of this Python's environment, or else any."""
    search = os.pathsep.join([str(Path(sys.executable).parent), program_path()])
    wanted = os.environ.get("CC", "").split()[:1]
    for name in wanted or ("cc", "gcc", "clang"):
        if found := shutil.which(name, path=search):
            return found
    raise InputError(
        f"No C compiler was found{f' (CC is {wanted[0]})' if wanted else ''}. Install "
        "conda-forge's c-compiler, or set CC to one."
    )


def cannot_compile(folder: Path, cause: object) -> InputError:
    """The error for code that could not be compiled or loaded, though there is a compiler."""
    return InputError(
        f"Code could not be compiled and loaded in {folder}: {str(cause).strip()[-2000:]}\nCheck "
        "the C compiler (CC), and that this disk has room and may hold programs; XDG_CACHE_HOME "
        "chooses another place."
    )
