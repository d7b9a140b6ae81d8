"""`vme optimize`."""

from typing import Any

from vme_fenicsx.cli.long_job import long_command


def _report(summary: dict[str, Any]) -> None:
    found = summary["design"]
    print(f"{found['formula']} = {found['objective']:.6g} after {found['evaluations']} evaluations")
    for name, value in (found["values"] | found["numbers"]).items():
        if name != found["formula"]:
            print(f"{name} = {value:.6g}")


command = long_command(
    "optimize", "Find the best design, as the case's [design] defines it.", _report
)
