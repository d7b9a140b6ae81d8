"""How fast does a pulse cross an octet-truss lattice, and does the effective medium predict it?

    mpirun -n 2 python demos/octet_lattice.py

Writes its run and study-octet.png into results/octet-study.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread
from mpi4py import MPI

import vme_fenicsx as vme

CASE = Path(vme.__file__).parent / "examples" / "octet-lattice.toml"
OUT = Path("results/octet-study")

case = vme.load_case(CASE)
result = vme.run(case, OUT / "run", overwrite=True)
medium = vme.homogenize(case)

if MPI.COMM_WORLD.rank == 0:
    t, speed = result.probes["t"], max(medium["speeds"]["x"])
    places = {name: point[0] for name, point in case.output.probes.items()}
    # A pulse arrives when its joint has made half of the plate's stroke, 20 µm.
    near, far = (t[np.argmax(result.probes[f"{name}.ux"] > 10e-6)] for name in places)
    measured = (places["far"] - places["near"]) / (far - near)
    # A plane wave of velocity v carries the stress ρ c v.
    force = medium["density"] * speed * 2 * case.cell.size[0] ** 2
    loss = abs(result.summary["numerical_loss"]) / result.energy["external"].max()
    print(f"speed {measured:.0f} m/s; effective medium {speed:.0f} m/s")
    print(f"peak force {result.reactions['plate.fx'].max():.2f} N; effective medium {force:.2f} N")
    print(f"the ledger closes to {loss:.1e}")

    figure = Figure(figsize=(8, 6), dpi=100, layout="constrained")
    above, below = figure.subplots(2, height_ratios=(3, 2))
    pictures = vme.plot(result, field="velocity.x", scale=1, animation=False)
    above.imshow(imread(next(path for path in pictures if path.name == "deformed_2.png")))
    above.set_axis_off()
    for name, x in places.items():
        below.plot(1e6 * t, result.probes[f"{name}.vx"], label=f"joint at {1e3 * x:g} mm")
        phase = np.clip((t - x / speed) / 20e-6, 0, 1)
        [dashed] = below.plot(1e6 * t, 2 * np.sin(np.pi * phase) ** 2, "k--", linewidth=0.8)
    dashed.set_label("effective medium")
    below.set(xlabel="time (µs)", ylabel="velocity (m/s)")
    below.margins(x=0)
    below.legend(loc=(1.01, 0))
    figure.savefig(OUT / "study-octet.png")
