"""The unit cell that a `[cell]` table describes."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.cells import (
    BEAM_KEYS,
    STEP_SUFFIXES,
    SURFACE_SUFFIXES,
    VOXEL_SUFFIXES,
    CellTable,
)
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.drawn_cells import beam_cell, implicit_cell, surface_cell
from vme_fenicsx.discretise.reuse import reused
from vme_fenicsx.discretise.shapes import build_shape
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.fragments import with_hinges_noted, without_fragments
from vme_fenicsx.geometry.read import explained, parsing, read_mesh, read_solids
from vme_fenicsx.geometry.readers.beam_decks import read_beams
from vme_fenicsx.geometry.readers.voxels import read_voxels
from vme_fenicsx.geometry.slender import with_wall_rule
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.mesh import CellMesh
from vme_fenicsx.parallel import on_root, together


def _read(
    table: CellTable,
    path: Path,
    materials: Collection[str],
    repeats: Collection[str],
    endless: bool,
) -> CellMesh:
    if path.suffix.lower() in SURFACE_SUFFIXES:
        return surface_cell(table, path, endless)
    if path.suffix.lower() in STEP_SUFFIXES:
        return read_solids(
            path, table.lattice, table.scale, table.mesh_size, table.degree, table.unit, materials
        )
    if path.suffix.lower() in VOXEL_SUFFIXES:
        with explained(path), parsing():
            mesh = read_voxels(
                path,
                table.size,
                table.void or (),
                lattice=table.lattice,
                scale=table.scale,
                region_data=table.region_data,
                axes=table.axes,
                spacing=table.spacing,
                pixels=table.pixels,
                degree=table.degree,
                materials=materials,
                repeats=repeats,
            )
        return mesh if table.drop_fragments else with_hinges_noted(mesh)
    with explained(path):
        with parsing():
            beams = read_beams(path)
        if beams:
            return beam_cell(table, beams, endless)
        for key in table.given(*BEAM_KEYS):
            raise InputError(f"cell.{key} is for a deck that has only beams. Leave it out")
    return read_mesh(
        path,
        table.lattice,
        table.scale,
        region_data=table.region_data,
        merge_nodes=bool(table.merge_nodes),
        plane=table.given_plane,
        materials=materials,
        strict=table.strict is not False,
    )


def build_mesh(
    table: CellTable,
    materials: Collection[str] = (),
    repeats: Collection[str] = AXES,
    endless: bool = False,
) -> CellMesh:
    """The mesh that the table describes, read or generated on this rank alone."""
    if table.shape and not table.formula:
        return build_shape(table, endless)
    mesh = (
        _read(table, table.mesh, materials, repeats, endless)
        if table.mesh
        else implicit_cell(table)
    )
    mesh = replace(mesh, strict=table.strict is not False)
    if table.drop_fragments:
        mesh = without_fragments(mesh)
    suits = table.degree == 2 and table.mesh_version > 1 and not table.quadrature_degree
    return with_wall_rule(mesh) if suits else mesh


def in_plane_stress(table: CellTable, *cells: UnitCell) -> bool:
    """Whether the case, or else the mesh file of any of its cells, asks for plane stress."""
    planes = {table.plane} if table.given_plane else {cell.source.plane for cell in cells}
    if planes >= {"stress", "strain"}:
        raise InputError(
            "cell.plane: some mesh files are in plane stress and others in plane strain, but a "
            'structure has one kind. Choose "stress" or "strain".'
        )
    return "stress" in planes


def build_cell(
    table: CellTable,
    comm: MPI.Intracomm,
    materials: Collection[str] = (),
    repeats: Collection[str] = AXES,
    endless: bool = False,
) -> UnitCell:
    """The unit cell, read or meshed once and then built on every rank. Collective.

    Args:
        materials: The names of the case's materials. They choose between two readings of a file.
        repeats: The axes across which the cell meets itself. Voxels may be cut anew across those.
        endless: Whether the lattice has no sides and no positions that matter.
    """

    def make() -> UnitCell:
        mesh = on_root(comm, lambda: build_mesh(table, materials, repeats, endless))
        with together(comm):
            return unit_cell(mesh, table.degree, table.quadrature_degree)

    key = table.model_dump_json(exclude_unset=True), "".join(repeats), str(endless), *materials
    return reused(key, make)
