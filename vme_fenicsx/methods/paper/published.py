"""The two scales as the paper computed with them, in one dimension."""

from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import Floats, aligned
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.methods.paper.published_space import PublishedSpace
from vme_fenicsx.methods.paper.scales import Scales
from vme_fenicsx.methods.paper.stage import OpenStage


class PublishedScales(Scales):
    """The coarse functions are the patch's polynomials on the whole tile.

    Each scale's mass is lumped by row sums, while the mass between them is consistent. The two
    spaces overlap, so a state holds the fine part of its motion in `State.fine`.
    """

    overlap = True
    space: PublishedSpace

    @cached_property
    def couplings(self) -> list[Floats]:
        cell, couplings = self.space.body.cell, []
        matrices = cell.mass_matrices()
        for group in self.fine.groups:
            densities = np.array([material.density for material in group.kind])[cell.region]
            mass = cell.assemble(matrices * densities[:, None, None])
            coupling = (mass @ group.members.basis).toarray()[cell.interface_nodes :]
            couplings.append(group.scale[:, None] * coupling)
        return couplings

    def split(self, state: State) -> tuple[Floats, Floats]:
        assert state.fine
        fine = aligned(state.fine.a + self.damping * state.fine.v)
        coarse = state.a + self.damping * state.v - fine
        return self.space.coefficients(coarse), self.fine.motion(fine)

    def combine(self, q: Floats, w: Floats, out: Floats) -> None:
        self.space.spread(q, out)
        self.fine.add(w, 1, out, out)

    def solve_coarse(self, stage: OpenStage, r: Floats, q: Floats) -> tuple[Floats, Floats]:
        return stage.balance.solve(r, stage.driven, stage.state.v, stage.kick)

    def _advance(self, stage: OpenStage) -> Floats:
        """What the explicit prediction adds to the fine displacement."""
        assert stage.old.fine
        return aligned(stage.stage.uv * stage.old.fine.v + stage.stage.ua * stage.old.fine.a)

    def first_guesses(self, stage: OpenStage) -> list[Floats]:
        """The paper's own guess comes first: the fine displacement stays as it was."""
        return [stage.guess - self.fine.motion(self._advance(stage)) / stage.beta, stage.guess]

    def finish(self, stage: OpenStage, w: Floats) -> None:
        """Take the same stage for the fine part alone."""
        assert stage.old.fine and stage.state.fine
        (u, v, a), (U, V, A), weights = stage.old.fine, stage.state.fine, stage.stage
        earlier = stage.earlier.fine if stage.earlier else None
        U[:] = u + self._advance(stage)
        V[:] = v + weights.va * a + (weights.ve * earlier.a if earlier else 0)
        V /= 1 + self.damping * weights.kick
        if weights.fine:
            self.fine.add(w - stage.guess, stage.beta, U, U)
            self.fine.add(stage.velocity_change(w), 1, V, V)
        self.fine.add(w, 1, None, A)
        V += stage.kick * A
        A -= self.damping * V
