"""A large-strain pulse through a strip of unit cells from a Gmsh file.

    mpirun -n 2 python demos/pulse.py

It leaves results/pulse/fields.pvd for ParaView, and the picture results/pulse/pulse.png.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import vme_fenicsx as vme

result = vme.run(Path(__file__).with_suffix(".toml"), "results/pulse", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for axes, index in zip(panels, (8, 16, 24), strict=True):
        frame = result.frame(index)
        x, y, _ = (frame.points + frame["displacement"]).T
        corners = frame.cell_connectivity.reshape(-1, 6)[:, :3]
        colours = axes.tripcolor(
            x, y, corners, 100 * (frame["J"] - 1), cmap="RdBu", vmin=-20, vmax=20
        )
        axes.set(aspect="equal", xlim=(0, 24), ylim=(-0.5, 3.5), ylabel="y")
        axes.set_title(f"t = {result.times[index]:g}", loc="left", fontsize=10)
    panels[-1].set_xlabel("x")
    figure.colorbar(colours, ax=panels, label="change of volume, %", shrink=0.8)
    figure.savefig(result.folder / "pulse.png", dpi=100)
    arrival = result.probes["t"][np.argmax(result.probes["middle.vx"])]
    print(f"The pulse passes the middle at t = {arrival:.1f}.")
    print(f"Picture: {result.folder / 'pulse.png'}\nParaView: {result.folder / 'fields.pvd'}")
