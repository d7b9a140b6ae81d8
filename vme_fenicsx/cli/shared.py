"""Arguments and helpers that several commands share."""

from pathlib import Path
from typing import Annotated, Any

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


def out_option(suffix: str) -> Any:
    """The option `--out` of a command whose folders end with a suffix by default."""
    return typer.Option(help=f"The folder for the results. [default: results/CASE{suffix}]")


def load(case: Path, settings: list[str] | None, models: bool = False) -> Any:
    """A case with the overrides of `--set`. With `models`, the file may be a prepared model."""
    from mpi4py import MPI

    from vme_fenicsx.case.settings import parse_setting
    from vme_fenicsx.parallel import check_launcher, together

    check_launcher()
    with together(MPI.COMM_WORLD):
        overrides = dict(map(parse_setting, settings or []))
        if models:
            from vme_fenicsx.storage import prepared
            from vme_fenicsx.studies.run.variants import with_settings

            if prepared.names_model(case):
                return with_settings(prepared.read(case), overrides)
        return vme.load_case(case, overrides)
