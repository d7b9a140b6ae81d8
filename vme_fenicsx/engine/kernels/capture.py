"""Capturing calls of compiled code, so that compiled code can repeat them without Python.

A step is written as Python that calls kernels on arrays. Called plainly, it runs at once. Inside
`Program(...)` its calls are only listed, as a CUDA graph would list them, and the engine then runs
that list for every step. Such code follows three rules:

- It changes arrays only through kernels, or through `host`.
- It branches on values only through `when`.
- It passes a number that changes as an array of one.

An array that it allocates becomes a buffer of the program, and holds the last run's values.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.library import CAPTURED, address
from vme_fenicsx.engine.kernels.native import engine_library

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def host(function: Callable[..., Any], *arguments: Any) -> None:
    """Call Python: now, or else each time that the program reaches this place."""
    if (captured := CAPTURED.get()) is None:
        function(*arguments)
    else:
        captured.append((function, arguments))


def when(flag: Floats, body: Callable[[], Any]) -> None:
    """Make the calls of `body` if an array of one is not zero."""
    if (captured := CAPTURED.get()) is None:
        if flag[0]:
            body()
        return
    start = len(captured)
    body()
    captured.insert(start, (flag, len(captured) - start))


class Program:
    """The calls that a function makes, ready to be made again.

    Attributes:
        struct: The `Program` of `capture.c`.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._captured: list[Any] = []
        token = CAPTURED.set(self._captured)
        try:
            function(*arguments)
        finally:
            CAPTURED.reset(token)
        library, self._raised = engine_library(), list[BaseException]()
        self.struct = library.struct("Program", count=len(self._captured))
        self.struct.calls = calls = library.table("Call", len(self._captured))
        for i, (first, second, *_) in enumerate(self._captured):
            if isinstance(first, int):
                calls[i] = first, address(second), 0, 0
            elif isinstance(first, np.ndarray):
                calls[i] = 0, 0, address(first), second
            else:
                self._captured[i] = callback = _callback(
                    first, second, self._raised, self.struct["failed"]
                )
                calls[i] = ctypes.cast(callback, ctypes.c_void_p).value, 0, 0, 0

    def check(self) -> None:
        """Raise the error that has stopped the program, if one has."""
        if self._raised:
            self.struct.failed = 0
            raise self._raised.pop()


def _callback(
    function: Callable[..., Any], arguments: Any, raised: list[BaseException], failed: np.ndarray
) -> Any:
    def call(_: Any) -> None:
        try:
            function(*arguments)
        except BaseException as error:  # It cannot pass through C.
            raised.append(error)
            failed[0] = 1

    return _CALLBACK(call)
