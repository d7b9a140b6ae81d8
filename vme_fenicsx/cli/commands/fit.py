"""`vme fit`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from vme_fenicsx.cli.shared import AsJson
from vme_fenicsx.launcher import is_root


def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="The tests, as CSV files.")
    ],
    model: Annotated[
        str, typer.Option(metavar="NAME", help="A rubber such as yeoh, johnson-cook, or prony.")
    ],
    as_json: AsJson = False,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Give a setting, as in nu=0.4. Repeatable."
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to draw it. [default: results/FILE-NAME.png]"),
    ] = None,
) -> None:
    """Fit a material to uniaxial tests, and print its table."""
    from vme_fenicsx.case.settings import parse_setting
    from vme_fenicsx.studies.fit.study import fit

    picture = picture or Path("results") / f"{files[0].stem}-{model.strip().lower()}.png"
    found = fit(files, model, settings=dict(map(parse_setting, settings or [])), picture=picture)
    if is_root():
        for warning in found["warnings"]:
            print(f"warning: {warning}", file=sys.stderr)
        print(json.dumps(found, indent=2) if as_json else f"# Drawn in {picture}.\n{found['toml']}")
