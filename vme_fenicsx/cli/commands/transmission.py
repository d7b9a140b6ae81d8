"""`vme transmission`."""

from typing import Any

from vme_fenicsx.cli.long_job import long_command


def _report(summary: dict[str, Any]) -> None:
    for low, high in summary["gaps"]:
        print(f"gap for these waves: {low:.6g} to {high:.6g}")
    for run in summary["runs"]:
        print(f"amplitude {run['amplitude']:g}: {100 * run['energy']:.3g} % of the energy passes")


command = long_command(
    "transmission", "Compute the transmission spectrum of a finite stack.", _report
)
