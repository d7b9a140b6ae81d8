"""An aluminium honeycomb crushed at rising speeds, beside beam theory and shock theory.

    python demos/honeycomb.py [periodic]

The specimen has 6 x 4 tiles and free sides, or with that word 2 x 8 tiles and periodic sides. A
periodic one must be tall: its upright walls bear more until they have buckled, which takes a time.
The results go to results/honeycomb, with the picture honeycomb.png. A run that is there is resumed.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import vme_fenicsx as vme

EDGE, WALL, YIELD, DENSITY = 3e-3, 3e-4, 200e6, 2700.0
SPEEDS = (10.0, 40.0, 100.0)
PERIODIC = "periodic" in sys.argv[1:]
FOLDER = Path("results/honeycomb") / ("periodic-tall" if PERIODIC else "free")


def crush(speed):
    metal = {"model": "j2", "E": 69e9, "nu": 0.33, "density": DENSITY, "yield_stress": YIELD}
    case = {
        "cell": {
            "shape": "honeycomb",
            "size": EDGE * 3**0.5,
            "thickness": WALL,
            "wall_elements": 2,
        },
        "domain": {"tiles": [2, 8] if PERIODIC else [6, 4], "periodic": ["x"] * PERIODIC},
        "materials": {"solid": metal},
        "crush": {"speed": speed, "strain": 0.41},
        "output": {"frames": 4},
    }
    return vme.crush(case, FOLDER / f"{speed:g}", resume=True, quiet=True)


def theory(speed):
    """Gibson and Ashby's collapse stress in plane strain, plus Reid and Peng's shock."""
    r = WALL / EDGE
    solid = 2 / 3**0.5 * r * (1 - r / (2 * 3**0.5))
    return 0.77 * r**2 * YIELD / (1 - 0.58 * r) + solid * DENSITY * speed**2 / (1 - 1.4 * solid)


def draw(results, plateaus):
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    *shapes, chart = figure.subplots(1, len(results) + 1)
    for axes, speed, result in zip(shapes, SPEEDS, results, strict=True):
        frame = result.frame(3)
        frame.points = frame.points + frame["displacement"]
        surface = frame.extract_surface(algorithm="dataset_surface").triangulate()
        colours = axes.tripcolor(
            *(*surface.points[:, :2].T, surface.regular_faces),
            facecolors=surface["plastic_strain"],
            vmin=0,
            vmax=0.3,
        )
        axes.set(aspect=1, title=f"{speed:g} m/s, at 31 % strain")
        axes.set_axis_off()
    figure.colorbar(colours, ax=shapes, label="plastic strain", shrink=0.7, extend="max")
    speeds = np.linspace(0, 1.1 * max(SPEEDS))
    chart.plot(speeds, theory(speeds) / 1e6, label="shock theory")
    chart.plot(speeds, theory(0 * speeds) / 1e6, "--", label="beam theory")
    chart.plot(SPEEDS, np.array(plateaus) / 1e6, "ko", label="simulation")
    chart.set(xlabel="speed (m/s)", ylabel="plateau stress (MPa)", ylim=(0, None))
    chart.legend()
    figure.savefig(FOLDER / "honeycomb.png", dpi=100)


if __name__ == "__main__":
    results = [crush(speed) for speed in SPEEDS]
    if MPI.COMM_WORLD.rank == 0:
        plateaus = [result.summary["crush"]["plateau_stress"] for result in results]
        print("| Speed (m/s) | Plateau (MPa) | Theory (MPa) |\n|---|---|---|")
        for speed, plateau in zip(SPEEDS, plateaus, strict=True):
            print(f"| {speed:g} | {plateau / 1e6:.2f} | {theory(speed) / 1e6:.2f} |")
        draw(results, plateaus)
