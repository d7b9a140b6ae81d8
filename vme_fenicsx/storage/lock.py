"""The lock that keeps two runs out of one folder. The system releases it if a run is killed."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vme_fenicsx.disk import take_lock
from vme_fenicsx.errors import InputError

_NAME = ".lock"


def _take(descriptor: int, mode: int) -> bool:
    """Whether the lock was free. On a file system with no locks it always is."""
    return take_lock(descriptor, mode | fcntl.LOCK_NB) is not False


def in_use(folder: Path) -> bool:
    """Whether a run is writing to a folder now."""
    try:
        with open(folder / _NAME, "rb") as file:
            return not _take(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def busy(folder: Path) -> InputError:
    """The refusal of a folder that is in use."""
    return InputError(f"Another run is using {folder}. Wait for it, or choose another folder.")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Have a folder, which is created if need be, for this process alone."""
    path = folder / _NAME
    for _ in range(20):  # A reader's look, or a run that is just dying, holds it for a moment.
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be written: {error.strerror}.") from None
        with suppress(FileNotFoundError):  # Its last holder has just removed it.
            if _take(descriptor, fcntl.LOCK_EX) and os.path.samestat(
                os.fstat(descriptor), path.stat()
            ):
                break
        os.close(descriptor)
        time.sleep(0.05)
    else:
        raise busy(folder)
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)
