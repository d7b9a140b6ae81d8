"""Charts of equilibrium, natural modes, frequency response and attenuation."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.model.units import Units
from vme_fenicsx.plotting.charts import TICKS, blank
from vme_fenicsx.plotting.output import named
from vme_fenicsx.storage.result import Result

_MOST_MODES, _MOST_CURVES = 12, 8
# Rows that point right, up and at the viewer.
OBLIQUE = np.array([[0.86, 0.51, 0.0], [-0.25, 0.41, 0.88], [0.45, -0.75, 0.48]])


def legend(axes: Any) -> None:
    """Add a legend. Unlike matplotlib's own, it keeps labels that begin with an underscore."""
    lines = [line for line in axes.get_lines() if named(line) is not None]
    axes.legend(lines, [line.get_label() for line in lines], fontsize="small")
    axes.grid(alpha=0.3)


def _shape(axes: Any, grid: Any, dim: int, moved: Floats, shown: Floats, title: str) -> Any:
    """Draw a body whose points are moved, in colours for the size of a vector field.

    Returns:
        The colours, or None in one dimension, where the field is a curve.
    """
    axes.set_title(title, fontsize="medium")
    if dim == 1:
        order = np.argsort(grid.points[:, 0], kind="stable")
        axes.plot(grid.points[order, 0], shown[order, 0], linewidth=1)
        axes.set(xlabel="x", yticks=[0])
        axes.grid(alpha=0.3)
        return None
    grid.clear_data()
    grid.points, grid["size"] = grid.points + moved, np.linalg.norm(shown, axis=1)
    surface = grid.extract_surface(algorithm="dataset_surface").triangulate()
    points, triangles = np.asarray(surface.points), surface.regular_faces
    if dim == 3:
        points = points @ OBLIQUE.T
        triangles = triangles[np.argsort(points[triangles, 2].mean(axis=1))]
    limits = (0, surface["size"].max() or 1)
    colours = axes.tripcolor(
        *points.T[:2], surface["size"], triangles=triangles, shading="gouraud", clim=limits
    )
    axes.set_aspect("equal")
    axes.set_axis_off()
    return colours


def _mode_scale(figure: Figure, panels: list[Any]) -> None:
    """One colour scale for some modes, each of which has its own largest value."""
    scale = ScalarMappable(Normalize(0, 1))
    figure.colorbar(scale, ax=panels, label="relative amplitude", shrink=0.8, ticks=[0, 0.5, 1])


def _mode(axes: Any, grid: Any, dim: int, title: str) -> None:
    mode = np.array(grid["mode"])
    scale = 0.06 * np.ptp(grid.points, axis=0).max() / np.abs(mode).max()
    base = np.array(grid["displacement"]) if "displacement" in grid.point_data else 0
    _shape(axes, grid, dim, base + scale * mode, mode, title)


