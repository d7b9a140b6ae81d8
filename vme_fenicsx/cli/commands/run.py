"""`vme run`."""

from pathlib import Path
from typing import Annotated

import typer

import vme_fenicsx as vme
from vme_fenicsx.cli.shared import CaseFile, Overwrite, Settings, load


def command(
    case: CaseFile,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. [default: results/CASE]")
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a case."""
    vme.run(load(case, settings), out or Path("results") / case.stem, overwrite=overwrite)
