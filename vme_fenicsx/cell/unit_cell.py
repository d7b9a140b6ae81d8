"""The unit cell: its fine space, with the surface, the mass and the stiffness at rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from vme_fenicsx.arrays import Floats
from vme_fenicsx.cell.fine_space import FineSpace
from vme_fenicsx.cell.jit import compiled, element_matrices
from vme_fenicsx.cell.smoothing import stiffness_change
from vme_fenicsx.cell.surface import Surface
from vme_fenicsx.physics import forms
from vme_fenicsx.physics.materials import Kind

Function = TypeVar("Function", bound=Callable[..., Any])


class UnitCell(FineSpace):
    """A fine space with its surface, and with the matrices of any materials on it."""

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

    def element_matrices(self, moduli: Floats) -> Floats:
        """The stiffness matrix of each element, from its own four-index tangent ∂P/∂F."""
        form, function = self._stiffness_form
        function.x.array[:] = moduli.ravel()
        return element_matrices(form)

    def element_stiffness(self, kind: Kind) -> Floats:
        """Those at rest, without smoothing, which only lowers them."""
        return self.element_matrices(np.array([material.moduli for material in kind])[self.region])

    def stiffness(self, kind: Kind) -> sp.csr_array:
        """The stiffness matrix of a tile at rest, by node and then component."""
        matrix = self.assemble(self.element_stiffness(kind))
        smoothed = any(material.smoothing for material in kind)
        return sp.csr_array(matrix + stiffness_change(self, kind)) if smoothed else matrix

    def assemble(self, matrices: Floats) -> sp.csr_array:
        """The sum of element matrices, for one component or for all."""
        size = matrices.shape[1] // self.connectivity.shape[1]
        dofs = (self.connectivity[:, :, None] * size + np.arange(size)).reshape(len(matrices), -1)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        shape = (self.nodes * size,) * 2
        return sp.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def cached_on_cell(maxsize: int) -> Callable[[Function], Function]:
    """Like `lru_cache`, for a function whose first argument is a cell.

    The cell holds the results, so they are freed with it. A global cache would keep every cell of
    a parameter sweep in memory.
    """

    def decorate(function: Function) -> Function:
        @wraps(function)
        def cached(cell: UnitCell, *arguments: Any) -> Any:
            caches = vars(cell).setdefault("_caches", {})
            if function not in caches:
                caches[function] = lru_cache(maxsize)(partial(function, cell))
            return caches[function](*arguments)

        return cast(Function, cached)

    return decorate
