"""What a gradient in 10,000 shares costs, and an iteration of a topology beside a dolfinx script.

    python benchmarks/design.py [VOXELS]

The times are the least CPU times of five, on a square grid of 100 x 100 voxels unless told.
"""

import sys
import time
from collections.abc import Callable

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from threadpoolctl import threadpool_limits

import vme_fenicsx as vme
from vme_fenicsx.studies.design.shares import SharesProblem

SOLID = {"model": "linear-elastic", "E": 1.0, "nu": 0.3, "density": 1.0}


def least(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        begun = time.process_time()
        work()
        times.append(time.process_time() - begun)
    return min(times)


def plain_iteration(count: int, shares: np.ndarray) -> Callable[[], object]:
    """The three cell problems and their energies in each element, as one would first write them.

    The script holds the sides, since dolfinx has no periodic space. That can only save it time.
    """
    square = mesh.create_unit_square(MPI.COMM_SELF, count, count, mesh.CellType.quadrilateral)
    space, cells = fem.functionspace(square, ("P", 1, (2,))), fem.functionspace(square, ("DG", 0))
    share, mean = fem.Function(cells), fem.Constant(square, np.zeros((2, 2)))
    share.x.array[:] = shares.ravel()

    def stress(strain):
        return (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2)) / 0.91

    def strain(u):
        return ufl.sym(ufl.grad(u))

    u, v, stiffness = ufl.TrialFunction(space), ufl.TestFunction(space), 1e-6 + share**3
    square.topology.create_connectivity(1, 2)
    sides = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = dolfinx.fem.petsc.LinearProblem(
        stiffness * ufl.inner(stress(strain(u)), strain(v)) * ufl.dx,
        -stiffness * ufl.inner(stress(mean), strain(v)) * ufl.dx,
        bcs=[fem.dirichletbc(np.zeros(2), sides, space)],
        petsc_options=options,
        petsc_options_prefix="plain_",
    )
    total = mean + strain(problem.u)
    slope = fem.form(
        3 * share**2 * ufl.inner(stress(total), total) * ufl.TestFunction(cells) * ufl.dx
    )

    def iteration() -> None:
        for unit in ([[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]]):
            mean.value = np.array(unit, dtype=float)
            problem.solve()
            fem.assemble_vector(slope)

    return iteration


def main(count: int) -> None:
    shares = np.random.default_rng(0).uniform(0.2, 1, (count, count))
    cell = {"mesh": np.ones((count, count), int), "degree": 1, "plane": "stress"}
    design = {"topology": ["solid", "void"], "shares": shares}
    tables = {"cell": cell, "materials": {"solid": SOLID}, "output": {"estimate": False}}
    case = vme.load_case(tables | {"design": design})
    solve = least(lambda: vme.homogenize(case))
    gradient = least(lambda: vme.gradient(case, "homogenize", "constants.bulk", ["design.shares"]))
    print(f"homogenize {solve:.3f} s, gradient {gradient:.3f} s: {gradient / solve:.2f} times")
    problem = SharesProblem(case, "homogenize")
    ours = least(lambda: problem.solve(shares, ["constants.bulk", "density"]))
    plain = least(plain_iteration(count, shares))
    print(
        f"an iteration {ours:.3f} s, the script's {plain:.3f} s: {plain / ours:.2f} times as fast"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
