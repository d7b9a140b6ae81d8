"""A compiled library as Python sees it: checked calls, and structs with named members."""

import ctypes
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from vme_fenicsx.engine.kernels.declarations import NUMBERS, Declarations, Variable

# The calls that are being captured instead of made; see `capture.py`.
CAPTURED: ContextVar[list[Any] | None] = ContextVar("captured", default=None)

_SCALARS = {"long": ctypes.c_long, "double": ctypes.c_double, "void": None}
# What a pointer may point to. Any other type is made of doubles, or is a struct.
_ELEMENTS = {"int64_t": np.int64, "int32_t": np.int32, "uint8_t": np.uint8, **NUMBERS}


def address(array: np.ndarray) -> int:
    """The pointer to a contiguous array."""
    try:  # This is several times as fast, but needs an array that is writable and not empty.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        if not array.flags.c_contiguous:
            raise TypeError("Compiled code needs contiguous arrays.") from None
        return array.ctypes.data


def _pointer(variable: Variable, value: Any) -> int:
    """The address of an array or a struct, which must be of the declared type."""
    if type(value) is Struct:
        if value.kind == variable.type:
            return value.address
    elif isinstance(value, np.ndarray):
        kind = value.dtype.metadata["struct"] if value.dtype.metadata else None
        if kind == variable.type if kind else value.dtype == _ELEMENTS.get(variable.type, float):
            return address(value)
    elif value is None or type(value) is int:
        return value or 0
    raise TypeError(f"{variable.name} must point to {variable.type}, not to {value!r:.80}.")


class Struct:
    """A C struct, which keeps the arrays that it points to alive. Its members start at zero.

    `struct.name` is a member's value. `struct["name"]` is a view of it, by which a captured call
    finds the value that the member will have when the call is made.
    """

    kind: str
    address: int

    def __init__(self, kind: str, layout: np.dtype, members: dict[str, Variable]) -> None:
        data = np.zeros(1, layout)
        views = {name: data[name].reshape(-1) for name in members}
        vars(self).update(kind=kind, address=data.ctypes.data, _views=views, _members=members)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._views[name]

    def __getattr__(self, name: str) -> Any:
        if name not in self._members:
            raise AttributeError(f"{self.kind} has no member '{name}'.")
        return self._views[name].item()

    def __setattr__(self, name: str, value: Any) -> None:
        if (member := self._members[name]).pointer:
            vars(self)[name], value = value, _pointer(member, value)
        self._views[name][:] = value

    def update(self, **members: Any) -> "Struct":
        """Set some members."""
        for name, value in members.items():
            setattr(self, name, value)
        return self


class Function:
    """An exported function. A number may be given as an array of one, which is read at the call."""

    def __init__(self, library: ctypes.CDLL, name: str, result: str, parameters: list[Variable]):
        self._parameters, self._routine = parameters, getattr(library, name)
        self._routine.restype = _SCALARS[result]
        self._routine.argtypes = [
            ctypes.c_void_p if p.pointer else _SCALARS[p.type] for p in parameters
        ]
        self._thunk = ctypes.cast(getattr(library, f"call_{name}"), ctypes.c_void_p).value

    def bound(self, *arguments: Any) -> Callable[[], Any]:
        """A call whose arguments are checked only once. The caller must keep them alive."""
        pairs = zip(self._parameters, arguments, strict=True)
        return partial(
            self._routine,
            *[
                _pointer(p, a) if p.pointer else a.item() if type(a) is np.ndarray else a
                for p, a in pairs
            ],
        )

    def __call__(self, *arguments: Any) -> Any:
        if (captured := CAPTURED.get()) is None:
            return self.bound(*arguments)()
        pairs = zip(self._parameters, arguments, strict=True)
        kept = [
            a if p.pointer or isinstance(a, np.ndarray) else np.array([a], NUMBERS[p.type])
            for p, a in pairs
        ]
        pointers = list(map(_pointer, self._parameters, kept))
        captured.append((self._thunk, np.array(pointers, dtype=np.uintp), kept))
        return None


class Library:
    """Its attributes are the code's exported functions and constants."""

    def __init__(self, path: str, code: str) -> None:
        self._library, self._declared = ctypes.CDLL(path), Declarations(code)
        self._structs: dict[str, tuple[np.dtype, dict[str, Variable]]] = {}

    def __getattr__(self, name: str) -> Any:
        declared = self._declared
        if name in declared.functions:
            setattr(self, name, Function(self._library, name, *declared.functions[name]))
        elif name in declared.constants:
            setattr(self, name, declared.constants[name])
        return object.__getattribute__(self, name)

    def _layout(self, kind: str) -> tuple[np.dtype, dict[str, Variable]]:
        if kind not in self._structs:
            self._structs[kind] = self._declared.struct(kind)
        return self._structs[kind]

    def struct(self, kind: str, /, **members: Any) -> Struct:
        """A new struct."""
        return Struct(kind, *self._layout(kind)).update(**members)

    def table(self, kind: str, rows: int, /, **columns: Any) -> np.ndarray:
        """A new array of structs. It does not keep alive what its pointers point to."""
        table = np.zeros(rows, np.dtype(self._layout(kind)[0], metadata={"struct": kind}))
        for name, column in columns.items():
            table[name] = column
        return table
