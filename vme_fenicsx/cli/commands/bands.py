"""`vme bands`."""

from pathlib import Path
from typing import Annotated

import typer

import vme_fenicsx as vme
from vme_fenicsx.cli.long_job import Resume, WallTime, launch
from vme_fenicsx.cli.shared import CaseFile, Overwrite, Settings
from vme_fenicsx.launcher import is_root


def command(
    case: CaseFile,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. [default: results/CASE-bands]")
    ] = None,
    settings: Settings = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    wall_time: WallTime = None,
) -> None:
    """Compute the Bloch bands and gaps of the unit cell."""
    out = out or Path("results") / f"{case.stem}-bands"
    launch("bands", case, out, settings, resume, overwrite, wall_time)
    if not is_root():
        return
    summary = vme.Result(out).summary
    if critical := summary.get("stretch", {}).get("critical"):
        rows = "; ".join(" ".join(f"{value:.5g}" for value in row) for row in critical)
        point = ", ".join(f"{value:.3g}" for value in summary["stretch"]["critical_wave_vector"])
        print(f"stability is lost at F = [{rows}], at the wave vector ({point})")
    if max(summary["supercell"]) > 1:
        print(f"supercell: {' x '.join(map(str, summary['supercell']))} tiles")
    gaps = {"complete gap": summary["gaps"]} if summary["zone_searched"] else {}
    if not gaps or len(summary["path_gaps"]) > len(summary["gaps"]):
        gaps["gap along the path"] = summary["path_gaps"]
    for label, found in gaps.items():
        for low, high in found:
            print(f"{label}: {low:.6g} to {high:.6g} ({200 * (high - low) / (high + low):.3g} %)")
        if not found:
            print(f"no {label} among the first {len(summary['mesh_errors'])} bands")
    for name, overlay in summary["overlays"].items():
        errors = " ".join(f"{100 * error:.2g}" for error in overlay["errors"])
        print(f"{name}: {overlay['description']}; error of each band in %: {errors}")
    print(f"results in {out}")
