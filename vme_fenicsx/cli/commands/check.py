"""`vme check`."""

import sys
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from vme_fenicsx.cli.long_job import Device
from vme_fenicsx.cli.shared import CaseFile, Settings, load
from vme_fenicsx.errors import InputError
from vme_fenicsx.launcher import is_root

_INDENT = 13


def command(
    case: CaseFile,
    settings: Settings = None,
    picture: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the cells, the structure, its supports and its loads."
        ),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            "--command",
            metavar="NAME",
            help="The command to check. [default: by the case's tables]",
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2,...", help="Check a sweep over these values."),
    ] = None,
    device: Device = "auto",
) -> None:
    """Say what a case would do and cost, and what is wrong with it, and write no results."""
    from mpi4py import MPI

    from vme_fenicsx.case.settings import parse_setting
    from vme_fenicsx.engine.gpu.choice import choose
    from vme_fenicsx.studies.check.report import check_command, check_sweep
    from vme_fenicsx.studies.sweep.plan import SweepPlan, parse_vary

    folder, gpu = Path("results") / case.stem, choose(device, MPI.COMM_WORLD)
    if vary and picture:
        raise InputError("--picture draws one case. Choose it with --set, in place of --vary.")
    if vary:
        plan = SweepPlan(case, parse_vary(vary), dict(map(parse_setting, settings or [])))
        report = check_sweep(plan, name, folder, gpu=gpu)
    else:
        report = check_command(load(case, settings), name, folder, picture=picture, gpu=gpu)
    if is_root():
        for heading, lines in report.lines.items():
            rows = [
                row
                for line in lines
                for row in textwrap.wrap(
                    line, 100 - _INDENT, subsequent_indent="  ", break_on_hyphens=False
                )
            ]
            print(heading.ljust(_INDENT) + ("\n" + " " * _INDENT).join(rows), flush=True)
        for warning in report.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    if report.refusal:
        raise report.refusal
