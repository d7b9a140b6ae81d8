"""Elements of one type, with their nodes and their tables at the quadrature points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.model.element import Element
from vme_fenicsx.model.faces import Place
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.mesh import CellMesh

# A point may lie this far outside an element, in the element's own coordinates.
_NEAR = 1e-4


@dataclass(frozen=True, eq=False)
class ElementBlock:
    """The nodes and elements that many tiles share.

    Nodes are numbered by place, so the interface comes first. Elements keep dolfinx's order.

    Attributes:
        source: The mesh that it was made from.
        element, facet: The reference element, and that of its facets.
        quadrature_degree: Of the element's rule for forces, or None if that is the mesh's own.
        x: The position of each node.
        xi: The same in lattice coordinates, from 0 to 1.
        dofs: The dolfinx block of each node.
        groups: The nodes in each place.
        connectivity: The nodes of each element.
        neighbours: The element beyond each facet of each element, or -1 on the cell's surface.
        original: The number of each element in `source`.
        gradients: Of each shape function, by element and quadrature point.
        quadrature_weights: The volume of each of those points.
        element_weights: The positive share of each element's volume that each node carries.
    """

    source: CellMesh
    element: Element
    facet: Element
    quadrature_degree: int | None
    x: Floats
    xi: Floats
    dofs: Ints
    groups: dict[Place, Ints]
    connectivity: Ints
    neighbours: Ints
    original: Ints
    gradients: Floats
    quadrature_weights: Floats
    element_weights: Floats

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self.x.shape[1]

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.x)

    @property
    def interface_nodes(self) -> int:
        """The number of those on the tile's faces."""
        return self.nodes - len(self.groups[(1,) * self.dim])

    @property
    def degree(self) -> int:
        """Of the elements."""
        return self.element.degree

    @property
    def simplex(self) -> bool:
        """Whether they are triangles or tetrahedra."""
        return self.element.simplex

    @property
    def lattice(self) -> Floats:
        """The vectors that span a tile, as rows."""
        return self.source.lattice

    @cached_property
    def numbers(self) -> Ints:
        """The number of each region in the mesh."""
        return np.unique(self.source.regions)

    @cached_property
    def labels(self) -> list[str]:
        """What each region is called."""
        return list(self.source.labels.values())

    @cached_property
    def region(self) -> Ints:
        """The index into `numbers` of each element."""
        return np.searchsorted(self.numbers, self.source.regions[self.original])

    @cached_property
    def spacing(self) -> Floats:
        """The typical distance between the nodes of each element."""
        reference = self.element.quadrature.weights.sum()
        return (self.quadrature_weights.sum(axis=1) / reference) ** (1 / self.dim) / self.degree

    @cached_property
    def weights(self) -> Floats:
        """The volume of each region (rows) that each node (columns) carries."""
        weights = np.zeros((len(self.numbers), self.nodes))
        np.add.at(weights, (self.region[:, None], self.connectivity), self.element_weights)
        return weights

    @property
    def volume(self) -> float:
        """Of a tile, voids included."""
        return float(abs(np.linalg.det(self.lattice)))

    def mass(self, kind: Kind) -> Floats:
        """The diagonal mass D of each node of a tile."""
        return np.array([material.density for material in kind]) @ self.weights

    def jacobians(self, points: Floats) -> Floats:
        """∂X/∂ξ in each element at some reference points."""
        return self.element.jacobians(self.x[self.connectivity], points)

    def mass_matrices(self) -> Floats:
        """The consistent mass matrix of each element, for unit density."""
        return self.element.mass_matrices(self.x[self.connectivity])

    def element_matrices(self, moduli: Floats) -> Floats:
        """The stiffness matrix of each element, from its own four-index tangent ∂P/∂F."""
        count, points, nodes, dim = self.gradients.shape
        slopes = self.gradients.reshape(count, points, -1)
        products = (slopes * self.quadrature_weights[:, :, None]).swapaxes(1, 2) @ slopes
        products = products.reshape(count, nodes, dim, nodes, dim)
        matrices = np.einsum("emJnL,eiJkL->emink", products, moduli, optimize=True)
        return matrices.reshape(count, nodes * dim, nodes * dim)

    def assemble(self, matrices: Floats) -> sp.csr_array:
        """The sum of element matrices, for one component or for all."""
        size = matrices.shape[1] // self.connectivity.shape[1]
        dofs = (self.connectivity[:, :, None] * size + np.arange(size)).reshape(len(matrices), -1)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        shape = (self.nodes * size,) * 2
        return sp.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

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

    def find(self, point: Floats, among: Bools | bool = True) -> tuple[int, Floats] | None:
        """The first element that holds a point, and the values of its shape functions there."""
        x = self.x[self.connectivity]
        low, high = x.min(axis=1), x.max(axis=1)
        sizes = (high - low).max(axis=1, keepdims=True)
        near = np.flatnonzero(
            ((low - sizes / 4 <= point) & (point <= high + sizes / 4)).all(1) & among
        )
        points = np.tile(point, (len(near), 1))
        outside, values = self.element.pull_back(points, x[near], 1e-10 * sizes.max())
        if outside.min(initial=np.inf) >= _NEAR:
            return None
        best = int(np.argmax(outside <= outside.min() + 1e-10))  # Round-off must not choose.
        return int(near[best]), values[best]
