"""What real parts cost beside plain ones: `python benchmarks/parts.py [NAME ...]`.

The two cases of a ratio take turns in one process. Each figure is the least CPU time of a step.
"""

import sys
import tempfile
import time
from pathlib import Path

import pyvista
from mpi4py import MPI

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.discretise.domain import discretise_domain
from vme_fenicsx.discretise.tile_map import build_cells
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.geometry.closed_surfaces import ellipsoid

RUBBER = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
METAL = {"model": "j2", "E": 1.0, "nu": 0.3, "density": 1.0, "yield_stress": 0.003}
ROUNDS = 15


def driver_of(tables):
    setup = build(vme.load_case(tables), MPI.COMM_SELF)
    return Driver(setup.equations, setup.control, setup.equations.initial_state())


def step_time(driver):
    begun, steps = time.process_time(), driver.control.steps
    while time.process_time() - begun < 0.05:
        driver.stretch()
    return (time.process_time() - begun) / (driver.control.steps - steps)


def compare(label, plain, other):
    """Print the times of two drivers' steps, and their ratio."""
    rounds = [[step_time(driver) for driver in (plain, other)] for _ in range(ROUNDS)]
    first, second = map(min, zip(*rounds, strict=True))
    print(
        f"{label}, {plain.equations.dofs:,} unknowns: {1e3 * first:.3g} ms and "
        f"{1e3 * second:.3g} ms a step, a ratio of {second / first:.2f}",
        flush=True,
    )


def mapped():
    """A straight lattice against the same one bent into an arc."""
    lattices = [
        ("honeycomb", [16, 12], METAL),
        ("honeycomb", [16, 12], RUBBER),
        ("hole", [24, 24], RUBBER),
        ("hole", [96, 64], RUBBER),
        ("body-centred", [4, 4, 4], RUBBER),
        ("body-centred", [8, 8, 4], RUBBER),
        ("body-centred", [8, 8, 4], METAL),
        ("sphere", [6, 6, 4], RUBBER),
    ]
    for shape, tiles, material in lattices:
        regions = {"hole": ["matrix"], "sphere": ["matrix", "inclusion"]}.get(shape, ["solid"])
        case = {
            "cell": {"shape": shape},
            "domain": {"tiles": tiles},
            "materials": dict.fromkeys(regions, material),
            "initial": {"velocity": {"x": "1e-4 * sin(y)"}},
            "method": {"name": "dns"},
            "time": {"end": 1e6},
        }
        radius = 4 * tiles[0]
        bend = {
            "x": f"({radius} + x) * cos(y / {radius})",
            "y": f"({radius} + x) * sin(y / {radius})",
        }
        bent = case | {"domain": {"tiles": tiles, "map": bend}}
        compare(f"mapped {shape} of {material['model']}", driver_of(case), driver_of(bent))


def rigid():
    """A sphere that presses on a lattice and spins, against a mesh of 100,000 triangles."""
    ball = ellipsoid([1.0] * 3, 448)
    for shape, tiles in (("body-centred", [5, 5, 2]), ("sphere", [3, 3, 1])):
        regions = ["matrix", "inclusion"] if shape == "sphere" else ["solid"]
        body = {"name": "ball", "centre": [tiles[0] / 2, tiles[1] / 2, tiles[2] + 6.0]}
        body |= {"velocity": {"z": "-0.01 * (t < 10)"}, "spin": [0.0, 1e-4, 0.0], "friction": 0.3}
        case = {
            "cell": {"shape": shape},
            "domain": {"tiles": tiles},
            "materials": dict.fromkeys(regions, RUBBER),
            "boundary": [{"on": "zmin", "displacement": {"z": 0}}],
            "method": {"name": "dns"},
            "time": {"end": 1e6},
        }
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "ball.stl"
            pyvista.PolyData.from_regular_faces(6 * ball.points, ball.triangles).save(path)
            shapes = {"shape": "sphere", "radius": 6.0}, {"shape": "mesh", "mesh": path}
            drivers = [driver_of(case | {"rigid": [body | own]}) for own in shapes]
        for driver in drivers:
            while driver.state.t < 10:
                driver.stretch()
        compare(f"{len(ball.triangles):,} triangles on {shape}", *drivers)


def fill():
    """A sphere of 100,000 triangles is filled with about 10,000 tiles."""
    ball = ellipsoid([12.5] * 3, 448).moved(13.01)
    for shape, regions in (("body-centred", ["solid"]), ("sphere", ["matrix", "inclusion"])):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "ball.stl"
            pyvista.PolyData.from_regular_faces(ball.points, ball.triangles).save(path)
            tables = {"cell": {"shape": shape}, "materials": dict.fromkeys(regions, RUBBER)}
            case = vme.load_case(tables | {"domain": {"tiles": [26] * 3, "fill": path}})
            cells = build_cells(case, MPI.COMM_SELF)
            begun = time.process_time()
            domain = discretise_domain(case, case.domain, MPI.COMM_SELF, cells)
        print(f"{shape}: {time.process_time() - begun:.1f} s; {domain.cuts.describe(domain.map)}")


BENCHMARKS = {"mapped": mapped, "rigid": rigid, "fill": fill}

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
