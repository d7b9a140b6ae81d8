"""The chart of a sweep: its results against the first key that it varies."""

import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vme_fenicsx.model.units import Units
from vme_fenicsx.plotting.charts import blank
from vme_fenicsx.plotting.equilibrium import legend
from vme_fenicsx.storage.result import Result

_MOST_PANELS = 6
# The columns that each command is run for.
_WANTED = {
    "modes": r"frequencies\.",
    "static": r"critical\.0|final\.",
    "harmonic": r"peaks\.",
    "crush": r"crush\.\w+_(stress|strain|energy)",
    "homogenize": r"constants\.|density",
    "transmission": r"runs\.\d+\.energy|gaps\.0\.",
}
_COSTS = r"seconds|case$|ranks|warnings"


def _series(table: dict[str, np.ndarray], keys: list[str]) -> dict[str, np.ndarray]:
    """The rows of each combination of the keys after the first, in order, by a label."""
    rows = np.arange(len(table["status"]))
    if table[keys[0]].dtype.kind == "f":
        rows = np.argsort(table[keys[0]], kind="stable")
    labels = np.array([", ".join(f"{key} = {table[key][row]}" for key in keys[1:]) for row in rows])
    return {str(label): rows[labels == label] for label in dict.fromkeys(labels)}


def _gap_map(axes: Any, table: dict[str, np.ndarray], key: str, rows: np.ndarray) -> None:
    """A bar for each gap, as wide as the share of the axis that its case stands for."""
    values = table[key][rows]
    x = values if values.dtype.kind == "f" else np.arange(len(rows), dtype=float)
    steps = np.diff(x) if np.ptp(x) else np.ones(max(len(x) - 1, 1))
    edges = np.r_[x[0] - steps[0] / 2, (x[1:] + x[:-1]) / 2, x[-1] + steps[-1] / 2]
    for name in (name for name in table if re.fullmatch(r"gaps\.\d+\.0", name)):
        low, high = table[name][rows], table[f"{name[:-1]}1"][rows]
        axes.bar(edges[:-1], high - low, np.diff(edges), low, align="edge", color="tab:orange")
    if "stretch.stable" in table and (unstable := table["stretch.stable"][rows] == 0).any():
        axes.plot(x[unstable], 0 * x[unstable], "kx", clip_on=False, label="unstable")
    if (failed := table["status"][rows] != "done").any():
        axes.plot(x[failed], 0 * x[failed], "rv", clip_on=False, label="failed")
    if x is not values:
        axes.set_xticks(x, values)
    axes.use_sticky_edges = False
    axes.set(xlim=edges[[0, -1]], ylim=(0, None))
    axes.grid(alpha=0.3)
    if axes.get_lines():
        legend(axes)


def _columns(table: dict[str, np.ndarray], keys: list[str], command: str) -> list[str]:
    """The results worth a panel: those that are more than round-off, and first those that vary."""
    numeric = {
        n: v[np.isfinite(v)] for n, v in table.items() if v.dtype.kind == "f" and n not in keys
    }
    wanted = [name for name in numeric if re.match(_WANTED.get(command, "$"), name)]
    names = wanted or [name for name in numeric if not re.match(_COSTS, name)]
    sizes = {name: np.abs(numeric[name]).max(initial=0) for name in names}

    def floor(name: str) -> float:
        """The other components of a vector tell what is round-off in this one."""
        family = re.sub(r"\.([uvf])[xyz]", r".\1", name)
        return 1e-6 * max(
            s for n, s in sizes.items() if re.sub(r"\.([uvf])[xyz]", r".\1", n) == family
        )

    names = [name for name in names if sizes[name] > floor(name)]
    return sorted(names, key=lambda name: np.ptp(numeric[name]) <= 1e-9 * sizes[name])[
        :_MOST_PANELS
    ]


def _in_words(column: str) -> str:
    """A column's name as a label, unless it holds a name that the case chose."""
    if found := re.fullmatch(r"frequencies\.(\d+)", column):
        return f"frequency of mode {int(found[1]) + 1}"
    if column.startswith("crush."):
        return column.removeprefix("crush.").replace("_", " ")
    return column.removeprefix("constants.")


def sweep(result: Result) -> Figure:
    """For bands a map of the complete gaps, and for the other commands their main results."""
    table, keys, command = result.table("sweep"), result.summary["keys"], result.summary["swept"]
    series, units = _series(table, keys), Units.of(result.summary)
    names = list(series)[:_MOST_PANELS] if command == "bands" else _columns(table, keys, command)
    x = table[keys[0]]
    if words := [] if x.dtype.kind == "f" else list(dict.fromkeys(x)):
        x = np.array([words.index(word) for word in x])
    columns = 1 + (len(names) > 1)
    rows = max(-(-len(names) // columns), 1)
    figure = blank(7.5 + 1.5 * (columns - 1), 1.8 + 2.7 * rows)
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.set_xlabel(units.label_of_key(keys[0], keys[0]))
        if command == "bands":
            _gap_map(axes, table, keys[0], series[name])
            axes.set_ylabel(units.label("frequency"))
            axes.set_title(name or "complete gaps", fontsize="medium")
            continue
        for label, own in series.items():
            axes.plot(x[own], table[name][own], ".-", linewidth=1, label=label)
        if words:
            axes.set_xticks(range(len(words)), words)
        axes.set_ylabel(units.label_of_key(_in_words(name), name))
        axes.grid(alpha=0.3)
        if number == 1 and 1 < len(series) <= 10:
            legend(axes)
    return figure
