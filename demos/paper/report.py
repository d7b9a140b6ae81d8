"""The figures of the paper's section 4 and its Table 1, from finished runs."""

from dataclasses import replace

import runs
from matplotlib.figure import Figure

SHOWN = (0, 2, 4, 6)


def table(rows, done):
    lines = [
        "| C | a, c | t | Scheme | CFL | Paper | As published | Exact coupling | All defaults |",
        "|---|---|---|---|---|---|---|---|---|",
    ]
    for run, error, seconds in rows:
        cells = [f"{error}" + (f" ({seconds} s)" if seconds else "")]
        for ours in (run, run.exact, run.default):
            cells.append(
                f"{done[ours].errors(done[ours.reference])[-1]:.3g} ({done[ours].seconds:.2f} s)"
            )
        scheme = run.scheme.upper() + ", coarse only" * (run.method == "coarse")
        start = [run.contrast, f"{run.a}, {run.c}", run.end, scheme, run.cfl]
        lines.append("| " + " | ".join(map(str, start + cells)) + " |")
    return "\n".join(lines) + "\n"


def _profiles(axes, title, solid, dashed=None, name="DNS"):
    for frame in SHOWN:
        axes.plot(solid.x, solid.u[frame], lw=1.3, label=f"t = {solid.times[frame]:.3f}")
        if dashed:
            axes.plot(dashed.x, dashed.u[frame], "k--", lw=0.7, label=name if frame == 6 else None)
    axes.set(title=title, xlabel="X", ylabel="u", xlim=(-0.5, 0.5))
    axes.legend(fontsize=7, loc="upper right")


def _against_dns(done, run, title, stated):
    """A panel as published and one with exact coupling, each with its error at the last time."""

    def panel(ours, label):
        error = done[ours].errors(done[ours.reference])[-1]
        heading = f"{title}, {label}\nerror {error:.3g} (paper: {stated})"
        return lambda axes: _profiles(axes, heading, done[ours], done[ours.reference])

    return [panel(run, "as published"), panel(run.default, "defaults")]


def _stretch(axes, title, profiles):
    for frame in SHOWN:
        label = f"t = {profiles.times[frame]:.3f}"
        axes.plot(profiles.centres, profiles.stretch[frame], lw=0.7, label=label)
    axes.set(title=title, xlabel="X", ylabel="mean stretch of an element", xlim=(-0.5, 0.5))
    axes.legend(fontsize=7, loc="upper right")


def _patches(axes, done):
    for run in runs.LARGE_CELLS:
        for ours, style, label in (
            (run, "o-", "as published"),
            (run.exact, "x:", "exact coupling"),
        ):
            errors = done[ours].errors(done[ours.reference])
            axes.plot(done[ours].times, errors, style, label=f"{run.coarse_elements}, {label}")
    axes.set(title="l = 0.04: error by coarse elements in a patch", xlabel="t", ylabel="error")
    axes.legend(fontsize=7)


def figures(done):
    """Each figure by its number in the paper, as functions that draw its panels."""
    stated = {run: error for run, error, _ in runs.TEXT}
    ringing = done[replace(runs.RINGING, method="dns")]

    def pair(run, title):
        return _against_dns(done, run, title, stated[run])

    return {
        1: [
            lambda axes: _profiles(axes, "Central differences: DNS", ringing),
            lambda axes: _profiles(axes, "EE-CDM, as published", done[runs.RINGING]),
            lambda axes: _profiles(axes, "EE-CDM, exact coupling", done[runs.RINGING.exact]),
        ],
        2: [
            lambda axes: _stretch(axes, "DNS, central differences", ringing),
            lambda axes: _stretch(axes, "DNS, Noh-Bathe", done[runs.EXPLICIT.reference]),
        ],
        3: [
            *pair(runs.EXPLICIT, "EE-SSM"),
            pair(runs.COARSE_ONLY, "Coarse scale only")[0],
            pair(runs.IMPLICIT, "EI-SSM")[0],
        ],
        4: [*pair(runs.STIFFER, "C = 2"), *pair(runs.SOFTER, "C = 0.2")],
        5: pair(runs.SOFTEST, "C = 0.01"),
        6: [
            lambda axes: _profiles(
                axes,
                "l = 0.04, 4 coarse elements",
                done[runs.LARGE_CELLS[2]],
                done[runs.SMALL_CELLS],
                "l = 0.01",
            ),
            lambda axes: _patches(axes, done),
        ],
        7: [*pair(runs.NARROW[0], "C = 0.5"), *pair(runs.NARROW[1], "C = 1")],
    }


def write(done, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for number, panels in figures(done).items():
        columns = 3 if len(panels) == 3 else 2
        rows = len(panels) // columns
        figure = Figure(figsize=(4.6 * columns, 3.3 * rows), layout="constrained")
        for axes, draw in zip(figure.subplots(rows, columns).flat, panels, strict=True):
            draw(axes)
            axes.title.set_fontsize(9)
        figure.savefig(folder / f"paper-figure-{number}.png", dpi=80)
    text = f"Table 1\n\n{table(runs.TABLE, done)}\nErrors in the text\n\n{table(runs.TEXT, done)}"
    (folder / "tables.md").write_text(text)
    print(text)
    for run in runs.LARGE_CELLS:
        error = done[run].errors(done[run.reference])[-1]
        print(f"l = 0.04 with {run.coarse_elements} coarse element(s), as published: {error:.3g}")
