"""`vme bands`."""

from typing import Any

from vme_fenicsx.cli.long_job import long_command


def _report(summary: dict[str, Any]) -> None:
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


command = long_command("bands", "Compute the Bloch bands and gaps of the unit cell.", _report)
