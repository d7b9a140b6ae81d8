"""The coupling that solves each stage for a coarse and a fine acceleration."""

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.tiles.state import Stage, State
from vme_fenicsx.methods.paper.scales import Scales
from vme_fenicsx.methods.paper.stage import OpenStage, StageSolver


class SeparatedCoupling(Coupling):
    """A decomposition of the field, and a solver for its two parts.

    Args:
        forces: Their batches must leave forces, not accelerations, at every node.
    """

    compiled = False

    def __init__(self, forces: Forces, scales: Scales, solver: StageSolver) -> None:
        super().__init__(forces)
        self._scales, self._solver = scales, solver
        self.counters, self.keeps_fine = solver.counters, scales.overlap

    def stage(
        self, old: State, new: State, stage: Stage, earlier: State | None
    ) -> tuple[Floats, Struct]:
        scales = self._scales
        if earlier is None:
            self._coarse, w = scales.split(old)
            self._past = [w]
        unsolved = OpenStage(self.forces, scales.fine, (old, new, earlier), stage, self._past)
        q, w, support_forces = self._solver.solve(unsolved, self._coarse)
        self._coarse, self._past = q.copy(), [*self._past, w]
        scales.combine(q, w, new.a)
        if stage.fine:
            unsolved.correct(w)
        scales.finish(unsolved, w)
        new.v += unsolved.kick * new.a
        if scales.damping:
            new.a -= scales.damping * new.v
        return support_forces, unsolved.report

    def start(self, state: State) -> tuple[Floats, Struct]:
        if self._scales.overlap:  # Step 2 of the paper's Algorithm 4.
            return super().start(state)
        # An explicit stage of a direct sum needs no iteration.
        forces, space = self.forces, self.forces.space
        balance, _, report = forces.predict(state, state, Stage(state.t), None)
        inside = space.body.times_mass(state.a, inverse=True)
        q, supports = balance.solve(space.collect(state.a), balance.driven(state.t), state.v, 0.0)
        space.spread(q, inside)
        state.a[:] = inside - self._scales.damping * state.v
        return supports, report

    def warnings(self) -> list[str]:
        return self._solver.warnings()
