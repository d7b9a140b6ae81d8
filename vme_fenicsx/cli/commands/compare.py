"""`vme compare`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from vme_fenicsx.cli.shared import AsJson

_NAMES = ("displacement", "velocity", "stress")


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results of a run.")],
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="The results of the reference run.")
    ],
    as_json: AsJson = False,
) -> None:
    """Give the relative errors of a run against another."""
    from mpi4py import MPI

    from vme_fenicsx.parallel import abort_on_bug, on_root
    from vme_fenicsx.studies.compare.study import compare

    with abort_on_bug(comm := MPI.COMM_WORLD):
        errors = on_root(comm, lambda: compare(folder, reference))
    if comm.rank == 0:
        for warning in errors["warnings"]:
            print(f"warning: {warning}", file=sys.stderr)
        print(json.dumps(errors, indent=2) if as_json else _table(errors))


def _table(errors: dict[str, Any]) -> str:
    def row(label: str, entry: dict[str, Any]) -> str:
        values = (entry[name][norm] for name in _NAMES for norm in ("max", "l2"))
        return f"{label:<20}" + "".join(f"{'-' if v is None else f'{v:.3e}':>11}" for v in values)

    lines = [
        f"{'relative error':<20}" + "".join(f"{name:>22}" for name in _NAMES),
        " " * 20 + f"{'max':>11}{'L2':>11}" * len(_NAMES),
        *(row(f"t = {frame['t']:.6g}", frame) for frame in errors["frames"]),
        row(f"all {errors['source']}", errors),
    ]
    return "\n".join(lines)
