"""The cell of each tile, from `[cell]`, `[cells]`, `[[tile_cells]]` and `[[sheet]]`."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.case.cells import GRADED_KEYS, CellTable
from vme_fenicsx.case.schema import Case, DomainTable
from vme_fenicsx.case.structure import EMPTY, MAIN, SheetTable
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.cell import build_cell, build_mesh
from vme_fenicsx.discretise.mapping import domain_map
from vme_fenicsx.discretise.tile_choice import selection
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.expressions.symbolic import evaluate
from vme_fenicsx.geometry.sheet import facet_size, sheet_mesh
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import TILE_VARIABLES, Grid
from vme_fenicsx.model.faces import TOLERANCE, axis_of, sides
from vme_fenicsx.model.mesh import CellMesh
from vme_fenicsx.model.tile_map import NO_CELL, Member, TileMap
from vme_fenicsx.parallel import on_root, together

# A case's one cell, or the map of its structure.
Cells = UnitCell | TileMap
# Each cell is meshed and prepared by itself, and every rank holds the whole map.
MOST_CELLS, _MOST_TILES = 256, 3e7


def _formulas(table: CellTable) -> dict[str, str]:
    return {key: text for key in GRADED_KEYS if isinstance(text := getattr(table, key), str)}


def is_structure(case: Case) -> bool:
    """Whether a case's domain may be anything but a full box of one cell."""
    return bool(
        case.tile_cells or case.sheet or _formulas(case.cell) or (case.domain and case.domain.fill)
    )


def counted(case: Case, cells: Cells) -> list[tuple[UnitCell, float]]:
    """Each cell with the number of its tiles."""
    if isinstance(cells, TileMap):
        counts = np.bincount(cells.numbers[cells.numbers != NO_CELL])
        return list(zip(cells.cells, map(float, counts), strict=True))
    return [(cells, math.prod(map(float, case.domain.tiles)) if case.domain else 1.0)]


def build_grid(domain: DomainTable, lattice: Floats) -> tuple[Grid, tuple[bool, ...]]:
    """The tiles of a domain, and whether each axis is periodic."""
    dim = len(lattice)
    origin = [0.0] * dim if domain.origin is None else domain.origin
    for key, values in (("tiles", domain.tiles), ("origin", origin)):
        if len(values) != dim:
            raise InputError(
                f"domain.{key}: expected {dim} number(s), one for each dimension of the cell; "
                f"found {len(values)}."
            )
    if beyond := set(domain.periodic) - set(AXES[:dim]):
        raise InputError(f"domain.periodic: the cell has no {beyond.pop()} axis.")
    periodic = tuple(axis in domain.periodic for axis in AXES[:dim])
    grid = Grid(np.array(domain.tiles), lattice, np.array(origin))
    return replace(grid, mapping=domain_map(domain, grid, periodic)), periodic


def build_cells(case: Case, comm: MPI.Intracomm) -> Cells:
    """All cells that a case's domain uses. Collective."""
    if case.domain and is_structure(case):
        return build_tile_map(case, case.domain, comm)
    if not (domain := case.domain):
        return build_cell(case.cell, comm, case.materials)
    repeats = [a for a, n in zip(AXES, domain.tiles, strict=False) if n > 1 or a in domain.periodic]
    return build_cell(case.cell, comm, case.materials, repeats)