def modes(result: Result) -> Figure:
    """The lowest mode shapes that are not rigid, above the participating masses."""
    summary, table = result.summary, result.table("modes")
    frequencies, dim = table["frequency"], summary["dimension"]
    shown = np.flatnonzero(frequencies > 0) if frequencies.any() else np.arange(len(frequencies))
    shown, units = shown[:_MOST_MODES], Units.of(summary)
    rows = -(-len(shown) // 3)
    figure = blank(9, 2.4 + 1.8 * rows)
    grid = figure.add_gridspec(rows + 1, 3, height_ratios=[1.8] * rows + [2.0])
    for place, index in enumerate(shown.tolist()):
        title = units.amount(f"mode {index + 1}: {frequencies[index]:.5g}", "frequency")
        _mode(figure.add_subplot(grid[divmod(place, 3)]), result.mode(index), dim, title)
    if dim > 1:
        _mode_scale(figure, figure.axes)
    axes = figure.add_subplot(grid[rows, :])
    for axis in AXES[:dim]:
        shares = 100 * np.cumsum(table[f"mass_{axis}"]) / summary["mass"]
        axes.step(frequencies, shares, ".-", where="post", linewidth=1, label=f"along {axis}")
    axes.set(
        xlabel=units.label("frequency"), ylabel="participating mass,\nsummed (%)", ylim=(-3, 103)
    )
    legend(axes)
    return figure


def _largest(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The few curves that are largest, without those that are only round-off."""
    sizes = {name: np.abs(values).max(initial=0) for name, values in curves.items()}
    kept = sorted(sizes.values())[-_MOST_CURVES:] or [0]
    floor = max(kept[0], 1e-6 * kept[-1])
    return {name: values for name, values in curves.items() if sizes[name] >= floor > 0}


def static(result: Result) -> Figure:
    """The reactions and the probes against t, with the modes and the last shape."""
    summary, probes, forces = result.summary, result.probes, result.reactions
    critical, dim, units = summary["critical"], summary["dimension"], Units.of(summary)
    moved = units.label("displacement", "length")
    last = result.frame(-1) if len(result.times) else None
    last = last if last is not None and "displacement" in last.point_data else None
    count = min(len(critical), 2) + (last is not None)
    figure = blank(9, 4 + 2.6 * bool(count))
    grid = figure.add_gridspec(2, 6, height_ratios=[2 if count else 1e-3, 3])
    panels = [
        figure.add_subplot(grid[0, 6 * i // count : 6 * (i + 1) // count]) for i in range(count)
    ]
    for index, t in enumerate(critical[:2]):
        _mode(panels[index], result.mode(index), dim, f"mode at t = {t:.5g}")
    if critical and dim > 1:
        _mode_scale(figure, panels[: min(len(critical), 2)][-1:])
    if last is not None:
        u = np.array(last["displacement"])
        title = f"displacement at t = {result.times[-1]:.5g}"
        if colours := _shape(panels[-1], last, dim, u, u, title):
            figure.colorbar(colours, ax=panels[-1], label=moved, shrink=0.8)
    halves = ((forces, ".f", units.label("force on the body", "force")), (probes, ".u", moved))
    width = 3 if len(probes) > 1 else 6
    for half, (table, mark, label) in enumerate(halves[: 6 // width]):
        curves = _largest({name: values for name, values in table.items() if name[-3:-1] == mark})
        axes = figure.add_subplot(grid[1, width * half : width * (half + 1)])
        for name, values in curves.items():
            axes.plot(table["t"], values, ".-", markersize=3, linewidth=1, label=name)
        for number, t in enumerate(critical):
            meaning = None if number else "stability lost"
            axes.axvline(t, color="0.4", linestyle=":", linewidth=1, label=meaning)
        axes.set(xlabel="load parameter t", ylabel=label)
        axes.ticklabel_format(**TICKS)
        legend(axes)
    return figure


def response(result: Result) -> Figure:
    """The amplitude and the phase of each probe, or else each reaction, against frequency."""
    table, units = result.table("response"), Units.of(result.summary)
    order = np.argsort(table["frequency"])
    curves = {
        n[:-3]: (v + 1j * table[f"{n[:-3]}.im"])[order] for n, v in table.items() if n[-3:] == ".re"
    }
    probes = _largest({name: values for name, values in curves.items() if name[-2] == "u"})
    figure = blank(7.5, 5.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.5, 1])
    style = {"linewidth": 1, "marker": "." if len(order) < 50 else ""}
    for name, values in (probes or _largest(curves)).items():
        top.semilogy(table["frequency"][order], np.abs(values), label=name, **style)
        bottom.plot(table["frequency"][order], np.degrees(np.angle(values)), ".", markersize=2)
    words, quantity = ("displacement", "length") if probes else ("force", "force")
    top.set_ylabel(units.label(f"amplitude of the {words}", quantity))
    bottom.set(
        xlabel=units.label("frequency"),
        ylabel="phase (degrees)",
        yticks=[-180, 0, 180],
        ylim=(-200, 200),
    )
    bottom.grid(alpha=0.3)
    legend(top)
    return figure


def attenuation(result: Result) -> Figure:
    """The phase and the attenuation of the wave that decays least, beside each other."""
    table, summary = result.table("attenuation"), result.summary
    order, figure = np.argsort(table["frequency"]), blank(7.5, 5)
    (left, right), units = figure.subplots(1, 2, sharey=True), Units.of(summary)
    left.plot(table["phase"] / np.pi, table["frequency"], "k.", markersize=2)
    right.plot(table["attenuation"][order], table["frequency"][order], "k", linewidth=1)
    left.set(
        xlabel="phase across a tile, over π", ylabel=units.label("frequency"), xlim=(-0.02, 1.02)
    )
    right.set_xlabel(f"least attenuation along {summary['attenuation']['axis']} (dB a tile)")
    limits = left.get_ylim()
    for axes in (left, right):
        for low, high in summary["gaps"]:
            axes.axhspan(low, high, color="tab:orange", alpha=0.3, linewidth=0)
        axes.set_ylim(limits)
        axes.grid(alpha=0.3)
    return figure
