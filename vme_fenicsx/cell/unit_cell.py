"""The fine space: one dolfinx mesh and function space that all tiles share."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.cell.faces import Place, digits, group_nodes
from vme_fenicsx.cell.jit import compiled, element_matrices
from vme_fenicsx.cell.mesh import CellMesh
from vme_fenicsx.cell.surface import Surface
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.physics import forms
from vme_fenicsx.physics.materials import Kind


class UnitCell:
    """The fine space on a cell mesh. Every rank holds the same one.

    Nodes are numbered by place, so the interface comes first. Elements keep dolfinx's order.

    Attributes:
        mesh: The dolfinx mesh.
        space: The dolfinx space of displacements.
        x: The position of each node.
        xi: The same in lattice coordinates, from 0 to 1.
        dofs: The dolfinx block of each node.
        groups: The nodes in each place.
        connectivity: The nodes of each element.
        numbers: The number of each region in the mesh.
        region: The index into `numbers` of each element.
    """

    def __init__(self, source: CellMesh, degree: int = 2, quadrature_degree: int | None = None):
        self.source = source
        self.dim = dim = source.dim
        self.degree = degree
        self.lattice = source.lattice
        self.cell_type = basix.CellType[source.element_type]
        self.simplex = source.element_type in ("triangle", "tetrahedron")
        if quadrature_degree is None:
            quadrature_degree = degree if self.simplex else 2 * degree + 1
        self.quadrature_degree = quadrature_degree

        # Linear elements on curved geometry would not reproduce a uniform strain.
        geometry = self._lagrange(min(source.order, degree), shape=(dim,))
        used, elements = np.unique(source.elements[:, : geometry.dim // dim], return_inverse=True)
        self.mesh = dolfinx.mesh.create_mesh(
            MPI.COMM_SELF, elements.astype(np.int64), geometry, source.points[used]
        )
        self.source_node = used[self.mesh.geometry.input_global_indices]
        self.space = fem.functionspace(self.mesh, self._lagrange(degree, shape=(dim,)))
        self.element = self._lagrange(degree).basix_element
        self.dx = ufl.dx(domain=self.mesh, metadata={"quadrature_degree": quadrature_degree})

        self.original = np.asarray(self.mesh.topology.original_cell_index)
        self.numbers, self.region = np.unique(source.regions[self.original], return_inverse=True)
        self.labels = list(source.labels.values())

        x = self.space.tabulate_dof_coordinates()[:, :dim]
        xi = x @ np.linalg.inv(self.lattice)
        xi = np.where(digits(xi) == 1, xi, np.round(xi))
        groups = group_nodes(xi)
        self.dofs = np.concatenate(list(groups.values()))
        node_of_dof = np.argsort(self.dofs)
        self.x, self.xi = x[self.dofs], xi[self.dofs]
        self.groups: dict[Place, Ints] = {p: node_of_dof[dofs] for p, dofs in groups.items()}
        self.connectivity = node_of_dof[self.space.dofmap.list]
        self.nodes = len(self.x)
        self.interface_nodes = self.nodes - len(self.groups[(1,) * dim])

        points, weights = basix.make_quadrature(self.cell_type, quadrature_degree)
        jacobians = self.jacobians(points)
        self._check_shapes(np.linalg.det(self.jacobians(np.vstack([points, self.element.points]))))
        reference = self.element.tabulate(1, points)[1:, :, :, 0]
        # By element and quadrature point: each shape function's gradient, and the point's volume.
        self.gradients = np.einsum("kqn,eqkj->eqnj", reference, np.linalg.inv(jacobians))
        self.quadrature_weights = np.abs(np.linalg.det(jacobians)) * weights

    def _lagrange(self, degree: int, **options: Any) -> Any:
        variant = basix.LagrangeVariant.equispaced
        return basix.ufl.element("P", self.cell_type, degree, variant, **options)

    def broken_space(self, shape: tuple[int, ...] | None = None) -> Any:
        """The fine space without continuity, on which forms give each element's matrix."""
        return fem.functionspace(
            self.mesh, self._lagrange(self.degree, shape=shape, discontinuous=True)
        )

    def jacobians(self, points: Floats) -> Floats:
        """∂X/∂ξ in each element at some reference points."""
        table = self.element.tabulate(1, points)[1:, :, :, 0]
        return np.einsum("eni,kqn->eqik", self.x[self.connectivity], table)

    def region_named(self, key: str, name: str) -> int:
        """The index of the region that a key of the case calls by its name or its number."""
        regions = {str(n): i for i, n in enumerate(self.numbers)}
        regions |= {label: i for i, label in enumerate(self.labels)}
        if name not in regions:
            hint = suggestion(name, self.labels)
            raise InputError(f"{key}: the cell has no region '{name}'. {hint}")
        return regions[name]

    def describe(self, element: int) -> str:
        """Words that let a user find an element."""
        centre = ", ".join(f"{c:.4g}" for c in self.x[self.connectivity[element]].mean(axis=0))
        label = self.labels[self.region[element]]
        return f"element {self.original[element]} (region {label}, at ({centre}) in the cell)"

    def _check_shapes(self, determinants: Floats) -> None:
        signed = determinants * np.sign(determinants.sum(axis=1, keepdims=True))
        size = np.ptp(self.x[self.connectivity], axis=1).max(axis=1)
        bad = np.flatnonzero(signed.min(axis=1) <= 1e-12 * size**self.dim)
        if len(bad):
            raise InputError(
                f"The mesh has {len(bad)} inverted or flat elements, such as "
                f"{self.describe(bad[0])}. Mesh the cell again."
            )

    @cached_property
    def surface(self) -> Surface:
        """The facets on the tile's faces and pore walls."""
        return Surface(self)

    def mass_matrices(self, dx: Any = None) -> Floats:
        """The mass matrix of each element for unit density: consistent, unless `dx` lumps it."""
        space = self.broken_space()
        dx = ufl.dx(degree=2 * self.degree + 2) if dx is None else dx
        form = forms.inertia(1, ufl.TrialFunction(space), ufl.TestFunction(space), dx)
        return element_matrices(compiled(form))

    @cached_property
    def element_weights(self) -> Floats:
        """The positive share of each element's volume that each of its nodes carries.

        Boxes use Gauss-Lobatto quadrature at the nodes. On quadratic simplices that would give
        weights that are zero or negative, so simplices scale the consistent diagonal (HRZ).
        """
        lobatto = ufl.dx(scheme="GLL", degree=2 * self.degree - 1)
        matrices = self.mass_matrices(None if self.simplex else lobatto)
        diagonal = np.einsum("eii->ei", matrices)
        return diagonal * (matrices.sum(axis=(1, 2)) / diagonal.sum(axis=1))[:, None]

    @cached_property
    def weights(self) -> Floats:
        """The volume of each region (rows) that each node (columns) carries."""
        weights = np.zeros((len(self.numbers), self.nodes))
        np.add.at(weights, (self.region[:, None], self.connectivity), self.element_weights)
        return weights

    @cached_property
    def spacing(self) -> Floats:
        """The typical distance between the nodes of each element."""
        reference = basix.cell.volume(self.cell_type)
        return (self.quadrature_weights.sum(axis=1) / reference) ** (1 / self.dim) / self.degree

    @property
    def volume(self) -> float:
        """Of a tile, voids included."""
        return float(abs(np.linalg.det(self.lattice)))

    def mass(self, kind: Kind) -> Floats:
        """The diagonal mass D of each node of a tile."""
        return np.array([material.density for material in kind]) @ self.weights

    def element_function(self, shape: tuple[int, ...] = ()) -> Any:
        """A dolfinx function with one value in each element, in the elements' order."""
        return fem.Function(fem.functionspace(self.mesh, ("DG", 0, shape) if shape else ("DG", 0)))

    @cached_property
    def _stiffness_form(self) -> tuple[Any, Any]:
        space = self.broken_space((self.dim,))
        moduli = self.element_function((self.dim,) * 4)
        form = forms.stiffness(moduli, ufl.TrialFunction(space), ufl.TestFunction(space), self.dx)
        return compiled(form), moduli

    def element_stiffness(self, kind: Kind) -> Floats:
        """The stiffness matrix of each element at rest."""
        form, moduli = self._stiffness_form
        moduli.x.array[:] = np.array([material.moduli for material in kind])[self.region].ravel()
        return element_matrices(form)

    def stiffness(self, kind: Kind) -> sp.csr_array:
        """The stiffness matrix of a tile at rest, by node and then component."""
        return self.assemble(self.element_stiffness(kind))

    def assemble(self, matrices: Floats) -> sp.csr_array:
        """The sum of element matrices, for one component or for all."""
        size = matrices.shape[1] // self.connectivity.shape[1]
        dofs = (self.connectivity[:, :, None] * size + np.arange(size)).reshape(len(matrices), -1)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        shape = (self.nodes * size,) * 2
        return sp.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    def locate(self, point: Floats) -> tuple[Ints, Floats] | None:
        """The nodes and weights that interpolate at a point, or None if it is in no element."""
        corners = self.x[self.connectivity]
        margin = 0.25 * np.ptp(corners, axis=1).max(axis=1, keepdims=True)
        near = (corners.min(axis=1) - margin <= point) & (point <= corners.max(axis=1) + margin)
        best, found = 1e-4, None
        for element in np.flatnonzero(near.all(axis=1)):
            xi = self.element.points.mean(axis=0)
            for _ in range(12):
                table = self.element.tabulate(1, xi[None])[:, 0, :, 0]
                mapped = table @ corners[element]
                change = np.linalg.lstsq(mapped[1:].T, point - mapped[0])[0]
                xi = np.clip(xi + change, -1, 2)
            beyond = xi.sum() - 1 if self.simplex else xi.max() - 1
            outside = max(-xi.min(), beyond, np.abs(change).max())
            if outside < best:
                best, found = outside, (self.connectivity[element], table[0])
        return found
