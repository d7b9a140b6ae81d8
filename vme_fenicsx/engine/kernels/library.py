"""A compiled library as Python sees it: checked calls, and structs with named members."""

import ctypes
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple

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
    library: "Library"
    record: np.ndarray

    def __init__(self, library: "Library", kind: str) -> None:
        layout, members = library.layout(kind)
        data = np.zeros(1, layout)
        views = {name: data[name].reshape(-1) for name in members}
        vars(self).update(kind=kind, address=data.ctypes.data, _views=views, _members=members)
        vars(self).update(library=library, record=data, _fetch=None)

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

    def fetch_with(self, fetch: Callable[[np.ndarray], np.ndarray]) -> None:
        """Note how `current` gets an array back from the GPU that has it."""
        vars(self)["_fetch"] = fetch

    def current(self, name: str) -> np.ndarray:
        """The array that a member points to, as the last program has left it."""
        return self._fetch(vars(self)[name]) if self._fetch else vars(self)[name]

    def update(self, **members: Any) -> "Struct":
        """Set some members."""
        for name, value in members.items():
            setattr(self, name, value)
        return self


class Function:
    """An exported function. A number may be given as an array of one, which is read at the call."""

    def __init__(self, library: "Library", name: str) -> None:
        self.library, self.name = library, name
        self._result, self.parameters = library.declared.functions[name]

    @cached_property
    def _routine(self) -> Any:
        routine = getattr(self.library.loaded, self.name)
        routine.restype = _SCALARS[self._result]
        routine.argtypes = [
            ctypes.c_void_p if p.pointer else _SCALARS[p.type] for p in self.parameters
        ]
        return routine

    @cached_property
    def thunk(self) -> int | None:
        """The address of its form that takes the arguments as one list."""
        return ctypes.cast(getattr(self.library.loaded, f"call_{self.name}"), ctypes.c_void_p).value

    def __call__(self, *arguments: Any) -> Any:
        pairs = zip(self.parameters, arguments, strict=True)
        if (captured := CAPTURED.get()) is None:
            return self._routine(
                *[
                    _pointer(p, a) if p.pointer else a.item() if type(a) is np.ndarray else a
                    for p, a in pairs
                ]
            )
        kept = [
            a if p.pointer or isinstance(a, np.ndarray) else np.array([a], NUMBERS[p.type])
            for p, a in pairs
        ]
        captured.append(KernelCall(self, kept))
        return None


class KernelCall(NamedTuple):
    """A captured call. Its numbers are arrays of one."""

    function: Function
    arguments: list[Any]

    def pointers(self) -> np.ndarray:
        """The address of each argument, which must be of the declared type."""
        pointers = map(_pointer, self.function.parameters, self.arguments)
        return np.array(list(pointers), dtype=np.uintp)


class Library:
    """Its other attributes are the code's exported functions and constants.

    Args:
        path: Of the compiled code. Without one, calls can only be captured, for a GPU.
    """

    def __init__(self, path: str | None, code: str) -> None:
        self.loaded = ctypes.CDLL(path) if path else None
        self.code, self.declared = code, Declarations(code)
        self._structs: dict[str, tuple[np.dtype, dict[str, Variable]]] = {}

    def __getattr__(self, name: str) -> Any:
        if name in self.declared.functions:
            setattr(self, name, Function(self, name))
        elif name in self.declared.constants:
            setattr(self, name, self.declared.constants[name])
        return object.__getattribute__(self, name)

    def layout(self, kind: str) -> tuple[np.dtype, dict[str, Variable]]:
        """The fields and the members of a struct."""
        if kind not in self._structs:
            self._structs[kind] = self.declared.struct(kind)
        return self._structs[kind]

    def struct(self, kind: str, /, **members: Any) -> Struct:
        """A new struct."""
        return Struct(self, kind).update(**members)

    def table(self, kind: str, rows: int, /, **columns: Any) -> np.ndarray:
        """A new array of structs. It keeps alive the arrays and structs in a column of pointers."""
        layout, members = self.layout(kind)
        targets = {members[n]: list(column) for n, column in columns.items() if members[n].pointer}
        table = np.zeros(rows, np.dtype(layout, metadata={"struct": kind, "targets": targets}))
        for name, column in columns.items():
            member = members[name]
            table[name] = [_pointer(member, own) for own in column] if member.pointer else column
        return table


def pointers_of(value: Struct | np.ndarray) -> list[tuple[Variable, np.ndarray, Any]]:
    """Those in a struct or a table: each with a view of it, and what Python has set it to."""
    if isinstance(value, Struct):
        members = (member for member in value._members.values() if member.pointer)
        return [(member, value[member.name], vars(value).get(member.name)) for member in members]
    metadata = dict(value.dtype.metadata or {})
    return [
        (member, value[member.name][row : row + 1], target)
        for member, column in metadata.get("targets", {}).items()
        for row, target in enumerate(column)
    ]
