"""`adaptive` beside `dns` with every tile awake: python benchmarks/adaptive.py [CASE ...]

    --tiles N    The tiles along each side of the plate (28).
    --set K=V    Change the adaptive run, as with `vme run`.

The cases are `narrow`, a violent load a tile wide on a plate of inclusions, and `dent`, a ball that
dents a plastic array of holes. Times are the processor time of the whole run, with the reduced cell
on disk. The runs of `dns` are kept in results/adaptive, and are not repeated.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from reduced_cases import base, medium, solid

import vme_fenicsx as vme
from vme_fenicsx.case.settings import parse_setting

OUT = Path("results/adaptive")
OUTPUT = {"frames": 8, "fields": ["displacement"], "precision": "single"}


def narrow(tiles):
    """The run ends when the fastest wave has crossed the plate."""
    case = base("inclusion", [tiles, tiles])
    waves = medium(case)
    period = 4 / waves.speed
    push = f"0.5 * exp(-(y - {tiles / 2 + 0.3})**2) * sin(pi * t / {period})**2 * (t < {period})"
    boundaries = [
        {"on": "xmin", "traction": {"x": push}},
        {"on": "xmax", "displacement": {"x": 0, "y": 0}},
    ]
    return case | {"boundary": boundaries, "time": {"end": tiles / waves.speed}}


def dent(tiles):
    case = base("hole", [tiles, tiles])
    speed = medium(case).speed
    ball = {"name": "ball", "shape": "sphere", "radius": 1.5, "centre": [tiles / 2, tiles + 1.5]}
    return case | {
        "materials": {"matrix": solid(1.0) | {"model": "j2", "yield_stress": "0.01 + 0.05 * ep"}},
        "rigid": [ball | {"mass": 3.0, "velocity": {"y": -0.02}}],
        "boundary": [{"on": "ymin", "displacement": {"x": 0, "y": 0}}],
        "time": {"end": tiles / speed},
    }


def timed(case, changes, folder):
    begun = time.process_time()
    result = vme.run(vme.load_case(case, changes), folder, overwrite=True, quiet=True)
    if result.summary.get("reduced_cell", {}).get("trained"):  # Now the cell is on disk.
        return timed(case, changes, folder)
    return result, time.process_time() - begun


def direct_run(case, folder, changes=None):
    """The run of `dns` that is kept in a folder, and the seconds that it took."""
    record = folder.with_suffix(".json")
    if not record.exists():
        method = {"method.name": "dns", "method.sleep": False}
        record.write_text(json.dumps(timed(case, method | (changes or {}), folder)[1]))
    return vme.Result(folder), json.loads(record.read_text())


def measure(name, tiles, changes):
    case, folder = globals()[name](tiles) | {"output": OUTPUT}, OUT / f"{name}-{tiles}"
    direct, slow = direct_run(case, folder / "dns")
    result, seconds = timed(case, {"method.name": "adaptive"} | changes, folder / "adaptive")
    errors, summary = vme.compare(result, direct)["displacement"], result.summary
    print(
        f"{name}, {tiles} x {tiles}: {seconds:.1f} s against {slow:.1f} s, {slow / seconds:.1f} "
        f"times; displacement off by {errors['l2']:.2%} (L2) and {errors['max']:.2%} (largest); "
        f"{summary['steps']} steps against {direct.summary['steps']}"
    )
    print(" ", summary.get("adaptive"), summary.get("awake"), *summary["warnings"], flush=True)
    if "ball.fy" in direct.reactions:
        peaks = [np.abs(run.reactions["ball.fy"]).max() for run in (result, direct)]
        print(f"  the ball's largest force is off by {peaks[0] / peaks[1] - 1:.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", default=["narrow", "dent"])
    parser.add_argument("--tiles", type=int, default=28)
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    for name in options.cases:
        measure(name, options.tiles, dict(map(parse_setting, options.set)))
