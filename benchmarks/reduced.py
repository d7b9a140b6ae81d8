"""The speed and accuracy of `reduced` against `dns`, on loads that no training used.

    python benchmarks/reduced.py [--keep DIR] [--only PART] [--strain S] [--tolerance T] [CELL ...]

Each cell is built for waves of 4 tiles and for 10 % strain, or `--strain`. The parts are:

    offline  The training, which always comes first. This part alone also runs under `mpirun`.
    speed    An oblique pulse that travels 20 tiles, on 256 tiles in 2D and 64 in 3D.
    loads    The other loads on the same strips.
    coarser  The oblique pulse with `dns` on coarser meshes.
    overhead Set-up, the audit and the tables, beside the steps of short and long runs.
    limits   A cantilever, a long run, and loads beyond the range, on narrow strips.

Every time is that of a whole run. `--keep` saves the cells and the runs of `dns` for
the next call, whose ratios then do not come from one run.
"""

import argparse
import functools
import hashlib
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from reduced_cases import CELLS, FERRITE, LONG, base, beyond_the_range, energy_over_work, struck

import vme_fenicsx as vme

WORLD = MPI.COMM_WORLD
# The peak strain of each load, as a share of what the cell is built for. Negative ones pull.
LOADS = {"oblique": 1.0, "shear": 1.0, "push": 1.0, "pull": -1.0, "burst": 0.5}
# Coarser meshes: the degree, and the elements' size as a multiple of the fine ones'.
LADDER = [(2, 1.5), (2, 2.2), (2, 3.3), (2, 5), (1, 0.5), (1, 0.75), (1, 1.1), (1, 1.7)]


def stepping(result):
    return result.summary["seconds"]["stepping"]


