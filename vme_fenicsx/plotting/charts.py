"""Line charts and diagrams of results. They use no display, and leave pyplot's state alone."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.model.units import Units
from vme_fenicsx.storage.result import Result

# Small and large numbers along an axis share one power of ten.
TICKS: dict[str, Any] = {"scilimits": (-3, 4), "useMathText": True}
_GAP = {"color": "tab:orange", "linewidth": 0}


def blank(width: float, height: float) -> Figure:
    """An empty figure of a size in inches."""
    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def new_figure(rows: int = 1, height: float = 4.2, **options: Any) -> tuple[Figure, Any]:
    """A figure with a column of charts, and those charts. Its height is in inches."""
    figure = blank(7.5, height)
    column = figure.subplots(rows, squeeze=False, **options)[:, 0]
    for axes in column:
        axes.ticklabel_format(**TICKS)
    return figure, column


def draw_curves(axes: Any, x: Floats, curves: Mapping[str, Floats], label: str) -> None:
    """Draw some named curves of one quantity, with a legend beside them."""
    styles = ("-", "--", ":", "-.")
    lines = [
        axes.plot(x, y, styles[i // 10 % 4], linewidth=1, label=name)[0]
        for i, (name, y) in enumerate(curves.items())
    ]
    axes.set_ylabel(label)
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    if len(lines) <= 24:
        axes.legend(lines, curves, fontsize="small", loc=(1.01, 0), ncols=1 + len(lines) // 13)


def _of(columns: Mapping[str, Floats], letter: str) -> dict[str, Floats]:
    """The columns of one quantity, such as NAME.ux and NAME.uy."""
    return {name: values for name, values in columns.items() if name[-3:-1] == f".{letter}"}


def probes(result: Result) -> Figure | None:
    """The displacement and the velocity of each probe against time."""
    if not _of(columns := result.probes, "u"):
        return None
    figure, axes = new_figure(2, 5.5, sharex=True)
    units = Units.of(result.summary)
    labels = units.label("displacement", "length"), units.label("velocity")
    for row, letter, label in zip(axes, "uv", labels, strict=True):
        draw_curves(row, columns["t"], _of(columns, letter), label)
    axes[1].set_xlabel(units.label("time"))
    return figure


def _transforms(times: Floats, curves: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """Frequencies up to those that hold the energy of some signals, and each one's magnitudes."""
    t = np.linspace(times[0], times[-1], len(times))  # The steps need not be equal.
    fade = np.sin(np.pi / 2 * np.clip(10 * np.linspace(1, 0, len(t)), 0, 1)) ** 2
    rows = np.array([CubicSpline(times, values)(t) * fade for values in curves.values()])
    sizes = np.abs(np.fft.rfft(rows, 4 * len(t))) * (t[1] - t[0])
    energy = np.cumsum(((sizes / sizes.max()) ** 2).sum(axis=0))
    count = max(int(1.5 * np.searchsorted(energy, 0.999 * energy[-1])), 40)
    return np.fft.rfftfreq(4 * len(t), t[1] - t[0])[:count], sizes[:, :count]


def spectra(result: Result) -> Figure | None:
    """The Fourier transform of each probe's velocity, and of each gauge's stress."""
    tables = {"velocity": (result.probes, r"\.v[xyz]$")}
    if result.summary["case"]["output"].get("gauges") and result.has("gauges.csv"):
        tables["stress"] = result.table("gauges"), r"\.s[xyz]{2}$"
    found = {}
    for label, (table, ending) in tables.items():
        curves = {name: v for name, v in table.items() if re.search(ending, name) and v.any()}
        if curves and len(table["t"]) >= 8:
            found[label] = list(curves), *_transforms(table["t"], curves)
    if not found:
        return None
    figure, column = new_figure(len(found), 2 + 2.2 * len(found))
    units = Units.of(result.summary)
    for axes, (label, (names, frequencies, sizes)) in zip(column, found.items(), strict=True):
        curves = dict(zip(names, sizes, strict=True))
        words = f"magnitude of the {label}'s\nFourier transform"
        unit = (
            units.name("length") if label == "velocity" else units.amount(units.name(label), "time")
        )
        draw_curves(axes, frequencies, curves, f"{words} ({unit})" if unit else words)
        lowest = max(1e-5 * sizes.max(), sizes.min() / 2)
        axes.set(yscale="log", ylim=(lowest, 2 * sizes.max()), xlabel=units.label("frequency"))
    return figure


