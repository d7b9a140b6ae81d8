"""Capturing calls of compiled code, so that compiled code can repeat them without Python.

A step is written as Python that calls kernels on arrays. Called plainly, it runs at once. Inside
`Program(...)` its calls are only listed, and the CPU or a GPU then runs that list. Such code
follows three rules:

- It changes arrays only through kernels, or through `host`.
- It branches on values only through `when` and `repeat`.
- It passes a number that changes as an array of one.

An array that it allocates becomes a buffer of the program, and holds the last run's values.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.library import CAPTURED, KernelCall, Struct, address
from vme_fenicsx.engine.kernels.native import engine_library

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_NEVER = np.zeros(1)


class HostCall(NamedTuple):
    """A call into Python, and the arrays and structs that it reads or writes."""

    function: Callable[[], Any]
    uses: Sequence[np.ndarray | Struct]


class Branch(NamedTuple):
    """If a flag is 0, so many entries are left out. A negative number goes back."""

    flag: Floats
    skip: int


Entry = KernelCall | HostCall | Branch


def host(function: Callable[..., Any], *arguments: Any, uses: Sequence[Any] = ()) -> None:
    """Call Python: now, or else each time that the program reaches this place.

    Args:
        uses: Any arrays that it shares with the kernels beside those among its arguments. A struct
            stands for the arrays that it points to. A GPU copies only these to the host and back.
    """
    if (captured := CAPTURED.get()) is None:
        function(*arguments)
    else:
        shared = [a for a in (*arguments, *uses) if isinstance(a, np.ndarray | Struct)]
        captured.append(HostCall(partial(function, *arguments), shared))


def when(flag: Floats, body: Callable[[], Any]) -> None:
    """Make the calls of `body` if an array of one is not zero."""
    if (captured := CAPTURED.get()) is not None:
        inner = entries_of(body)
        captured += [Branch(flag, len(inner)), *inner]
    elif flag[0]:
        body()


def repeat(flag: Floats, body: Callable[[], Any]) -> None:
    """Make the calls of `body` for as long as an array of one is not zero."""
    if (captured := CAPTURED.get()) is not None:
        inner = entries_of(body)
        captured += [Branch(flag, len(inner) + 1), *inner, Branch(_NEVER, -len(inner) - 2)]
        return
    while flag[0]:
        body()


def entries_of(function: Callable[..., Any], *arguments: Any) -> list[Entry]:
    """The calls that a function would make."""
    entries: list[Entry] = []
    token = CAPTURED.set(entries)
    try:
        function(*arguments)
    finally:
        CAPTURED.reset(token)
    return entries


class Program:
    """The calls that a function makes, ready to be made again."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.entries = entries_of(function, *arguments)
        self._kept: list[Any] = []
        self._raised: list[BaseException] = []

    @cached_property
    def _struct(self) -> Struct:
        """The `Program` of `capture.c`."""
        library, count = engine_library(), len(self.entries)
        struct = library.struct("Program", count=count, calls=library.table("Call", count))
        for i, entry in enumerate(self.entries):
            if isinstance(entry, Branch):
                struct.calls[i] = 0, 0, address(entry.flag), entry.skip
            elif isinstance(entry, KernelCall):
                self._kept.append(pointers := entry.pointers())
                struct.calls[i] = entry.function.thunk, address(pointers), 0, 0
            else:
                self._kept.append(call := _callback(entry.function, self._raised, struct["failed"]))
                struct.calls[i] = ctypes.cast(call, ctypes.c_void_p).value, 0, 0, 0
        return struct

    def run(self) -> None:
        """Make the calls on the CPU. An error in a call into Python ends them, and is raised."""
        if engine_library().run(self._struct):
            self._struct.failed = 0
            raise self._raised.pop()


def _callback(function: Callable[[], Any], raised: list[BaseException], failed: np.ndarray) -> Any:
    def call(_: Any) -> None:
        try:
            function()
        except BaseException as error:  # It cannot pass through C.
            raised.append(error)
            failed[0] = 1

    return _CALLBACK(call)
