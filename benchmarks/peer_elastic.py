"""The elastic part of `peers.py`: the same mesh, energy, scheme and step in every solver.

A free body of St Venant and Kirchhoff's material vibrates. CalculiX's time for a step is the
difference between a long and a short run, which leaves out its start and its output.
"""

import time
from dataclasses import replace

import numpy as np
import peer_akantu
import peer_calculix
from mpi4py import MPI
from peer_job import Job
from peer_mesh import merged
from scipy.spatial import KDTree

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.stepping.driver import Driver

SOLID = {"E": 1.0, "nu": 0.3, "density": 1.0}
CUBE = {"shape": "laminate", "layers": [{"region": "matrix", "fraction": 1.0}], "size": [1.0] * 3}
# The cell, the tiles, the step, and CalculiX's element. It has no truly plane ones.
MESHES = {
    "2D P2": ({"shape": "hole", "mesh_size": 0.05}, [8, 4], 2e-3, None),
    "3D P2": ({"shape": "hole", "size": [1.0] * 3, "mesh_size": 0.2}, [2, 2, 2], 2e-3, "C3D10"),
    "3D Q1": (CUBE | {"elements": 12, "degree": 1}, [2, 2, 2], 2e-2, "C3D8"),
}
FEW, MANY = 4, 104


def case(cell, tiles, step):
    tables = {
        "cell": cell,
        "domain": {"tiles": tiles},
        "materials": {"matrix": SOLID | {"model": "st-venant-kirchhoff"}},
        "initial": {"velocity": {"x": "0.1 * cos(pi * x)"}},
        "contact": {"self": False},
        "method": {"name": "dns"},
        "time": {"scheme": "ee-cdm", "step": step, "end": MANY * step},
    }
    return vme.load_case(tables)


def ours(made, points):
    """The seconds of a step, and the last displacement at some nodes."""
    setup = build(made, MPI.COMM_SELF)
    driver = Driver(setup.equations, setup.control, setup.equations.initial_state())
    for number in range(MANY):
        if number == FEW:
            start = time.process_time()
        driver.advance()
    seconds = (time.process_time() - start) / (MANY - FEW)
    body = setup.body
    tiles, nodes = np.indices((body.layout.tiles, body.cell.nodes)).reshape(2, -1)
    nearest = KDTree(body.points(tiles, nodes)).query(points)[1]
    return seconds, body.layout.by_tile(driver.state.u).reshape(-1, body.dim)[nearest]


def row(programs, folder, cell, tiles, step, element):
    made = case(cell, tiles, step)
    points, elements = merged(made)
    velocity = np.outer(0.1 * np.cos(np.pi * points[:, 0]), np.eye(len(tiles))[0])
    free = np.zeros(points.shape, dtype=bool)
    job = Job(points, elements, velocity, free, **SOLID, hardening=(), end=MANY * step, step=step)
    seconds, u = ours(made, points)
    cells = [f"{points.size:,}", f"{1e3 * seconds:.2f} ms"]
    for name, program in programs.items():
        if name == "Akantu":
            long = peer_akantu.solve(program, job, folder)
            each = long.stepping / MANY
        elif element:
            short = peer_calculix.solve(program, replace(job, end=FEW * step), folder, element)
            long = peer_calculix.solve(program, job, folder, element)
            each = (long.seconds - short.seconds) / (MANY - FEW)
        else:
            cells.append("")
            continue
        if long.steps != MANY:
            raise RuntimeError(f"{name} took {long.steps} steps, and not {MANY}.")
        difference = np.linalg.norm(long.displacement - u) / np.linalg.norm(u)
        cells.append(f"{1e3 * each:.1f} ms, {each / seconds:.0f} times ({difference:.0e})")
    return cells


def compare(programs, folder):
    print("A step, with the relative difference from our displacement in brackets.\n")
    columns = ["Element", "DoFs", "Ours", *programs]
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for name, mesh in MESHES.items():
        print(f"| {name} | {' | '.join(row(programs, folder, *mesh))} |", flush=True)
