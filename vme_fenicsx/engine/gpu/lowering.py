"""From the calls that a program has captured for the CPU to those that a GPU makes."""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any

from vme_fenicsx.engine.gpu.card import Card
from vme_fenicsx.engine.gpu.elements import Elements
from vme_fenicsx.engine.gpu.elimination import Passes
from vme_fenicsx.engine.gpu.source import device_library
from vme_fenicsx.engine.gpu.transfer import Interpolation
from vme_fenicsx.engine.kernels.capture import Branch, Entry, entries_of
from vme_fenicsx.engine.kernels.library import KernelCall, Library, Struct
from vme_fenicsx.errors import InputError

# A GPU needs other tables in place of these structs. The classes have the functions that take them.
_REPLACED: dict[str, Any] = {"Tiles": Elements, "Transfer": Interpolation, "Factors": Passes}


def function_of(library: Library, name: str) -> Any:
    """The function that a GPU has in place of one of a library."""
    if name not in device_library(library).declared.functions:
        raise InputError(f"it has no kernel '{name}'")
    return getattr(device_library(library), name)


class Lowering:
    """Most calls keep their names and arguments."""

    def __init__(self, card: Card) -> None:
        self._threads = card.threads
        self._tables: weakref.WeakKeyDictionary[Struct, Any] = weakref.WeakKeyDictionary()

    def _calls(self, call: KernelCall) -> list[Entry]:
        name, (first, *others) = call.function.name, call.arguments
        if isinstance(first, Struct) and first.kind == "Lanes":
            name, first = name.removeprefix("lanes_"), first.by_tile
        if isinstance(first, Struct) and first.kind in _REPLACED:
            if first not in self._tables:
                self._tables[first] = _REPLACED[first.kind](first, self._threads)
            entries = entries_of(getattr(self._tables[first], name), *others)
        else:
            entries = [call]
        return [
            KernelCall(function_of(e.function.library, e.function.name), e.arguments)
            for e in entries
            if isinstance(e, KernelCall)
        ]

    def __call__(self, entries: Sequence[Entry]) -> list[Entry]:
        """The same program, whose branches lead to the same places.

        Raises:
            InputError: It needs a kernel that a GPU lacks.
        """
        parts: list[list[Entry]] = [
            self._calls(e) if isinstance(e, KernelCall) else [e] for e in entries
        ]
        starts = [0, *itertools.accumulate(map(len, parts))]
        for i, entry in enumerate(entries):
            if isinstance(entry, Branch):
                parts[i] = [Branch(entry.flag, starts[i + 1 + entry.skip] - starts[i + 1])]
        return [entry for part in parts for entry in part]
