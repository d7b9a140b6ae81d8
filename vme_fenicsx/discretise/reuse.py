"""Unit cells that are kept from one case to the next, so that a sweep meshes each only once."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from vme_fenicsx.model.cell import UnitCell

_MOST_CELLS = 4
_KEPT: ContextVar[dict[Hashable, UnitCell] | None] = ContextVar("cells", default=None)


@contextmanager
def reusing_cells() -> Iterator[None]:
    """Keep the last few cells that are built within a block. Their files must not change."""
    token = _KEPT.set({})
    try:
        yield
    finally:
        _KEPT.reset(token)


def reused(key: Hashable, make: Callable[[], UnitCell]) -> UnitCell:
    """The cell that is kept under a key, or else a new one."""
    if (kept := _KEPT.get()) is None:
        return make()
    kept[key] = kept.pop(key) if key in kept else make()
    if len(kept) > _MOST_CELLS:
        del kept[next(iter(kept))]
    return kept[key]
