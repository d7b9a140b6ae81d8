"""The compiled code of contact."""

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.lanes import Layout
from vme_fenicsx.engine.kernels.library import Library, Struct

# A GPU shares the first files of each pair, and has its own loops in place of the second.
_RIGID = ["contact.h", "distance.h", "turning.c", "rigid.c"], ["rigid_nodes.c"]
_SELF = (
    ["facets.h", "pairs.h", "watch.c", "touch.c"],
    ["motion.c", "tree.h", "search.c", "patches.h", "pairs.c"],
)


def contact_library(layout: Layout) -> Library:
    """That for nodal arrays of a layout. Its lanes hold points, however few the tiles are."""
    code = [f"#define DIM {layout.dim}", f"#define TILES {layout.lanes}"]
    for shared, loops in (_RIGID, _SELF) if layout.dim > 1 else (_RIGID,):
        code += [*map(native.source, shared), native.cpu_only(loops)]
    return native.load("\n".join(code), native.lane_count())


def friction_width(library: Library, delay: float) -> int:
    """The values that a point keeps of its friction."""
    return library.FRICTION_WIDTH if delay else library.DIM


def force_list(library: Library, nodes: int) -> tuple[Ints, Ints, Floats]:
    """Room for the length, the entries and the values of the forces on some nodes."""
    size = nodes * library.DIM
    return np.zeros(1, dtype=np.int64), np.empty(size, dtype=np.int64), np.empty(size)


def _padded(x: Floats) -> Floats:
    """A copy of some positions, with the number to spare that `place` of `contact.h` needs."""
    return np.append(x, 0.0)[:-1].reshape(x.shape)


def contact_nodes(library: Library, entries: Ints, X: Floats, mass: Floats) -> Struct:
    """The `Nodes` of `contact.h`, none of which is listed yet.

    Args:
        entries: Of their first components in a nodal array.
        X, mass: Their positions at rest, and their masses. Further rows are for ghosts, which are
            nodes of other ranks or of periodic images.
    """
    return library.struct(
        "Nodes",
        count=len(entries),
        total=len(X),
        rows=np.empty(len(entries) + library.LANES, dtype=np.int32),
        entries=entries,
        X=_padded(X),
        inverse_mass=1 / mass,
        x=_padded(0 * X),
        before=_padded(0 * X),
        loads=np.zeros((len(X), library.DIM + 1)),
    )
