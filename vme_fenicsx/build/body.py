"""The tiles of a case's domain, with their materials."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES, Ints
from vme_fenicsx.build.cell import in_plane_stress
from vme_fenicsx.build.elements import limited_method, refuse_memory, smoothing_choice
from vme_fenicsx.build.limits import check_memory
from vme_fenicsx.build.tile_map import Cells, build_cells, build_grid
from vme_fenicsx.build.tile_materials import TileMaterials
from vme_fenicsx.case.schema import Case, DomainTable
from vme_fenicsx.cell.checks import check_tiling
from vme_fenicsx.domain.body import Body, Composition
from vme_fenicsx.domain.imperfection import Imperfection
from vme_fenicsx.domain.levels import FULL, REDUCED, Levels
from vme_fenicsx.domain.tile_checks import check_structure
from vme_fenicsx.domain.tiling import Tiling
from vme_fenicsx.errors import InputError
from vme_fenicsx.kernels import element_lanes
from vme_fenicsx.kernels.assembled import AssembledKernel
from vme_fenicsx.kernels.vector import VectorKernel
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind, Viscosity
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.parallel import on_root, together

# The time of a stage of a reduced tile, over that of a full one.
_REDUCED_COST = 0.1


def build_body(
    case: Case,
    domain: DomainTable,
    comm: MPI.Intracomm,
    cell: Cells | None = None,
    asleep: bool = False,
) -> Body:
    """The tiles of a domain with their materials: one body, or the first of its parts. Collective.

    Args:
        cell: The case's cell or map, if it has been built.
        asleep: Whether all tiles of a plain box are asleep, so that the body has none.
    """
    cell = cell or build_cells(case, comm)
    check_memory(case, cell, comm, awake=not asleep)
    planes = [table.on.strip().lower()[:1] for table in case.rigid if table.on]
    crushed = next((AXES.index(name) for name in planes if name and name in AXES), None)
    with together(comm):
        smooth = smoothing_choice(case, limited_method(case))
    if isinstance(cell, TileMap):
        return _build_parts(case, domain, cell, comm, crushed, smooth)
    if asleep:
        grid, periodic = build_grid(domain, cell.lattice)
        costs = np.zeros(domain.tiles)
        tiling = Tiling(
            comm, costs.shape, cell.lattice, grid.origin, periodic, costs=costs, sleeps=True
        )
    else:
        tiling = build_tiling(domain, cell, comm, crushed)
    warnings = tiling_warnings(case, cell, tiling)
    with together(comm):
        materials = TileMaterials(
            cell,
            tiling,
            case.materials,
            case.tile_materials,
            in_plane_stress(case.cell, cell),
            smooth,
            foreign_regions(case, cell),
        )
    body = make_body(case, cell, tiling, materials, materials.reference)
    body.warnings += warnings
    return body


def level_body(case: Case, earlier: Body, levels: Levels, reduced: Composition | None) -> Body:
    """The awake tiles of a box, shared among the ranks by their cost. Collective.

    Args:
        earlier: A body of the same case.
        reduced: The materials of reduced tiles. With them, those tiles are a second part.
    """
    cell, old, comm = earlier.cell, earlier.tiling.whole, earlier.comm
    tiling = Tiling(
        *(comm, levels.shape, cell.lattice, old.origin, tuple(old.periodic.tolist())),
        costs=np.array([0, _REDUCED_COST, 1.0])[levels],
        sleeps=True,
    )
    if reduced is None:
        body = make_body(case, cell, tiling, earlier.composition, earlier.reference)
    else:
        full, rest = (tiling.part(levels == n, old.size, old.shift) for n in (FULL, REDUCED))
        elastic = reduced(old.counts[None] // 2)[0][0]
        parts = [(full, earlier.composition, earlier.reference), (rest, reduced, elastic)]
        body = Body.join([make_body(case, cell, *part) for part in parts])
    body.warnings = earlier.warnings
    return body


def _names(cell: UnitCell) -> set[str]:
    return {*cell.labels, *map(str, cell.numbers)}


def foreign_regions(case: Case, cell: UnitCell) -> set[str]:
    """The materials that a cell lacks, if the case has other cells or sheets that may use them."""
    names = case.materials.keys() if case.cells else {sheet.region for sheet in case.sheet}
    return names - _names(cell)


def _may_collide(case: Case) -> bool:
    """Only a case that asks for contact may have loose pieces."""
    return case.contact is not None and case.contact.self is not False


def tiling_warnings(case: Case, cell: UnitCell, tiling: Tiling) -> list[str]:
    """Refuse a cell that does not tile. Collective."""
    counts, periodic = tiling.counts.tolist(), tiling.periodic.tolist()
    return on_root(tiling.comm, lambda: check_tiling(cell, counts, periodic, _may_collide(case)))


def _refuse_method(case: Case, tiles: TileMap) -> None:
    method, setting = case.method, limited_method(case)
    if method.name == "coarse":
        setting = "method.name = 'coarse'"
    elif method.name == "vme" and (keys := method.given("coarse_elements", "coarse_degree")):
        setting = setting or f"method.{keys[0]}"
    if setting and len(tiles.members) > 1:
        raise InputError(
            f"{setting} needs one cell in all tiles, but this structure has several cells: "
            f"{len(tiles.members)}, counting each sheet and each step of a grading. Use 'vme' or "
            "'dns' with an explicit scheme, and leave out "
            "method.coupling, method.coarse_elements and method.coarse_degree."
        )
    if method.coupling == "published" and method.name in ("vme", "coarse"):
        raise InputError("method.coupling = 'published' needs the same cell in every tile.")


def _build_parts(
    case: Case,
    domain: DomainTable,
    tiles: TileMap,
    comm: MPI.Intracomm,
    crushed: int | None,
    smooth: bool | None,
) -> Body:
    """A body for each member of a map."""
    _refuse_method(case, tiles)
    warnings = on_root(comm, lambda: check_structure(tiles, _may_collide(case)))
    grid, periodic = build_grid(domain, tiles.cells[0].lattice)
    costs = np.array([*(cell.gradients.size for cell in tiles.cells), 0], dtype=float)
    corner = grid.origin - (tiles.core + tiles.members[0].shift) @ grid.lattice
    whole = Tiling(
        *(comm, tiles.numbers.shape, grid.lattice, corner, periodic),
        *(crushed, costs[tiles.numbers], tiles.extent),
    )
    regions = dict(zip(tiles.cells[0].labels, tiles.cells[0].numbers.tolist(), strict=True))
    known = set().union(*map(_names, tiles.cells))
    # A cell that no tile has is not built, so its regions are not known.
    if len({m.name.partition("]")[0] for m in tiles.members if m.sheet is None}) <= len(case.cells):
        known |= case.materials.keys()
    plane_stress = in_plane_stress(case.cell, *tiles.cells)
    parts = []
    for number, member in enumerate(tiles.members):
        cell, sheet = member.cell, member.sheet is not None
        changes = [change for change in case.tile_materials if change.region or not sheet]
        with together(comm):
            materials = TileMaterials(
                *(cell, grid, case.materials, changes, plane_stress, smooth),
                known - _names(cell),
            )

        def composition(index: Ints, own: Composition = materials) -> tuple[list[Kind], Ints]:
            return own(np.clip(index - tiles.core, 0, grid.counts - 1))

        tiling = whole.part(tiles.numbers == number, member.size, member.shift)
        part = make_body(case, cell, tiling, composition, materials.reference)
        part.map, part.name = tiles, member.name * (len(tiles.members) > 1)
        part.regions = np.array(
            [regions.setdefault(n, max(regions.values()) + 1) for n in cell.labels]
        )
        part.bare = {face: tiles.bare(number, tiling.index, face) for face in cell.surface.on_face}
        parts.append(part)
    body = Body.join(parts) if len(parts) > 1 else parts[0]
    body.warnings += warnings
    return body


def make_body(
    case: Case, cell: UnitCell, tiling: Tiling, composition: Composition, reference: Kind
) -> Body:
    """Any tiles, with a case's viscosity, imperfection and force kernel. Collective."""
    refuse_memory(case)
    viscosity = None
    if case.viscosity and (case.viscosity.linear or case.viscosity.quadratic):
        viscosity = Viscosity(case.viscosity.linear, case.viscosity.quadratic)
    kernel = _kernel(case, cell, tiling, composition, viscous=viscosity is not None)
    imperfection = None
    if case.imperfection.amplitude or case.imperfection.bow:
        if case.method.kernel == "dolfinx" or case.method.name == "reduced":
            refused = "kernel = 'dolfinx'" if kernel is AssembledKernel else "name = 'reduced'"
            raise InputError(
                f"imperfection.amplitude: method.{refused} needs all tiles to have the same "
                "geometry. Set the amplitude to 0, or use the default method."
            )
        imperfection = Imperfection(**dict(case.imperfection))
    return Body(cell, tiling, composition, reference, viscosity, kernel, imperfection)


def _kernel(
    case: Case, cell: UnitCell, tiling: Tiling, composition: Composition, viscous: bool
) -> Callable[..., VectorKernel]:
    """The back end for some tiles, the same on every rank. Collective."""
    if case.method.kernel == "dolfinx":
        return AssembledKernel
    # The parts of a structure must share one layout, and other methods have loops of their own.
    if viscous or tiling.listed or limited_method(case):
        return VectorKernel
    comm = tiling.comm
    most = comm.allreduce(len(tiling), op=MPI.MAX)
    if not element_lanes.suits(cell, most, projected=False):
        return VectorKernel
    with together(comm):
        projected = any(m.law.projected for kind in composition(tiling.index)[0] for m in kind)
    suits = element_lanes.suits(cell, most, comm.allreduce(projected, op=MPI.LOR))
    return element_lanes.ElementKernel if suits else VectorKernel


def build_tiling(
    domain: DomainTable, cell: UnitCell, comm: MPI.Intracomm, crushed: int | None = None
) -> Tiling:
    """The tiles of a domain."""
    grid, periodic = build_grid(domain, cell.lattice)
    return Tiling(comm, tuple(domain.tiles), cell.lattice, grid.origin, periodic, crushed)
