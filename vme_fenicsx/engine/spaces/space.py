"""What the equations and their terms need to know of the unknowns."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.lanes import to_lanes
from vme_fenicsx.engine.kernels.vectors import Weight, cleared
from vme_fenicsx.engine.spaces.holds import Hold
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.model.problem import Components
from vme_fenicsx.model.trace import Patch


class Space(ABC):
    """The maps between three kinds of vector.

    - A *nodal array* has a value for every node of every tile, in the body's lane layout. Its
      entries are called positions. Loads, supports and probes are stated on these.
    - An *array* of a state is what the batches sweep. Full tiles keep nodal arrays, and reduced
      tiles keep coefficients.
    - A vector of the `interface` has the unknowns that tiles share. The mass is solved for these.

    The engine captures `collect`, `spread` and `lift`.

    Attributes:
        patch: The coarse space, or None in direct simulation.
        nodal_interface: The interface that tells which tiles share each node.
    """

    def __init__(self, interface: Interface, patch: Patch | None) -> None:
        self.interface, self.patch, self.body = interface, patch, interface.body
        self.nodal_interface = interface

    @property
    def dofs(self) -> int:
        """The number of unknowns on all ranks."""
        return self.interface.dofs

    @abstractmethod
    def zeros(self) -> Floats:
        """A new array."""

    # Between arrays and the interface.

    @abstractmethod
    def mass(self) -> Floats | sp.csr_array:
        """This rank's part of the mass matrix of the interface, or of its diagonal. Collective."""

    def solver(self, matrix: Floats | sp.csr_array, given: Ints) -> InterfaceSolver:
        """The solver for the mass, or for that with dashpots. Collective."""
        return InterfaceSolver(self.interface, matrix, given)

    @abstractmethod
    def collect(self, forces: Floats) -> Floats:
        """This rank's part of the forces on the interface. The array of forces is spoiled."""

    @abstractmethod
    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        """Set the shared entries of a from q. With v, go on there: v += kick a; a -= damping v."""

    @abstractmethod
    def accelerations(self, forces: Floats, solver: InterfaceSolver) -> Floats:
        """The array of accelerations for an array of forces, which is spoiled. Collective."""

    # Between arrays and nodal arrays.

    @abstractmethod
    def nodal(self, array: Floats) -> Floats:
        """The nodal array of a displacement, velocity or acceleration."""

    @abstractmethod
    def restrict(self, forces: Floats) -> Floats:
        """The array of some nodal forces: the transpose of `nodal`."""

    @abstractmethod
    def restate(self, positions: Ints, weights: sp.csr_array) -> tuple[Ints, sp.csr_array]:
        """The entries and weights that give `nodal(array)[positions] @ weights` from the array."""

    @abstractmethod
    def rows(self, positions: Ints) -> sp.csr_array:
        """The matrix that gives the values at some shared positions from the interface's vector."""

    @abstractmethod
    def hold(self, positions: Ints) -> Hold:
        """The way to prescribe the motion at some positions. Collective."""

    def sample(self, components: Components) -> Floats:
        """The nodal array of an initial field. Collective."""
        return self.body.sample(components)

    @abstractmethod
    def project(self, field: Floats, solver: InterfaceSolver, given: Floats) -> Floats:
        """The array nearest to a nodal array, with values for the solver's given unknowns.

        The distance is measured in the mass, and the nodal array may be spoiled. Collective.
        """

    @abstractmethod
    def coarse_part(self, u: Floats) -> Floats | None:
        """The coarse part of a nodal displacement, if there is a coarse space. Collective."""

    def lift(self, solver: InterfaceSolver, given: Floats) -> Floats:
        """The array of least kinetic energy with values for the given unknowns. Collective."""
        array, none = cleared(self.zeros()), cleared(np.zeros(self.interface.size))
        self.spread(solver.solve(none, given)[0], array)
        return array

    # For checkpoints, and for moving tiles between ranks.

    def by_tile(self, array: Floats, part: int = 0) -> Floats:
        """A part's share of an array, with a row for each tile, on any number of ranks."""
        return self.body.parts[part].layout.by_tile(array)

    def set_by_tile(self, array: Floats, rows: Floats, part: int = 0) -> None:
        """The inverse of `by_tile`."""
        layout = self.body.parts[part].layout
        layout.shaped(array)[:] = to_lanes(rows, layout.lanes)

    def squares(self, array: Floats, tiles: Ints, part: int = 0) -> Floats:
        """The squared norm in the mass of each of some tiles' share of an array."""
        body = self.body.parts[part]
        block, lane = np.divmod(tiles, body.layout.lanes)
        values = body.layout.shaped(array)[block, :, :, lane]
        return np.einsum(
            "tnc,tnc,tn->t", values, values, body.kernel.mass[body.kernel.pattern[block], :, lane]
        )