def build_tile_map(case: Case, domain: DomainTable, comm: MPI.Intracomm) -> TileMap:
    """The map of any domain, with the cells and the sheets of a case. Collective."""
    if reserved := {EMPTY, MAIN} & case.cells.keys():
        raise InputError(f"cells.{reserved.pop()}: this name has a meaning already. Use another.")
    if math.prod(map(float, domain.tiles)) > _MOST_TILES:
        raise InputError(
            f"domain.tiles: a domain with [[tile_cells]], sheets, a fill or a graded cell may "
            "have at most "
            f"{_MOST_TILES:.0e} tiles."
        )
    tables, main = {MAIN: case.cell} | case.cells, None
    if formulas := _formulas(case.cell):  # No lattice depends on those keys.
        plain = case.cell.model_copy(update=dict.fromkeys(formulas))
        lattice = on_root(comm, lambda: build_mesh(plain, case.materials).lattice)
    else:
        main = build_cell(case.cell, comm, case.materials, repeats=())
        lattice = main.lattice
    grid, periodic = build_grid(domain, lattice)
    index = np.indices(domain.tiles).reshape(len(lattice), -1).T
    named = _named_cells(case, list(tables), grid, index)

    variants = [
        (name, *variant)
        for number, name in enumerate(tables)
        for variant in _variants(name, tables[name], grid, index, np.flatnonzero(named == number))
    ]
    if len(variants) > MOST_CELLS:
        raise InputError(
            f"The formulas of the cells' shapes give {len(variants)} different cells, and the "
            f"limit is {MOST_CELLS}. Grade along one axis, or in steps, as with floor(i / 4)."
        )
    numbers, members = np.full(len(index), NO_CELL, dtype=np.int16), list[Member]()
    for name, values, own in variants:
        label = " ".join([f"[{_key(name)}]", *(f"with {k} {v:g}" for k, v in values.items())])
        table = tables[name].model_copy(update=values)
        cell = main if main and name == MAIN else _other_cell(case, label, table, lattice, comm)
        numbers[own] = len(members)
        members.append(Member(label, cell, np.ones(cell.dim), np.zeros(cell.dim)))
    tiles = TileMap(
        tuple(members),
        numbers.reshape(domain.tiles),
        np.array(periodic),
        0 * grid.counts,
        1.0 * grid.counts,
    )
    for number, sheet in enumerate(case.sheet):
        for side in dict.fromkeys(sheet.on):
            tiles = _with_sheet(tiles, f"sheet[{number}]", sheet, side, grid, comm)
    return tiles


def _key(name: str) -> str:
    return name if name == MAIN else f"cells.{name}"


def _named_cells(case: Case, names: list[str], grid: Grid, index: Ints) -> Ints:
    """For each tile, the number of its cell's name, or `NO_CELL`. A later table wins."""
    numbers = {name: number for number, name in enumerate(names)} | {EMPTY: NO_CELL}
    named = np.zeros(len(index), dtype=int)
    for number, table in enumerate(case.tile_cells):
        key = f"tile_cells[{number}]"
        if table.cell not in numbers:
            hint = suggestion(table.cell, numbers)
            raise InputError(f"{key}.cell: there is no table [cells.{table.cell}]. {hint}")
        if not (chosen := selection(key, table, grid)(index)).any():
            raise InputError(f"{key}: 'tiles' and 'where' choose no tile.")
        named[chosen] = numbers[table.cell]
    if (named == NO_CELL).all():
        raise InputError("tile_cells: every tile is empty.")
    return named


def _variants(
    name: str, table: CellTable, grid: Grid, index: Ints, tiles: Ints
) -> Iterator[tuple[dict[str, float], Ints]]:
    """The distinct values of a table's formulas in some tiles, each with its tiles."""
    columns, formulas = [np.zeros(len(tiles))], _formulas(table)
    for key, text in formulas.items():
        formula = parse_key(f"{_key(name)}.{key}", text, TILE_VARIABLES)
        values = evaluate([formula], grid.variables(index[tiles]))[0] + columns[0]
        limit = 1 if key == "relative_density" else np.inf
        if len(bad := np.flatnonzero(~((values > 0) & (values < limit)))):
            raise InputError(
                f"{_key(name)}.{key}: the formula gives {values[bad[0]]:g} in tile "
                f"{index[tiles[bad[0]]].tolist()}. Expected a number between 0 and {limit:g}."
            )
        unit = 10.0 ** (np.floor(np.log10(values)) - 11)  # Round-off must not make another cell.
        columns.append(np.round(values / unit) * unit)
    rows, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    ends = np.cumsum(np.bincount(which.ravel()))[:-1]
    for row, own in zip(rows, np.split(np.argsort(which.ravel()), ends), strict=False):
        yield {k: float(f"{v:.12g}") for k, v in zip(formulas, row[1:], strict=True)}, tiles[own]


def thinnest_variant(table: CellTable, domain: DomainTable, lattice: Floats) -> CellTable:
    """The table of `[cell]` with the least values that its formulas take in a domain."""
    if not _formulas(table):
        return table
    index = np.indices(domain.tiles).reshape(len(lattice), -1).T
    grid = build_grid(domain, lattice)[0]
    values, _ = next(_variants(MAIN, table, grid, index, np.arange(len(index))))
    return table.model_copy(update=values)


