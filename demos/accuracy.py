"""How close the default `vme` comes to `dns`, on every built-in cell and on any mesh files.

    python demos/accuracy.py [CELL ...]

A CELL is a built-in shape or a mesh file; with none, all but the laminate run. A strip with free
sides is clamped at xmax and driven at xmin by a velocity pulse, four tiles long, along x
(compression) and then along y (shear). The error is the relative L2 error of the displacement
field in the worst frame. The exit status is 1 if any error is above 1 %.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any, get_args

from mpi4py import MPI

import vme_fenicsx as vme
from vme_fenicsx.case.cells import CellTable, Shape
from vme_fenicsx.discretise.cell import build_cell
from vme_fenicsx.studies.compare.study import compare
from vme_fenicsx.studies.homogenize.study import homogenize

SHAPES = [shape for shape in get_args(Shape) if shape != "laminate"]
TILES = {1: [8], 2: [8, 3], 3: [4, 2, 2]}
STRAIN = 0.06
FRAMES = 6
TARGET = 0.01


def material(stiffness: float, density: float) -> dict[str, Any]:
    """A neo-Hookean solid."""
    return {"model": "neo-hookean", "E": stiffness, "nu": 0.3, "density": density}


def strip(name: str, axis: str) -> dict[str, Any]:
    """The case for a cell. Its largest region is soft, and others are ten times as stiff."""
    table: dict[str, Any] = {"mesh": name} if Path(name).suffix else {"shape": name}
    table["plane"] = "strain"
    cell = build_cell(CellTable(**table), MPI.COMM_SELF)
    materials = dict.fromkeys(cell.labels, material(10.0, 2.0))
    materials[cell.labels[cell.weights.sum(axis=1).argmax()]] = material(1.0, 1.0)
    if "coating" in materials:
        materials |= {"coating": material(0.1, 1.0), "core": material(10.0, 8.0)}
    case = {"cell": table, "materials": materials}

    # A long wave's strain is the particle velocity over the wave's speed.
    speeds = homogenize(case, comm=MPI.COMM_SELF)["speeds"]["x"]
    speed = speeds[-1] if axis == "x" else speeds[0]
    crossing = float(cell.lattice[0, 0]) / speed
    pulse = f"{STRAIN * speed} * sin(pi * t / {4 * crossing})**2 * (t < {4 * crossing})"
    still = dict.fromkeys("xyz"[: cell.dim], 0)
    return case | {
        "domain": {"tiles": TILES[cell.dim]},
        "boundary": [
            {"on": "xmin", "velocity": still | {axis: pulse}},
            {"on": "xmax", "displacement": still},
        ],
        "time": {"end": TILES[cell.dim][0] * crossing},
        "output": {"frames": FRAMES},
    }


def worst_error(result: vme.Result, reference: vme.Result) -> float:
    """The relative L2 error of the displacement in the worst frame."""
    return max(frame["displacement"]["l2"] for frame in compare(result, reference)["frames"])


def main(names: list[str]) -> int:
    """Print a table in Markdown."""
    print("| Cell | Compression, % | Shear, % | Unknowns, `vme` / `dns` | Trace |")
    print("|---|---|---|---|---|")
    worst = 0.0
    for name in names:
        errors, traces, sizes = [], [], []
        for axis in "xy":
            with tempfile.TemporaryDirectory() as folder:
                case = strip(name, axis)
                ours, exact = (
                    vme.run(vme.load_case(case, {"method.name": m}), Path(folder) / m, quiet=True)
                    for m in ("vme", "dns")
                )
                errors.append(worst_error(ours, exact))
            traces.append(ours.summary["trace"]["description"])
            sizes.append(ours.summary["dofs"] / exact.summary["dofs"])
        figures = " | ".join(f"{100 * error:.2g}" for error in errors)
        chosen = "; in shear, ".join(dict.fromkeys(traces))
        print(f"| {Path(name).name} | {figures} | {max(sizes):.2f} | {chosen} |", flush=True)
        worst = max(worst, *errors)
    return int(not worst <= TARGET)


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:] or SHAPES))
    except vme.VmeError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
