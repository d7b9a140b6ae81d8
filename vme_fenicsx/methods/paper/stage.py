"""One stage as the solvers of the two scales see it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats, aligned
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.tiles.state import Stage, State
from vme_fenicsx.methods.paper.fine_scale import FineScale


@dataclass(frozen=True)
class Iteration:
    """How the equations of a stage are solved.

    Attributes:
        implicit: The sub-step ratio if the fine scale is implicit, else None.
        tolerance: Of the SNES, relative to the acceleration.
    """

    implicit: float | None = None
    solver: str = "newton"
    tolerance: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    split_tolerance: float = 1e-3
    split_iterations: int = 5000


class Solution(NamedTuple):
    """The coarse acceleration q, the fine one w, and this rank's part of the supports' forces."""

    q: Floats
    w: Floats
    support_forces: Floats


class OpenStage:
    """A stage that has been predicted, and whose accelerations are still to be found.

    Until then `state.a` holds the forces. Collective.

    Args:
        past: The fine accelerations at the step's start and after each earlier stage.

    Attributes:
        report: Of the last evaluation of the forces.
        beta: In an implicit stage, the fine displacement that a unit fine acceleration adds.
        gamma: The fine velocity that it adds, beside the kick.
        guess: The fine acceleration for which the explicit prediction is the displacement.
    """

    def __init__(
        self,
        forces: Forces,
        fine: FineScale,
        states: tuple[State, State, State | None],
        stage: Stage,
        past: list[Floats],
    ) -> None:
        self._forces, self._fine, self.stage, self.past = forces, fine, stage, past
        self.old, self.state, self.earlier = states
        self.balance, self.kick, self.report = forces.predict(*states[:2], stage, self.earlier)
        self.driven = self.balance.driven(stage.time)
        if stage.fine:
            self._predicted = aligned(self.state.u), aligned(self.state.v)
            self.beta, self.gamma = stage.fine.u[-1], stage.fine.v[-1]
            self.guess = self._sum(stage.fine.u) / -self.beta
            self._past_velocity = self._sum(stage.fine.v)

    def _sum(self, weights: Floats) -> Floats:
        first, *rest = (weight * w for weight, w in zip(weights[:-1], self.past, strict=True))
        return sum(rest, first)

    def velocity_change(self, w: Floats) -> Floats:
        """What the implicit scheme adds to the explicit fine velocity."""
        return self._past_velocity + self.gamma * w

    def correct(self, w: Floats) -> None:
        """Give the state the implicit scheme's displacement, and its velocity before the kick."""
        self._fine.add(w - self.guess, self.beta, self._predicted[0], self.state.u)
        self._fine.add(self.velocity_change(w), 1, self._predicted[1], self.state.v)

    def move(self, w: Floats) -> bool:
        """Find the forces for a trial fine acceleration. Say whether this rank's J are positive."""
        state, fine = self.state, self._fine
        change = np.subtract(w, self.guess, out=fine.scratch)
        fine.add(change, self.beta, self._predicted[0], state.u)
        # Viscosity would limit the step if it saw only the predicted velocity.
        if fine.body.kernel.viscosity:
            fine.add(self.velocity_change(w) + self.kick * w, 1, self._predicted[1], state.v)
        self.report = self._forces.residual(state, state.a)
        self._forces.evaluations += 1
        return self.report.lowest_J > 0

    def applied(self) -> Floats:
        """The nodal array of the loads and the terms' forces in the state as it is now."""
        return self._forces.applied(self.state)

    def round_off(self) -> float:
        """The norm of a fine acceleration that moves the nodes by no more than their round-off."""
        body = self._fine.body
        reach = body.comm.allreduce(float(np.abs(self._predicted[0]).max(initial=0)), op=MPI.MAX)
        return 1e-15 * (body.cell.spacing.max() + reach) * self._fine.root_mass / self.beta


class StageSolver(Protocol):
    """A way to find both accelerations.

    Attributes:
        counters: Its iterations so far, for the summary.
    """

    counters: dict[str, int]

    def solve(self, stage: OpenStage, q: Floats) -> Solution:
        """Solve a stage, starting from the last coarse acceleration. Collective."""

    def warnings(self) -> list[str]:
        """On options that had no effect."""
