"""The picture of a crush test: its curve, with the specimen's shape at points along it."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.model.crush import BASE, PLATEN
from vme_fenicsx.model.units import Units
from vme_fenicsx.plotting.charts import TICKS, has_fields
from vme_fenicsx.storage.result import Result

_SHAPES = 5
# A shape of more triangles than this squared has several in each pixel, and most are hidden.
_BINS = 500
_SHADES = LinearSegmentedColormap.from_list("shades", ["#10294a", "#cfe0f5"])


def _view(normal: Floats, dim: int) -> Floats:
    """Rows that point right, up and at the viewer, with the platen on top."""
    up = np.pad(normal, (0, 3 - dim))
    right = np.cross(up, np.eye(3)[2 if abs(up[2]) < 0.9 else 1] * (1 if abs(up[2]) < 0.9 else -1))
    right /= np.linalg.norm(right)
    rows = np.array([right, up, np.cross(right, up)])
    if dim < 3:
        return rows
    (c, s), (cc, ss) = ((np.cos(angle), np.sin(angle)) for angle in (0.4, 0.25))
    return (
        np.array([[1, 0, 0], [0, cc, -ss], [0, ss, cc]]) @ [[c, 0, -s], [0, 1, 0], [s, 0, c]] @ rows
    )


def _nearest_in_each_bin(centres: Floats) -> Ints:
    """Of some triangles that come ever nearer, the last in each square of a fine grid."""
    bins = ((centres - centres.min(axis=0)) / np.ptp(centres, axis=0).max() * _BINS).astype(int)
    last = np.unique(bins[::-1] @ (_BINS + 1, 1), return_index=True)[1]
    return np.sort(len(centres) - 1 - last)


def _shape(panel: Any, result: Result, index: int, view: Floats) -> None:
    """Draw a frame's deformed surface as triangles, the farthest first."""
    frame = result.frame(index)
    frame.points = frame.points + frame["displacement"]
    surface = frame.extract_surface(algorithm="dataset_surface").triangulate()
    corners = (np.asarray(surface.points) @ view.T)[surface.regular_faces]
    shades = np.full(len(corners), 0.25)
    if result.summary["dimension"] == 3:
        corners = corners[np.argsort(corners[:, :, 2].mean(axis=1))]
        if len(corners) > _BINS**2:
            corners = corners[_nearest_in_each_bin(corners[:, :, :2].mean(axis=1))]
        normals = np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1))
        shades = np.abs(normals @ [0.3, 0.5, 0.81]) / (np.linalg.norm(normals, axis=1) + 1e-300)
    # Gouraud shading draws all triangles in one call, and a collection of polygons one by one.
    x, y = corners[:, :, :2].reshape(-1, 2).T
    triangles, values = np.arange(len(x)).reshape(-1, 3), np.repeat(shades, 3)
    style = {"shading": "gouraud", "cmap": _SHADES, "clim": (0, 1), "rasterized": True}
    panel.tripcolor(x, y, values, triangles=triangles, **style)


def _platens(panel: Any, result: Result, t: float, view: Floats, box: Floats) -> None:
    """Draw both platens a little wider than a box, which is given by two opposite corners."""
    dim, probes = result.summary["dimension"], result.probes
    # The base lies behind the specimen, and the platen in front of it.
    for name, layer in ((BASE, 0), (PLATEN, 2)):
        body = result.summary["rigid"][name]
        centre, normal = (np.pad(body[key], (0, 3 - dim)) for key in ("centre", "axis"))
        for number, axis in enumerate(AXES):
            if f"{name}.u{axis}" in probes:
                centre[number] += np.interp(t, probes["t"], probes[f"{name}.u{axis}"])
        middle, half = box.mean(axis=0), 0.6 * np.ptp(box, axis=0)
        sides = np.delete(np.diag(half), np.abs(normal).argmax(), axis=0)
        corners = middle + np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) @ sides
        corners += np.outer((centre - corners) @ normal, normal)
        style = {"facecolor": (0.6, 0.6, 0.6, 0.3), "edgecolor": "0.3", "zorder": layer}
        panel.fill(*(corners @ view.T)[:, :2].T, linewidth=2 if dim == 2 else 0.6, **style)


def _mark(axes: Any, figures: dict[str, Any], units: Units) -> None:
    if (plateau := figures["plateau_stress"]) is not None:
        ends = figures.get("plateau_range", [0.2, 0.4])  # Results of format 1 may not give it.
        label = units.amount(f"plateau, {float(f'{plateau:.3g}'):g}", "stress")
        axes.plot(ends, [plateau] * 2, color="tab:red", label=label)
    if (dense := figures["densification_strain"]) is not None:
        axes.axvline(dense, color="tab:green", linestyle=":", label=f"densification, {dense:.2f}")


