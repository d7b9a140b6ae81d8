"""Predict the crush of a printed PA12 lattice from its tensile test and its nominal geometry.

    mpirun -n 2 python demos/printed_lattice.py DATA [--out DIR] [--set KEY=VALUE]

DATA is a folder with the two files that are named below. They are in `data/inelastic_beam_lattices`
of the repository `CPShub/sim-data`, under CC BY 4.0, and go with
Weeger, Valizadeh, Mistry and Bhate, "Inelastic finite deformation beam modeling, simulation, and
validation of additively manufactured lattice structures". The units are mm, s, tonnes, N and MPa.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import vme_fenicsx as vme
from vme_fenicsx.case.settings import parse_setting

# The source gives none of these. They are usual for sintered PA12.
POISSON, DENSITY, FRICTION = 0.4, 1.0e-9, 0.3
# The strain up to which the tensile curve is taken as straight.
ELASTIC = 0.01
# The cells' stated size, and the size that the distance between the measured peaks points to.
SIZES = 20.0, 15.0
# The stroke covers three peaks. The speed leaves the kinetic energy far below the work.
STROKE, SPEED = 27.0, 1000.0
TENSION, LATTICE = "asu_uni_test_1e-3.txt", "asu_bcc_d12_exp.txt"


def material(test: Path) -> dict[str, Any]:
    """A plastic material that gives back a tensile test's engineering curve, up to its peak."""
    strain, stress = np.loadtxt(test, skiprows=1).T
    kept = np.arange(len(stress)) <= stress.argmax()
    strain, stress = np.log1p(strain[kept]), (stress * (1 + strain))[kept]
    E = np.interp(ELASTIC, strain, stress) / ELASTIC
    flows = strain > ELASTIC
    curve = np.column_stack([strain - stress / E, stress])[flows][::3]
    return {
        "model": "j2",
        "E": float(E),
        "nu": POISSON,
        "density": DENSITY,
        "yield_stress": [[0.0, float(E * ELASTIC)], *curve[curve[:, 0] > 0].tolist()],
    }


def specimen(data: Path, size: float) -> dict[str, Any]:
    """The case of a lattice whose cells have some size."""
    return {
        "units": {"length": "mm", "mass": "t", "time": "s"},
        "cell": {"shape": "body-centred", "size": size, "radius": 0.6},
        "domain": {"tiles": [3, 3, 3]},
        "materials": {"solid": material(data / TENSION)},
        "contact": {"friction": FRICTION},
        "crush": {
            "speed": SPEED,
            "strain": STROKE / (3 * size),
            "ends": "bonded",
            "measured": str(data / LATTICE),
        },
    }


def report(data: Path, results: dict[float, vme.Result], picture: Path) -> None:
    """Print the differences from the measured curves, and draw all curves."""
    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    measured = np.loadtxt(data / LATTICE, skiprows=1)
    lines = axes.plot(measured[:, ::2], measured[:, 1::2], color="0.6", linewidth=1)
    lines[0].set_label("three measured specimens")
    keys = "modulus", "plateau_stress", "absorbed_energy", "curve"
    print("| Cells | " + " | ".join(keys) + " | scatter | kinetic_share |\n" + "|---" * 7 + "|")
    for (size, result), style in zip(results.items(), ("--", "-"), strict=True):
        curve, test = result.table("crush"), result.summary["crush"]
        axes.plot(
            curve["displacement"], curve["force"], style, label=f"simulated, cells of {size:g} mm"
        )
        shares = [test["measured"]["difference"][key] for key in keys]
        shares += [test["measured"]["scatter"], test["kinetic_share"]]
        print(f"| {size:g} mm | " + " | ".join(f"{100 * share:+.1f} %" for share in shares) + " |")
    axes.set(xlabel="displacement (mm)", ylabel="force (N)", xlim=(0, STROKE), ylim=(0, 300))
    axes.legend()
    figure.savefig(picture, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results/printed-lattice"))
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()
    settings, results = dict(map(parse_setting, arguments.set)), {}
    for size in SIZES:
        case = vme.load_case(specimen(arguments.data, size), settings)
        results[size] = vme.crush(case, arguments.out / f"{size:g}")
    if MPI.COMM_WORLD.rank == 0:
        report(arguments.data, results, arguments.out / "curves.png")


if __name__ == "__main__":
    main()
