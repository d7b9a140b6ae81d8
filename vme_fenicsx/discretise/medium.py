"""The endless lattice that a case's cell and materials make."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.analysis.lattice.supercell import merge_tiles
from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.build.material_checks import material_warnings
from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.case.schema import Case, DomainTable, ImperfectionTable, MethodTable
from vme_fenicsx.case.structure import SheetTable
from vme_fenicsx.discretise.cell import build_cell, in_plane_stress
from vme_fenicsx.discretise.domain import build_body, build_tiling, foreign_regions
from vme_fenicsx.discretise.tile_map import build_cells, is_structure
from vme_fenicsx.discretise.tile_materials import TileMaterials
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.checks import check_tiling
from vme_fenicsx.geometry.mesh import check_count
from vme_fenicsx.methods.coarse_mesh.choice import choose_trace
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import TILE_VARIABLES
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.trace import Trace, axis_names, mismatched_axes, nodal_trace
from vme_fenicsx.parallel import on_root, together

INSTANTANEOUS = (
    "This uses the instantaneous elastic moduli, without plastic flow, relaxation or loss."
)


def tile_materials(
    case: Case, cell: UnitCell, comm: MPI.Intracomm, smooth: bool | None
) -> TileMaterials:
    """The materials of the case's domain, or of one tile if it has none. Collective."""
    changes = case.tile_materials if case.domain else []
    with together(comm):
        tiling = build_tiling(case.domain or DomainTable(tiles=[1] * cell.dim), cell, comm)
        return TileMaterials(
            cell,
            tiling,
            case.materials,
            changes,
            in_plane_stress(case.cell, cell),
            smooth,
            foreign_regions(case, cell),
        )


def graded(case: Case) -> bool:
    """Whether the materials may differ from tile to tile."""

    def has_formula(table: MaterialTable) -> bool:
        values = table.model_dump(exclude={"model", "energy", "moduli", "yield_stress"})
        hardening = table.yield_stress if isinstance(table.yield_stress, str) else ""
        return _has_text(values) or bool(set(re.findall(r"\w+", hardening)) & {*TILE_VARIABLES})

    return bool(case.tile_materials) or any(map(has_formula, case.materials.values()))


def _has_text(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str)


def _joined(cell: UnitCell, periodic: Sequence[str] | None) -> tuple[bool, ...]:
    if beyond := set(periodic or ()) - set(AXES[: cell.dim]):
        raise InputError(f"bands.periodic: the cell has no {beyond.pop()} axis.")
    return tuple(periodic is None or axis in periodic for axis in AXES[: cell.dim])


def _checked(
    cell: UnitCell, kind: Kind, joined: tuple[bool, ...], comm: MPI.Intracomm, warnings: list[str]
) -> Medium:
    medium = join(cell, kind, joined, comm)
    medium.warnings.extend(warnings + material_warnings(cell, [kind], comm))
    if any(material.law.memory for material in kind):
        medium.warnings.append(INSTANTANEOUS)
    return medium


def build_medium(
    case: Case,
    comm: MPI.Intracomm,
    periodic: Sequence[str] | None = None,
    cell: UnitCell | None = None,
) -> Medium:
    """The lattice of a case, which repeats along all axes or the given ones. Collective.

    Args:
        cell: One to use in place of the case's.
    """
    repeats = AXES if periodic is None else periodic
    endless = set(repeats) == set(AXES)
    cell = cell or build_cell(case.cell, comm, case.materials, repeats, endless)
    joined = _joined(cell, periodic)
    warnings = on_root(comm, lambda: check_tiling(cell, [1] * cell.dim, joined))
    kind = tile_materials(case, cell, comm, case.cell.smooth_volume).reference
    medium = _checked(cell, kind, joined, comm, warnings)
    if case.domain and case.domain.map is not None:
        medium.warnings.append("This is the lattice of the straight cell, without domain.map.")
    if is_structure(case):
        medium.warnings.append(
            "This is the lattice of [cell] alone, without [[tile_cells]] and [[sheet]], and with "
            "any formula of its shape as it is in the middle tile."
        )
    if graded(case):
        medium.warnings.append(
            "The materials may differ from tile to tile. This is the lattice of [materials] as "
            "they are in the middle tile, without [[tile_materials]]."
        )
    return medium


def _merged(
    tiles: Sequence[tuple[UnitCell, Kind, Floats]], lattice: Floats, counts: Sequence[int]
) -> tuple[UnitCell, Kind]:
    for cell in dict.fromkeys(cell for cell, _, _ in tiles):
        if axes := mismatched_axes(cell, [count > 1 for count in counts]):
            raise InputError(
                f"bands.supercell: the cell's faces across {axis_names(axes)} do not match, so its "
                "tiles cannot be merged. Mesh the cell periodically."
            )
    return merge_tiles(tiles, lattice)


