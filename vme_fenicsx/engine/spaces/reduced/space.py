"""The unknowns of a body of reduced tiles, and the maps between them and the fine nodes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.lanes import from_lanes, to_lanes
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import Weight, copy
from vme_fenicsx.engine.spaces.holds import Hold
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.reduced.cell import ReducedCell
from vme_fenicsx.engine.spaces.reduced.holds import reduced_hold
from vme_fenicsx.engine.spaces.reduced.tile import build_tile
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.reduced import ReducedBatch
from vme_fenicsx.errors import SimulationError
from vme_fenicsx.linalg.iterative import conjugate_gradients

_ITERATIONS = 3000


class Shared(NamedTuple):
    """Reduced tiles on an interface that also has full ones, and their unknowns in it."""

    body: Body
    interface: Interface
    unknowns: Ints


class ReducedSpace(Space):
    """A space whose arrays are vectors of the interface, with every tile's functions. Collective.

    Args:
        fine: The space of direct simulation on the same body, or what the body shares with others.

    Attributes:
        tiles: One for each of the body's kinds.
        unknowns: For each tile, the unknown of each function.
        total_mass: The diagonal mass, summed over the ranks.
    """

    def __init__(self, fine: Space | Shared, reduced: ReducedCell) -> None:
        body = fine.body
        if isinstance(fine, Shared):
            super().__init__(fine.interface, None)
            self.body, self.unknowns = body, fine.unknowns
        else:
            super().__init__(Interface(body, reduced.basis.trace(body.cell)), fine.patch)
            self.nodal_interface, self.unknowns = fine.interface, self.interface.tile_unknowns()
        self._fine, self.size = fine, self.interface.size
        self.reduced, self.functions = reduced, reduced.basis.functions
        self.tiles = [build_tile(body.cell, reduced, kind) for kind in body.kinds]
        self.members = [np.flatnonzero(body.kind_of_tile == k) for k in range(len(self.tiles))]
        self._entries = self.unknowns[:, :, None] * body.dim + np.arange(body.dim)
        masses = np.zeros(self._entries.shape)
        for tile, members in zip(self.tiles, self.members, strict=True):
            masses[members] = tile.mass[:, None]
        self._mass = self.add_up(masses)
        self.total_mass = self.interface.total(self._mass)

    def batch(self, start: int = 0) -> ReducedBatch:
        """The batch that sweeps the vectors, which start at some entry of an array. Collective."""
        forces, frequencies = [t.force for t in self.tiles], [t.frequency for t in self.tiles]
        return ReducedBatch(
            self.body, forces, np.array(frequencies), self.unknowns, self._mass, start
        )

    def zeros(self) -> Floats:
        return np.zeros(self.size)

    def mass(self) -> Floats:
        return self._mass

    def collect(self, forces: Floats) -> Floats:
        return forces

    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        if v is None:
            copy(q, a)
        else:
            engine_library().kick(self.size, q, a, v, kick, damping)

    def accelerations(self, forces: Floats, solver: InterfaceSolver) -> Floats:
        return solver.solve(forces)[0].copy()

    def restate(self, positions: Ints, weights: sp.csr_array) -> tuple[Ints, sp.csr_array]:
        matrix = sp.csr_array(self.rows(positions).T @ weights)
        used = np.flatnonzero(np.diff(matrix.indptr))
        return used, matrix[used]

    def hold(self, positions: Ints) -> Hold:
        return reduced_hold(self.body, self.reduced.basis, self.unknowns, positions)

    def coarse_part(self, u: Floats) -> Floats | None:
        return None if isinstance(self._fine, Shared) else self._fine.coarse_part(u)

    def by_tile(self, vector: Floats, part: int = 0) -> Floats:
        """The values as `[tile][function][component]`."""
        return vector[self._entries]

    def set_by_tile(self, vector: Floats, rows: Floats, part: int = 0) -> None:
        vector[self._entries] = rows.reshape(self._entries.shape)

    def squares(self, vector: Floats, tiles: Ints, part: int = 0) -> Floats:
        masses = np.reshape([tile.mass for tile in self.tiles], (-1, self.functions.shape[1]))
        values = vector[self._entries[tiles]]
        return np.einsum("tfc,tfc,tf->t", values, values, masses[self.body.kind_of_tile[tiles]])

    def add_up(self, values: Floats) -> Floats:
        """This rank's part of the sum of the tiles' values: the transpose of `by_tile`."""
        return np.bincount(self._entries.ravel(), values.ravel(), self.size).astype(float)

    def times(self, matrices: list[Floats], values: Floats) -> Floats:
        """Multiply the values of each tile by a matrix for its kind."""
        rows = len(matrices[0]) if matrices else values.shape[1]
        result = np.empty((len(values), rows, values.shape[2]))
        for matrix, members in zip(matrices, self.members, strict=True):
            result[members] = np.tensordot(values[members], matrix, (1, 1)).swapaxes(1, 2)
        return result

    def nodal(self, vector: Floats) -> Floats:
        layout = self.body.layout
        common = self.times([tile.change for tile in self.tiles], self.by_tile(vector))
        blocks, result = to_lanes(common, layout.lanes), layout.zeros()
        width = layout.dim * layout.lanes
        np.matmul(
            self.functions,
            blocks.reshape(layout.blocks, self.functions.shape[1], width),
            out=layout.own(result).reshape(layout.blocks, layout.nodes, width),
        )
        return result

    def restrict(self, forces: Floats) -> Floats:
        layout = self.body.layout
        blocks = self.functions.T @ layout.own(forces).reshape(
            -1, layout.nodes, layout.dim * layout.lanes
        )
        common = from_lanes(
            blocks.reshape(*blocks.shape[:2], layout.dim, layout.lanes), layout.tiles
        )
        return self.add_up(self.times([tile.change.T for tile in self.tiles], common))

    def rows(self, positions: Ints) -> sp.csr_array:
        tiles, nodes, components = self.body.layout.locate(positions)
        values = self.functions[nodes]
        inside = nodes >= self.body.cell.interface_nodes
        for number, tile in enumerate(self.tiles):
            chosen = inside & (self.body.kind_of_tile[tiles] == number)
            values[chosen] = values[chosen] @ tile.change
        row, column = np.nonzero(values)
        entries = self._entries[tiles[row], column, components[row]]
        return sp.csr_array((values[row, column], (row, entries)), (len(positions), self.size))

    def norm(self, vector: Floats) -> float:
        """The norm of an array in the diagonal mass. Collective."""
        return self.body.comm.allreduce(float(self._mass * vector @ vector)) ** 0.5

    def _times_true_mass(self, vector: Floats) -> Floats:
        """This rank's part of Pᵀ D P times a vector: the mass before it was made diagonal."""
        return self.add_up(self.times([t.true_mass for t in self.tiles], self.by_tile(vector)))

    def project(self, field: Floats, solver: InterfaceSolver, given: Floats) -> Floats:
        interface, comm, vector = self.interface, self.body.comm, self.zeros()
        vector[solver.given] = given
        if not comm.allreduce(bool(field.any() or vector.any())):
            return vector
        scale = self.total_mass**-0.5
        scale[solver.given] = 0
        right = self.restrict(self.body.times_mass(field)) - self._times_true_mass(vector)
        x, converged = conjugate_gradients(
            lambda x: scale * interface.total(self._times_true_mass(scale * x)),
            scale * interface.total(right),
            comm,
            _ITERATIONS,
            interface.owned,
        )
        if not converged:
            raise SimulationError(
                "The projection of the initial field on the reduced cell did not converge. Use "
                "method.name = 'vme'."
            )
        return vector + scale * x
