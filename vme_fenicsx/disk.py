"""Writing files whole, and locking them."""

import errno
import fcntl
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of files, would survive a power failure."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # Not every file system can sync a folder.
            raise
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path, durable: bool = False, shared: bool = False) -> Iterator[Path]:
    """A temporary name that replaces a file once it is written, so no reader meets half of it.

    Args:
        durable: Whether to wait until the new file would survive a power failure.
        shared: Whether other processes may be writing the same file, as in a cache.
    """
    owner = f".{platform.node()}.{os.getpid()}" if shared else ""
    partial = path.with_name(f".{path.name}{owner}.part")
    try:
        yield partial
        if durable:
            sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if durable:
        sync(path.parent)


def take_lock(descriptor: int, mode: int) -> bool | None:
    """Whether `flock` got a lock, or None if the file system has none, as on some networks.

    The system releases it when the file is closed or the process is killed.
    """
    try:
        fcntl.flock(descriptor, mode)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True