def repeated(medium: Medium, counts: Sequence[int], comm: MPI.Intracomm) -> Medium:
    """The same lattice, with a cell of several tiles. Collective."""
    cell = medium.cell
    if math.prod(counts) == 1:
        return medium
    with together(comm):
        tiles = [(cell, medium.kind, index @ cell.lattice) for index in np.ndindex(*counts)]
        merged = _merged(tiles, np.array(counts)[:, None] * cell.lattice, counts)
    return replace(join(*merged, medium.joined, comm), warnings=medium.warnings)


def build_supercell(case: Case, counts: Sequence[int], comm: MPI.Intracomm) -> Medium:
    """The lattice whose cell is a domain of so many tiles, with their own materials. Collective."""
    cell = build_cell(case.cell, comm, case.materials)
    joined = _joined(cell, case.bands.periodic)
    if len(counts) != cell.dim:
        raise InputError(
            f"bands.supercell: expected 'auto', or {cell.dim} number(s) of tiles, one for each "
            f"axis; found {len(counts)}."
        )
    check_count(
        math.prod(map(float, counts)) * len(cell.region), "bands.supercell: use fewer tiles"
    )
    origin = case.domain.origin if case.domain else None
    periodic = [axis for axis, join in zip(AXES, joined, strict=False) if join]
    domain = DomainTable.model_validate({"tiles": counts, "origin": origin, "periodic": periodic})
    plain: dict[str, Any] = {"domain": domain, "method": MethodTable(name="dns"), "time": None}
    plain |= {"imperfection": ImperfectionTable(), "rigid": [], "contact": None, "viscosity": None}
    # A sheet belongs to the lattice only where it lies on a free side.
    sides = [[side for side in sheet.on if side[0] not in periodic] for sheet in case.sheet]
    sheets = [
        s.model_copy(update={"on": on}) for s, on in zip(case.sheet, sides, strict=True) if on
    ]
    used = case.model_copy(
        update=plain | {"sheet": sheets, "materials": _without_sheets(case, sheets, cell)}
    )
    cells = build_cells(used, comm) if is_structure(used) else cell
    with together(comm):
        body = build_body(used, domain, MPI.COMM_SELF, cells)
        whole = body.tiling.whole
        tiles = [
            (
                part.cell,
                part.kinds[kind],
                part.tiling.origin - whole.origin + index @ part.tiling.lattice,
            )
            for part in body.parts
            for index, kind in zip(part.tiling.index, part.kind_of_tile, strict=True)
        ]
        meetings = body.map.neighbours() if body.map else ()
        if body.map and not all(
            body.map.joint(a, b, axis).conforming for a, b, axis, _ in meetings
        ):
            raise InputError(
                "bands.supercell: its cells have different meshes on the faces where they meet, so "
                "they cannot be merged. Mesh them with the same nodes there."
            )
        merged = (
            merge_tiles(tiles, whole.edges) if body.map else _merged(tiles, whole.edges, counts)
        )
        if body.map and (axes := mismatched_axes(merged[0], joined)):
            raise InputError(
                f"bands.supercell: its sides across {axis_names(axes)} do not match. Place the "
                "empty tiles and other cells away from its sides."
            )
    lost = [side for sheet in case.sheet for side in sheet.on if side[0] in periodic]
    warnings = [f"The supercell has no sheet on {side}, where it repeats." for side in lost]
    return _checked(*merged, joined, comm, body.warnings + warnings)


def _without_sheets(
    case: Case, kept: Sequence[SheetTable], cell: UnitCell
) -> dict[str, MaterialTable]:
    """The materials, but for those that only the sheets which are left out use."""
    gone = set() if case.cells else foreign_regions(case, cell) - {sheet.region for sheet in kept}
    return {name: table for name, table in case.materials.items() if name not in gone}


def join(cell: UnitCell, kind: Kind, joined: tuple[bool, ...], comm: MPI.Intracomm) -> Medium:
    """The lattice of a cell, glued where its faces do not match. Collective."""

    def richest() -> tuple[Trace, list[str]]:
        if not mismatched_axes(cell, joined):
            return nodal_trace(cell), []
        choice = choose_trace(cell, kind, joined, np.inf, None, implicit=False)
        return choice.trace, choice.warnings or [f"The tiles are joined by {choice.description}."]

    return Medium(cell, kind, joined, *on_root(comm, richest))
