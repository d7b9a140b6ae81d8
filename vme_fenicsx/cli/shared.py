"""Arguments and helpers that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

import vme_fenicsx as vme

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="The case file, in TOML.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in time.end=2. Repeatable."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the results that the folder holds.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print a JSON object.")]


def load(case: Path, settings: list[str] | None) -> "vme.Case":
    """A case with the overrides of `--set`."""
    from mpi4py import MPI

    from vme_fenicsx.case.settings import parse_setting
    from vme_fenicsx.parallel import check_launcher, together

    check_launcher()
    with together(MPI.COMM_WORLD):
        loaded = vme.load_case(case, dict(map(parse_setting, settings or [])))
    return loaded