def energy(result: Result) -> Figure:
    """The energy ledger, and what it leaves unaccounted for."""
    columns, units = result.energy, Units.of(result.summary)
    t = columns.pop("t")
    held = columns["kinetic"] + columns["strain"]
    loss = held[:1] + columns["external"] - held - columns["dissipated"]
    figure, axes = new_figure(2, 5.5, sharex=True, height_ratios=[3, 1])
    always = ("kinetic", "strain", "external", "dissipated")
    shown = {name: values for name, values in columns.items() if name in always or values.any()}
    draw_curves(axes[0], t, shown, units.label("energy"))
    draw_curves(axes[1], t, {"numerical loss": loss}, units.label("energy"))
    axes[1].set_xlabel(units.label("time"))
    return figure


def reactions(result: Result) -> Figure | None:
    """The force on the body from each boundary."""
    columns, units = result.reactions, Units.of(result.summary)
    if not (forces := _of(columns, "f")):
        return None
    figure, (axes,) = new_figure()
    draw_curves(axes, columns["t"], forces, units.label("force on the body", "force"))
    axes.set_xlabel(units.label("time"))
    return figure


def force_displacement(result: Result) -> Figure | None:
    """Each force on the body against the displacement of the place where it acts.

    A rigid body is its own probe, and a boundary goes with a probe of its name or on its side.
    Without such a pair, the largest force is drawn against the largest displacement along it.
    """
    moves, forces = _of(result.probes, "u"), _of(result.reactions, "f")
    case, units = result.summary["case"], Units.of(result.summary)
    sides = {p: name for name, p in case["output"]["probes"].items() if isinstance(p, str)}
    beside = {b.get("name", on): sides.get(on) for b in case["boundary"] for on in b["on"]}
    pairs = [
        (force, move)
        for force in forces
        for probe in dict.fromkeys([force[:-3], beside.get(force[:-3])])
        if (move := f"{probe}.u{force[-1]}") in moves and moves[move].any() and forces[force].any()
    ]
    others = [(force, move) for force in forces for move in moves if force[-1] == move[-1]]
    sizes = [np.abs(forces[f]).max(initial=0) * np.abs(moves[m]).max(initial=0) for f, m in others]
    if not pairs and max(sizes, default=0) == 0:
        return None
    figure, (axes,) = new_figure()
    for force, move in pairs or [others[int(np.argmax(sizes))]]:
        rows = min(len(moves[move]), len(forces[force]))
        axes.plot(
            moves[move][:rows], forces[force][:rows], linewidth=1, label=f" {force} against {move}"
        )
    axes.set_xlabel(units.label("displacement", "length"))
    axes.set_ylabel(units.label("force on the body", "force"))
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    return figure


def space_time(
    result: Result, axis: int | None = None, limits: Sequence[float] | None = None
) -> Figure | None:
    """The x-t diagram: the largest component of the velocity, as its mean over cross-sections.

    Frames without the velocity give the displacement, and those with neither give no diagram.
    Nor do the cut tiles of a fill.

    Args:
        axis: That of the position. By default, the one along which the means vary most.
        limits: The ends of the colour scale.
    """
    if len(times := result.times) < 2 or not has_fields(result) or "fill" in result.summary:
        return None
    arrays = result.frame(0).point_data
    if not (name := next((n for n in ("velocity", "displacement") if n in arrays), None)):
        return None
    from vme_fenicsx.storage.grids import tiled_grids  # The other charts need no basix.

    grids, cuts = tiled_grids(result), []
    dim, corners = grids[0].dim, [grid.points[:, grid.elements] for grid in grids]
    centres = np.vstack([x.mean(axis=2).reshape(-1, 3) for x in corners])
    volumes = np.concatenate([np.tile(grid.volumes, len(grid.points)) for grid in grids])
    for along in range(dim):
        ends = [extreme(g.points[..., along]) for g in grids for extreme in (np.min, np.max)]
        widest = max(np.ptp(x[0, :, :, along], axis=1).max() for x in corners)
        edges = np.linspace(min(ends), max(ends), np.clip(round(np.ptp(ends) / widest), 1, 800) + 1)
        cuts.append((edges, np.searchsorted(edges, centres[:, along]) - 1))
    means: list[list[Floats]] = [[] for _ in cuts]
    for index in range(len(times)):
        frame = result.frame(index)
        parts = (g.values(frame, name)[:, g.elements, :dim].mean(axis=2) for g in grids)
        motion = np.vstack([part.reshape(-1, dim) for part in parts]).T
        for rows, (edges, bins) in zip(means, cuts, strict=True):
            sums = [np.bincount(bins, volumes * v, len(edges) - 1) for v in (1.0, *motion)]
            rows.append(np.array(sums[1:]) / np.where(sums[0] > 0, sums[0], np.nan))
    if axis is None:
        axis = int(np.argmax([np.nanvar(rows, axis=2).sum() for rows in means]))
    component = int(np.nansum(np.square(means[axis]), axis=(0, 2)).argmax())
    values = np.array(means[axis])[:, component]
    limit = np.nanmax(np.abs(values)) or 1.0
    figure, (axes,) = new_figure(height=5)
    edges, units = cuts[axis][0], Units.of(result.summary)
    places = (edges[1:] + edges[:-1]) / 2
    if len(places) == 1:  # One value spans the body.
        places, values = edges, np.repeat(values, 2, axis=1)
    scale = {"cmap": "RdBu_r", "clim": (-limit, limit) if limits is None else tuple(limits)}
    image = axes.pcolormesh(places, times, values, shading="gouraud", rasterized=True, **scale)
    axes.set(xlabel=units.label(f"{AXES[axis]}, undeformed", "length"), ylabel=units.label("time"))
    mean = ", mean over the cross-section" if dim > 1 else ""
    figure.colorbar(image, label=units.label_of_key(f"{AXES[component]} {name}{mean}", name))
    return figure


