"""`vme transmission`."""

from pathlib import Path
from typing import Annotated

import typer

from vme_fenicsx.cli.long_job import Resume, WallTime, launch
from vme_fenicsx.cli.shared import CaseFile, Overwrite, Settings
from vme_fenicsx.launcher import is_root


def command(
    case: CaseFile,
    out: Annotated[
        Path | None,
        typer.Option(help="The folder for the results. [default: results/CASE-transmission]"),
    ] = None,
    settings: Settings = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    wall_time: WallTime = None,
) -> None:
    """Compute the transmission spectrum of a finite stack."""
    out = out or Path("results") / f"{case.stem}-transmission"
    summary = launch("transmission", case, out, settings, resume, overwrite, wall_time).summary
    if is_root():
        for low, high in summary["gaps"]:
            print(f"gap for these waves: {low:.6g} to {high:.6g}")
        for run in summary["runs"]:
            print(
                f"amplitude {run['amplitude']:g}: {100 * run['energy']:.3g} % of the energy passes"
            )
        print(f"results in {out}")
