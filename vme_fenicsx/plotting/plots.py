"""All pictures of a result folder. Matplotlib and pyvista load only when they are needed."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import dolfinx  # noqa: F401  (It starts PETSc, which all ranks must do together.)
import numpy as np

from vme_fenicsx.arrays import AXES
from vme_fenicsx.errors import InputError
from vme_fenicsx.storage.files import write_csv
from vme_fenicsx.storage.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vme_fenicsx.plotting.output import Paper
    from vme_fenicsx.plotting.scenes import Scene

_STILLS = 5
_MOST_FRAMES, _WIDEST_ANIMATION = 120, 1200

Source = Result | str | os.PathLike[str]


def _opened(sources: Source | Sequence[Source]) -> list[Result]:
    listed = [sources] if isinstance(sources, Result | str | os.PathLike) else list(sources)
    if not listed:
        raise InputError("There is no result to draw.")
    return [source if isinstance(source, Result) else Result(source) for source in listed]


def figures(
    result: Source | Sequence[Source], axis: str | None = None, labels: Sequence[str] | None = None
) -> dict[str, "Figure"]:
    """The matplotlib figures of any command's results, by name.

    Args:
        result: A list of several gives the charts that they share, with the curves of all.
        axis: That of the x-t diagram. By default, the one along which the motion varies most.
        labels: The names of several results. By default, those of their folders.
    """
    from vme_fenicsx.plotting.output import prepare_text

    first, *others = results = _opened(result)
    made = _overlaid(results, labels) if others else _charts(first, axis, None, True)
    for figure in made.values():
        prepare_text(figure)
    return made


def _charts(
    result: Result, axis: str | None, limits: Sequence[float] | None, diagram: bool
) -> dict[str, "Figure"]:
    """The figures of one result, with or without the x-t diagram, which reads every frame."""
    from vme_fenicsx.plotting import charts
    from vme_fenicsx.plotting.samples import sample_figures
    from vme_fenicsx.plotting.studies import study_figures

    command = result.summary.get("command", "run")
    if command in ("bands", "transmission") and not result.has(f"{command}.csv"):
        raise InputError(f"{result.unfinished or result.folder} It has no {command}.csv yet.")
    if command in ("bands", "transmission", "modes", "harmonic", "sweep", "optimize"):
        return study_figures(result)
    result.require_run()
    axes = list(AXES[: result.summary["dimension"]])
    if axis is not None and axis not in axes:
        raise InputError(f"--axis: expected {' or '.join(axes)}, found '{axis}'.")
    made = {
        "probes": charts.probes(result),
        "spectra": charts.spectra(result),
        "energy": charts.energy(result),
        "reactions": charts.reactions(result),
        "force": charts.force_displacement(result),
        "xt": charts.space_time(result, axes.index(axis) if axis else None, limits)
        if diagram
        else None,
    }
    made |= study_figures(result)
    made |= sample_figures(result)
    if "crush" in result.summary:
        from vme_fenicsx.plotting.crush import crush_figure

        made["crush"] = crush_figure(result)
    drawn = {name: figure for name, figure in made.items() if figure is not None}
    for figure in drawn.values() if result.unfinished else ():
        figure.suptitle(f"unfinished run ({result.summary.get('status')})", color="tab:red")
    return drawn


def _names(results: Sequence[Result], labels: Sequence[str] | None) -> list[str]:
    """The shortest ends of the folders' paths that tell them apart, unless labels are given."""
    paths = [result.folder.absolute().parts for result in results]
    ends = ([os.path.join(*parts[-n:]) for parts in paths] for n in (1, 2, 3, 0))
    for names in ends if labels is None else [list(labels)]:
        if len(set(names)) == len(names) == len(results):
            return names
    raise InputError(f"--label: expected {len(results)} different names, one for each folder.")


def _overlaid(results: Sequence[Result], labels: Sequence[str] | None) -> dict[str, "Figure"]:
    from vme_fenicsx.plotting.overlay import overlay

    names = _names(results, labels)
    names = [n + " (unfinished)" * bool(r.unfinished) for n, r in zip(names, results, strict=True)]
    each = dict(zip(names, (_charts(result, None, None, False) for result in results), strict=True))
    shared = [name for name in each[names[0]] if all(name in made for made in each.values())]
    merged = {name: overlay({run: made[name] for run, made in each.items()}) for name in shared}
    if not any(merged.values()):
        raise InputError("These folders have no chart in common, since other commands wrote them.")
    return {name: figure for name, figure in merged.items() if figure}


def _check(scale: float | None, limits: Sequence[float] | None) -> None:
    if scale is not None and not math.isfinite(scale):
        raise InputError(f"--scale: expected a finite number, found {scale}.")
    if limits is not None and not (
        len(limits) == 2 and -math.inf < limits[0] < limits[1] < math.inf
    ):
        raise InputError(f"--range: expected a lower and a higher number, found {list(limits)}.")


