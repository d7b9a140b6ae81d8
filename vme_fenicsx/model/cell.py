"""The unit cell with its surface and its stiffness at rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.element_block import ElementBlock
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.smoothing import stiffness_change
from vme_fenicsx.model.surface import Surface

Function = TypeVar("Function", bound=Callable[..., Any])


class UnitCell(ElementBlock):
    """The block of elements that repeats. `cell.fine_space.unit_cell` makes one."""

    @cached_property
    def surface(self) -> Surface:
        """The facets on the tile's faces and pore walls."""
        return Surface(self)

    def element_stiffness(self, kind: Kind) -> Floats:
        """Those at rest, without smoothing, which only lowers them."""
        return self.element_matrices(np.array([material.moduli for material in kind])[self.region])

    def stiffness(self, kind: Kind) -> sp.csr_array:
        """The stiffness matrix of a tile at rest, by node and then component."""
        matrix = self.assemble(self.element_stiffness(kind))
        smoothed = any(material.smoothing for material in kind)
        return sp.csr_array(matrix + stiffness_change(self, kind)) if smoothed else matrix


def cached_on_cell(maxsize: int) -> Callable[[Function], Function]:
    """Like `lru_cache`, for a function whose first argument is a cell.

    The cell holds the results, so they are freed with it. A global cache would keep every cell of
    a parameter sweep in memory.
    """

    def decorate(function: Function) -> Function:
        @wraps(function)
        def cached(cell: UnitCell, *arguments: Any) -> Any:
            caches = vars(cell).setdefault("_caches", {})
            if function not in caches:
                caches[function] = lru_cache(maxsize)(partial(function, cell))
            return caches[function](*arguments)

        return cast(Function, cached)

    return decorate
