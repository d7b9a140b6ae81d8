"""The batch of tiles that keep every node of the cell."""

from functools import cached_property

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.transfer import transfer_library
from vme_fenicsx.engine.kernels.vectors import add_dot
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.resident import computed
from vme_fenicsx.engine.tiles.state import State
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
        self._own, layout = body.layout.own, body.layout
        self._library = transfer_library(layout)
        self._finished = self._library.struct(
            "Finished",
            first=layout.before,
            length=layout.length,
            nodes=body.cell.nodes,
            shared=self._unfinished,
            pattern=body.kernel.pattern,
            inverse_mass=body.kernel.inverse_mass,
        )

    @cached_property
    def bound(self) -> FrequencyBound:
        return self._bound or FrequencyBound.of_trace(self._body, self._trace)

    def sweep(
        self,
        stage: Struct,
        states: tuple[State, State, State | None],
        load: Floats | None,
        report: Struct,
    ) -> None:
        old, new, earlier = states
        whole = old.u, old.v, old.a, earlier.a if earlier else None, load, new.u, new.v, new.a
        arrays = [None if array is None else self._own(array) for array in whole]
        histories = self._body.history(old), self._body.history(new)
        self._kernel.sweep(stage, arrays, histories, self._unfinished, report)

    def push(self, stage: Struct, new: State, loads: NodalForces) -> None:
        self._library.push(self._finished, stage, *loads, new.a, new.v)

    def force(self, state: State, out: Floats, load: Floats | None, report: Struct) -> None:
        own, history = self._own, self._body.history(state)
        load = None if load is None else own(load)
        self._kernel.force(own(state.u), own(state.v), own(out), load, history, report)

    def add_kinetic_energy(self, v: Floats, total: Floats, weight: float = 1.0) -> None:
        add_dot(self._kernel.kinetic_energy(self._own(v)), None, total, weight)

    def strain_energy(self, state: State) -> tuple[float, float]:
        sums = computed(self._energies, state)
        return float(sums[:, 0].sum()), float(sums[:, 1].max(initial=0))

    def _energies(self, state: State) -> Floats:
        return self._kernel.energy_in_lanes(self._own(state.u), self._body.history(state))

    def raise_compression(self, state: State, most: Floats) -> None:
        own, history = self._own, self._body.history(state)
        self._kernel.raise_compression(own(state.u), own(state.v), most, history)
