"""`vme modes`."""

from pathlib import Path
from typing import Annotated

import vme_fenicsx as vme
from vme_fenicsx.cli.shared import CaseFile, Overwrite, Settings, load, out_option

Out = Annotated[Path | None, out_option("-modes")]


def command(
    case: CaseFile, out: Out = None, settings: Settings = None, overwrite: Overwrite = False
) -> None:
    """Compute the lowest natural frequencies and mode shapes of the structure."""
    out = out or Path("results") / f"{case.stem}-modes"
    summary = vme.modes(load(case, settings), out, overwrite=overwrite).summary
    masses = summary["participating_masses"]
    print("mode     frequency" + "".join(f"  mass along {axis}" for axis in masses))
    for index, frequency in enumerate(summary["frequencies"]):
        shares = "".join(f"{values[index] / summary['mass']:14.1%}" for values in masses.values())
        print(f"{index + 1:4}{frequency:14.7g}{shares}")
    print(f"results in {out}")
