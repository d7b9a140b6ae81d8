"""The paper's operator split: each scale is solved in turn, with the other's last acceleration."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import SimulationError, StepFailure
from vme_fenicsx.linalg.snes import Snes
from vme_fenicsx.methods.paper.scales import Scales
from vme_fenicsx.methods.paper.stage import Iteration, OpenStage, Solution
from vme_fenicsx.methods.paper.tangent import DIRECT, FineTangent

_NEWTON = {
    **DIRECT,
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": 2,
    "snes_max_it": 30,
    "snes_rtol": 0,
    "snes_stol": 1e-14,
}


class SplitIteration(ABC):
    """The iteration of the paper's Algorithms 1 to 3. Subclasses find the residuals. Collective."""

    def __init__(self, scales: Scales, iteration: Iteration) -> None:
        self.scales, self.fine, self.iteration = scales, scales.fine, iteration
        self.comm = scales.space.body.comm
        self.counters = {"split_iterations": 0, "most_split_iterations": 0}
        self._snes: Snes | None = None
        if iteration.implicit is not None:
            self._make_snes(_NEWTON, iteration.options)

    def _make_snes(self, defaults: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self._tangent = FineTangent(self.fine)
        jacobian = (self._linearise, self._tangent.matrix)
        self._snes = Snes(self.comm, self.fine.size, self._residual, jacobian, defaults, options)
        self.counters |= {"snes_iterations": 0, "tangent_assemblies": 0}

    @abstractmethod
    def _begin(self) -> None:
        """Prepare for a new stage."""

    @abstractmethod
    def _coarse_load(self, q: Floats, w: Floats) -> Floats:
        """This rank's part of what Mᶜ times the next coarse acceleration must equal."""

    @abstractmethod
    def _solve_fine(self, q: Floats) -> Floats:
        """The fine acceleration that goes with a coarse one."""

    @abstractmethod
    def _residual(self, w: Floats, out: Floats) -> bool:
        """Set `out` to the fine residual. Say whether this rank's J are positive."""

    @abstractmethod
    def _assemble_jacobian(self) -> None:
        """Set the matrix to the derivative of the fine residual."""

    def solve(self, stage: OpenStage, q: Floats) -> Solution:
        fine, settings = self.fine, self.iteration
        self._stage, w = stage, stage.past[-1]
        if stage.stage.fine:
            self._start_newton()
        self._begin()
        for count in range(1, settings.split_iterations + 1):
            solved, support_forces = self.scales.solve_coarse(stage, self._coarse_load(q, w), q)
            following = self._solve_fine(solved)
            change = self._change((q, solved), (w * fine.scale, following * fine.scale))
            q, w = solved.copy(), following
            if not change >= settings.split_tolerance:  # The driver reports a NaN.
                self.counters["split_iterations"] += count
                self.counters["most_split_iterations"] = max(
                    count, self.counters["most_split_iterations"]
                )
                return Solution(q, w, support_forces)
        raise SimulationError(
            f"At t = {stage.state.t:.6g} the operator split did not converge: after {count} "
            f"iterations the accelerations still change by {change:.2g}. Raise "
            "method.split_tolerance or method.split_iterations, or use method.coupling = 'exact'."
        )

    def _change(self, coarse: tuple[Floats, Floats], fine: tuple[Floats, Floats]) -> float:
        """The relative change of the accelerations in one iteration.

        The paper divides by each tile's own acceleration, which is zero in a tile at rest. This
        divides by the largest in any tile.
        """
        arrays = (coarse[1] - coarse[0], fine[1] - fine[0], coarse[0], fine[0])
        norms = np.array([np.abs(array).max(initial=0) for array in arrays])
        if self.comm.size > 1:
            norms[np.isnan(norms)] = np.inf
            self.comm.Allreduce(MPI.IN_PLACE, norms, op=MPI.MAX)
        if not np.isfinite(norms).all():
            return np.nan
        # In a rigid motion the fine acceleration is only the round-off of the coarse one.
        floor = 1e-4 * norms[2] * self._coarse_scale + 1e-300
        return float(max(norms[0] / (norms[2] + 1e-300), norms[1] / max(norms[3], floor)))

    @cached_property
    def _coarse_scale(self) -> float:
        """The nodal value that a coarse unknown of 1 stands for, at most."""
        largest = max((abs(g.members.basis).max() for g in self.fine.groups), default=0.0)
        return self.comm.allreduce(float(largest), op=MPI.MAX)

    def _start_newton(self) -> None:
        """Start from the first guess that inverts nothing."""
        assert self._snes is not None
        self._stale, self._floor = True, self._stage.round_off()
        for guess in self.scales.first_guesses(self._stage):
            if self.comm.allreduce(self._stage.move(guess), op=MPI.LAND):
                self._snes.x[:] = guess
                return
        raise StepFailure("an element inverts")

    def _linearise(self, iteration: int) -> None:
        """Assemble the Jacobian once a stage, and again only if Newton's method is slow."""
        if self._stale or iteration > 1:
            self._assemble_jacobian()
            self.counters["tangent_assemblies"] += 1
            self._stale = False

    def _newton(self, inertia: Floats) -> Floats:
        """The fine acceleration that balances the forces and the coarse scale's inertia."""
        snes, settings = self._snes, self.iteration
        assert snes is not None
        before = snes.iterations
        size = np.sqrt(self.comm.allreduce(inertia @ inertia + snes.x @ snes.x))
        relative = settings.tolerance or 1e-2 * settings.split_tolerance
        converged = snes.solve(max(relative * size, self._floor))
        self.counters["snes_iterations"] += snes.iterations - before
        if not converged:
            raise StepFailure("the fine-scale solve does not converge")
        if not snes.ended_at_solution:
            self._stage.move(snes.x)
        return snes.x.copy()

    def warnings(self) -> list[str]:
        return self._snes.warnings() if self._snes else []


class OperatorSplit(SplitIteration):
    """The `StageSolver` that takes both residuals from one force and the precomputed masses."""

    def _begin(self) -> None:
        self._force, self._inertia = self.fine.zeros(), self.fine.zeros()
        self._coarse_force: Floats | None = None

    def _coarse_load(self, q: Floats, w: Floats) -> Floats:
        if self._coarse_force is None or self._stage.stage.fine:
            nodal = self._stage.state.a
            self._coarse_force = self.scales.coarse_force(
                nodal, self.fine.force(nodal, self._force)
            )
        r = self._coarse_force.copy()
        self.fine.add_transposed(self.scales.couplings, -w, r)
        return r

    def _solve_fine(self, q: Floats) -> Floats:
        inertia = self.fine.apply(self.scales.couplings, q, self._inertia)
        return self._newton(inertia) if self._stage.stage.fine else self._force - inertia

    def _residual(self, w: Floats, out: Floats) -> bool:
        sound = self._stage.move(w)
        np.subtract(w, self.fine.force(self._stage.state.a, self.fine.scratch), out=out)
        out += self._inertia
        return sound

    def _assemble_jacobian(self) -> None:
        self._tangent.assemble(self._stage.state.u, self._stage.beta)
