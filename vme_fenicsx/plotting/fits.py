"""Materials beside the tests that they come from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vme_fenicsx.arrays import Floats
from vme_fenicsx.discretise.tensile import TensileTest
from vme_fenicsx.plotting.charts import new_figure

_MOST_TESTS, _PANEL = 4, 5.0


def _draw_test(axes: Any, key: str, test: TensileTest) -> None:
    plastic, stress = np.array([test.table.strains, test.table.stresses])
    axes.plot(test.record.strain, test.record.stress, color="0.7", label="the file, shifted")
    axes.plot(test.used.strain, test.used.stress, ".", markersize=3, label="the rows that are used")
    back = test.measured(np.r_[0, plastic], np.r_[0, stress], test.E)
    axes.plot(*back, linewidth=1, label="a coupon of the material")
    axes.plot(plastic, stress, "--", linewidth=1, label="true stress over plastic strain")
    axes.set(xlabel="strain", ylabel="stress")
    axes.set_title(f"{key}: {test.record.path.name}", size="medium")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="lower right")


def add_tests(figure: Figure, tests: Mapping[str, TensileTest]) -> None:
    """Widen a figure by a chart for each of some tensile tests."""
    if not tests:
        return
    width, height = figure.get_size_inches()
    share, shown = width / (width + _PANEL), list(tests.items())[:_MOST_TESTS]
    figure.set_size_inches(width + _PANEL, height)
    figure.set_layout_engine("constrained", rect=(0, 0, share, 1))
    for row, (key, test) in enumerate(shown, 1):
        box = (share + 0.05, 1 - (row - 0.2) / len(shown), 0.94 - share, 0.7 / len(shown))
        _draw_test(figure.add_axes(box), key, test)


def fit_figure(
    title: str, labels: tuple[str, str], curves: Sequence[tuple[str, Floats, Floats, Floats]]
) -> Figure:
    """Some tests with their fits, and below them the differences.

    Args:
        curves: Each has a name, an argument, and the measured and the fitted values.
    """
    figure, (above, below) = new_figure(2, 5.5, sharex=True, height_ratios=[3, 1])
    for name, x, measured, fitted in curves:
        (dots,) = above.plot(x, measured, ".", markersize=4, alpha=0.4, label=name)
        above.plot(x, fitted, color=dots.get_color(), linewidth=1.2)
        below.plot(x, 100 * (fitted - measured) / np.abs(measured).max(), linewidth=1)
    above.set(ylabel=labels[1], title=title)
    above.legend(fontsize="small", title="dots: test, line: fit", title_fontsize="small")
    below.set(xlabel=labels[0], ylabel="error (% of peak)")
    for axes in (above, below):
        axes.grid(alpha=0.3)
    return figure
