"""PETSc's nonlinear solver on numpy arrays, with the user's options."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from vme_fenicsx.arrays import Floats, aligned_zeros
from vme_fenicsx.errors import InputError, SimulationError
from vme_fenicsx.linalg.krylov import configure, weakly


def _cause(error: PETSc.Error) -> str:
    return str(error).strip().splitlines()[-1].split("] ")[-1]


class Snes:
    """Solves residual(x) = 0 for this rank's part of x. Collective.

    Args:
        residual: Sets its second argument from its first. It returns False where an element is
            inverted, and the line search then backs off.
        defaults: PETSc options without their dash, which `options` override.

    Attributes:
        x: The guess before a solve, and the solution after it.
        iterations: Of all solves so far.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        size: int,
        residual: Callable[[Floats, Floats], bool],
        jacobian: tuple[Callable[[int], None], PETSc.Mat],
        defaults: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self.x, self.iterations = aligned_zeros(size), 0
        self._comm, self._evaluated = comm, np.zeros(size)
        self._known: Floats | None = None
        self._vector = PETSc.Vec().createWithArray(self.x, (size, None), comm=comm)
        self.snes = snes = PETSc.SNES().create(comm)

        self._residual, self._linearise = residual, jacobian[0]
        snes.setFunction(weakly(self._function), self._vector.duplicate())
        snes.setJacobian(weakly(self._jacobian), jacobian[1])
        self._given = {key.lstrip("-"): value for key, value in options.items()}
        try:
            configure(snes, self, {**defaults, **self._given})
            if self._given and snes.getType().startswith("newton"):
                # Set up the linear solver now, so that the run does not start if PETSc cannot.
                snes.getKSP().setOperators(jacobian[1])
                snes.getKSP().setUp()
        except PETSc.Error as error:
            hint = (
                " The Jacobian of method.coupling = 'exact' is matrix-free and already "
                "preconditioned; 'split' assembles one, which any pc_type can use."
            ) * (jacobian[1].getType() == "python" and "pc_type" in self._given)
            raise InputError(
                f"method.petsc_options: PETSc refuses them: {_cause(error).rstrip('.')}.{hint}"
            ) from None

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        values = out.array_w
        self._evaluated[:] = x.array_r
        if self._known is not None:
            values[:], self._known = self._known, None
        elif not self._residual(x.array_r, values):
            values[:] = np.inf

    def _jacobian(self, snes: PETSc.SNES, *_: object) -> None:
        self._linearise(snes.getIterationNumber())

    def solve(self, tolerance: float, first: Floats | None = None) -> bool:
        """Iterate until the residual's norm is below a tolerance, and say whether it got there.

        Args:
            first: The residual of the guess, if that has just been found.
        """
        self._known = first
        if "snes_atol" not in self._given:
            self.snes.setTolerances(atol=tolerance)
        self._vector.stateIncrease()
        try:
            self.snes.solve(None, self._vector)
        except PETSc.Error as error:
            remedy = " Change method.petsc_options." if self._given else ""
            raise SimulationError(f"PETSc's solver failed: {_cause(error)}.{remedy}") from None
        self.iterations += self.snes.getIterationNumber()
        return bool(self.snes.getConvergedReason() > 0)

    @property
    def ended_at_solution(self) -> bool:
        """Whether the residual was last found for the solution."""
        return self._comm.allreduce(np.array_equal(self.x, self._evaluated), op=MPI.LAND)

    def warnings(self) -> list[str]:
        """On options that PETSc never read."""
        prefix = self.snes.getOptionsPrefix()
        unused = [key for key in self._given if not PETSc.Options().used(prefix + key)]
        return [f"PETSc did not use method.petsc_options.{key}." for key in unused]
