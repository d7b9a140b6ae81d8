"""The lane layout: nodal values of all tiles as `[block][node][component][lane]`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import Bools, Floats, Ints, aligned_zeros


@dataclass(frozen=True)
class Layout:
    """Where each value of each local tile lies in a flat array. Spare lanes hold zeros.

    Attributes:
        before, after: The entries of the array that belong to tiles of other cells.
    """

    tiles: int
    nodes: int
    dim: int
    lanes: int
    before: int = 0
    after: int = 0

    @property
    def blocks(self) -> int:
        """The number of groups of tiles that are computed together."""
        return -(-self.tiles // self.lanes)

    @property
    def length(self) -> int:
        """The entries of an array that belong to these tiles."""
        return self.blocks * self.nodes * self.dim * self.lanes

    @property
    def size(self) -> int:
        """The length of an array."""
        return self.before + self.length + self.after

    @cached_property
    def _own(self) -> slice:
        return slice(self.before, self.before + self.length)

    def own(self, array: Floats) -> Floats:
        """A view of the part of an array that belongs to these tiles."""
        return array[self._own]

    def holds(self, positions: Ints) -> Bools:
        """Whether each of some positions belongs to these tiles."""
        return (self._own.start <= positions) & (positions < self._own.stop)

    def zeros(self) -> Floats:
        """A new array."""
        return aligned_zeros(self.size)

    def shaped(self, array: Floats) -> Floats:
        """A view with the four indices."""
        return self.own(array).reshape(self.blocks, self.nodes, self.dim, self.lanes)

    def index(self, tile: Ints | int, node: Ints | int, component: Ints | int = 0) -> Ints:
        """Positions in an array; the arguments broadcast."""
        block, lane = np.asarray(tile) // self.lanes, np.asarray(tile) % self.lanes
        row = (block * self.nodes + node) * self.dim + component
        return row * self.lanes + (lane + self.before)

    def locate(self, positions: Ints) -> tuple[Ints, Ints, Ints]:
        """The tile, node and component of some positions."""
        shape = (max(self.blocks, 1), self.nodes, self.dim, self.lanes)
        block, node, component, lane = np.unravel_index(positions - self.before, shape)
        return block * self.lanes + lane, node, component

    def by_tile(self, array: Floats) -> Floats:
        """The values as `[tile][node][component]`."""
        return from_lanes(self.shaped(array), self.tiles)

    def from_tiles(self, values: Floats) -> Floats:
        """These tiles' part of an array, from values as `[tile][node][component]`."""
        return to_lanes(values, self.lanes).ravel()


def to_lanes(values: Floats, lanes: int) -> Floats:
    """Rearrange `[tile]...` as `[block]...[lane]`."""
    blocks = -(-len(values) // lanes)
    shape = (blocks, *values.shape[1:], lanes)
    result = aligned_zeros(int(np.prod(shape))).reshape(shape)
    for lane in range(lanes):
        column = values[lane::lanes]
        result[: len(column), ..., lane] = column
    return result


def from_lanes(values: Floats, tiles: int) -> Floats:
    """Rearrange `[block]...[lane]` as `[tile]...`."""
    count = len(values) * values.shape[-1]
    return np.ascontiguousarray(np.moveaxis(values, -1, 1)).reshape(count, *values.shape[1:-1])[
        :tiles
    ]
