"""The `[cell]` table, and the unit cell that it describes."""

from typing import Annotated, Literal, Self

from mpi4py import MPI
from pydantic import Field, StrictInt, model_validator

from vme_fenicsx.case.keys import AnyCase, Count, File, Name, Number, OneOrMore, Positive, Table
from vme_fenicsx.cell.laminate import laminate
from vme_fenicsx.cell.mesh import CellMesh
from vme_fenicsx.cell.read import read_mesh
from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.parallel import on_root, together


class Layer(Table):
    """One layer of a laminate."""

    region: Name
    fraction: Positive


class CellTable(Table):
    """`[cell]`: a mesh file or a built-in shape, and its fine elements."""

    mesh: File | None = None
    lattice: list[list[Number]] | None = None
    shape: Annotated[Literal["laminate"], AnyCase] | None = None
    size: Annotated[list[Positive], OneOrMore, Field(min_length=1, max_length=3)] | None = None
    layers: Annotated[list[Layer], Field(min_length=1)] | None = None
    elements: Count | list[Count] | None = None
    degree: Annotated[StrictInt, Field(ge=1, le=2)] = 2
    scale: Positive = 1.0
    quadrature_degree: Annotated[StrictInt, Field(ge=1, le=12)] | None = None
    plane: Annotated[Literal["strain", "stress"], AnyCase] = "strain"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.mesh is None) == (self.shape is None):
            raise ValueError("expected either 'mesh' or 'shape'")
        wanted = ["size", "layers", "elements"]
        if self.mesh and self.given(*wanted):
            raise ValueError(f"'{self.given(*wanted)[0]}' goes with 'shape', not with 'mesh'")
        if self.shape and self.given(*wanted, "lattice") != wanted:
            raise ValueError("a laminate takes 'size', 'layers' and 'elements'")
        return self


def _mesh(table: CellTable) -> CellMesh:
    if table.mesh:
        return read_mesh(table.mesh, table.lattice, table.scale)
    assert table.size and table.layers and table.elements
    layers = [(layer.region, layer.fraction) for layer in table.layers]
    return laminate(table.size, layers, table.elements, table.scale)


def build_cell(table: CellTable, comm: MPI.Intracomm) -> UnitCell:
    """The unit cell, read or meshed once and then built on every rank. Collective."""
    mesh = on_root(comm, lambda: _mesh(table))
    with together(comm):
        return UnitCell(mesh, table.degree, table.quadrature_degree)
