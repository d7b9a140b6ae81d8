"""How time and memory grow with the size of a run, and what a second rank gains.

    python benchmarks/scaling.py

Each line is a whole `vme` run in a process of its own, with a probe and two frames.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI
from speed import case

import vme_fenicsx as vme


def measure(tiles, end, folder):
    overrides = {
        "domain.tiles": [tiles, tiles],
        "time.end": end,
        "output.frames": 1,
        "output.probes.p": [1, 1],
    }
    summary = vme.run(case("2D-P2", overrides), folder, quiet=True).summary
    status = Path("/proc/self/status").read_text()
    peak = 1024 * int(status.split("VmHWM:")[1].split()[0])
    if (total := MPI.COMM_WORLD.reduce(peak)) is not None:
        print(
            json.dumps(
                {key: summary[key] for key in ("dofs", "steps", "seconds")} | {"memory": total}
            )
        )


def launch(ranks, *arguments):
    command = ["mpirun", "-n", ranks, sys.executable, __file__, *arguments]
    return json.loads(
        subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout
    )


def run(ranks, tiles, end):
    with tempfile.TemporaryDirectory() as folder:
        found = launch(ranks, "measure", tiles, end, Path(folder) / "run")
    return found | {"each": found["seconds"]["stepping"] / found["steps"] / found["dofs"]}


def main():
    base = run(1, 2, 1.0)["memory"]
    print(f"Base memory: {base / 2**20:.0f} MiB\n")
    print("| Tiles | DoFs | ns a DoF and step | Set-up | Bytes a DoF |\n|---|---|---|---|---|")
    for tiles, end in ((6, 10.0), (20, 2.0), (64, 0.5)):
        one = run(1, tiles, end)
        cells = [
            tiles**2,
            f"{one['dofs']:,}",
            f"{1e9 * one['each']:.1f}",
            f"{one['seconds']['setup']:.1f} s",
        ]
        print(
            "|",
            " | ".join(map(str, cells)),
            f"| {(one['memory'] - base) / one['dofs']:.0f} |",
            flush=True,
        )

    times = np.array([[run(ranks, 32, 1.0)["each"] for ranks in (1, 2)] for _ in range(2)]).min(
        axis=0
    )
    print(f"\nOn 32 x 32 tiles, 2 ranks are {times[0] / times[1]:.2f} times as fast as 1.")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["measure", tiles, end, folder]:
            measure(int(tiles), float(end), folder)
        case _:
            main()
