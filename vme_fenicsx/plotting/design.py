"""The picture of a search: its history beside the first and the best cell."""

import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vme_fenicsx.model.units import Units
from vme_fenicsx.plotting.charts import blank
from vme_fenicsx.plotting.equilibrium import OBLIQUE
from vme_fenicsx.storage.result import Result


def _cell(axes: Any, grid: Any, title: str) -> None:
    """Each region has a shade of its own, and a solid is lit from the front."""
    axes.set_title(title, fontsize="medium")
    axes.set_axis_off()
    dim = int((np.ptp(grid.points, axis=0) > 0).sum())
    grid["shade"] = np.unique(grid["region"], return_inverse=True)[1].astype(float)
    limits = {"cmap": "Blues_r", "vmin": -0.4, "vmax": grid["shade"].max() + 0.6}
    if dim == 1:
        centres = grid.cell_centers().points[:, 0]
        order = np.argsort(centres)
        axes.pcolormesh(centres[order], [0, 1], [grid["shade"][order]] * 2, **limits)
        axes.set_box_aspect(0.2)
        return
    surface = grid.extract_surface(algorithm="dataset_surface").triangulate()
    points, triangles, shade = np.asarray(surface.points), surface.regular_faces, surface["shade"]
    if dim == 3:
        points = points @ OBLIQUE.T
        shade = shade + 0.6 * np.abs(surface.cell_normals @ OBLIQUE[2]) - 0.3
        order = np.argsort(points[triangles, 2].mean(axis=1))
        triangles, shade = triangles[order], shade[order]
    axes.tripcolor(*points.T[:2], facecolors=shade, triangles=triangles, **limits)
    axes.set_aspect("equal")


def design(result: Result) -> Figure:
    """The objective of each evaluation, and the cells if the folder has them."""
    import pyvista

    found, table = result.summary["design"], result.table("history")
    cells = [name for name in ("first", "best") if result.has(f"{name}_cell.vtu")]
    figure = blank(6 + 2.6 * len(cells), 3.6)
    chart, *others = figure.subplots(
        1, 1 + len(cells), squeeze=False, width_ratios=[2.3] + [1] * len(cells)
    )[0]
    number, objective, holds = table["evaluation"], table["objective"], table["violation"] == 0
    chart.plot(number[holds], objective[holds], ".", label="meets the constraints")
    if (broken := table["violation"] > 0).any():
        chart.plot(number[broken], objective[broken], "x", markersize=3, label="breaks one")
    for count, place in enumerate(number[table["status"] != "done"]):
        chart.axvline(place, color="tab:red", linewidth=0.5, label=None if count else "failed")
    chart.axhline(
        found["objective"], color="black", linewidth=1, label=f"best.toml: {found['objective']:.5g}"
    )
    formula = found["formula"]
    plain = re.fullmatch(r"[\w.]+", formula)  # The unit of a longer formula is not known.
    chart.set(
        xlabel="evaluation",
        ylabel=Units.of(result.summary).label_of_key(formula[:60], formula if plain else ""),
    )
    chart.grid(alpha=0.3)
    chart.legend(fontsize="small")
    for axes, name in zip(others, cells, strict=True):
        _cell(axes, pyvista.read(result.folder / f"{name}_cell.vtu"), f"{name} cell")
    return figure
