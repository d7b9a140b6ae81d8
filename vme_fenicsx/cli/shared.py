"""Arguments and helpers that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

import vme_fenicsx as vme

CaseFile = Annotated[Path, typer.Argument(help="The case file, in TOML.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in method.name=dns."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the results that the folder holds.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print a JSON object.")]


def load(case: Path, settings: list[str] | None) -> "vme.Case":
    """A case with the overrides of `--set`."""
    from vme_fenicsx.case.load import parse_setting

    return vme.load_case(case, dict(map(parse_setting, settings or [])))


def is_root() -> bool:
    """Whether this is the rank that prints."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.rank == 0