def _other_cell(
    case: Case, label: str, table: CellTable, lattice: Floats, comm: MPI.Intracomm
) -> UnitCell:
    """A cell on the lattice of `[cell]`."""
    for key in table.given("plane", "smooth_volume"):
        if getattr(table, key) != getattr(case.cell, key):
            raise InputError(f"{label}: '{key}' holds for the whole structure. Set it in [cell].")
    try:
        mesh = on_root(comm, lambda: build_mesh(table, case.materials, repeats=()))
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    same = mesh.lattice.shape == lattice.shape
    if not same or np.abs(mesh.lattice - lattice).max() > 50 * TOLERANCE * np.abs(lattice).max():
        own, wanted = (
            np.array2string(a, precision=6).replace("\n", "") for a in (mesh.lattice, lattice)
        )
        raise InputError(
            f"{label}: its lattice vectors are {own}, but those of [cell] are {wanted}. All cells "
            "of a structure need the same lattice: change its 'size', 'lattice' or 'scale'."
        )
    if (mesh.lattice != lattice).any():
        points = mesh.points @ np.linalg.inv(mesh.lattice) @ lattice
        mesh = replace(mesh, points=points, lattice=lattice)
    with together(comm):
        return unit_cell(mesh, table.degree, table.quadrature_degree)


def _with_sheet(
    tiles: TileMap, key: str, table: SheetTable, side: str, grid: Grid, comm: MPI.Intracomm
) -> TileMap:
    """The same map with one more layer. Its corners with the sheets of other axes stay empty."""
    if (face := sides(len(grid.counts)).get(side)) is None:
        raise InputError(f"{key}.on: the cell has no {side[0]} axis.")
    axis, upper = axis_of(face), side.endswith("max")
    if tiles.periodic[axis]:
        raise InputError(f"{key}.on: {side} is periodic, so it has no side for a sheet.")
    below = np.take(tiles.numbers, [-upper], axis)
    span = [slice(a, a + n) for a, n in zip(tiles.core, grid.counts, strict=True)]
    span[axis] = slice(None)
    bases = below[tuple(span)].copy()
    if (bases == NO_CELL).all():
        raise InputError(f"{key}.on: all tiles on {side} are empty, so nothing holds the sheet.")
    bases[bases == NO_CELL] = bases[bases != NO_CELL][0]
    first = tiles.members[bases.flat[0]].cell
    height = max(2 * facet_size(first, face), np.linalg.norm(grid.lattice, axis=1).min() / 8)
    wanted = math.ceil(min(table.thickness / height, 64))
    layers = table.elements or max(wanted, 3 - first.degree)

    size, step = np.ones(len(face)), np.eye(len(face))[axis]
    size[axis] = share = table.thickness * np.linalg.norm(np.linalg.inv(grid.lattice)[:, axis])
    if not 1e-4 <= share <= 100:
        raise InputError(
            f"{key}.thickness: {table.thickness:g} is {share:.3g} tiles. Expected a length, in the "
            "units of the case, from 1e-4 to 100 tiles."
        )
    members = list(tiles.members)
    if not upper:  # Every index grows by one, and the domain's corner moves out.
        members = [replace(m, shift=m.shift + step * (share - m.size)) for m in members]
    layer = np.full_like(below, NO_CELL)
    for number in np.unique(bases).tolist():
        base = members[number]

        def mesh(cell: UnitCell = base.cell, height: float = base.size[axis]) -> CellMesh:
            return sheet_mesh(cell, face, share / height, layers, table.region)

        source = on_root(comm, mesh)
        with together(comm):
            cell = unit_cell(source, base.cell.degree)
        shift = base.shift.copy()
        shift[axis] = upper * (tiles.extent[axis] - tiles.counts[axis] * share)
        layer[tuple(span)][bases == number] = len(members)
        members.append(Member(f"{key} on {side}", cell, size, shift, axis))
    numbers = np.concatenate([tiles.numbers, layer][:: 1 if upper else -1], axis)
    core = tiles.core + step.astype(int) * (not upper)
    return TileMap(tuple(members), numbers, tiles.periodic, core, tiles.extent + step * share)
