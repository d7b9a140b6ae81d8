"""PETSc's parallel matrices and linear solvers, on numpy arrays."""

import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import SimulationError

_NUMBERS = itertools.count()


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A function that calls a bound method without keeping its object alive.

    PETSc must hold our methods weakly. A strong reference would close a cycle through C. Python
    either never frees that, or frees a part while a parallel object still waits for other ranks.
    """
    reference: Any = weakref.WeakMethod(method)
    return lambda *arguments: reference()(*arguments)


class _Product:
    def __init__(self, method: Callable[[Floats, Floats], None]) -> None:
        self._method = weakly(method)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._method(x.array_r, y.array_w)


def shell_matrix(
    comm: MPI.Intracomm, size: int, method: Callable[[Floats, Floats], None]
) -> PETSc.Mat:
    """The square matrix whose product a method writes into its second argument."""
    matrix = PETSc.Mat().createPython(((size, None),) * 2, _Product(method), comm)
    matrix.setUp()
    return matrix


def check_size(count: int) -> None:
    """Refuse more rows or entries than PETSc's integers hold."""
    if count > np.iinfo(PETSc.IntType).max:
        raise SimulationError(
            "The matrix is too large for the 32-bit indices of this build of PETSc. Use fewer "
            "tiles or a coarser cell."
        )


def sparse_matrix(
    comm: MPI.Intracomm, size: int, rows: Ints, columns: Ints, values: Floats
) -> PETSc.Mat:
    """The square matrix that sums entries at global indices. This rank owns `size` rows."""
    check_size(comm.allreduce(size))
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((size, None), (size, None)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values)
    matrix.assemble()
    return matrix


def configure(solver: Any, owner: object, options: Mapping[str, Any]) -> None:
    """Give a KSP or a SNES some options of its own, which are written without their dash."""
    prefix = f"vme{next(_NUMBERS)}_"
    solver.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = None if value == "" else value
    # Some options are read only in a solve, so they stay in the database while the owner lives.
    weakref.finalize(owner, _forget, prefix, list(options))
    solver.setFromOptions()


def _forget(prefix: str, keys: list[str]) -> None:
    for key in keys:
        PETSc.Options().delValue(prefix + key)


def conjugate_gradients(tolerance: float, iterations: int) -> dict[str, Any]:
    """The options for a positive definite matrix that is already scaled to a unit diagonal."""
    limits = {"ksp_rtol": tolerance, "ksp_atol": 0, "ksp_max_it": iterations}
    return {"ksp_type": "cg", "pc_type": "none", **limits}


class LinearSolver:
    """Solves with a PETSc matrix. Factors are renewed when the matrix has changed. Collective."""

    def __init__(self, matrix: PETSc.Mat, options: Mapping[str, Any]) -> None:
        self._x, self._b = matrix.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        configure(self._ksp, self, options)

    def solve(self, right: Floats) -> Floats:
        """This rank's part of the solution. The next call uses the array again."""
        self._b.array[:] = right
        self._ksp.solve(self._b, self._x)
        return self._x.array_r

    @property
    def failed(self) -> bool:
        """Whether the last solve did not converge, although its right-hand side was finite."""
        return bool(self._ksp.getConvergedReason() < 0 and np.isfinite(self._b.norm()))
