"""The batch of tiles that move in the few functions of a reduced cell."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.reduced import ReducedKernel, TileForce
from vme_fenicsx.engine.kernels.vectors import add_dot, cleared, reduce
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.parallel import together


class TileFrequency(FrequencyBound):
    """The highest frequency of a free tile, raised like the fastest wave at a cubature point."""

    def __init__(self, body: Body, at_rest: Floats, kernel: ReducedKernel, start: int) -> None:
        super().__init__(body, at_rest**2)
        self._kernel, self._start = kernel, start

    def raise_to(self, state: State, omega: Floats, squares: Floats | None = None) -> None:
        rows = cleared(np.zeros(2))
        self._kernel.raise_square(state.u[self._start :], self.elements, rows)
        reduce(self.body.comm, rows, MPI.MAX)
        engine_library().bound_frequency(1, np.ones(1), np.inf, rows, np.zeros(1), omega)


class ReducedBatch:
    """A `Batch` whose arrays hold the coefficients of the functions. Collective.

    Args:
        forces, frequencies: Of each of the body's kinds of tile.
        unknowns: For each tile, the unknown of each function.
        mass: This rank's part of the diagonal mass of the unknowns.
        start: The entries of a state's arrays that come before the unknowns.
    """

    slots = ()

    def __init__(
        self,
        body: Body,
        forces: Sequence[TileForce],
        frequencies: Floats,
        unknowns: Ints,
        mass: Floats,
        start: int = 0,
    ) -> None:
        self._start = start
        with together(body.comm):
            self._kernel = ReducedKernel(body.kernel, forces, unknowns)
        self.bound, self._mass = TileFrequency(body, frequencies, self._kernel, start), mass

    def sweep(
        self,
        stage: Struct,
        states: tuple[State, State, State | None],
        load: Floats | None,
        report: Struct,
    ) -> None:
        old, new, earlier = states
        whole = (old.u, old.v, old.a, (earlier or old).a, load, new.u, new.v, new.a)
        arrays = [None if array is None else array[self._start :] for array in whole]
        u, a = new.u[self._start :], new.a[self._start :]
        self._kernel.predict(stage, len(u), *arrays, report)
        self._kernel.subtract_force(u, a, report)

    def push(self, stage: Struct, new: State, loads: NodalForces) -> None:
        engine_library().add_at(*loads, self._start, new.a)

    def force(self, state: State, out: Floats, load: Floats | None, report: Struct) -> None:
        own = slice(self._start, None)
        out[own] = 0 if load is None else load[own]
        self._kernel.subtract_force(state.u[own], out[own], report)

    def add_kinetic_energy(self, v: Floats, total: Floats, weight: float = 1.0) -> None:
        own, momentum = v[self._start :], np.empty_like(self._mass)
        engine_library().product(len(own), self._mass, own, momentum)
        add_dot(momentum, own, total, weight / 2)

    def strain_energy(self, state: State) -> tuple[float, float]:
        energy, residue = self._kernel.energy(state.u[self._start :])
        return energy, residue

    def raise_compression(self, state: State, most: Floats) -> None:
        """The rate shortens the step in shocks, which a reduced cell cannot hold."""
