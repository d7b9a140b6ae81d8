"""The batch of tiles that keep every node of the cell."""

from functools import cached_property

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.domain.batch import Factors
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.frequency import FrequencyBound
from vme_fenicsx.domain.state import State
from vme_fenicsx.kernels.native import address
from vme_fenicsx.kernels.vector import Report
from vme_fenicsx.model.trace import Trace


class FullBatch:
    """A `Batch` whose arrays are nodal, in the body's lane layout.

    Args:
        finishes: Whether a sweep turns the forces on nodes that no other tile shares into
            accelerations, while they are in the cache.
        bound: One to use in place of that of an explicit scheme on the trace.
    """

    def __init__(
        self, body: Body, trace: Trace, finishes: bool = True, bound: FrequencyBound | None = None
    ) -> None:
        self._body, self._kernel, self._trace, self._bound = body, body.kernel, trace, bound
        self.slots = body.slots
        self._unfinished = trace.shared if finishes else body.cell.nodes
        masses = map(address, (body.kernel.pattern, body.kernel.inverse_mass))
        self._tables = (body.cell.nodes, body.dim, self._unfinished, *masses)
        self._own, self._alone = body.layout.own, len(body.parts) == 1
        self._range = (body.layout.before, body.layout.length)

    @cached_property
    def bound(self) -> FrequencyBound:
        return self._bound or FrequencyBound.of_trace(self._body, self._trace)

    def sweep(
        self, old: State, new: State, earlier: State | None, load: Floats | None, factors: Factors
    ) -> Report:
        arrays = [old.u, old.v, old.a, earlier.a if earlier else None, load, new.u, new.v, new.a]
        if not self._alone:
            arrays = [None if array is None else self._own(array) for array in arrays]
        histories = (self._body.history(old), self._body.history(new))
        return self._kernel.sweep(arrays, factors, self._unfinished, histories)

    def push(self, new: State, entries: Ints, forces: Floats, factors: Factors) -> None:
        self._body.copies.push(
            *(len(entries), address(entries), address(forces), *self._range, *self._tables),
            *(address(new.a), address(new.v), factors.kick, factors.damping),
        )

    def force(self, state: State, out: Floats, load: Floats | None = None) -> Report:
        own, history = self._own, self._body.history(state)
        load = None if load is None else own(load)
        return self._kernel.force(own(state.u), own(state.v), own(out), load, history)

    def kinetic_energy(self, v: Floats) -> float:
        return float(self._kernel.kinetic_energy(self._own(v)).sum())

    def strain_energy(self, state: State) -> tuple[float, float]:
        energies, residues = self._kernel.energy(self._own(state.u), self._body.history(state))
        return float(energies.sum()), float(residues.max(initial=0))

    def compression_rate(self, state: State) -> float:
        return self._kernel.compression_rate(self._own(state.u), self._own(state.v))
