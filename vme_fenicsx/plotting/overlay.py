"""The same chart of several results, drawn as one."""

import itertools
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vme_fenicsx.plotting.output import axis_label, curves, named

_STYLES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def _panels(figure: Figure) -> dict[tuple[str, str, int], Any]:
    """The charts of a figure by their two labels, and by their place among those that are alike."""
    panels: dict[tuple[str, str, int], Any] = {}
    for axes in filter(curves, figure.axes):
        keys = ((axis_label(axes), axes.get_ylabel(), n) for n in itertools.count())
        panels[next(key for key in keys if key not in panels)] = axes
    return panels


def overlay(figures: Mapping[str, Figure]) -> Figure | None:
    """The curves of some figures, with a colour for each figure and a dash for each quantity."""
    found = {run: _panels(figure) for run, figure in figures.items()}
    if not (keys := list(dict.fromkeys(key for panels in found.values() for key in panels))):
        return None
    merged = Figure(figsize=(7.5, 2.2 + 2.2 * len(keys)), dpi=120, layout="constrained")
    for key, axes in zip(keys, merged.subplots(len(keys), squeeze=False)[:, 0], strict=True):
        dashes: dict[str, Any] = {}
        sources = {run: panels[key] for run, panels in found.items() if key in panels}
        for run, source in sources.items():
            lines = [line for line in curves(source) if len(line.get_xdata()) > 1]
            several = all(map(named, lines))
            for number, line in enumerate(lines, 1):
                name = named(line) if several else None
                dash = dashes.setdefault(name or "", _STYLES[len(dashes) % len(_STYLES)])
                style = {"linestyle": dash, "linewidth": 1}
                if line.get_linestyle() == "None":
                    style = {"linestyle": "", "marker": line.get_marker(), "markersize": 3}
                colour = f"C{list(found).index(run)}"
                axes.plot(*line.get_data(), color=colour, label=f"{run}: {name or number}", **style)
        first = next(iter(sources.values()))
        axes.set(xlabel=key[0], ylabel=key[1], yscale=first.get_yscale())
        for side in "xy":
            limits = [end for s in sources.values() for end in getattr(s, f"get_{side}lim")()]
            axes.set(**{f"{side}lim": (min(limits), max(limits))})
        if key[0] == "wave vector":
            axes.set_xticks(first.get_xticks(), [t.get_text() for t in first.get_xticklabels()])
        axes.grid(alpha=0.3)
        if 0 < len(names := list(filter(None, dashes))) <= 12:
            marks = [Line2D([], [], color="black", linewidth=1, linestyle=dashes[n]) for n in names]
            axes.legend(marks, names, fontsize="small", loc=(1.01, 0))
    marks = [Line2D([], [], color=f"C{number}") for number in range(len(found))]
    merged.legend(marks, list(found), loc="outside lower center", ncols=3, frameon=False)
    return merged
