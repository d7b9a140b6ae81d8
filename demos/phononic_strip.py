"""Does my lattice stop this wave? Tone bursts below and inside the band gap of a phononic strip.

    mpirun -n 2 python demos/phononic_strip.py

Writes its runs and study-phononic.png into results/phononic-study.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import vme_fenicsx as vme

CASE = Path(vme.__file__).parent / "examples" / "phononic-strip.toml"
OUT = Path("results/phononic-study")
FREQUENCIES = (40e3, 110e3)


def simulate(name, frequency, more=()):
    settings = {"boundary.0.traction.x.frequency": frequency, "output.frames": 0, **dict(more)}
    case = vme.load_case(CASE, settings | {"time.end": 4e-4})
    return vme.run(case, OUT / f"{name}-{frequency / 1e3:g}", overwrite=True, quiet=True)


def passed(result):
    """In proportion to the energy that left by the far end, which is epoxy in every run."""
    return np.trapezoid(result.probes["behind.vx"] ** 2, result.probes["t"])


# The incident wave is what arrives when every rod is epoxy.
plain = [simulate("epoxy", f, {"tile_materials.0.where": "1"}) for f in FREQUENCIES]
rods = [simulate("rods", f) for f in FREQUENCIES]
direct = [simulate("dns", f, {"method.name": "dns"}) for f in FREQUENCIES]
bands = vme.bands(CASE, OUT / "bands", overwrite=True, quiet=True)

if MPI.COMM_WORLD.rank == 0:
    low, high = np.array(bands.summary["gaps"][0]) / 1e3
    print(f"first complete band gap: {low:.1f} to {high:.1f} kHz")
    figure = Figure(figsize=(8, 4.4), dpi=100, layout="constrained")
    rows = figure.subplots(2, sharex=True, sharey=True)
    for axes, frequency, incident, result, dns in zip(
        rows, FREQUENCIES, plain, rods, direct, strict=True
    ):
        share = passed(result) / passed(incident)
        error = vme.compare(result, dns)["velocity"]["l2"]
        loss = abs(result.summary["numerical_loss"]) / result.energy["external"][-1]
        print(
            f"{frequency / 1e3:g} kHz: {share:.3g} of the energy passes; vme differs from dns by "
            f"{error:.1e}; the ledger closes to {loss:.1e}"
        )
        for run, label, colour in ((incident, "epoxy alone", "0.7"), (result, "with rods", "C0")):
            axes.plot(1e6 * run.probes["t"], 1e3 * run.probes["behind.vx"], colour, label=label)
        place = "inside" if low < frequency / 1e3 < high else "outside"
        axes.set_title(
            f"{frequency / 1e3:g} kHz, {place} the gap of {low:.0f} to {high:.0f} kHz: "
            f"{100 * share:.2g} % of the energy passes",
            loc="left",
        )
        axes.set_ylabel("velocity behind (mm/s)")
        axes.margins(x=0)
    rows[1].set_xlabel("time (µs)")
    rows[1].legend()
    figure.savefig(OUT / "study-phononic.png")
