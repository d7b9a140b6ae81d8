"""What the equations need of some tiles."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.state import Slot, State


class NodalForces(NamedTuple):
    """Forces on the first `length` of some distinct entries. That may be an array of one."""

    length: int | Ints
    entries: Ints
    forces: Floats


class Batch(Protocol):
    """The tiles of one rank that share a mesh and a basis.

    Every rank has the same batches, though it may own no tile of one. Forces are left tile by
    tile: the space adds up those of neighbours. Every method that returns nothing can be captured.
    """

    @property
    def slots(self) -> Sequence[Slot]:
        """The history that its materials carry."""

    @property
    def bound(self) -> FrequencyBound:
        """The bound on its highest frequency. Collective."""

    def sweep(
        self,
        stage: Struct,
        states: tuple[State, State, State | None],
        load: Floats | None,
        report: Struct,
    ) -> None:
        """From an old state and an earlier one, predict the new, and put the forces in `new.a`.

        Args:
            states: The old, the new and the earlier one. The first two may be the same.
        """

    def push(self, stage: Struct, new: State, loads: NodalForces) -> None:
        """After a sweep, add forces on some entries, which it may have finished."""

    def force(self, state: State, out: Floats, load: Floats | None, report: Struct) -> None:
        """Set `out` to the load less the internal force. The state's history does not change."""

    def add_kinetic_energy(self, v: Floats, total: Floats, weight: float = 1.0) -> None:
        """Add a multiple of that of its tiles to an array of one."""

    def strain_energy(self, state: State) -> tuple[float, float]:
        """That of its tiles, and the largest relative stress left across them in plane stress."""

    def raise_compression(self, state: State, most: Floats) -> None:
        """Raise an array of one to the largest relative rate at which any point loses volume."""
