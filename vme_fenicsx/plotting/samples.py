"""The charts of gauges, and the x-t diagrams of lines."""

import numpy as np
from matplotlib.figure import Figure

from vme_fenicsx.plotting.charts import draw_curves, new_figure
from vme_fenicsx.storage.result import Result


def sample_figures(result: Result) -> dict[str, Figure]:
    """One figure for all gauges, and one for each line, with a diagram for each of its columns."""
    output, figures = result.summary.get("case", {}).get("output", {}), {}
    if result.has("gauges.csv"):
        table = result.table("gauges")
        figures["gauges"], panels = new_figure(2, 6, sharex=True)
        kinds = (("Cauchy stress", ("s", "mises")), ("Green-Lagrange or plastic strain", ("e",)))
        for axes, (label, starts) in zip(panels, kinds, strict=True):
            curves = {n: y for n, y in table.items() if n.rpartition(".")[2].startswith(starts)}
            draw_curves(axes, table["t"], curves, label)
        panels[-1].set_xlabel("time")
    for number, (name, line) in enumerate(
        output.get("lines", {}).items() if result.has("lines.csv") else ()
    ):
        table = result.table("lines")
        ends = [n.rpartition(".")[2] for n in table if n.rpartition(".")[0] == f"{name}.0"]
        figure, panels = new_figure(len(ends), 1 + 2.4 * len(ends), sharex=True)
        length = np.linalg.norm(np.subtract(line["end"], line["start"]))
        for axes, end in zip(panels, ends, strict=True):
            values = np.column_stack([table[f"{name}.{n}.{end}"] for n in range(line["points"])])
            limit, signed = np.nanmax(np.abs(values)) or 1.0, end not in ("mises", "ep")
            scale = {"cmap": "RdBu_r" if signed else "viridis", "clim": (-limit * signed, limit)}
            image = axes.pcolormesh(
                np.linspace(0, length, line["points"]), table["t"], values, rasterized=True, **scale
            )
            image.rows = table["t"]
            axes.set_ylabel("time")
            figure.colorbar(image, label=end)
        panels[-1].set_xlabel(f"distance along {name}")
        figures[f"line_{number}"] = figure
    return figures
