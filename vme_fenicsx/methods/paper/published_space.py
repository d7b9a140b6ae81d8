"""The coarse space as the paper computed with it, in one dimension."""

from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import Floats, aligned
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Components
from vme_fenicsx.model.trace import Patch, Trace
from vme_fenicsx.parallel import together


class PublishedSpace(NodalSpace):
    """The patch's Lagrange functions on the whole tile. Collective.

    Their mass is lumped by row sums, and an initial field is interpolated on the coarse nodes.

    Args:
        fine: Whether the nodes inside the tiles count as unknowns too.
    """

    patch: Patch

    def __init__(self, body: Body, patch: Patch, fine: bool) -> None:
        if body.dim > 1:
            raise InputError(
                "method.coupling: 'published' is the paper's method in one dimension, and this "
                f"cell has {body.dim}. Use 'exact' or 'split'."
            )
        interpolation = patch.at()
        if np.linalg.matrix_rank(interpolation) < interpolation.shape[1]:
            raise InputError(f"method.coarse_elements: the cell's mesh is too coarse for {patch}.")
        functions = {place: interpolation[:, nodes] for place, nodes in patch.groups.items()}
        super().__init__(Interface(body, Trace(body.cell.nodes, functions)), patch)
        self._fine_dofs = fine * (body.cell.nodes - 2) * body.tiling.total

    @property
    def dofs(self) -> int:
        return self.interface.dofs + self._fine_dofs

    def mass(self) -> Floats:
        ones = aligned(np.ones(self.body.layout.size))
        mass = self.collect(self.body.times_mass(ones)).copy()
        if self.body.comm.allreduce(bool((self.interface.total(mass) <= 0).any())):
            raise InputError(
                "method.coupling: with these densities the lumped coarse mass of 'published' is "
                "not positive. Use more coarse elements, or 'exact'."
            )
        return mass

    def sample(self, components: Components) -> Floats:
        interface, tiling = self.interface, self.body.tiling
        xi = np.concatenate([self.patch.xi[self.patch.groups[p]] for p in interface.places])
        q, out = np.zeros(interface.size), self.zeros()
        with together(self.body.comm):
            for field in components.values():
                points = tiling.origin + (tiling.index[:, None] + xi) @ tiling.lattice
                q[interface.tile_unknowns().ravel()] = field.at(points.reshape(-1, 1)).values(0.0)
        interface.update_ghosts(q)
        self.spread(q, out)
        return out

    def project(self, field: Floats, solver: InterfaceSolver, given: Floats) -> Floats:
        q = self.coefficients(field)
        self.interface.update_ghosts(q)
        q[solver.given] = given
        self.spread(q, field)
        return field

    @cached_property
    def _inverse_basis(self) -> Floats:
        return np.linalg.pinv(self.interface.tile_basis())

    def coefficients(self, field: Floats) -> Floats:
        """The unknowns of a nodal array that lies in the coarse space."""
        q = np.zeros(self.interface.size)
        q[self.interface.tile_unknowns()] = self.by_tile(field)[:, :, 0] @ self._inverse_basis.T
        return q
