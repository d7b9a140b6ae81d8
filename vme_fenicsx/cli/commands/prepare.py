"""`vme prepare`."""

from pathlib import Path
from typing import Annotated

import typer

import vme_fenicsx as vme
from vme_fenicsx.cli.shared import CaseFile, Settings, load


def command(
    case: CaseFile,
    out: Annotated[
        Path | None, typer.Option(metavar="MODEL.h5", help="The file to write. [default: CASE.h5]")
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            "--command", metavar="NAME", help="run or crush. [default: by the case's tables]"
        ),
    ] = None,
    settings: Settings = None,
) -> None:
    """Write a case's discretised model, which vme run or vme crush can run without FEniCSx."""
    vme.prepare(load(case, settings), out or Path(f"{case.stem}.h5"), command=name)
