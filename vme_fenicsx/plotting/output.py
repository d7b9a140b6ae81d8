"""Figures as files: their format, size and resolution, and the numbers behind them."""

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import Bbox

from vme_fenicsx.arrays import Floats
from vme_fenicsx.disk import replacing
from vme_fenicsx.errors import InputError

FORMATS = ("png", "pdf", "svg")
_MOST_PIXELS = 8000


@dataclass(frozen=True)
class Paper:
    """How figures are to be saved.

    Attributes:
        size: The width and the height in inches, if not each figure's own.
        dpi: The pixels to an inch, if not each figure's own.
    """

    formats: Sequence[str] = ("png",)
    size: tuple[float, ...] | None = None
    dpi: float | None = None

    def __post_init__(self) -> None:
        if not self.formats or not set(self.formats) <= set(FORMATS):
            raise InputError(
                f"--format: expected {', '.join(FORMATS)}, found '{', '.join(self.formats)}'."
            )
        if self.size is not None and not (
            len(self.size) == 2 and all(1.5 <= side <= 50 for side in self.size)
        ):
            raise InputError("--size: expected a width and a height, from 1.5 to 50 inches each.")
        most = math.floor(_MOST_PIXELS / max(self.size or [10]))
        if self.dpi is not None and not 30 <= self.dpi <= most:
            raise InputError(f"--dpi: expected 30 to {most} at this size, found {self.dpi:g}.")

    @contextmanager
    def style(self) -> Iterator[None]:
        """Make and save figures within this. Text stays text, and is smaller in a narrow figure."""
        settings: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}
        if self.size is not None and self.size[0] < 5:
            settings["font.size"] = 7
        with matplotlib.rc_context(settings):
            yield

    def save(self, figure: Figure, stem: Path) -> list[Path]:
        """Write a figure in each format, each file whole, and return the paths."""
        if self.size is not None:
            figure.set_size_inches(self.size[0], self.size[1])
        paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in self.formats]
        save_figure(figure, *paths, dpi=self.dpi)
        return paths


def save_figure(figure: Figure, *paths: Path, dpi: float | None = None) -> None:
    """Write a figure to some files, each one whole. Its page grows if a label would not fit."""
    prepare_text(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        figure.draw_without_rendering()
    figure.set_layout_engine("none")  # Every file, and every frame, then has this same layout.
    page, drawn = figure.bbox_inches, figure.get_tightbbox()
    fits = all(page.padded(0.01).contains(*corner) for corner in drawn.get_points())
    box = None if fits else Bbox.union([page, drawn.padded(0.03)])
    for path in paths:
        with replacing(path) as partial:
            figure.savefig(partial, format=path.suffix[1:], dpi=dpi or "figure", bbox_inches=box)


@functools.cache
def _family_with(character: str) -> str | None:
    """The name of an installed font that has a character, or "" if the usual one has it."""
    usual = font_manager.findfont(font_manager.FontProperties())
    others = [f for f in font_manager.fontManager.ttflist if f.style == "normal"]
    # The last resort has only boxes, and mathematical fonts put other signs in letters' places.
    others = [f for f in others if not f.name.startswith(("Last Resort", "cm"))]
    for name, file in [("", usual), *((font.name, font.fname) for font in others)]:
        with suppress(OSError, RuntimeError):
            if font_manager.get_font(file).get_char_index(ord(character)):
                return name
    return None


def prepare_text(figure: Figure) -> None:
    """Keep users' names from being read as mathematics, and give each text the fonts that it needs.

    A character that no font has becomes its number.
    """
    # Only the numbers along an axis are mathematics, as the powers of ten are.
    axes = [a for a in figure.findobj(Axis) if not isinstance(a.major.formatter, FuncFormatter)]
    numbers = {text for axis in axes for text in axis.findobj(Text) if text is not axis.label}
    for text in figure.findobj(Text):
        if text not in numbers:
            text.set_parse_math(False)
        if not (words := text.get_text()).isascii():
            families = {c: _family_with(c) for c in words if not c.isascii()}
            text.set_fontfamily(
                [*text.get_fontfamily(), *sorted(filter(None, {*families.values()}))]
            )
            missing = {ord(c): f"[U+{ord(c):04X}]" for c, name in families.items() if name is None}
            text.set_text(words.translate(missing))


def curves(axes: Any) -> list[Any]:
    """The lines of a chart that show data, and not those that only mark a place."""
    lines = axes.get_lines() if axes.axison else []
    return [line for line in lines if line.get_transform() == axes.transData]


def named(line: Any) -> str | None:
    """A line's label, unless matplotlib made it up."""
    return None if line.get_label().startswith("_child") else line.get_label().strip()


def axis_label(axes: Any) -> str:
    """The label of a chart's horizontal axis, which a chart below it may carry."""
    labels = (other.get_xlabel() for other in axes.get_shared_x_axes().get_siblings(axes))
    return next(filter(None, labels), "x")


def chart_data(figure: Figure) -> dict[str, Floats]:
    """The numbers in a figure as columns. Each curve follows the column of its abscissae."""
    columns: list[tuple[str, Floats]] = []
    against = None
    for axes in figure.axes:
        lines = curves(axes)
        for number, line in enumerate(lines, 1):
            x, y = line.get_xydata().T
            if against is None or not np.array_equal(x, against):
                columns.append((axis_label(axes), against := x))
            usual = " ".join(axes.get_ylabel().split()) + f" {number}" * (len(lines) > 1)
            columns.append((named(line) or usual, y))
        for mesh in (c for c in axes.collections if isinstance(c, QuadMesh) and c.colorbar):
            x, y = np.asarray(mesh.get_coordinates()).reshape(-1, 2).T
            values = np.ma.filled(mesh.get_array(), np.nan).ravel()  # type: ignore[arg-type]
            label = mesh.colorbar.ax.get_ylabel()  # type: ignore[union-attr]
            columns += [(axes.get_xlabel(), x), (axes.get_ylabel(), y), (label, values)]
    table: dict[str, Floats] = {}
    longest = max((len(values) for _, values in columns), default=0)
    for name, values in columns:
        options = (name, *(f"{name} ({copy})" for copy in range(2, len(columns) + 1)))
        padded = np.pad(values.astype(float), (0, longest - len(values)), constant_values=np.nan)
        table[next(option for option in options if option not in table)] = padded
    return table
