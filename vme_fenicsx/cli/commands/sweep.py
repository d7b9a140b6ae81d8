"""`vme sweep`."""

from pathlib import Path
from typing import Annotated

import typer

import vme_fenicsx as vme
from vme_fenicsx.cli.long_job import Device, Resume, WallTime, seconds
from vme_fenicsx.cli.shared import CaseFile, Overwrite, Settings, out_option

Name = Annotated[
    str, typer.Option("--command", metavar="NAME", help="The command for each case, as in bands.")
]
Vary = Annotated[
    list[str],
    typer.Option(
        metavar="KEY=V1,V2,...", help="A key's values. FIRST:LAST:COUNT gives evenly spaced ones."
    ),
]
Out = Annotated[Path | None, out_option("-sweep")]


def command(
    case: CaseFile,
    name: Name,
    vary: Vary,
    out: Out = None,
    settings: Settings = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    wall_time: WallTime = None,
    device: Device = "auto",
) -> None:
    """Run another command for every combination of some keys' values."""
    from vme_fenicsx.case.settings import parse_setting
    from vme_fenicsx.studies.sweep.plan import parse_vary

    vme.sweep(
        case,
        out or Path("results") / f"{case.stem}-sweep",
        command=name,
        vary=parse_vary(vary),
        overrides=dict(map(parse_setting, settings or [])),
        resume=resume,
        overwrite=overwrite,
        wall_time=None if wall_time is None else seconds(wall_time),
        device=device,
    )
