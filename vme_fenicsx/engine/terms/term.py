"""What the equations need of anything that adds a force."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.state import Slot, State


class Term(ABC):
    """A force on a few entries of a state's arrays.

    A term states its physics on the nodes, and `Space.restate` carries that to any basis. The
    engine captures `forces`, `account`, `add_stiffness` and `limit_step`; see `kernels/capture.py`.

    Attributes:
        slots: The history that it carries.
        inner: Whether it may load nodes that no other tile shares.
    """

    slots: Sequence[Slot] = ()
    inner = False

    @abstractmethod
    def forces(self, old: State, new: State, stage: Struct) -> NodalForces:
        """This rank's forces in the new state, at the time of a `Stage` of `stage.h`.

        The new state has its displacement. It also has the velocity before the kick at shared
        nodes. This writes the term's history there; the two states may be the same object.
        """

    @abstractmethod
    def account(self, state: State, stage: Struct) -> None:
        """Add the power and the reactions of the last `forces` to a state that is complete."""

    def check(self, state: State) -> None:  # noqa: B027
        """Refuse an initial state that it cannot start from. Collective."""

    def energy(self, state: State) -> float:
        """This rank's part of the energy that the term stores. Collective."""
        return 0.0

    def add_stiffness(self, state: State, square: Floats) -> None:  # noqa: B027
        """Add a bound on its share of the highest squared frequency, the same on all ranks."""

    def limit_step(self, state: State, step: Floats) -> None:  # noqa: B027
        """Lower an array of one to the longest step that it can follow. Collective."""
