"""The tiles that `tiles` and `where` choose."""

import numpy as np

from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.structure import TileChoice
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.model.domain import TILE_VARIABLES, Grid, TileSelection


def selection(key: str, table: TileChoice, grid: Grid) -> TileSelection:
    """The tiles that a table chooses."""
    where, counts = parse_key(f"{key}.where", table.where or 1.0, TILE_VARIABLES), grid.counts
    low, high = np.zeros_like(counts), counts - 1
    for name, ends in table.tiles.items():
        axis = AXES.index(name)
        if axis >= len(counts):
            raise InputError(f"{key}.tiles: the domain has no {name} axis.")
        low[axis], high[axis] = (end + counts[axis] * (end < 0) for end in (ends[0], ends[-1]))
        if not 0 <= low[axis] <= high[axis] < counts[axis]:
            raise InputError(
                f"{key}.tiles.{name}: expected [first, last] within 0 to {counts[axis] - 1}, "
                f"or counted back from -1; found {ends}."
            )
    return TileSelection(grid, low, high, where)