def _measured(axes: Any, table: dict[str, Floats]) -> None:
    for number in np.unique(table["specimen"]):
        own, label = table["specimen"] == number, "measured" if number == 1 else None
        style = {"color": "tab:orange", "linewidth": 1.0, "linestyle": "--"}
        axes.plot(table["strain"][own], table["stress"][own], label=label, **style)


def _machine_axes(axes: Any, curve: dict[str, Floats], units: Units) -> None:
    """Scales of displacement and force, opposite those of strain and stress."""
    for add, side, nominal, name, quantity in (
        (axes.secondary_xaxis, "top", "strain", "displacement", "length"),
        (axes.secondary_yaxis, "right", "stress", "force", "force"),
    ):
        row = np.abs(curve[nominal]).argmax()
        if name in curve and curve[nominal][row]:  # Results of format 1 have neither.
            factor = curve[name][row] / curve[nominal][row]
            other = add(
                side, functions=(partial(np.multiply, factor), partial(np.multiply, 1 / factor))
            )
            other.set(**{"xlabel" if side == "top" else "ylabel": units.label(name, quantity)})


def _spread(strains: Floats, on_chart: np.ndarray) -> list[int]:
    """A few of the frames that are on the chart, evenly spaced along the platen's travel."""
    if not len(frames := np.flatnonzero(on_chart)):
        return []
    travelled = np.cumsum(np.abs(np.diff(strains, prepend=0)))[frames]
    wanted = np.linspace(0, travelled.max(), _SHAPES)
    return sorted({int(frames[np.abs(travelled - way).argmin()]) for way in wanted})


def crush_figure(result: Result) -> Figure:
    """The stress at both platens against the strain, under a row of shapes."""
    curve, figures, dim = (
        result.table("crush"),
        result.summary["crush"],
        result.summary["dimension"],
    )
    # A prepared model may run where pyvista, which reads the frames, is not installed.
    readable = dim > 1 and has_fields(result) and find_spec("pyvista")
    shaped = readable and "displacement" in result.frame(0).point_data
    times = result.times if shaped else np.zeros(0)
    strains, stresses = (np.interp(times, curve["t"], curve[name]) for name in ("strain", "stress"))
    # Densification may rise far above the plateau, which must stay readable.
    dense = figures["densification_strain"] is not None
    highest = 4 * figures["peak_stress"] if dense else np.inf
    chosen, units = _spread(strains, stresses <= highest), Units.of(result.summary)
    figure = Figure(figsize=(9, 6.5 if chosen else 4.5), dpi=120, layout="constrained")
    grid = figure.add_gridspec(2, max(len(chosen), 1), height_ratios=[1 if chosen else 1e-3, 2])
    axes = figure.add_subplot(grid[1, :])
    axes.plot(curve["strain"], curve["base_stress"], color="0.6", linewidth=0.8, label="base")
    axes.plot(curve["strain"], curve["stress"], color="tab:blue", linewidth=1.2, label="platen")
    if "measured" in figures:
        _measured(axes, result.table("measured"))
    _mark(axes, figures, units)
    _machine_axes(axes, curve, units)
    verdict = "quasi-static" if figures["quasi_static"] else "not quasi-static"
    axes.set(
        xlabel="engineering strain", ylabel=units.label("nominal stress", "stress"), xlim=(0, None)
    )
    # Only a platen that is bonded can pull.
    axes.set_ylim(min(1.05 * curve["stress"].min(), 0), None)
    axes.set_ylim(None, min(axes.get_ylim()[1], highest))
    axes.ticklabel_format(**TICKS)
    axes.yaxis.get_offset_text().set(x=-0.03, ha="right")  # Clear of the displacement's scale.
    axes.grid(alpha=0.3)
    axes.legend(title=verdict + ", unfinished" * bool(result.unfinished), loc="best")

    view = _view(np.array(result.summary["rigid"][-1]["axis"]), dim)
    panels: list[Any] = []
    box = np.reshape(result.frame(0).bounds, (3, 2)).T if chosen else np.zeros((2, 3))
    for column, index in enumerate(chosen):
        shared = {"sharex": panels[0], "sharey": panels[0]} if panels else {}
        panels.append(panel := figure.add_subplot(grid[0, column], **shared))
        _shape(panel, result, index, view)
        _platens(panel, result, times[index], view, box)
        panel.autoscale_view()
        panel.set(aspect="equal", title=f"{'ABCDE'[column]}: {strains[index]:.0%}")
        panel.set_axis_off()
        point = strains[index], stresses[index]
        axes.scatter(*point, s=16, color="black", clip_on=False, zorder=3)
        axes.annotate("ABCDE"[column], point, (4, 5), textcoords="offset points")
    return figure