class Bench:
    def __init__(self, name, folder, strain, tolerance):
        self.name, self.folder, self.strain = name, folder, strain
        self.method = {"name": "reduced", "peak_strain": strain, "shortest_wavelength": 4.0}
        self.method |= {"tolerance": tolerance, "cell_folder": folder / "cells"}
        self.dim = len(CELLS[name][2])

    def say(self, text):
        if WORLD.rank == 0:
            print(f"{self.name}: {text}", flush=True)

    def dns(self, case):
        out = self.folder / hashlib.sha256(repr(case).encode()).hexdigest()[:16]
        if (out / "summary.json").exists() and not vme.Result(out).unfinished:
            return vme.Result(out)
        return vme.run(vme.load_case(case, {"method.name": "dns"}), out, overwrite=True, quiet=True)

    def reduced(self, case, name="reduced"):
        loaded = vme.load_case(case | {"method": self.method})
        return vme.run(loaded, self.folder / f"{name}-{self.name}", overwrite=True, quiet=True)

    def alone(self, case):
        """The median stepping time of three runs without frames, which disturb so short a run."""
        quiet = case | {"output": {"frames": 0}}
        return np.median([stepping(self.reduced(quiet, "timed")) for _ in range(3)])

    def offline(self):
        """The seconds that training takes, which are kept with the cell."""
        record = self.folder / f"{self.name}-{self.strain}-{self.method['tolerance']}.json"
        case = base(self.name, [1] * self.dim) | {"time": {"end": 1.0}, "output": {"frames": 0}}
        summary = self.reduced(case).summary
        cell = summary["reduced_cell"]
        self.seconds = summary["seconds"]["offline"]
        if not cell["trained"]:
            self.seconds = json.loads(record.read_text())
        elif WORLD.rank == 0:
            record.write_text(json.dumps(self.seconds))
        self.say(
            f"{summary['tile_dofs']} DoFs, {cell['functions']} functions, {cell['points']} points, "
            f"held-out error {cell['held_out_error']:.2%} at strain {cell['trained_strain']:.3f}, "
            f"offline {self.seconds:.1f} s"
        )

    def scaled(self, load):
        """The case whose load takes some tile to the strain that is wanted, within a tenth."""
        wanted, weak, strong = abs(LOADS[load]) * self.strain, 0.0, np.inf
        size = wanted
        for _ in range(8):
            case = struck(base(self.name), load, float(f"{np.sign(LOADS[load]) * size:.2g}"))
            try:
                found = self.reduced(case | {"output": {"frames": 0}}).summary["audit"]
                ratio = found["peak_strain"] / wanted
            except vme.SimulationError:
                self.say(f"{load}: reduced failed at a nominal strain of {size:.2g}")
                ratio = 2.0
            if 0.97 < ratio < 1.1:
                break
            weak, strong = (size, strong) if ratio < 1 else (weak, size)
            size *= 1.03 / min(ratio, 2)
            if weak and strong < np.inf and not 1.03 * weak < size < strong / 1.03:
                size = (weak * strong) ** 0.5
        return case

    @functools.cached_property
    def oblique(self):
        return self.scaled("oblique")

    def report(self, label, case):
        runs = []
        for method in (self.dns, self.reduced):
            try:
                runs.append(method(case))
            except vme.VmeError as error:
                return self.say(f"{label}: {method.__name__} failed. {str(error)[:100]}")
        exact, ours = runs
        found, audit = vme.compare(ours, exact), ours.summary["audit"]
        errors = ", ".join(
            f"{name} {100 * found[name]['l2']:.2f} / {100 * found[name]['max']:.2f}"
            for name in ("displacement", "velocity", "stress")
        )
        warned = [w[:40] for w in ours.summary["warnings"] if "audit" in w or "held-out" in w]
        slow, fast = stepping(exact), self.alone(case)
        tiles = self.seconds / (slow - fast) * ours.summary["tiles"]
        pays = f"pays from {tiles:.0f} tiles" if tiles > 0 else "never pays"
        self.say(
            f"{label}: strain {audit['peak_strain']:.3f}; L2 / max in %: {errors}; "
            f"audit {audit['error']:.2%} {warned or 'silent'}; dns {slow:.1f} s, "
            f"{slow / fast:.1f} times; training {pays}"
        )
        return ours

    def speed(self):
        self.report("oblique", self.oblique)

    def loads(self):
        for load in list(LOADS)[1 : None if self.dim == 2 else 2]:
            self.report(load, self.scaled(load))

    def coarser(self):
        """The error of the last frame, and the time, as the mesh of `dns` grows coarser."""
        case = self.oblique
        exact = self.dns(case).frame(-1)
        chosen = np.random.default_rng(0).choice(exact.n_points, 20_000, replace=False)
        points, wanted = exact.cast_to_poly_points(), exact["displacement"]
        points.clear_data()
        points["wanted"] = wanted
        points = points.extract_points(chosen, include_cells=False)

        def error(result):
            sampled = points.sample(result.frame(-1))
            inside = sampled["vtkValidPointMask"] > 0
            wrong = (sampled["displacement"] - sampled["wanted"])[inside]
            return np.linalg.norm(wrong) / np.linalg.norm(sampled["wanted"][inside])

        ours, fast = self.reduced(case), self.alone(case)
        self.say(f"last frame off by {error(ours):.2%}")
        size, seen = CELLS[self.name][3], set()
        options = [{"degree": p, "mesh_size": round(f * size, 4)} for p, f in LADDER if size]
        for option in options or [{"degree": 1}]:
            changed = case | {"cell": case["cell"] | option, "output": {"frames": 1}}
            try:
                dofs = self.dns(changed | {"time": {"end": 1e-6}}).summary["tile_dofs"]
                if dofs in seen or dofs >= ours.summary["tile_dofs"]:
                    continue
                seen.add(dofs)
                result = self.dns(changed)
            except vme.VmeError as failure:
                self.say(f"dns with {option} failed. {str(failure)[:100]}")
                continue
            self.say(
                f"dns with {option}, {dofs} DoFs: off by {error(result):.2%}, and takes "
                f"{stepping(result) / fast:.1f} times as long"
            )

    def overhead(self):
        for travel in (20, 400, 2000):
            case = struck(base(self.name), "oblique", 0.05, travel=travel)
            begun = time.perf_counter()
            result = self.reduced(case | {"output": {"frames": 0}}, "timed")
            rest = time.perf_counter() - begun - stepping(result)
            self.say(
                f"{result.summary['steps']} steps take {stepping(result):.2f} s, and all else "
                f"{rest:.2f} s, of which set-up {result.summary['seconds']['setup']:.2f} s"
            )

    def limits(self):
        for label, case in beyond_the_range(self.name).items():
            ours = self.report(label, case)
            if ours and label == LONG:
                self.say(energy_over_work(ours))
            if ours and label == "cantilever":
                x, y = (ours.probes[f"b.u{axis}"] - ours.probes[f"a.u{axis}"] for axis in "xy")
                self.say(f"its tip turned by {np.degrees(np.arctan2(x, 1 + y)).max():.0f} degrees")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument(
        "cells", nargs="*", default=[c for c in CELLS if c != "ferrite" or FERRITE.exists()]
    )
    parser.add_argument("--keep", type=Path)
    parser.add_argument(
        "--only",
        action="append",
        choices=["offline", "speed", "loads", "coarser", "overhead", "limits"],
    )
    parser.add_argument("--strain", type=float, default=0.1)
    parser.add_argument("--tolerance", type=float, default=0.01)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as spare:
        folder = (options.keep or Path(WORLD.bcast(spare))).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for name in options.cells:
            bench = Bench(name, folder, options.strain, options.tolerance)
            usual = ["speed", "loads", "coarser"] + ["overhead", "limits"] * (
                name in ("inclusion", "hole")
            )
            for part in dict.fromkeys(["offline", *(options.only or usual)]):
                try:
                    getattr(bench, part)()
                except vme.VmeError as error:
                    bench.say(f"{part} failed. {error}")
        WORLD.barrier()


if __name__ == "__main__":
    main()
