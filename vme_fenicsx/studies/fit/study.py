"""The fit of a material to some files, as a table for a case."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pydantic import ValidationError

from vme_fenicsx.discretise.constants import RUBBERS
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.expressions.table_coupon import read_coupon
from vme_fenicsx.parallel import abort_on_bug, on_root, one_thread
from vme_fenicsx.studies.fit.fitted import Fitted, Settings
from vme_fenicsx.studies.fit.johnson_cook import fit_johnson_cook
from vme_fenicsx.studies.fit.prony import fit_prony
from vme_fenicsx.studies.fit.rubber import fit_rubber

FileName = str | os.PathLike[str]
# Each model, with the settings that only it takes.
_MODELS = dict.fromkeys(RUBBERS, ()) | {
    "ogden": ("terms",),
    "johnson-cook": ("E", "rates", "reference_rate"),
    "prony": ("E", "terms", "k", "strain"),
}
# A fit whose root mean square error is above this share of the peak is poor.
_POOR = 0.05


def fit(
    files: FileName | Sequence[FileName],
    model: str,
    *,
    settings: Mapping[str, Any] | None = None,
    picture: FileName | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """The material that fits some uniaxial tests, as `vme fit --json` prints it.

    Under MPI, every rank of `comm` must call this.

    Args:
        model: A rubber, "johnson-cook" or "prony".
        settings: The keys of `--set`.
        picture: A file in which to draw the fit.

    Returns:
        The "material" as a table of a case, and that as "toml"; the fitted "constants"; the "error"
        over the peak stress, as "rms" and "max", and the same for each of the "tests"; "notes" on
        what was done or assumed; and "warnings".

    Raises:
        InputError: A file cannot be used, or the constants that fit it are unstable.
    """
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))
    with abort_on_bug(comm), one_thread(), np.errstate(all="ignore"):
        name = model.strip().lower()
        return on_root(comm, lambda: _fit(paths, name, _settings(name, settings or {}), picture))


def _settings(model: str, given: Mapping[str, Any]) -> Settings:
    if model not in _MODELS:
        raise InputError(f"--model: cannot fit '{model}'. {suggestion(model, _MODELS)}")
    try:
        settings = Settings.model_validate(dict(given))
    except ValidationError as error:
        first = error.errors()[0]
        key = "".join(f" {name}" for name in first["loc"][:1])
        raise InputError(f"--set{key}: {first['msg'].removeprefix('Value error, ')}") from None
    others = {key for keys in _MODELS.values() for key in keys} - set(_MODELS[model])
    for key in settings.given(*sorted(others)):
        raise InputError(f"--set {key}: a fit of '{model}' does not take this key.")
    if model == "ogden" and (settings.terms or 0) > 6:
        raise InputError("--set terms: 'ogden' has at most 6 terms.")
    return settings


def _fit(paths: list[Path], model: str, keys: Settings, picture: FileName | None) -> dict[str, Any]:
    if not paths:
        raise InputError("Name at least one file with a test.")
    if model == "prony":
        found = fit_prony(paths, keys)
    else:
        coupons = [read_coupon(p, keys.over, keys.column, keys.kind, keys.scale) for p in paths]
        found = (
            fit_rubber(model, coupons, keys)
            if model in RUBBERS
            else fit_johnson_cook(coupons, keys)
        )
    tests = [
        {
            "file": str(path),
            "rms": float(np.sqrt(np.mean(own.errors**2))),
            "max": float(np.abs(own.errors).max()),
        }
        for path, own in zip(paths, found.comparisons, strict=True)
    ]
    error = {
        "rms": found.error,
        "max": max(float(np.abs(c.errors).max()) for c in found.comparisons),
    }
    warnings = list(found.warnings)
    if found.error > _POOR:
        warnings.append(
            f"The fit is off by {found.error:.0%} of the peak stress. Try another model."
        )
    material = found.material | ({"density": keys.density} if keys.density else {})
    if picture:
        _draw(found, f"{model}: error {found.error:.2%} of the peak", Path(picture))
    return {
        "model": model,
        "material": material,
        "toml": _toml(model, material, error, found.notes),
        "constants": found.constants,
        "error": error,
        "tests": tests,
        "notes": found.notes,
        "warnings": warnings,
        "picture": str(picture) if picture else None,
    }


def _toml(name: str, material: dict[str, Any], error: dict[str, float], notes: list[str]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {text(own)}" for key, own in value.items()) + " }"
        if isinstance(value, list) and isinstance(value[0], dict):
            return "[\n" + "".join(f"    {text(own)},\n" for own in value) + "]"
        return json.dumps(value)

    fit = "The error is {rms:.2%} of the peak stress (root mean square), and {max:.2%} at most."
    notes = [*notes, fit.format(**error)]
    lines = [*(f"# {' '.join(note.split())}" for note in notes), f"[materials.{name}]"]
    lines += [f"{key} = {text(value)}" for key, value in material.items()]
    return "\n".join(lines if "density" in material else [*lines, "# Add the density here."])


def _draw(found: Fitted, title: str, path: Path) -> None:
    from vme_fenicsx.plotting.fits import fit_figure
    from vme_fenicsx.plotting.output import FORMATS, save_figure

    if path.suffix[1:] not in FORMATS:
        raise InputError(f"--picture: expected a name that ends in {' or '.join(FORMATS)}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(fit_figure(title, found.labels, found.comparisons), path)
