"""The blocks of a case's domain, with their materials."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES
from vme_fenicsx.build.body import body_of
from vme_fenicsx.build.tile_checks import check_structure
from vme_fenicsx.case.schema import Case, DomainTable
from vme_fenicsx.discretise import mapping
from vme_fenicsx.discretise.cell import in_plane_stress
from vme_fenicsx.discretise.elements import smoothing_choice
from vme_fenicsx.discretise.fill import fill
from vme_fenicsx.discretise.fracture import breaking_key, refuse_fracture
from vme_fenicsx.discretise.hardening import material_tables, refuse_viscoplasticity
from vme_fenicsx.discretise.inelastic import history_width
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.discretise.tile_map import Cells, build_cells, build_grid
from vme_fenicsx.discretise.tile_materials import TileMaterials
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.checks import check_tiling
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Block, Composition, Domain, Grid, Imperfection
from vme_fenicsx.model.materials import Kind, Viscosity
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.parallel import on_root, together

# Every rank makes the whole table of a block's kinds. If that would have more entries than this,
# each rank evaluates the formulas for its own tiles instead.
_MOST_ENTRIES = 4096


def discretise_domain(
    case: Case, table: DomainTable, comm: MPI.Intracomm, cells: Cells | None = None
) -> Domain:
    """The tiles of a domain with their materials. Collective.

    Args:
        cells: The case's cell or map, if it has been built.
    """
    cells, smooth = cells or build_cells(case, comm), smoothing_choice(case)
    # Only a case that asks for contact may have loose pieces.
    collides = case.contact is not None and case.contact.self is not False
    with together(comm):
        cells, grid, periodic = _placed(table, cells)
    cuts, doubts = None, list[str]()
    if isinstance(cells, TileMap):
        if table.fill:
            cells, cuts, doubts = fill(table, cells, grid, comm)
        _check_cells(method_settings(case), cells)
        warnings = on_root(comm, lambda: check_structure(cells, collides or bool(cuts)))
        with together(comm):
            blocks = tuple(_members(case, cells, grid, smooth))
    else:
        warnings = on_root(comm, lambda: check_tiling(cells, table.tiles, periodic, collides))
        with together(comm):
            stress, foreign = in_plane_stress(case.cell, cells), foreign_regions(case, cells)
            materials = TileMaterials(
                cells, grid, case.materials, case.tile_materials, stress, smooth, foreign
            )
            kinds = materials.tabulated(None, _MOST_ENTRIES)
        blocks = (block_of(case, cells, kinds, materials.reference),)
    planes = (rigid.on.strip().lower()[:1] for rigid in case.rigid if rigid.on)
    return replace(
        domain_of(case, grid, periodic, blocks),
        map=cells if isinstance(cells, TileMap) else None,
        crushed=next((AXES.index(name) for name in planes if name and name in AXES), None),
        warnings=(*warnings, *doubts),
        cuts=cuts,
    )


def _placed(table: DomainTable, cells: Cells) -> tuple[Cells, Grid, tuple[bool, ...]]:
    """The cells in the size that any map gives them, their tiles, and the periodic axes."""
    first = cells.cells[0] if isinstance(cells, TileMap) else cells
    grid, periodic = build_grid(table, first.lattice)
    if (stretch := mapping.typical_stretch(grid)) is None:
        return cells, grid, periodic
    if isinstance(cells, TileMap):
        members = (replace(m, cell=mapping.stretched_cell(m.cell, stretch)) for m in cells.members)
        cells = replace(cells, members=tuple(members))
    else:
        cells = mapping.stretched_cell(cells, stretch)
    return cells, mapping.stretched_grid(grid, stretch), periodic


def build_body(
    case: Case, table: DomainTable, comm: MPI.Intracomm, cells: Cells | None = None
) -> Body:
    """This rank's share of those tiles, for a study that needs no more of a model. Collective."""
    return body_of(discretise_domain(case, table, comm, cells), method_settings(case), comm)


def block_of(case: Case, cell: UnitCell, kinds: Composition, reference: Kind) -> Block:
    """The block of a cell with any materials. All its elements are living."""
    history = np.zeros(len(cell.labels), dtype=int)
    for region, (label, number) in enumerate(zip(cell.labels, cell.numbers, strict=True)):
        names = {label, str(number)}
        tables = [table for name, table in case.materials.items() if name in names]
        tables += [c for c in case.tile_materials if not c.region or names & set(c.region)]
        history[region] = max((history_width(table, cell) for table in tables), default=0)
    living = np.ones((1, len(cell.region)), dtype=bool)
    return Block(cell, kinds, reference, history, living, breaks=bool(breaking_key(case)))


