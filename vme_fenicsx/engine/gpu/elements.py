"""The tables with which a GPU adds up the forces of elements."""

from collections.abc import Callable
from functools import partial

import numpy as np

from vme_fenicsx.arrays import narrowed
from vme_fenicsx.engine.gpu.source import device_library
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.errors import InputError


class Elements:
    """The functions of `elements.cu`, for the `Tiles` of `tiles.c`."""

    def __init__(self, tiles: Struct, threads: int) -> None:
        self._library = library = device_library(tiles.library)
        if threads < library.POINTS:
            raise InputError(f"an element has over {threads} quadrature points")
        corners, count = tiles.connectivity.ravel(), tiles.blocks * tiles.elements * library.STRIDE
        self._struct = library.struct(
            "Elements",
            tiles=tiles,
            start=np.cumsum([0, *np.bincount(corners, minlength=tiles.nodes)]),
            corners=narrowed(np.argsort(corners, kind="stable")),
            forces=np.empty(count * library.NODES * library.DIM),
            integrals=None if library.MODES else np.empty(3 * count),
        )

    def __getattr__(self, name: str) -> Callable[..., None]:
        return partial(getattr(self._library, name), self._struct)
