"""EI-SSM with exact coupling: one SNES over the fine and the coarse acceleration.

With T = [E, I], a stage must satisfy Tᵀ (D a - f(u)) = 0, where the fine displacement depends on
the fine acceleration through the factor β. The SNES is given that residual times the inverse of its
Jacobian at rest, turned with each tile. The inverse is exact: one factorisation of D + β K serves
all tiles of a kind, and the coarse scale takes the Schur complement. So a linear problem needs no
iteration, and the residual's norm is the error of the acceleration.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.balance import Balance
from vme_fenicsx.engine.kernels.interior import Factors
from vme_fenicsx.errors import StepFailure
from vme_fenicsx.linalg.krylov import LinearSolver, shell_matrix
from vme_fenicsx.linalg.snes import Snes
from vme_fenicsx.methods.paper.coarse_mass import TurningMass
from vme_fenicsx.methods.paper.scales import DirectSum
from vme_fenicsx.methods.paper.stage import Iteration, OpenStage, Solution
from vme_fenicsx.methods.paper.tangent import DIRECT, FineTangent

# The last residual corrects the solution once more, so its error is well below this.
TOLERANCE = 1e-4

_COMMON = {"snes_rtol": 0, "snes_stol": 0, "snes_divergence_tolerance": 1e6}
_OPTIONS = {
    "newton": {
        **_COMMON,
        "snes_type": "newtonls",
        "snes_max_it": 8,
        "snes_linesearch_type": "basic",  # Backtracking costs a force; it waits for a failure.
        "ksp_type": "gmres",
        "ksp_max_it": 30,
        "ksp_rtol": 1e-3,
        "pc_type": "none",
    },
    "anderson": {**_COMMON, "snes_type": "anderson", "snes_anderson_m": 10, "snes_max_it": 50},
}


@dataclass(frozen=True)
class _AtRest:
    """The inverse of the Jacobian at rest for one β.

    Attributes:
        lags: For each group, (D + β K)⁻¹ D E: how the interior lags behind the coarse scale.
    """

    factors: list[Factors]
    lags: list[Floats]
    schur: TurningMass


class ImplicitSolver:
    """The `StageSolver` for `ei-ssm` with `coupling = "exact"`. Collective."""

    def __init__(self, scales: DirectSum, iteration: Iteration) -> None:
        self.scales, self.fine, self.iteration = scales, scales.fine, iteration
        self.interface, self.body = scales.space.interface, scales.space.body
        self.comm = self.body.comm
        self._inverses: dict[tuple[int, Balance], _AtRest] = {}
        self._snes = self._make_snes(iteration.solver, iteration.options)
        self._force_is_ready = False
        self._spacing = float(self.body.cell.spacing.min())
        self._work = [self.fine.zeros() for _ in range(3)]
        self._tangent_solver: LinearSolver | None = None
        self.counters = {"snes_iterations": 0, "tangent_assemblies": 0}

    def _at_rest(self, balance: Balance) -> _AtRest:
        """Rounding β changes only the rate of convergence, and lets the step vary."""
        key = (round(math.log(self._stage.beta, 1.1)), balance)
        inverse = self._inverses.pop(key, None)
        if inverse is None:
            groups = self.fine.groups
            factors = [group.implicit_factors(1.1 ** key[0]) for group in groups]
            lags = [solve(group.extension) for solve, group in zip(factors, groups, strict=True)]
            masses = [
                g.coarse_mass - g.extension.T @ lag for g, lag in zip(groups, lags, strict=True)
            ]
            inverse = _AtRest(factors, lags, TurningMass(self.fine, masses, balance.conditions))
        self._inverses[key] = inverse
        if len(self._inverses) > 6:
            del self._inverses[next(iter(self._inverses))]
        inverse.schur.prepare(self._stage.kick)
        return inverse

    @cached_property
    def _weights(self) -> Floats:
        """What makes the coarse unknowns comparable with a fine vector."""
        diagonal = np.zeros(self.interface.size)
        for group in self.fine.groups:
            shares = np.diag(group.coarse_mass).reshape(-1, self.body.dim, 1)
            np.add.at(diagonal, group.dofs, shares)
        return np.sqrt(self.interface.total(diagonal)[: self.interface.owned]) + 1e-150

    def _make_snes(self, solver: str, options: dict[str, object]) -> Snes:
        size = self.fine.size + self.interface.owned
        pair = (self._linearise, shell_matrix(self.comm, size, self._jacobian))
        return Snes(self.comm, size, self._residual, pair, _OPTIONS[solver], options)

    def _residual(self, x: Floats, out: Floats) -> bool:
        """The iterate less the next one, which is kept with the supports' forces."""
        fine, interface, inverse, stage = self.fine, self.interface, self._inverse, self._stage
        w, q = x[: fine.size], np.zeros(interface.size)
        q[: interface.owned] = x[fine.size :] / self._weights
        interface.update_ghosts(q)
        sound = stage.report.lowest_J > 0 if self._force_is_ready else self._stage.move(w)
        self._force_is_ready = False

        unbalanced, change, lag = self._work
        fine.force(self._stage.state.a, unbalanced)
        unbalanced -= w
        if self._tangent_solver is None:
            for group, factors in zip(fine.groups, inverse.factors, strict=True):
                factors.solve(group.matrix(unbalanced), group.matrix(change))
        else:
            change[:] = self._tangent_solver.solve(
                unbalanced - fine.apply(self.scales.couplings, q)
            )
            change += fine.apply(inverse.lags, q)
        unbalanced -= change
        r = self.scales.coarse_force(stage.state.a, unbalanced)
        inverse.schur.correct(q, r)
        following, forces = inverse.schur.balance.solve(r, stage.driven, stage.state.v, stage.kick)

        np.subtract(fine.apply(inverse.lags, following, lag), change, out=out[: fine.size])
        out[fine.size :] = (q - following)[: interface.owned] * self._weights
        self._last = following, forces
        return bool(sound)

    def _linearise(self, iteration: int) -> None:
        snes = self._active.snes
        self._base = snes.getSolution().array_r, snes.getFunction()[0].array_r
        if "ksp_atol" not in self.iteration.options:
            snes.getKSP().setTolerances(atol=self._tolerance / 2)

    def _jacobian(self, direction: Floats, out: Floats) -> None:
        """The Jacobian's product, by a difference over a strain well above round-off."""
        x, residual = self._base
        reach = 1e-8 * self._spacing * self.fine.root_mass / self._stage.beta
        step = reach / max(math.sqrt(self.comm.allreduce(direction @ direction)), 1e-300)
        self._residual(x + step * direction, out)
        out -= residual
        out /= step

    def solve(self, stage: OpenStage, q: Floats) -> Solution:
        self._stage = stage
        self._inverse = self._at_rest(stage.balance)
        start = np.concatenate([stage.guess, q[: self.interface.owned] * self._weights])
        self._force_is_ready = not self.body.kernel.viscosity
        self._tangent_solver = None
        solution = self._attempt(self._snes, start)
        for _ in range(4):
            if solution is not None:
                return solution
            if not self.comm.allreduce(self._stage.move(start[: self.fine.size]), op=MPI.LAND):
                raise StepFailure("an element inverts")
            self._assemble_tangent()
            solution = self._attempt(self._fallback, start)
            start = self._fallback.x.copy()
        if solution is None:
            raise StepFailure("the fine-scale solve does not converge")
        return solution

    def _attempt(self, snes: Snes, start: Floats) -> Solution | None:
        size, before = self.fine.size, snes.iterations
        # The first step of the iteration gives the size of the answer, and so the tolerance.
        snes.x[:] = start
        first = np.zeros_like(start)
        sound = self._residual(start, first)
        norms = np.array([(start - first) @ (start - first), first @ first, not sound])
        self.comm.Allreduce(MPI.IN_PLACE, norms)
        if norms[2] or not np.isfinite(norms).all():
            return None
        relative = self.iteration.tolerance or TOLERANCE
        self._tolerance = max(relative * math.sqrt(norms[0]), self._stage.round_off())
        self._active = snes
        converged = snes.solve(self._tolerance, first)
        self.counters["snes_iterations"] += snes.iterations - before
        if not converged:
            return None
        if not snes.ended_at_solution:
            self._residual(snes.x, first)
        (following, forces), (_, change, lag) = self._last, self._work
        return Solution(following, snes.x[:size] + change - lag, forces)

    @cached_property
    def _fallback(self) -> Snes:
        return self._make_snes("newton", {"snes_linesearch_type": "bt", "snes_linesearch_order": 2})

    @cached_property
    def _tangent(self) -> tuple[FineTangent, LinearSolver]:
        tangent = FineTangent(self.fine)
        return tangent, LinearSolver(tangent.matrix, DIRECT)

    def _assemble_tangent(self) -> None:
        """Far from rest, the fine scale's real tangent replaces the shared one."""
        tangent, self._tangent_solver = self._tangent
        tangent.assemble(self._stage.state.u, self._stage.beta)
        self.counters["tangent_assemblies"] += 1

    def warnings(self) -> list[str]:
        return self._snes.warnings()
