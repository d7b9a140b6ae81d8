"""`vme plot`."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from vme_fenicsx.errors import InputError

_PER_INCH = {"": 1.0, "in": 1.0, "cm": 2.54, "mm": 25.4}


def _size(text: str) -> list[float]:
    number = r"\s*(\d+\.?\d*|\.\d+)\s*"
    if not (found := re.fullmatch(rf"{number}[x×,]{number}(in|cm|mm|)", text.lower())):
        raise InputError(f"--size {text}: expected inches as in 3.4x2.5, or as in 85x60mm.")
    return [float(side) / _PER_INCH[found[3]] for side in found.groups()[:2]]


def _limits(text: str) -> list[float]:
    try:
        return [float(end) for end in text.split(",")]
    except ValueError:
        raise InputError(f"--range {text}: expected two numbers, as in -1.5,1.5.") from None


def command(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Result folders. Several are drawn in one chart."),
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder for the pictures. [default: DIR/plots]")
    ] = None,
    field: Annotated[
        str | None,
        typer.Option(help="What colours the body, as in cauchy_stress.xy. [default: velocity]"),
    ] = None,
    scale: Annotated[
        float | None,
        typer.Option(
            help="The factor on the displacement. [default: 1, or more if too small to see]"
        ),
    ] = None,
    axis: Annotated[
        str | None, typer.Option(help="The axis of the x-t diagram: x, y or z.")
    ] = None,
    animation: Annotated[bool, typer.Option(help="Whether to animate the deformed body.")] = True,
    formats: Annotated[
        str, typer.Option("--format", help="png, pdf or svg, or several with commas.")
    ] = "png",
    size: Annotated[
        str | None,
        typer.Option(metavar="WxH", help="The size of a picture, in inches or as in 85x60mm."),
    ] = None,
    dpi: Annotated[float | None, typer.Option(help="The resolution, in pixels per inch.")] = None,
    camera: Annotated[
        str | None,
        typer.Option(help="The viewpoint in 3D: an axis such as -y, AZIMUTH,ELEVATION, or X,Y,Z."),
    ] = None,
    limits: Annotated[
        str | None,
        typer.Option("--range", metavar="LOW,HIGH", help="The ends of the colour scale."),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", help="A name for the legend, once for each DIR. [default: DIR]"),
    ] = None,
    csv: Annotated[
        bool, typer.Option("--csv", help="Also write each chart as a CSV file.")
    ] = False,
) -> None:
    """Draw pictures of results."""
    from mpi4py import MPI

    from vme_fenicsx.parallel import abort_on_bug, on_root
    from vme_fenicsx.plotting.plots import plot
    from vme_fenicsx.storage.result import Result

    def draw() -> list[Path]:
        return plot(
            folders,
            out,
            field=field,
            scale=scale,
            axis=axis,
            animation=animation,
            format=formats,
            size=None if size is None else _size(size),
            dpi=dpi,
            camera=camera,
            range=None if limits is None else _limits(limits),
            labels=labels or None,
            csv=csv,
        )

    with abort_on_bug(comm := MPI.COMM_WORLD):
        paths = on_root(comm, draw)
    if comm.rank == 0:
        for unfinished in filter(None, (Result(folder).unfinished for folder in folders)):
            print(f"warning: {unfinished}", file=sys.stderr)
        print(*paths, sep="\n")
