"""`vme homogenize`."""

import json
import sys
from typing import Any

from vme_fenicsx.cli.shared import AsJson, CaseFile, Settings, load
from vme_fenicsx.launcher import is_root


def command(case: CaseFile, as_json: AsJson = False, settings: Settings = None) -> None:
    """Give the effective stiffness, density and wave speeds of the unit cell."""
    from vme_fenicsx.studies.homogenize.study import homogenize

    found = homogenize(load(case, settings))
    if is_root():
        for warning in found["warnings"]:
            print(f"warning: {warning}", file=sys.stderr)
        print(json.dumps(found, indent=2) if as_json else _text(found))


def _text(found: dict[str, Any]) -> str:
    names, stiffness = found["components"], found["stiffness"]
    noise = 1e-12 * max(map(max, stiffness))
    lines = ["stiffness (Voigt, engineering shear)", "    " + "".join(f"{n:>14}" for n in names)]
    for name, row in zip(names, stiffness, strict=True):
        lines.append(f"  {name}" + "".join(f"{c if abs(c) > noise else 0:>14.7g}" for c in row))
    values = {"density": found["density"], **(found["constants"] or {})}
    lines += [f"{name:<8} {value:.7g}" for name, value in values.items()]
    for axis, speeds in found["speeds"].items():
        lines.append(f"long-wave speeds along {axis}: {', '.join(f'{c:.7g}' for c in speeds)}")
    if (error := found["discretisation_error"]["total"]) is not None:
        lines.append(f"estimated discretisation error of the stiffness: {100 * error:.2f} %")
    shares = (f"{name} {share:.4g}" for name, share in found["volume_fractions"].items())
    return "\n".join([*lines, f"volume fractions: {', '.join(shares)}"])
