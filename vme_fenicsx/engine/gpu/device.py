"""Runs captured programs on a card."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from vme_fenicsx.engine.gpu import source
from vme_fenicsx.engine.gpu.card import Card
from vme_fenicsx.engine.gpu.lowering import Lowering
from vme_fenicsx.engine.gpu.memory import Memory
from vme_fenicsx.engine.kernels.capture import Branch, Entry, HostCall, Program
from vme_fenicsx.engine.kernels.declarations import Variable
from vme_fenicsx.engine.kernels.library import KernelCall, Library, Struct, address, pointers_of
from vme_fenicsx.errors import InputError, SimulationError

# One block makes a call by itself if its first argument has at most so many bytes for each thread.
_BYTES_FOR_A_THREAD = 64


def _largest(value: Any) -> int:
    """The bytes of an array, or of the largest that a struct leads to."""
    if isinstance(value, Struct):
        return max((_largest(target) for *_, target in pointers_of(value)), default=0)
    return 0 if value is None else value.nbytes


def _arrays(value: np.ndarray | Struct) -> list[np.ndarray]:
    """An array, or those that a struct points to itself."""
    targets = (
        [target for *_, target in pointers_of(value)] if isinstance(value, Struct) else [value]
    )
    return [target for target in targets if isinstance(target, np.ndarray)]


class _Loaded:
    """The calls of a program, and their table on the card."""

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        self.table: Any = None

    def arguments(self) -> Iterator[tuple[Variable | None, Any]]:
        for entry in self.entries:
            if isinstance(entry, KernelCall):
                yield from zip(entry.function.parameters, entry.arguments, strict=True)
            elif isinstance(entry, Branch):
                yield None, entry.flag


class Device:
    """The share of a card that one run has.

    Args:
        blocks: Of threads, in each launch.
        waiting: What to enter while the card works.

    Attributes:
        launches: Their number so far.
    """

    def __init__(
        self, card: Card, blocks: int, waiting: Callable[[], AbstractContextManager] = nullcontext
    ) -> None:
        self.card, self.blocks, self.memory, self.launches = card, blocks, Memory(card), 0
        self.fetch, self._waiting, self._lowering = self.memory.fetch, waiting, Lowering(card)
        self._programs: weakref.WeakSet[_Loaded] = weakref.WeakSet()
        self._libraries: list[Library] = []
        self._kernel: Any = None
        library = source.launch_library()
        self._launch = library.struct("Launch", partial=np.empty(2 * library.EXCHANGED * blocks))

    def load(self, program: Program) -> Callable[[], None]:
        """A function that runs a program here.

        Raises:
            InputError: The program cannot run on the card. The message is a clause that says why.
        """
        self._programs.add(loaded := _Loaded(self._lowering(program.entries)))
        used = (e.function.library for e in loaded.entries if isinstance(e, KernelCall))
        libraries = list(dict.fromkeys([*self._libraries, *used]))
        known, self._libraries = len(self._libraries), libraries
        self._link()
        if len(libraries) > known:
            self._kernel = self.card.compile(self.source)
        return partial(self._run, loaded)

    @property
    def source(self) -> str:
        """That of the kernel which runs all programs so far."""
        return source.module_source(self._libraries, self.card.threads, self.card.resident)

    def _link(self) -> None:
        programs = list(self._programs)
        arguments = [argument for program in programs for argument in program.arguments()]
        self.memory.link([(None, self._launch), *arguments])
        for program in programs:
            program.table = None

    def _caller(self, call: KernelCall) -> int:
        library = source.launch_library()
        if not source.is_team(call.function):
            return library.BY_THREAD
        pairs = zip(call.function.parameters, call.arguments, strict=True)
        size = _largest(next((a for p, a in pairs if p.pointer and a is not None), None))
        small = size <= _BYTES_FOR_A_THREAD * self.card.threads
        return library.BY_BLOCK if small else library.BY_GRID

    def _write_table(self, program: _Loaded) -> None:
        """The `Instruction` of each entry and one for the end, followed by the arguments."""
        library, where = source.launch_library(), self.memory.address
        numbers = {f: i for i, f in enumerate(source.callable_functions(self._libraries))}
        calls = library.table("Instruction", len(program.entries) + 1, by=library.BY_HOST)
        arguments: list[int] = []
        for i, entry in enumerate(program.entries):
            if isinstance(entry, Branch):
                calls[i] = 0, library.BY_THREAD, entry.skip, 0, where(entry.flag)
            elif isinstance(entry, KernelCall):
                calls[i] = numbers[entry.function], self._caller(entry), 0, 8 * len(arguments), 0
                arguments += map(where, entry.arguments)
        program.table = self.card.allocate(calls.nbytes + 8 * len(arguments))
        calls["arguments"] += program.table.ptr + calls.nbytes
        words = np.concatenate([calls.view(np.int64), np.array(arguments, dtype=np.int64)])
        self.card.write(program.table.ptr, address(words), words.nbytes)

    def _run(self, program: _Loaded) -> None:
        start, launch = 0, self._launch
        while True:
            launch.arrived = 0
            if not self.memory.send():
                try:
                    self._link()
                except InputError as error:
                    raise SimulationError(f"The GPU cannot go on: {error}.") from None
                self.memory.send()
            if program.table is None:
                self._write_table(program)
            places = self.memory.address(launch), program.table.ptr
            self.card.launch(self._kernel, self.blocks, *places, start)
            with self._waiting():
                self.card.wait()
            self.memory.receive()
            self.launches += 1
            if (start := launch.next + 1) > len(program.entries):
                return
            call = program.entries[start - 1]
            assert isinstance(call, HostCall)
            for array in (array for used in call.uses for array in _arrays(used)):
                self.fetch(array)
            call.function()
