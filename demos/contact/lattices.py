"""Four rubber lattices crushed slowly and fast: python demos/contact/lattices.py [NAME ...]

For each it prints the deepest penetration that the contact saw, the deepest overlap that an
independent search finds in the frames, and the most by which the energy ever exceeded the work.
The results and their pictures go to results/lattices.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import vme_fenicsx as vme

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from overlap import overlap

RUBBER = {"model": "neo-hookean", "E": 25e6, "nu": 0.45, "density": 1200.0}
WALLS = {"size": 0.01, "thickness": 0.001, "mesh_size": 0.0008}
# The cell, the tiles, the thinnest wall, and the strain.
LATTICES = {
    "honeycomb": (WALLS | {"shape": "honeycomb"}, [4, 2], 0.001, 0.86),
    "re-entrant": (WALLS | {"shape": "re-entrant-honeycomb"}, [4, 2], 0.001, 0.78),
    "holes": (
        {"shape": "hole", "size": 0.01, "radius": 0.0045, "mesh_size": 0.001},
        [4, 4],
        0.001,
        0.72,
    ),
    "octet": (
        {"shape": "octet-truss", "size": 0.01, "radius": 0.0008, "mesh_size": 0.0016},
        [2, 2, 1],
        0.0016,
        0.74,
    ),
}
SPEEDS = {"slow": 1.0, "fast": 30.0}


def crush(name, speed, folder, overrides=None):
    cell, tiles, _, strain = LATTICES[name]
    tables = {
        "cell": cell,
        "domain": {"tiles": tiles},
        "materials": {"matrix" if name == "holes" else "solid": RUBBER},
        "contact": {"friction": 0.3},
        "crush": {"speed": speed, "strain": strain},
    }
    return vme.crush(vme.load_case(tables, overrides), folder, overwrite=True, quiet=True)


def figures(result, wall):
    """The penetration and the overlap over the wall, and the energy gained over the work."""
    energy = result.energy
    gained = energy["kinetic"] + energy["strain"] + energy["dissipated"] - energy["external"]
    deepest = max(overlap(result.frame(i), wall) for i in range(-1, -len(result.times), -3))
    return (
        result.summary["max_penetration"] / wall,
        deepest / wall,
        gained.max() / energy["external"][-1],
    )


if __name__ == "__main__":
    root = MPI.COMM_WORLD.rank == 0
    if root:
        print(
            "| Lattice | Speed | Densified at | Penetration | Overlap | Energy gained |"
            + "\n"
            + "|---" * 6
            + "|"
        )
    for name in sys.argv[1:] or LATTICES:
        for pace, speed in SPEEDS.items():
            result = crush(name, speed, Path("results/lattices") / f"{name}-{pace}")
            if root:
                depth, found, gained = figures(result, LATTICES[name][2])
                dense = result.summary["crush"]["densification_strain"] or float("nan")
                print(
                    f"| {name} | {speed:g} m/s | {dense:.2f} | {depth:.3f} "
                    f"| at most {found:.2f} | {gained:.2%} |",
                    flush=True,
                )