def plot(
    result: Source | Sequence[Source],
    out: str | os.PathLike[str] | None = None,
    *,
    field: str | None = None,
    scale: float | None = None,
    axis: str | None = None,
    animation: bool = True,
    format: str | Sequence[str] = "png",
    size: Sequence[float] | None = None,
    dpi: float | None = None,
    camera: str | Sequence[float] | None = None,
    range: Sequence[float] | None = None,
    labels: Sequence[str] | None = None,
    csv: bool = False,
) -> list[Path]:
    """Write the pictures of a result folder, and return their paths. Call it on one rank.

    Args:
        result: A list of several gives the charts that they share, with the curves of all.
        out: The folder for them. By default a run's go into its subfolder `plots`.
        field: What colours the deformed body: an array of the frames, or a component of one, as in
            "velocity.x" or "cauchy_stress.xy". By default the velocity, if the frames have it.
        scale: The factor on the displacement. By default 1, unless that would show nothing.
        axis, labels: As for `figures`.
        animation: Whether to add one to the stills.
        format: "png", "pdf" or "svg", or several.
        size: The width and the height of every figure, in inches.
        dpi: The pixels to an inch, also of the body's picture within a PDF or an SVG.
        camera: In 3D, where it stands: on an axis such as "-y", at an azimuth and an elevation in
            degrees, or in a direction of three components.
        range: The two ends of the colour scale.
        csv: Whether to write the numbers of each chart beside it.

    Raises:
        InputError: The folder holds no results, or an argument does not suit them.
    """
    from vme_fenicsx.plotting.charts import has_fields
    from vme_fenicsx.plotting.output import Paper, chart_data

    first, *others = results = _opened(result)
    _check(scale, range)
    formats = format.split(",") if isinstance(format, str) else format
    paper = Paper(
        [name.strip(" .").lower() for name in formats], None if size is None else tuple(size), dpi
    )
    if others and not out:
        raise InputError("--out: the charts of several results need a folder of their own.")
    is_run = first.summary.get("command", "run") in ("run", "static")
    if first.in_memory and not out:
        raise InputError("Results in memory have no folder for their pictures. Give 'out'.")
    folder = Path(out) if out else first.folder / "plots" if is_run else first.folder
    scene, shown = None, {"field": field, "camera": camera, "range": range}
    if not others and has_fields(first):
        from vme_fenicsx.plotting.scenes import Scene

        scene = Scene(first, field, scale, range, camera)
    elif given := [name for name, value in shown.items() if value is not None]:
        cause = "several results share only charts" if others else "there are no frames of fields"
        raise InputError(f"--{given[0]} is for the pictures of the body, but {cause}.")
    with paper.style():
        # The x-t diagram shows a component of the velocity, so only such a range suits it.
        limits = range if (field or "velocity").startswith("velocity.") else None
        made = _overlaid(results, labels) if others else _charts(first, axis, limits, True)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            paths = []
            for name, figure in made.items():
                table = chart_data(figure) if csv else {}
                paths += paper.save(figure, folder / name)
                if table:  # Its name must differ from those of the results' own tables.
                    paths.append(folder / f"{name}.chart.csv")
                    write_csv(paths[-1], table)
            return paths + (_render(scene, first, folder, animation, paper) if scene else [])
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be written: {error.strerror}.") from None


def _render(
    scene: "Scene", result: Result, folder: Path, animation: bool, paper: "Paper"
) -> list[Path]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    def spread(count: int) -> list[int]:
        return np.unique(np.linspace(0, frames - 1, count).round().astype(int)).tolist()

    frames, paths, images = len(result.times), [], {}
    stills = {index: folder / f"deformed_{i}" for i, index in enumerate(spread(_STILLS))}
    moving = spread(_MOST_FRAMES) if animation and frames > 1 else []
    indices = sorted({*stills, *moving})
    for index, figure in zip(indices, scene.pictures(indices, paper), strict=True):
        if index in stills:
            paths += paper.save(figure, stills[index])
        if moving:
            (canvas := FigureCanvasAgg(figure)).draw()
            images[index] = Image.fromarray(np.array(canvas.buffer_rgba())[..., :3])
            images[index].thumbnail((_WIDEST_ANIMATION,) * 2)
    if not moving:
        return paths
    # One palette for all frames keeps the colours from flickering.
    counted = (images[index].getcolors(2**24) or [] for index in stills)
    colours = [colour for found in counted for _, colour in found]
    colours += [(255, 255, 255)] * (len(colours) // 50)
    palette = Image.fromarray(np.array([colours], dtype=np.uint8)).quantize(256)
    first, *others = (images[i].quantize(palette=palette, dither=Image.Dither.NONE) for i in moving)
    path, milliseconds = folder / "deformed.gif", max(60, min(4000 // len(moving), 500))
    first.save(path, save_all=True, append_images=others, duration=milliseconds, loop=0)
    return [*paths, path]
