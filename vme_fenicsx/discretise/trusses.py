"""The lattice of round struts that a `[cell]` table describes, and the choice of its elements."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from vme_fenicsx.analysis.accuracy.estimate import estimate_stiffness
from vme_fenicsx.case.cells import CellTable
from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.materials import Recipe
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.mesh import element_volumes, lattice_vectors
from vme_fenicsx.geometry.shapes import octet
from vme_fenicsx.geometry.shapes.struts import StrutLattice
from vme_fenicsx.geometry.shapes.swept.joint import Unfit
from vme_fenicsx.geometry.shapes.swept.lattice import Truss
from vme_fenicsx.geometry.shapes.trusses import TRUSSES
from vme_fenicsx.model.mesh import CellMesh

# The least radius of the user's own struts, as a share of the tile's width.
_THINNEST = 0.001
# The estimated error in stiffness above which such a lattice gets finer elements by default. It is
# a little below the usual `output.error_limit`, since it is found for a standard material.
_MOST_ERROR = 0.018
# Below this density, joints are too small a part of the struts to cause such an error.
_SLENDER = 0.015


class TrussCells:
    """The cells of a table for any radius, or for any largest one if its struts differ.

    Args:
        endless: Whether the lattice has no sides, so that a tile may be cut from anywhere.

    Attributes:
        width: The tile's first side.
        limits, density: The range of the radius, and the solid's share, in units of that width.
    """

    def __init__(self, table: CellTable, endless: bool) -> None:
        self._table, self._endless, shape = table, endless, table.shape or ""
        sides = (table.size or [1.0]) * 3
        lattice = np.diag(sides[:3]) if table.lattice is None else lattice_vectors(table.lattice, 3)
        self.width = width = float(np.linalg.norm(lattice[0]))
        size = table.mesh_size and table.mesh_size / width
        meshing = size, table.degree, width * table.scale
        self._tetrahedra: Callable[[float], CellMesh]
        self.limits: tuple[float, float]
        self.density: Callable[[float], float]
        if shape == "struts":
            radii = np.array(table.strut_radii or [(1.0, 1.0)] * len(table.struts or []))
            self._truss = Truss.of(table.nodes or [], table.struts or [], radii, lattice / width)
            own = partial(StrutLattice, table.nodes, table.struts or [], np.diag(lattice) / width)
            self.density = self._truss.density
            self._tetrahedra = lambda radius: own().mesh(radius / width, *meshing)
            if table.tetrahedral_struts:
                self.limits = own().radii
            else:
                shortest = min(
                    np.inf if self._truss.loose else self._truss.lengths.min(),
                    *np.linalg.norm(lattice / width, axis=1),
                )
                self.limits = _THINNEST, 0.3 * shortest
            return
        self._truss = Truss.built_in(shape)
        if shape == "octet-truss":
            self.limits, self.density = octet.RADII, octet.octet_density
            self._tetrahedra = partial(
                octet.octet_truss,
                width,
                mesh_size=table.mesh_size,
                order=table.degree,
                scale=table.scale,
            )
        else:
            self.limits, self.density = TRUSSES[shape].radii, TRUSSES[shape].density
            self._tetrahedra = lambda radius: TRUSSES[shape].mesh(radius / width, *meshing)

    def mesh(self, radius: float) -> CellMesh:
        """The cell of a radius in the case's units."""
        table, width = self._table, self.width
        if table.tetrahedral_struts:
            return self._tetrahedra(radius)
        try:
            count = table.strut_elements
            return self._truss.mesh(radius / width, count, width * table.scale, self._endless)
        except Unfit as reason:
            cause = f"The lattice cannot have elements made for struts, since {reason}."
        if needs := table.needs_swept_struts:
            raise InputError(f"cell.{needs}: {cause} Make the struts thinner or more alike.")
        mesh = self._tetrahedra(radius)
        note = f"{cause} It has tetrahedra, which are slower and stiffer, and a ball at each joint."
        return replace(mesh, warnings=(*mesh.warnings, note))


def fine_enough(mesh: CellMesh, table: CellTable) -> CellMesh:
    """A default mesh of the user's own struts, or its finer twin if its joints need that."""
    if table.shape != "struts" or table.strut_elements or not mesh.twin:
        return mesh
    if element_volumes(mesh).sum() < _SLENDER * abs(np.linalg.det(mesh.lattice)):
        return mesh
    finer = stiffness_error(mesh) > _MOST_ERROR
    return max(mesh, mesh.twin(), key=lambda m: len(m.elements)) if finer else mesh


def stiffness_error(mesh: CellMesh) -> float:
    """The estimate for quadratic elements of a standard material, or 0 if there can be none."""
    cell, solid = unit_cell(mesh), MaterialTable(model="linear-elastic", E=1.0, nu=0.3, density=1.0)
    kind = tuple(Recipe("", solid, 3, plane_stress=False).at({"x": np.zeros(1)}))
    faces = cell.surface
    joined = tuple(
        faces.matches(i) and len(faces.on_face[faces.opposite(i)[0]]) > 0 for i in range(3)
    )
    return estimate_stiffness(cell, kind, joined, _MOST_ERROR).parts.get("stiffness", 0.0)
