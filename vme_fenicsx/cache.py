"""The folder for compiled code, and a lock that lets concurrent jobs share it."""

import fcntl
import functools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vme_fenicsx.errors import InputError


@functools.cache
def cache_folder(name: str) -> Path:
    """A writable cache folder: under `XDG_CACHE_HOME` or `~/.cache`, else a temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    spare = Path(tempfile.gettempdir()) / f"vme-fenicsx-{os.getuid()}"
    for root in (Path(home) / "vme-fenicsx", spare):
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from here, so in a shared place the folder must be the user's own.
            if root == spare and root.lstat().st_uid != os.getuid():
                continue
            (root / name).mkdir(exist_ok=True)
            if os.access(root / name, os.W_OK):
                return root / name
    raise InputError("No folder for compiled code is writable. Set XDG_CACHE_HOME to one.")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock that the system releases if the process is killed."""
    with open(path, "a") as file:
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
