"""What schemes and models pass to each other."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from vme_fenicsx.arrays import Floats, aligned, aligned_zeros
from vme_fenicsx.engine.kernels.lanes import Layout

# The entries of a state's `power` and `work`. The last four are parts of the second.
WORKS = ("external", "dissipated", "friction", "plastic", "viscous", "fracture")
EXTERNAL, DISSIPATED, FRICTION, PLASTIC, VISCOUS, FRACTURE = range(len(WORKS))


@dataclass(frozen=True, eq=False)
class Slot:
    """The declaration of one array of a state's history.

    Attributes:
        initial: The values at time 0: of one tile, or of the whole array if there is no layout.
        layout: With one, the array holds values for each tile, as `[block]...[lane]`. Without one,
            it belongs to the whole domain, and every rank holds the same values.
        part: The number of the one among `Body.parts` whose tiles those are. By default they are
            the tiles of all, one part after the other.
    """

    name: str
    initial: Floats
    layout: Layout | None = None
    part: int | None = None

    def new(self) -> Floats:
        """The array at time 0."""
        if self.layout is None:
            return self.initial.copy()
        shape = (self.layout.blocks, *self.initial.shape, self.layout.lanes)
        array = aligned_zeros(math.prod(shape)).reshape(shape)
        if self.initial.any():  # Zeros take no memory until they are written.
            array[...] = self.initial[..., None]
        return array


class Motion(NamedTuple):
    """A displacement, its velocity and its acceleration."""

    u: Floats
    v: Floats
    a: Floats


@dataclass
class State:
    """All that a step needs. Every entry but the time is this rank's part.

    Attributes:
        u, v, a: The total displacement, velocity and acceleration, in the layout of the space.
        power: The rate of each of `WORKS`, where the driver integrates that.
        work: Each of `WORKS` since time 0. A stage may add to it directly, in place of a power.
        reactions: The force that each named boundary puts on the body, by component.
        history: An array for each declared `Slot`. A stage reads the old state's arrays and
            writes the new state's. Nothing else writes them.
        fine: The fine part of the motion, only where the total does not determine it.
    """

    t: float
    u: Floats
    v: Floats
    a: Floats
    power: Floats
    work: Floats
    reactions: Floats
    history: dict[str, Floats] = field(default_factory=dict)
    fine: Motion | None = None

    def trial(self) -> "State":
        """The same motion with copies of the history and work, which a trial may overwrite."""
        history = {name: aligned(array) for name, array in self.history.items()}
        return replace(self, history=history, work=self.work.copy())


class FineUpdate(NamedTuple):
    """What an implicit scheme adds to the fine part of a stage's displacement and velocity.

    Each holds the weights of the fine accelerations: at the step's start, after each earlier stage,
    and last the stage's own, which must be solved for.
    """

    u: Floats
    v: Floats


class Stage(NamedTuple):
    """An explicit move from a state (u, v, a) to a new one (U, V, A) at `time`:

        U = u + uv v + ua a
        V = v + va a + ve e + kick A

    Here A balances the forces at U and V, and e is the acceleration of an earlier state.
    """

    time: float
    uv: float = 0.0
    ua: float = 0.0
    va: float = 0.0
    kick: float = 0.0
    ve: float = 0.0
    fine: FineUpdate | None = None
