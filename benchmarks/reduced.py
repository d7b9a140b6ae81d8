"""The accuracy and speed of `reduced` against `dns`, on loads that no training used.

    python benchmarks/reduced.py [--keep FOLDER] [--only PART] [--strain S] [CELL ...]

Each cell is built for waves of 4 tiles and for 10 % strain, or `--strain`. The parts are:

    accuracy  Pulses that travel 20 tiles along a narrow strip.
    speed     The oblique pulse on 256 tiles in 2D and 64 in 3D. `dns` takes only 40 of its steps.
    coarser   The same, and then against `dns` on coarser meshes, with their errors.
    limits    A cantilever, a long run, and loads beyond the range.

Times are processor times on one rank. `--keep` saves cells and `dns` runs for the next call.
"""

import argparse
import hashlib
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from reduced_cases import CELLS, FERRITE, base, struck

import vme_fenicsx as vme
from vme_fenicsx.analysis.comparison import compare
from vme_fenicsx.case.build import build
from vme_fenicsx.case.cells import build_cell
from vme_fenicsx.errors import VmeError
from vme_fenicsx.stepping.driver import Driver

LOADS = [("oblique", 0.1), ("shear", 0.15), ("normal", -0.09), ("burst", 0.05)]


class Bench:
    def __init__(self, name, folder, strain):
        self.name, self.folder, self.strain = name, folder, strain
        self.method = {"name": "reduced", "peak_strain": strain, "shortest_wavelength": 4.0}
        self.method["cell_folder"] = folder / "cells"
        self.narrow = [24, 3] if len(CELLS[name][2]) == 2 else [12, 2, 1]

    def say(self, text):
        print(f"{self.name}: {text}", flush=True)

    def dns(self, case):
        out = self.folder / hashlib.sha256(repr(case).encode()).hexdigest()[:16]
        if (out / "summary.json").exists() and vme.Result(out).summary["status"] == "done":
            return vme.Result(out)
        return vme.run(vme.load_case(case, {"method.name": "dns"}), out, overwrite=True, quiet=True)

    def reduced(self, case):
        loaded = vme.load_case(case | {"method": self.method})
        return vme.run(loaded, self.folder / f"reduced-{self.name}", overwrite=True, quiet=True)

    def offline(self):
        """The seconds that training takes, which are kept with the cell."""
        record, begun = self.folder / f"{self.name}-{self.strain}.json", time.process_time()
        case = base(self.name, [1] * len(self.narrow)) | {"time": {"end": 1.0}}
        model = build(vme.load_case(case | {"method": self.method}), MPI.COMM_SELF).model
        cell = model.counters["reduced_cell"]
        if cell["trained"]:
            record.write_text(json.dumps(time.process_time() - begun))
        self.seconds = json.loads(record.read_text())
        self.say(
            f"{model.body.cell.nodes * model.body.dim} DoFs, {cell['functions']} functions, "
            f"{cell['points']} points, held-out error {cell['held_out_error']:.2%} at strain "
            f"{cell['trained_strain']:.3f}, offline {self.seconds:.1f} s"
        )

    def report(self, label, case):
        runs = []
        for method in (self.dns, self.reduced):
            try:
                runs.append(method(case))
            except VmeError as error:
                return self.say(f"{label}: {method.__name__} failed. {str(error)[:100]}")
        exact, ours = runs
        found, audit = compare(ours, exact), ours.summary["audit"]
        errors = ", ".join(
            f"{name} {100 * found[name]['l2']:.2f} / {100 * found[name]['max']:.2f}"
            for name in ("displacement", "velocity", "stress")
        )
        warned = [w[:40] for w in ours.summary["warnings"] if "audit" in w or "held-out" in w]
        self.say(
            f"{label}: strain {audit['peak_strain']:.3f}; L2 / max in %: {errors}; "
            f"audit {audit['error']:.2%} {warned or 'silent'}"
        )
        return ours

    def accuracy(self):
        for load, strain in LOADS[: 4 if len(self.narrow) == 2 else 2]:
            self.report(
                load, struck(base(self.name, self.narrow), load, strain * (self.strain / 0.1))
            )

    def cost(self, case, method, steps=None):
        """The seconds that stepping takes, if need be from the first few steps."""
        setup = build(vme.load_case(case | {"method": method}), MPI.COMM_SELF)
        driver = Driver(setup.model, setup.control, setup.model.initial_state())
        driver.step()
        begun, start, end = time.process_time(), driver.state.t, case["time"]["end"]
        while driver.state.t < end and setup.control.steps != steps:
            driver.step()
        return (time.process_time() - begun) * end / (driver.state.t - start)

    def speed(self):
        case = struck(base(self.name), "oblique", self.strain)
        tiles = np.prod(case["domain"]["tiles"])
        ours, exact = self.cost(case, self.method), self.cost(case, {"name": "dns"}, 40)
        self.say(
            f"{tiles} tiles: dns {exact:.1f} s, reduced {ours:.3f} s, {exact / ours:.0f} times; "
            f"training pays from {self.seconds / (exact - ours) * tiles:.0f} tiles"
        )
        return case, ours

    def coarser(self):
        """Two cheaper runs of `dns`: elements three times as large, and linear elements."""
        wide, seconds = self.speed()
        narrow = struck(base(self.name, self.narrow), "oblique", self.strain)
        exact = self.dns(narrow).frame(-1)

        def error(result):
            sampled = exact.copy(deep=False)
            sampled.clear_data()
            sampled = sampled.extract_points(np.arange(0, exact.n_points, 11), include_cells=False)
            wanted = exact["displacement"][::11]
            sampled = sampled.sample(result.frame(-1))
            inside = sampled["vtkValidPointMask"] > 0
            wrong = (sampled["displacement"] - wanted)[inside]
            return np.linalg.norm(wrong) / np.linalg.norm(wanted[inside])

        ours = error(self.reduced(narrow))
        cell = build_cell(vme.load_case(narrow).cell, MPI.COMM_SELF)
        size = round(2 * float(np.median(cell.spacing)), 3)
        self.say(f"last frame off by {ours:.2%}")
        options = [{"mesh_size": 3 * size}, {"mesh_size": 1.5 * size, "degree": 1}]
        for option in options if "shape" in narrow["cell"] else [{"degree": 1}]:
            changed = {"cell": narrow["cell"] | option}
            result = self.dns(narrow | changed)
            gain = self.cost(wide | changed, {"name": "dns"}, 40) / seconds
            self.say(
                f"dns with {option}, {result.summary['tile_dofs']} DoFs: off by "
                f"{error(result):.2%}, and takes {gain:.1f} times as long"
            )

    def limits(self):
        strip = base(self.name, self.narrow)
        self.report("half the wavelength", struck(strip, "burst", 0.1, 2.0))
        self.report("half the pulse", struck(strip, "oblique", 0.1, 2.0))
        self.report("three times the amplitude", struck(strip, "normal", 0.24))
        self.report("compression", struck(strip, "normal", -0.2, 8.0))
        ours = self.report(
            "twenty times as long", struck(base(self.name, [8, 2]), "oblique", 0.05, travel=400)
        )
        if ours:
            held = (ours.energy["kinetic"] + ours.energy["strain"]) / ours.energy["external"][-1]
            self.say(
                f"its energy over the work done: at most {held.max():.4f}, last {held[-1]:.4f}"
            )
        beam = struck(base(self.name, [10, 1]), "shear", 1.0)
        push = f"{0.0058 if self.name == 'inclusion' else 0.0037} * (1 - exp(-(t / 25)**2))"
        beam["boundary"][0]["traction"] = {"y": push}
        beam |= {
            "time": {"end": 90.0},
            "output": {"frames": 4, "probes": {"a": [0, 0], "b": [0, 1]}},
        }
        if ours := self.report("cantilever", beam):
            x, y = (ours.probes[f"b.u{axis}"] - ours.probes[f"a.u{axis}"] for axis in "xy")
            self.say(f"its tip turned by {np.degrees(np.arctan2(x, 1 + y)).max():.0f} degrees")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument(
        "cells", nargs="*", default=[c for c in CELLS if c != "ferrite" or FERRITE.exists()]
    )
    parser.add_argument("--keep", type=Path)
    parser.add_argument(
        "--only", action="append", choices=["accuracy", "speed", "coarser", "limits"]
    )
    parser.add_argument("--strain", type=float, default=0.1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as spare:
        folder = (options.keep or Path(spare)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for name in options.cells:
            bench = Bench(name, folder, options.strain)
            usual = ["accuracy", "coarser"] + ["limits"] * (name in ("inclusion", "hole"))
            for part in ["offline", *(options.only or usual)]:
                try:
                    getattr(bench, part)()
                except VmeError as error:
                    bench.say(f"{part} failed. {error}")


if __name__ == "__main__":
    main()
