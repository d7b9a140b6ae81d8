"""The charts of gauges, and the x-t diagrams of lines."""

import numpy as np
from matplotlib.figure import Figure

from vme_fenicsx.model.units import Units
from vme_fenicsx.plotting.charts import draw_curves, new_figure
from vme_fenicsx.storage.result import Result

_WORDS = {"u": "displacement", "v": "velocity", "s": "Cauchy stress", "e": "Green-Lagrange strain"}
_SCALARS = {"mises": "von Mises stress", "ep": "plastic strain"}


def sample_figures(result: Result) -> dict[str, Figure]:
    """One figure for all gauges, and one for each line, with a diagram for each of its columns."""
    output, figures = result.summary.get("case", {}).get("output", {}), {}
    units = Units.of(result.summary)
    if result.has("gauges.csv"):
        table = result.table("gauges")
        figures["gauges"], panels = new_figure(2, 6, sharex=True)
        kinds = (
            (units.label("Cauchy stress", "stress"), ("s", "mises")),
            ("Green-Lagrange or plastic strain", ("e",)),
        )
        for axes, (label, starts) in zip(panels, kinds, strict=True):
            curves = {n: y for n, y in table.items() if n.rpartition(".")[2].startswith(starts)}
            draw_curves(axes, table["t"], curves, label)
        panels[-1].set_xlabel(units.label("time"))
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
            places = np.linspace(0, length, line["points"])
            image = axes.pcolormesh(
                places, table["t"], values, shading="gouraud", rasterized=True, **scale
            )
            axes.set_ylabel(units.label("time"))
            words = _SCALARS.get(end) or f"{end[1:]} {_WORDS.get(end[0], end[0])}"
            figure.colorbar(image, label=units.label_of_key(words, f".{end}"))
        panels[-1].set_xlabel(units.label(f"distance along {name}", "length"))
        figures[f"line_{number}"] = figure
    return figures
