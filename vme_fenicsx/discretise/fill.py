"""The tiles and the elements that `domain.fill` leaves of a structure."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from vme_fenicsx.build.body import tiling_of_map
from vme_fenicsx.case.schema import DomainTable
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.closed_surfaces import unit_hint
from vme_fenicsx.geometry.filling import filled
from vme_fenicsx.geometry.read_surface import read_surface
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.cuts import Cuts
from vme_fenicsx.model.domain import Grid
from vme_fenicsx.model.tile_map import NO_CELL, TileMap
from vme_fenicsx.parallel import on_root

# A surface is taken to be in other units if it is so many times larger or smaller than the domain.
_OTHER_UNITS = 15
# A warning tells of more than this share of the material that is missing, or too much.
_NOTABLE = 0.02


def _box(points: np.ndarray) -> str:
    low, high = (", ".join(f"{x:.4g}" for x in f(points, axis=0)) for f in (np.min, np.max))
    return f"({low}) to ({high})"


def _placing(table: DomainTable, tiling: Tiling, surface: ClosedSurface) -> tuple[str, bool]:
    """Words for where a surface and a domain lie, and whether the surface reaches beyond that."""
    dim = len(tiling.counts)
    shares = np.indices((33,) * dim).reshape(dim, -1).T / 32
    ours, theirs = tiling.placed(tiling.origin + shares @ tiling.edges), surface.points[:, :dim]
    ours = ours[np.isfinite(ours).all(axis=1)]
    words = f"The surface spans {_box(theirs)}, and the tiles span {_box(ours)}."
    size, whole = (float(np.ptp(x, axis=0).max()) for x in (theirs, ours))
    if table.fill_scale is None and abs(np.log(size / whole)) > np.log(_OTHER_UNITS):
        hint = unit_hint("domain.fill_scale", size, whole)
        raise InputError(f"domain.fill: {words} {hint} If that size is meant, set it to 1.")
    beyond = np.r_[ours.min(axis=0) - theirs.min(axis=0), theirs.max(axis=0) - ours.max(axis=0)]
    return words, bool(beyond.max() > _NOTABLE * np.ptp(theirs, axis=0).min())


def fill(
    table: DomainTable, tiles: TileMap, grid: Grid, comm: MPI.Intracomm
) -> tuple[TileMap, Cuts, list[str]]:
    """The map of the tiles that are left, their cuts, and warnings. Collective."""

    def cut() -> tuple[np.ndarray, Cuts, list[str]]:
        assert table.fill
        if (dim := len(grid.counts)) == 1:
            raise InputError("domain.fill: a bar has no surface to fill. Use [[tile_cells]].")
        tiling = tiling_of_map(tiles, grid, MPI.COMM_SELF)
        surface = read_surface(table.fill, table.fill_scale or 1.0, dim)
        words, beyond = _placing(table, tiling, surface)
        numbers, cuts = filled(tiles, tiling, surface)
        remedy = f"{words} Cover the surface with domain.origin and domain.tiles."
        if (numbers == NO_CELL).all():
            raise InputError(f"domain.fill: no element lies inside the surface. {remedy}")
        warnings = (
            [f"domain.fill: a part of the surface holds no tiles. {remedy}"] if beyond else []
        )
        if abs(cuts.kept / cuts.inside - 1) > _NOTABLE:
            words = cuts.describe(replace(tiles, numbers=numbers))
            warnings.append(f"{words}. Smaller cells or elements would follow the surface better.")
        return numbers, cuts, warnings

    numbers, cuts, warnings = on_root(comm, cut)
    used = np.unique(numbers[numbers != NO_CELL])
    numbers = np.where(numbers == NO_CELL, NO_CELL, np.searchsorted(used, numbers))
    left = replace(tiles, members=tuple(tiles.members[n] for n in used), numbers=numbers)
    return left, replace(cuts, living=tuple(cuts.living[n] for n in used)), warnings
