"""What the two kinds of contact keep and report alike."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.state import DISSIPATED, EXTERNAL, FRICTION, Slot, State

SELF, RIGID = "self_contact", "rigid_contact"
# The entries of a term's status, in the order in which checkpoints store them.
STIFFNESS, DEEPEST, LOST, STORED = range(4)


def statuses(state: State) -> list[Floats]:
    """The arrays in which the contact terms that a state has report on it; see `Penalty`."""
    return [state.history[name] for name in (SELF, RIGID) if name in state.history]


def has_touched(state: State) -> bool:
    """Whether any contact has been made up to a state."""
    return any(status[DEEPEST] for status in statuses(state))


class Penalty(Term):
    """A term of penalty springs on an exposed surface.

    Its history has a status of its name for the whole domain. That holds the added stiffness, the
    largest depth so far, the first time at which a pair was lost (or 0), and the stored energy.

    Args:
        omega: The body's highest angular frequency at rest. The springs keep the stiffness that
            this gives them, since one that followed the time step would make energy.

    Attributes:
        totals: Where the kernels collect what a step finds on this rank.
    """

    inner = True
    name: str
    _least_stiffness = 0.0

    def __init__(self, surface: ExposedSurface, omega: float, *slots: Slot) -> None:
        self.surface, self.comm, self.library = surface, surface.body.comm, surface.library
        self._omega = omega
        self.slots = [Slot(self.name, np.zeros(STORED + 1)), *slots]
        self.totals = self.library.table("Totals", 1)

    def account(self, state: State, stage: Struct) -> None:
        comm, everyone = self.comm, self.totals
        if comm.size > 1:
            everyone = self.library.table("Totals", comm.size)
            host(comm.Allgather, self.totals.view(float), everyone.view(float))
        status, work = state.history[self.name], state.work
        self.library.close_step(
            *(comm.size, everyone, stage["time"], self._omega),
            *(status[i:] for i in (STIFFNESS, DEEPEST, LOST, STORED)),
        )
        external = work[EXTERNAL:] if comm.rank == 0 else None
        self.library.add_work(self.totals, work[DISSIPATED:], work[FRICTION:], external)

    def energy(self, state: State) -> float:
        return float(state.history[self.name][STORED]) / self.comm.size

    def add_stiffness(self, state: State, square: Floats) -> None:
        own = state.history[self.name][STIFFNESS : STIFFNESS + 1]
        self.library.add_larger(own, self._least_stiffness, square)
