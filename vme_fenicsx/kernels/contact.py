"""The compiled functions of contact."""

import ctypes

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.kernels import native
from vme_fenicsx.kernels.lanes import Layout
from vme_fenicsx.kernels.native import address

# The entries of `Totals` in `contact.h`.
STIFFNESS, DEEPEST, LOST, STORED, SLIP_WORK, RIGID_WORK = range(6)
# `WARM` in `contact.h`.
WARM = 6
_SELF_CONTACT = ["motion.c", "facets.h", "tree.h", "search.c", "pairs.c", "touch.c"]


def friction_width(dim: int, delay: float) -> int:
    """The values that a point keeps of its friction, as `contact.h` lists them."""
    return dim + 7 if delay else dim


class ContactKernel:
    """The functions of the C files, which describe their arguments."""

    def __init__(self, layout: Layout) -> None:
        names = ["contact.h", "rigid.c", *_SELF_CONTACT * (layout.dim > 1)]
        # The lanes are filled with points, however few the tiles are.
        self.dim, self.lanes = layout.dim, native.lane_count()
        header = f"#define DIM {layout.dim}\n#define TILES {layout.lanes}"
        library = native.load("\n".join([header, *map(native.source, names)]), self.lanes)

        def counter(name: str, signature: str) -> native.Function:
            routine = native.function(library, name, signature)
            routine.restype = ctypes.c_long  # type: ignore[attr-defined]
            return routine

        self.locate = native.function(library, "locate", "ppp")
        self.gather = native.function(library, "gather", "pp", returns=True)
        self.scatter = counter("scatter", "pp")
        self.pack = native.function(library, "pack", "lpppp")
        self.unpack = native.function(library, "unpack", "lppp")
        self.approach = native.function(library, "approach", "lpppd", returns=True)
        self.press = native.function(library, "press", "pdddddppp")
        self.advance = native.function(library, "advance", "lppppdddd")
        self.recoil = native.function(library, "recoil", "lpppppdddp")
        if layout.dim > 1:
            self.motion = native.function(library, "motion", "pppp")
            self.drop_anchor = native.function(library, "drop_anchor", "pp")
            self.search = counter("search", "plpppddddlp")
            self.sunk = native.function(library, "sunk", "plppdp", returns=True)
            self.read_depths = native.function(library, "read_depths", "plppp")
            self.group = counter("group", "plpp")
            self.fill = native.function(library, "fill", "plpdlpp", returns=True)
            self.touch = native.function(library, "touch", "pppddddddddppp")
            self.group_size, self.slot_size, self.sight_size = (
                counter(f"{name}_size", "")() for name in ("group", "slot", "sight")
            )


class Nodes:
    """The positions of some nodes, and the forces that contact puts on them: `Nodes` in C.

    The compiled code lists the nodes that matter at present, and only those are read and loaded.

    Args:
        entries: Of their first components in a nodal array.
        X, mass: Their positions at rest, and their masses. Further rows are for ghosts, which are
            nodes of other ranks or of periodic images.

    Attributes:
        x, before: The positions at the last reading, and at the one before.
        loads: For each node, a force and what contact adds to its squared frequency.
    """

    def __init__(self, kernel: ContactKernel, entries: Ints, X: Floats, mass: Floats) -> None:
        self._kernel, count, dim = kernel, len(entries), kernel.dim
        self.x, self.before = np.zeros((2, len(X), dim))
        self.loads = np.zeros((len(X), dim + 1))
        self._at, self._forces = np.empty(count * dim, dtype=np.int64), np.empty(count * dim)
        rows = np.empty(count + kernel.lanes, dtype=np.int32)
        self._record = native.Record(
            *(0, count, len(X), rows, entries, X, 1 / mass),
            *(self.x, self.before, self.loads, self._at, self._forces),
        )
        self.address = self._record.address

    def read(self, u: Floats) -> float:
        """Read the listed nodes in a nodal displacement. Returns the longest move, squared."""
        return float(self._kernel.gather(self.address, address(u)))

    def forces(self, totals: int | None) -> tuple[Ints, Floats]:
        """The entries and the values of the loads on this rank's nodes, which are then cleared."""
        length = self._kernel.scatter(self.address, totals)
        return self._at[:length], self._forces[:length]
