"""The coarse space on one tile, and its interpolation matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.laminate import laminate
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.trace import Patch

_MOST_COARSE_NODES = 5000


@dataclass(frozen=True)
class CoarseSpace:
    """A tile's coarse elements: a dolfinx Lagrange space on the unit box of lattice coordinates.

    Attributes:
        elements: The count along each edge of the tile.
    """

    dim: int
    elements: int
    degree: int

    @cached_property
    def space(self) -> Any:
        """The scalar coarse space. Each component of the displacement has a copy."""
        return self._space(np.eye(self.dim), None)

    def vector_space(self, lattice: Floats) -> Any:
        """The coarse space of displacements on a tile. Its nodes are in the order of `space`."""
        return self._space(lattice, (self.dim,))

    def _space(self, lattice: Floats, shape: tuple[int] | None) -> Any:
        box = laminate([1.0] * self.dim, [("patch", 1.0)], self.elements)
        geometry = basix.ufl.element("P", box.element_type, 1, shape=(self.dim,))
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, box.elements, geometry, box.points @ lattice)
        variant = basix.LagrangeVariant.gll_warped
        return fem.functionspace(
            mesh, basix.ufl.element("P", box.element_type, self.degree, variant, shape=shape)
        )

    @cached_property
    def xi(self) -> Floats:
        """The lattice coordinates of the coarse nodes."""
        return self.space.tabulate_dof_coordinates()[:, : self.dim]

    def interpolation(self, xi: Floats) -> sp.csr_array:
        """The matrix P: the value of each coarse function (columns) at each point (rows)."""
        space, count = self.space, self.elements
        position = np.clip(np.floor(xi * count), 0, count - 1).astype(int)
        number = np.ravel_multi_index(tuple(position.T), (count,) * self.dim)
        cells = np.argsort(space.mesh.topology.original_cell_index)[number]
        values = space.element.basix_element.tabulate(0, xi * count - position)[0, :, :, 0]
        values[np.abs(values) < 1e-14] = 0
        starts = np.arange(len(xi) + 1) * values.shape[1]
        entries = values.ravel(), space.dofmap.list[cells].ravel(), starts
        matrix = sp.csr_array(entries, shape=(len(xi), len(self.xi)))
        matrix.eliminate_zeros()
        return matrix


def coarse_space(patch: Patch) -> CoarseSpace:
    """The dolfinx space that a patch stands for."""
    return CoarseSpace(patch.dim, patch.elements, patch.degree)


def patch_on(cell: UnitCell, elements: int, degree: int) -> Patch:
    """A coarse space, with its values at a cell's nodes."""
    space = CoarseSpace(cell.dim, elements, degree)
    return Patch(elements, degree, space.xi, space.interpolation(cell.xi))


def default_size(dim: int) -> tuple[int, int]:
    """The elements and degree that the search starts from. In one dimension, the paper's."""
    return (1, 2) if dim == 1 else (2, 4)


def default_patch(cell: UnitCell) -> Patch:
    """The patch of that size."""
    return patch_on(cell, *default_size(cell.dim))


def given_patch(method: MethodSettings, cell: UnitCell) -> Patch | None:
    """The user's patch, if there is one."""
    if not (method.coarse_elements or method.coarse_degree):
        return None
    elements, degree = default_size(cell.dim)
    elements, degree = method.coarse_elements or elements, method.coarse_degree or degree
    if (nodes := (elements * degree + 1) ** cell.dim) > _MOST_COARSE_NODES:
        raise InputError(
            f"method.coarse_elements: {elements} coarse element(s) of degree {degree} make {nodes} "
            f"coarse nodes in a tile, and the limit is {_MOST_COARSE_NODES}. Choose a smaller "
            "patch, or method.name = 'dns'."
        )
    return patch_on(cell, elements, degree)
