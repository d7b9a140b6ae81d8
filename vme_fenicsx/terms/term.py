"""What a model needs of anything that adds a force."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.domain.state import Slot, Stage, State


class Term(ABC):
    """A force on a few entries of a state's arrays.

    A term states its physics on the nodes, and `Space.restate` carries that to any basis.

    Attributes:
        slots: The history that it carries.
        inner: Whether it may load nodes that no other tile shares.
    """

    slots: Sequence[Slot] = ()
    inner = False

    @abstractmethod
    def forces(self, old: State, new: State, stage: Stage) -> tuple[Ints, Floats]:
        """Some distinct entries, and this rank's forces on them in the new state.

        The new state has its time and displacement. It also has the velocity before the kick at
        shared nodes. This writes the term's history there; the two states may be the same object.
        """

    @abstractmethod
    def account(self, state: State) -> None:
        """Add the power and the reactions of the last `forces` to a state that is complete."""

    def energy(self, state: State) -> float:
        """This rank's part of the energy that the term stores. Collective."""
        return 0.0

    def stiffness(self, state: State) -> float:
        """A bound on what the term adds to the highest squared frequency, the same on all ranks."""
        return 0.0

    def longest_step(self, state: State) -> float:
        """The longest step from a state that it can follow, beside its stiffness. Collective."""
        return float("inf")
