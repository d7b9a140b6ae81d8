"""The space of `vme`, `dns` and `coarse`, whose states hold the total field at every node."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.vectors import Weight
from vme_fenicsx.engine.spaces.holds import FittedHold, Hold
from vme_fenicsx.engine.spaces.interface import Interface, by_component
from vme_fenicsx.engine.spaces.projection import CoarseProjection
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.model.trace import Patch


class NodalSpace(Space):
    """The interface decides the shared nodes of each tile, and the other nodes are free."""

    def __init__(self, interface: Interface, patch: Patch | None = None) -> None:
        super().__init__(interface, patch)
        self._r = np.zeros(interface.size)

    def zeros(self) -> Floats:
        return self.body.layout.zeros()

    @cached_property
    def _scalar(self) -> sp.csr_array | None:
        """This rank's part of the mass for one component, if it couples the unknowns."""
        interface = self.interface
        return interface.scalar_mass() if interface.tied else None

    @cached_property
    def _matrix(self) -> sp.csr_array | None:
        return None if self._scalar is None else by_component(self._scalar, self.body.dim)

    def mass(self) -> Floats | sp.csr_array:
        return self.interface.mass() if self._matrix is None else self._matrix

    def solver(self, matrix: Floats | sp.csr_array, given: Ints) -> InterfaceSolver:
        # Dashpots differ by component.
        return InterfaceSolver(self.interface, matrix, given, alike=matrix is self._matrix)

    def collect(self, forces: Floats) -> Floats:
        self.interface.collect(forces, self._r)
        return self._r

    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        self.interface.spread(q, a, v, kick, damping)

    def accelerations(self, forces: Floats, solver: InterfaceSolver) -> Floats:
        a = self.body.times_mass(forces, inverse=True)
        self.spread(solver.solve(self.collect(forces))[0], a)
        return a

    def nodal(self, array: Floats) -> Floats:
        return array

    def restrict(self, forces: Floats) -> Floats:
        return forces

    def restate(self, positions: Ints, weights: sp.csr_array) -> tuple[Ints, sp.csr_array]:
        return positions, weights

    def rows(self, positions: Ints) -> sp.csr_array:
        return self.interface.rows(positions)

    def hold(self, positions: Ints) -> Hold:
        unknowns = self.interface.unknowns_at(positions)
        if self.body.comm.allreduce(bool((unknowns < 0).any()), op=MPI.LOR):
            return FittedHold(self.interface, positions)
        hold = Hold(positions, unknowns)
        hold.fitted = self.interface.leads_glue(unknowns)
        return hold

    def project(self, field: Floats, solver: InterfaceSolver, given: Floats) -> Floats:
        self.spread(solver.solve(self.collect(self.body.times_mass(field)), given)[0], field)
        return field

    @cached_property
    def _projection(self) -> CoarseProjection:
        assert self.patch is not None
        return CoarseProjection(self.body, self.patch)

    def coarse_part(self, u: Floats) -> Floats | None:
        if self.patch is None:
            return None
        return u if self.interface.trace.covers_interior else self._projection(u)
