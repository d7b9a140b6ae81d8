"""Whole EE-SSM steps of `dns` and `vme` beside plain dolfinx, on one core.

    python benchmarks/speed.py [ELEMENT ...]

The solvers take turns, and each is given its best round, so that noise on the machine favours none.
Our times include the step control. Set VME_LANES=4 for AVX2 on a processor that has AVX-512.
"""

import itertools
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from plain import PlainSolver, merged_mesh

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.discretise.domain import build_body
from vme_fenicsx.engine.stepping.driver import Driver

MATERIALS = {
    "matrix": {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0},
    "inclusion": {"model": "neo-hookean", "E": 10.0, "nu": 0.2, "density": 2.0},
}
MESHES = Path(__file__).parents[1] / "meshes"
LAYERS = [{"region": name, "fraction": 0.5} for name in MATERIALS]
BOX = {"shape": "laminate", "layers": LAYERS}
CELLS = {
    "2D-P2": ({"mesh": MESHES / "inclusion.msh"}, [10, 8]),
    "2D-Q2": (BOX | {"size": [1, 1], "elements": 18}, [10, 8]),
    "3D-P2": ({"mesh": MESHES / "sphere.geo"}, [4, 2, 2]),
    "3D-Q1": (BOX | {"size": [1, 1, 1], "elements": 14, "degree": 1}, [4, 3, 2]),
}
ROUNDS = 5


def case(element, overrides=None):
    cell, tiles = CELLS[element]
    tables = {
        "cell": cell,
        "domain": {"tiles": tiles},
        "materials": MATERIALS,
        "boundary": [
            {"on": "xmin", "traction": {"x": "0.1 * sin(pi * t / 8)**2 * (t < 8)"}},
            {"on": "xmax", "displacement": dict.fromkeys("xyz"[: len(tiles)], 0)},
        ],
        "time": {"end": 100.0},
    }
    return vme.load_case(tables, overrides)


def driver(element, overrides=None, comm=MPI.COMM_SELF):
    setup = build(case(element, overrides), comm)
    return Driver(setup.equations, setup.control, setup.equations.initial_state())


def body(element, overrides=None):
    made = case(element, overrides)
    return build_body(made, made.domain, MPI.COMM_SELF)


def plain_solver(body):
    source, dim = body.cell.source, body.dim
    mesh, parent = merged_mesh(
        source.points, source.elements, source.element_type, body.tiling.counts
    )
    materials = [MATERIALS[source.labels[number]] for number in source.regions]
    constants = np.array([[m["E"], m["nu"], m["density"]] for m in materials])[parent]
    direction = 0.1 * np.eye(dim)[0]
    return PlainSolver(
        mesh, body.cell.degree, constants, lambda t: direction * np.sin(np.pi * t / 8) ** 2
    )


def best_times(contestants):
    """The seconds a step of each contestant: a function, and its number of steps a round."""
    best = dict.fromkeys(contestants, np.inf)
    for _, (name, (step, count)) in itertools.product(range(ROUNDS), contestants.items()):
        start = time.perf_counter()
        for _ in range(count):
            step()
        best[name] = min(best[name], (time.perf_counter() - start) / count)
    return best


def main(elements):
    print("| Element | DoFs | Plain dolfinx | `dns` | `vme` |\n|---|---|---|---|---|")
    for element in elements:
        dns, ours = (driver(element, {"method.name": name}) for name in ("dns", "vme"))
        plain, dt = plain_solver(body(element)), dns.control.length(dns.state)
        seconds = best_times(
            {
                "plain": (lambda p=plain, dt=dt: p.step(dt), 8),
                "dns": (dns.advance, 64),
                "vme": (ours.advance, 64),
            }
        )
        cells = [f"{1e3 * seconds['plain']:.1f} ms"]
        cells += [
            f"{1e3 * seconds[m]:.2f} ms, {seconds['plain'] / seconds[m]:.1f} times"
            for m in ("dns", "vme")
        ]
        print(f"| {element} | {dns.equations.dofs:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CELLS)