def has_fields(result: Result) -> bool:
    """Whether a result has frames of the fine fields, and not only the tiles' averages."""
    return len(result.times) > 0 and result.has("fields.pvd")


def _shade(span: Any, gaps: Sequence[Sequence[float]], label: str, alpha: float) -> None:
    for number, (low, high) in enumerate(gaps):
        span(low, high, alpha=alpha, label=None if number else label, **_GAP)


def bands(result: Result) -> Figure:
    """The band diagram, with the gaps shaded."""
    columns, summary = result.table("bands"), result.summary
    figure, (axes,) = new_figure(height=5.5)
    x, units = columns["distance"], Units.of(summary)
    styles: dict[str, dict[str, Any]] = {
        "": {"color": "black", "linewidth": 1, "marker": ".", "markersize": 2},
        "vme.": {"color": "tab:blue", "linestyle": "", "marker": "o", "fillstyle": "none"},
        "reduced.": {"color": "tab:red", "linestyle": "", "marker": "+"},
        "coarse.": {"color": "tab:green", "linestyle": "--", "linewidth": 1},
    }
    for prefix, style in styles.items():
        curves = [values for name, values in columns.items() if name.startswith(f"{prefix}band_")]
        if curves:
            lines = axes.plot(x, np.transpose(curves), **{"markersize": 4, **style})
            lines[0].set_label(prefix[:-1] or "full cell")
        if not prefix:
            axes.set_ylim(1.05 * min(np.min(curves), 0), 1.03 * np.max(curves) or 1.0)
    if summary["zone_searched"]:
        _shade(axes.axhspan, summary["gaps"], "complete gap", 0.35)
    if not summary["zone_searched"] or len(summary["path_gaps"]) > len(summary["gaps"]):
        _shade(axes.axhspan, summary["path_gaps"], "gap along the path", 0.12)
    corners = summary["path"]
    axes.set_xticks([x[c["row"]] for c in corners], [c["label"] for c in corners])
    axes.set(xlim=(x[0], x[-1]), xlabel="wave vector", ylabel=units.label("frequency"))
    axes.grid(axis="x")
    if state := summary.get("stretch"):
        rows = (" ".join(f"{f:.4g}" for f in row) for row in state["deformation_gradient"])
        verdict = "" if state["stable"] else ": unstable (waves that grow are drawn below zero)"
        axes.set_title(f"F = [{'; '.join(rows)}]{verdict}", fontsize="medium")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def transmission(result: Result) -> Figure:
    """The transmission spectra with the gaps shaded, and the waves that left the stack."""
    columns, signals = result.table("transmission"), result.table("signals")
    frequencies, t = columns.pop("frequency"), signals["t"]
    units = Units.of(result.summary)
    figure, axes = new_figure(2, 6.5, height_ratios=[2.5, 1])
    for number, (name, values) in enumerate(columns.items()):
        amplitude, style = name.removeprefix("dB_"), {"color": f"C{number}", "linewidth": 1}
        axes[0].plot(frequencies, values, label=f"strain {float(amplitude):g}", **style)
        axes[1].plot(t, signals[f"out_{amplitude}"], label=f"out_{amplitude}", **style)
    _shade(axes[0].axvspan, result.summary["gaps"], "gap at small amplitude", 0.2)
    levels = np.array(list(columns.values()))
    axes[0].set(
        xlim=frequencies[[0, -1]], xlabel=units.label("frequency"), ylabel="transmission (dB)"
    )
    axes[0].set_ylim(np.clip(levels.min() - 2, -80, -6), max(levels.max(), 0) + 2)
    axes[0].set_title(f"{result.summary['wave']} waves", fontsize="medium")
    axes[0].grid(alpha=0.3)
    axes[1].set(xlabel=units.label("time"), ylabel="outgoing velocity,\nover the incident peak")
    axes[1].margins(x=0)
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    return figure
