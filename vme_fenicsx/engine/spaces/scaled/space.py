"""Nodal unknowns whose mass couples the nodes of a tile."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.elimination import Elimination
from vme_fenicsx.engine.kernels.vectors import Weight, combine
from vme_fenicsx.engine.spaces.interface import Interface, TileClass
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.spaces.scaled.thinning import thinned
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.engine.tiles.scaled import ScaledMass
from vme_fenicsx.linalg.partial import elimination_order, partial_factors
from vme_fenicsx.model.trace import Patch


class _Inside:
    """The elimination of all but the first nodes of one body's tiles.

    Attributes:
        schur: For each set of densities, the mass that this leaves on those nodes.
    """

    def __init__(self, mass: ScaledMass, shared: int) -> None:
        self.mass, self.shared, body = mass, shared, mass.body
        matrices = mass.matrices()
        order = elimination_order(matrices[0], np.arange(shared))
        patches = None
        if body.cell.element.serendipity and shared == body.cell.interface_nodes:
            patches = connected_components(matrices[0][:shared, :shared])[1]
        factors = [
            thinned(partial_factors(matrix, order, shared), mix @ body.cell.weights, patches)
            for matrix, mix in zip(matrices, mass.mixes, strict=True)
        ]
        self.schur = [part.schur for part in factors]

        layout, pattern = body.layout, body.kernel.pattern
        kinds = np.full(layout.blocks * layout.lanes, -1)
        kinds[: layout.tiles] = body.kind_of_tile
        kinds = kinds.reshape(-1, layout.lanes)[np.unique(pattern, return_index=True)[1]]
        scales = np.where(kinds < 0, 0, mass.scale[kinds])
        self.elimination = Elimination(factors, body.dim, mass.mix[kinds], scales, pattern)


class ScaledSpace(NodalSpace):
    """Collecting eliminates the nodes inside the tiles, and spreading solves for them.

    So `spread` needs the array that `collect` has left, or zeros.
    """

    def __init__(
        self, interface: Interface, patch: Patch | None, masses: Sequence[ScaledMass]
    ) -> None:
        super().__init__(interface, patch)
        pairs = zip(masses, interface.traces, strict=True)
        self._insides = [_Inside(mass, trace.shared) for mass, trace in pairs]
        self._solves = [(i.mass.body.layout.own, i.elimination) for i in self._insides]

    @cached_property
    def _scalar(self) -> sp.csr_array:
        def condensed(group: TileClass) -> sp.csr_array:
            inside = self._insides[group.part]
            return inside.mass.scale[group.kind] * inside.schur[inside.mass.mix[group.kind]]

        return self.interface.project(condensed)

    def collect(self, forces: Floats) -> Floats:
        for own, elimination in self._solves:
            elimination.forward(own(forces))
        return super().collect(forces)

    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        super().spread(q, a)
        for own, elimination in self._solves:
            elimination.backward(own(a), None if v is None else own(v), kick, damping)

    def accelerations(self, forces: Floats, solver: InterfaceSolver) -> Floats:
        a = combine(1.0, forces)
        self.spread(solver.solve(self.collect(a))[0], a)
        return a

    def project(self, field: Floats, solver: InterfaceSolver, given: Floats) -> Floats:
        momentum, change = self.zeros(), self.zeros()
        for inside in self._insides:
            layout, padded = inside.mass.body.layout, [schur.copy() for schur in inside.schur]
            for matrix in padded:
                matrix.resize(layout.nodes, layout.nodes)
            layout.own(momentum)[:] = inside.mass.times(padded, field)
        # Find the change of the shared nodes. The others follow it with the least kinetic energy.
        q = solver.solve(super().collect(momentum), given)[0]
        super().spread(q, change)
        for inside in self._insides:
            layout, shared = inside.mass.body.layout, inside.shared
            layout.shaped(change)[:, :shared] -= layout.shaped(field)[:, :shared]
            inside.elimination.backward(layout.own(change))
        field += change
        self.interface.spread(q, field)  # Without the round-off of the sum.
        return field
