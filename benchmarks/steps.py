"""What a step of a whole run costs: `python benchmarks/steps.py [--against FOLDER] [CASE ...]`.

The folder is a checkout of another release, which then takes turns with this one. Each run is a
process of its own, and each figure is the best of three.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
WORKER = """
import json, sys
import vme_fenicsx as vme
tables = json.loads(sys.argv[1])
study = vme.crush if "crush" in tables else vme.run
study(vme.load_case(tables), "out", overwrite=True, quiet=True)
"""
RUBBER = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}


def example(name, **tables):
    return tomllib.loads((ROOT / f"vme_fenicsx/examples/{name}.toml").read_text()) | tables


def strip(tiles, end, cell, method=None):
    """A pulse along a row of tiles."""
    pulse = {"x": "0.002 * sin(pi * t / 8)**2 * (t < 8)"}
    return {
        "cell": cell,
        "domain": {"tiles": tiles},
        "materials": {"matrix": RUBBER},
        "boundary": [
            {"on": "xmin", "traction": pulse},
            {"on": "xmax", "displacement": {"x": 0, "y": 0}},
        ],
        "method": method or {"name": "dns"},
        "time": {"end": end},
        "output": {"frames": 2, "probes": {"end": "xmin"}},
    }


def bar(tiles, end):
    """The example's bar with more or fewer tiles, each as before."""
    case = example("bar", domain={"tiles": [tiles], "origin": [-0.005 * tiles]}, time={"end": end})
    pulse = {"displacement": {"x": f"{2e-5 * tiles} * cos({100 / tiles} * pi * x)"}}
    return case | {"initial": pulse, "output": {"frames": 2, "probes": {"middle": [0.0]}}}


POROUS = {"shape": "hole", "radius": 0.43}
REDUCED = {"name": "reduced", "peak_strain": 0.05, "shortest_wavelength": 4.0, "cell_folder": "."}
CRUSH = example("honeycomb-crush", domain={"tiles": [8, 6]}, crush={"speed": 20.0, "strain": 0.6})
CRUSH["output"] = {"frames": 2}
# By name, a case and its ranks.
CASES = {
    "bar": (example("bar"), 1),
    "drop-test": (example("drop-test"), 1),
    "small": (bar(12, 4.0), 1),
    "medium": (bar(1560, 0.5), 1),
    "large": (strip([48, 16], 1.0, {"shape": "hole"}), 1),
    "crush": (CRUSH, 1),
    "crush-on-2": (CRUSH, 2),
    "porous": (strip([16, 4], 40.0, POROUS), 1),
    "porous-reduced": (strip([16, 4], 40.0, POROUS, REDUCED), 1),
}


def measure(checkout, folder, case, ranks):
    """The unknowns, the steps, and the seconds of the set-up, the steps and the whole process."""
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-c", WORKER]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
    begun = time.perf_counter()
    subprocess.run([*command, json.dumps(case)], cwd=folder, env=environment, check=True)
    whole, summary = (
        time.perf_counter() - begun,
        json.loads((folder / "out/summary.json").read_text()),
    )
    seconds = summary["seconds"]
    return summary["dofs"], summary["steps"], seconds["setup"], seconds["stepping"], whole


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    checkouts = {"this": ROOT} | ({"other": options.against} if options.against else {})
    for name in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            rounds = [
                [measure(checkout, Path(folder), *CASES[name]) for checkout in checkouts.values()]
                for _ in range(3)
            ]
        for label, runs in zip(checkouts, zip(*rounds, strict=True), strict=True):
            dofs, steps, setup, stepping, whole = map(min, zip(*runs, strict=True))
            print(
                f"{name}, {label}: {dofs:,} unknowns, {steps:,} steps of "
                f"{1e6 * stepping / steps:.1f} µs ({1e9 * stepping / steps / dofs:.2f} ns each). "
                f"Set-up {setup:.2f} s, steps {stepping:.3f} s, process {whole:.2f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
