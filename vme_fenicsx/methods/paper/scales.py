"""How a field is divided into a coarse and a fine part."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import Floats, aligned
from vme_fenicsx.engine.equations.balance import Balance
from vme_fenicsx.engine.spaces.solver import InterfaceSolver
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.methods.paper.coarse_mass import TurningMass
from vme_fenicsx.methods.paper.fine_scale import FineScale
from vme_fenicsx.methods.paper.stage import OpenStage


class Scales(ABC):
    """The decomposition u = uᶜ + uᶠ, and the masses Mᶜ and Mᶠᶜ that follow from it. Collective.

    Attributes:
        overlap: Whether the two spaces overlap, so that a total field does not tell its parts.
    """

    overlap = False

    def __init__(self, space: Space, damping: float) -> None:
        self.space, self.damping, self.fine = space, damping, FineScale(space.interface)

    @property
    @abstractmethod
    def couplings(self) -> list[Floats]:
        """For each group of tiles, the mass Mᶠᶜ between its fine and its coarse unknowns."""

    @abstractmethod
    def split(self, state: State) -> tuple[Floats, Floats]:
        """The coarse and the fine part of a + α v at the start of a step."""

    @abstractmethod
    def combine(self, q: Floats, w: Floats, out: Floats) -> None:
        """Set a nodal array to the sum of a coarse and a fine motion."""

    def coarse_force(self, nodal: Floats, fine: Floats) -> Floats:
        """This rank's part of the coarse force, from a force as a nodal array and a fine vector."""
        return self.space.collect(nodal).copy()

    @abstractmethod
    def solve_coarse(self, stage: OpenStage, r: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Solve with Mᶜ, as `Balance.solve` does. The last iterate is q."""

    def first_guesses(self, stage: OpenStage) -> list[Floats]:
        """Fine accelerations for an implicit stage to start from, in order of preference."""
        return [stage.guess]

    @abstractmethod
    def finish(self, stage: OpenStage, w: Floats) -> None:
        """Do what this decomposition needs once a stage has its fine acceleration."""


class DirectSum(Scales):
    """The coarse unknowns lie on the interface, and the fine ones are the interior nodes.

    A coarse function goes on into each tile as the motion of least strain energy. States hold the
    total field, which is split afresh at the start of each step.

    Args:
        turns: Whether the extension into a tile turns with that tile.
    """

    def __init__(self, space: Space, damping: float, turns: bool) -> None:
        super().__init__(space, damping)
        self._turns = turns and space.body.dim > 1
        self._masses: dict[tuple[Balance, bool], TurningMass] = {}
        self._prepared: OpenStage | None = None

    @cached_property
    def couplings(self) -> list[Floats]:
        return [group.extension for group in self.fine.groups]

    @cached_property
    def _projector(self) -> InterfaceSolver:
        return InterfaceSolver(self.space.interface, self.space.mass(), np.zeros(0, dtype=int))

    def split(self, state: State) -> tuple[Floats, Floats]:
        for group in self.fine.groups if self._turns else ():
            group.turn(state.u)
        total = aligned(state.a + self.damping * state.v)
        q = self._projector.solve(self.space.collect(self.space.body.times_mass(total)))[0].copy()
        return q, self.fine.motion(total) - self.fine.apply(self.couplings, q)

    def combine(self, q: Floats, w: Floats, out: Floats) -> None:
        self.space.spread(q, out)
        total = self.fine.apply(self.couplings, q)
        total += w
        self.fine.add(total, 1, None, out)

    def coarse_force(self, nodal: Floats, fine: Floats) -> Floats:
        r = super().coarse_force(nodal, fine)
        self.fine.add_transposed(self.couplings, fine, r)
        return r

    def _mass(self, balance: Balance, kick: float) -> TurningMass:
        """The mass of the extended coarse functions, with the dashpots of a kick."""
        key = (balance, kick > 0)  # A stage needs both in turn, and each keeps its factors.
        if key not in self._masses:
            masses = [group.coarse_mass for group in self.fine.groups]
            self._masses[key] = TurningMass(self.fine, masses, balance.conditions)
        self._masses[key].prepare(kick)
        return self._masses[key]

    def solve_coarse(self, stage: OpenStage, r: Floats, q: Floats) -> tuple[Floats, Floats]:
        if stage is not self._prepared:
            self._prepared, self._current = stage, self._mass(stage.balance, stage.kick)
        if stage.stage.fine:
            self._current.correct(q, r)
        return self._current.balance.solve(r, stage.driven, stage.state.v, stage.kick)

    def finish(self, stage: OpenStage, w: Floats) -> None:
        """Take from the coarse velocity the momentum that the implicit fine velocity brought.

        The two schemes weight the accelerations differently. Stepping the coarse velocity, as the
        paper does, therefore makes momentum out of the forces between the scales, the more the
        rougher the motion. With this correction the explicit scheme steps the coarse momentum.
        """
        if not (stage.stage.fine and stage.stage.fine.v.any()):
            return
        mass, correction = self._mass(stage.balance, 0.0), self.space.zeros()
        momentum, q = np.zeros((2, self.space.interface.size))
        self.fine.add_transposed(self.couplings, stage.velocity_change(w), momentum)
        for _ in range(1 if self.space.body.dim == 1 else 2):
            r = -momentum
            mass.correct(q, r)
            q = mass.balance.solve(r, None, correction, 0.0)[0]
        self.combine(q, self.fine.zeros(), correction)
        stage.state.v += correction