def domain_of(
    case: Case, grid: Grid, periodic: tuple[bool, ...], blocks: tuple[Block, ...]
) -> Domain:
    """Any blocks with a case's viscosity and imperfection, unless its method cannot have them."""
    method, viscosity, imperfection = method_settings(case), None, None
    refuse_fracture(case, "initial.preload" if case.initial.preload else method.lacks("fracture"))
    assembled = "method.kernel = 'dolfinx'" if method.kernel == "dolfinx" else None
    refuse_viscoplasticity(case, "initial.preload" if case.initial.preload else assembled)
    for key, table in material_tables(case).items():
        if (table.model == "j2" or table.prony) and (setting := method.lacks("history")):
            raise InputError(
                f"{key}: {setting} cannot carry the history of {'prony' if table.prony else 'j2'}. "
                "Use an explicit scheme with the default method, 'dns' or 'coarse'."
            )
    if case.viscosity and (case.viscosity.linear or case.viscosity.quadratic):
        viscosity = Viscosity(case.viscosity.linear, case.viscosity.quadratic)
    if case.imperfection.amplitude or case.imperfection.bow:
        if setting := method.lacks("imperfection"):
            raise InputError(
                f"imperfection.amplitude: {setting} needs all tiles to have the same "
                "geometry. Set the amplitude to 0, or use the default method."
            )
        imperfection = Imperfection(**dict(case.imperfection))
    shaped = "map" if grid.mapping else case.domain and case.domain.fill and "fill"
    if shaped and (setting := method.lacks("map")):
        raise InputError(
            f"domain.{shaped}: {setting} needs all tiles to have the same geometry. Use "
            "method.name = 'vme' or 'dns' with an explicit scheme, and leave out method.coupling, "
            "method.kernel, method.coarse_elements and method.coarse_degree."
        )
    for block in blocks if grid.mapping else ():
        mapping.check_isotropic(block)
    return Domain(grid, periodic, blocks, viscosity=viscosity, imperfection=imperfection)


def _names(cell: UnitCell) -> set[str]:
    return {*cell.labels, *map(str, cell.numbers)}


def foreign_regions(case: Case, cell: UnitCell) -> set[str]:
    """The materials that a cell lacks, if the case has other cells or sheets that may use them."""
    names = case.materials.keys() if case.cells else {sheet.region for sheet in case.sheet}
    return names - _names(cell)


def _check_cells(method: MethodSettings, tiles: TileMap) -> None:
    if len(tiles.members) > 1 and (setting := method.lacks("several cells")):
        raise InputError(
            f"{setting} needs one cell in all tiles, but this structure has several cells: "
            f"{len(tiles.members)}, counting each sheet and each step of a grading. Use 'vme' or "
            "'dns' with an explicit scheme, and leave out "
            "method.coupling, method.coarse_elements and method.coarse_degree."
        )
    if setting := method.lacks("empty tiles"):
        raise InputError(f"{setting} needs the same cell in every tile.")


def _members(case: Case, tiles: TileMap, grid: Grid, smooth: bool | None) -> Iterator[Block]:
    """A block for each member of a map."""
    known = set().union(*map(_names, tiles.cells))
    # A cell that no tile has is not built, so its regions are not known.
    if len({m.name.partition("]")[0] for m in tiles.members if m.sheet is None}) <= len(case.cells):
        known |= case.materials.keys()
    stress = in_plane_stress(case.cell, *tiles.cells)
    for number, member in enumerate(tiles.members):
        cell = member.cell
        changes = [c for c in case.tile_materials if c.region or member.sheet is None]
        foreign = known - _names(cell)
        materials = TileMaterials(cell, grid, case.materials, changes, stress, smooth, foreign)
        kinds = materials.tabulated(tiles.own(number), _MOST_ENTRIES)
        yield block_of(case, cell, kinds, materials.reference)


def build_tiling(domain: DomainTable, cell: UnitCell, comm: MPI.Intracomm) -> Tiling:
    """The tiles of a domain."""
    grid, periodic = build_grid(domain, cell.lattice)
    return Tiling(comm, tuple(domain.tiles), cell.lattice, grid.origin, periodic)
