"""`vme new`."""

import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from vme_fenicsx.launcher import is_root


def command(
    example: Annotated[
        str | None,
        typer.Argument(
            metavar="[EXAMPLE]", help="The name of an example. Leave it out to list them."
        ),
    ] = None,
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
) -> None:
    """Write a commented, runnable case, with its mesh. No file is overwritten."""
    from mpi4py import MPI

    from vme_fenicsx.case.examples import list_examples, write_example
    from vme_fenicsx.parallel import on_root

    if example is None:
        examples = list_examples()
        lines = [f"{name:<{max(map(len, examples))}}  {text}" for name, text in examples.items()]
    else:
        paths = on_root(MPI.COMM_WORLD, lambda: write_example(example, folder))
        # An example for another study than a run names its command first in its heading.
        studies = "crush|static|modes|harmonic|bands|sweep|optimize|run"
        found = re.search(rf"^#   vme ({studies}) \S+\.toml(.*)", paths[0].read_text("utf-8"), re.M)
        words = found.groups() if found else ("run", "")
        lines = [
            *(f"wrote {path}" for path in paths),
            f"next: vme {words[0]} {shlex.quote(str(paths[0]))}{words[1]}",
        ]
    if is_root():
        print("\n".join(lines))
