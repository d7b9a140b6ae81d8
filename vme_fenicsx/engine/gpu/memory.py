"""The copies on a card of the arrays and the structs that programs use."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from vme_fenicsx.engine.gpu.card import Allocation, Card
from vme_fenicsx.engine.kernels.declarations import Variable
from vme_fenicsx.engine.kernels.library import Struct, address, pointers_of
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.errors import InputError

# Structs, and arrays of at most so many bytes, go to the card and back with each launch.
_SMALL = 1024
# A copy keeps its original's place within a cache line.
_LINE = 64
# The share of a card's free memory that arrays may take. The threads' stacks need some too.
_USABLE = 0.9


def _owner(array: np.ndarray) -> np.ndarray:
    """The array that an array is a view of."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class _Copy:
    """A large array and its copy.

    Attributes:
        seen: The number of launches when the host last had it, or None if only the card uses it.
    """

    def __init__(self, array: np.ndarray, card: Card, seen: int | None) -> None:
        self.array, self.seen = array, seen
        self.start, end = byte_bounds(array)
        self.size = end - self.start
        self._allocation = card.allocate(self.size + self.start % _LINE)
        self.address = self._allocation.ptr + self.start % _LINE


class _Reach:
    """All that some arguments lead to, by the `id` of its array. The holders have pointers."""

    def __init__(self, arguments: Iterable[tuple[Variable | None, Any]]) -> None:
        self.arrays: dict[int, np.ndarray] = {}
        self.holders: dict[int, Struct | np.ndarray] = {}
        self.scratch: set[int] = set()
        for argument in arguments:
            self._add(*argument)

    def _add(self, variable: Variable | None, value: Any) -> None:
        if not isinstance(value, Struct | np.ndarray):
            return
        array = value.record if isinstance(value, Struct) else _owner(value)
        holder = value if isinstance(value, Struct) else array
        self.arrays[id(array)] = array
        if variable and variable.type == "Scratch":
            self.scratch.add(id(array))
        if id(array) not in self.holders and (pointers := pointers_of(holder)):
            self.holders[id(array)] = holder
            for member, _, target in pointers:
                self._add(member, target)


class Memory:
    """Keeps the card's copies current, and the host's on request.

    Small arrays and structs lie together in an arena. A large array stays on the card until `fetch`
    asks for it. The host may then change it, so it goes back before the next launch.

    Attributes:
        size: The bytes on the card.
        moved: The bytes of large arrays that have come to the host.
    """

    def __init__(self, card: Card) -> None:
        self._card, self._launches, self.size, self.moved = card, 0, 0, 0
        self._large: dict[int, _Copy] = {}
        self._changed: dict[int, _Copy] = {}
        self._small: dict[int, tuple[np.ndarray, int]] = {}
        self._arena: Allocation

    def link(self, arguments: Iterable[tuple[Variable | None, Any]]) -> None:
        """Give the card all that some arguments lead to, and take back all else.

        Raises:
            InputError: The card has no room for that.
        """
        reach = _Reach(arguments)
        large = {
            key: array
            for key, array in reach.arrays.items()
            if key in reach.scratch or (array.nbytes > _SMALL and key not in reach.holders)
        }
        for key in self._large.keys() - large.keys():
            self.fetch(self._large[key].array)
            del self._large[key]
            self._changed.pop(key, None)
        new = {key: array for key, array in large.items() if key not in self._large}
        room, self.size = self.room(), sum(array.nbytes for array in reach.arrays.values())
        try:
            if new and self.size > room:
                raise MemoryError
            for key, array in new.items():
                seen = None if key in reach.scratch else self._launches
                self._large[key] = _Copy(array, self._card, seen)
                self.fetch(array)
        except MemoryError:
            raise InputError(
                f"the model needs {self.size / 1e9:.3g} GB, and the {self._card.name} has room for "
                f"{room / 1e9:.3g} GB"
            ) from None
        self._pack([array for key, array in reach.arrays.items() if key not in large])
        self._translate(reach.holders.values())

    def room(self) -> float:
        """The bytes that it may have on the card in all."""
        return sum(copy.size for copy in self._large.values()) + _USABLE * self._card.free_bytes()

    def _pack(self, arrays: list[np.ndarray]) -> None:
        """Lay out the arena. The arrays that can be written come first."""
        arrays.sort(key=lambda array: not array.flags.writeable)
        starts, ends = np.array([byte_bounds(array) for array in arrays], dtype=np.int64).T
        places = np.cumsum([0, *(-(-(ends - starts) // 8) * 8)])
        self._staging = np.zeros(places[-1] // 8 + 1, dtype=np.int64)
        self._arena = self._card.allocate(self._staging.nbytes)
        self._writable = sum(array.flags.writeable for array in arrays)
        self._pieces = engine_library().table(
            "Piece", len(arrays), start=starts, place=places[:-1], bytes=ends - starts
        )
        shifts = (self._arena.ptr + places[:-1] - starts).tolist()
        self._small = {id(a): (a, shift) for a, shift in zip(arrays, shifts, strict=True)}

    def _translate(self, holders: Iterable[Struct | np.ndarray]) -> None:
        """Find the pointers in the arena, and their values on the card."""
        words: list[int] = []
        values: list[int] = []
        watched: list[bool] = []
        for holder in holders:
            if isinstance(holder, Struct):
                holder.fetch_with(self.fetch)
            _, views, targets = zip(*pointers_of(holder), strict=True)
            words += [(self.address(view) - self._arena.ptr) // 8 for view in views]
            values += map(self.address, targets)
            # A struct that Python has given no pointer is one in which the CPU keeps its own.
            watched += [any(target is not None for target in targets)] * len(targets)
        self._words, self._pointers = np.array([words, values], dtype=np.int64)
        self._watched = self._words[np.array(watched, dtype=bool)]
        self._copy_pieces(back=False)
        self._linked = self._staging[self._watched]

    def address(self, value: np.ndarray | Struct | None) -> int:
        """Where the card has an array or a struct that is linked."""
        if value is None:
            return 0
        array = value.record if isinstance(value, Struct) else value
        if copy := self._large.get(key := id(_owner(array))):
            return copy.address + address(array) - copy.start
        return self._small[key][1] + address(array)

    def fetch(self, array: np.ndarray) -> np.ndarray:
        """Bring the host's array up to date, if the card has it."""
        copy = self._large.get(key := id(_owner(array)))
        if copy and copy.seen is not None:
            if copy.seen < self._launches and copy.array.flags.writeable:
                self._card.read(copy.start, copy.address, copy.size)
                self.moved += copy.size
            copy.seen, self._changed[key] = self._launches, copy
        return array

    def _copy_pieces(self, back: bool) -> None:
        count = self._writable if back else len(self._pieces)
        engine_library().copy_pieces(count, self._pieces, self._staging, back)

    def send(self) -> bool:
        """Update the card before a launch. Returns False instead if a pointer has changed."""
        self._copy_pieces(back=False)
        if (self._staging[self._watched] != self._linked).any():
            return False
        self._own_pointers, self._staging[self._words] = self._staging[self._words], self._pointers
        self._card.write(self._arena.ptr, address(self._staging), self._staging.nbytes)
        for copy in self._changed.values():
            self._card.write(copy.address, copy.start, copy.size)
        self._changed.clear()
        return True

    def receive(self) -> None:
        """Update the host's structs and small arrays after a launch."""
        self._card.read(address(self._staging), self._arena.ptr, self._staging.nbytes)
        self._staging[self._words] = self._own_pointers
        self._copy_pieces(back=True)
        self._launches += 1
