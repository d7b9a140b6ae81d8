"""The few ways in which a prepared model can change without its case."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

from vme_fenicsx.errors import InputError
from vme_fenicsx.model.checks import check_output
from vme_fenicsx.model.domain import Imperfection
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.quantities import FrameField

# The keys that `--set` may change, each with the type of its value.
_SETTABLE = {
    "time.end": float,
    "output.frames": int,
    "output.fields": tuple,
    "output.precision": str,
    "output.row_interval": float,
    "output.samples": int,
    "output.checkpoint_seconds": float,
}
# A crush test chooses its end, and needs the force of every step.
_FIXED_IN_CRUSH = ("time.end", "output.row_interval")


def _recorded(model: Model, values: Mapping[str, Any]) -> Model:
    """A model whose record of its case has some values, by dotted key."""
    origin = model.origin
    case, given = json.loads(origin.case), json.loads(origin.given)
    for tables in (case, given):
        for key, value in values.items():
            table, _, name = key.rpartition(".")
            (tables.setdefault(table, {}) if table else tables)[name] = value
    return replace(model, origin=replace(origin, case=json.dumps(case), given=json.dumps(given)))


def with_chosen(model: Model, chosen: Mapping[str, Any]) -> Model:
    """A model with the defaults that a run has fixed, as far as its case leaves them open."""
    origin, domain = model.origin, model.domain
    values = {key: value for key, value in chosen.items() if key in origin.open_keys}
    if "viscosity" in values and origin.usual_viscosity:
        viscosity = replace(origin.usual_viscosity, **values["viscosity"])
        values["viscosity"] = vars(viscosity)
        domain = replace(domain, viscosity=viscosity if any(vars(viscosity).values()) else None)
    if "time.max_step" in values:
        model = replace(model, time=replace(model.time, max_step=values["time.max_step"]))
    model = _recorded(model, values)
    if values.get("imperfection.amplitude") or values.get("imperfection.bow"):
        imperfection = Imperfection(**json.loads(model.origin.case)["imperfection"])
        domain = replace(domain, imperfection=imperfection)
        model = replace(model, preload=model.imperfect_preload)
    origin = replace(
        model.origin,
        chosen=json.dumps(json.loads(origin.chosen) | dict(chosen)),
        open_keys=tuple(key for key in origin.open_keys if key not in values),
    )
    return replace(model, domain=domain, origin=origin)


def _typed(key: str, value: Any) -> Any:
    kind = _SETTABLE[key]
    if kind is tuple:
        names = value if isinstance(value, list) else [value]
        if not all(name in get_args(FrameField) for name in names):
            raise InputError(f"{key}: expected some of {', '.join(get_args(FrameField))}.")
        return tuple(names)
    if kind is str:
        if str(value).lower() not in ("single", "double"):
            raise InputError(f"{key}: expected 'single' or 'double', found {value!r:.60}.")
        return value.lower()
    if type(value) not in (int, kind) or (key == "time.end" and not 0 < value < math.inf):
        wanted = "a whole number" if kind is int else "a positive number"
        raise InputError(f"{key}: expected {wanted}, found {value!r:.60}.")
    return kind(value)


def with_settings(model: Model, settings: Mapping[str, Any]) -> Model:
    """A model with the values of `--set`."""
    settable = [key for key in _SETTABLE if not (model.rig and key in _FIXED_IN_CRUSH)]
    for key in settings:
        if key not in settable:
            raise InputError(
                f"--set {key}: a prepared model fixes this key. Set it in vme prepare. Only these "
                f"can change afterwards: {', '.join(settable)}."
            )
    values = {key: _typed(key, value) for key, value in settings.items()}
    keys = {key.removeprefix("output."): v for key, v in values.items() if key != "time.end"}
    output, planned = replace(model.output, **keys), model.problem.end
    try:
        check_output(output)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    end, warnings = values.get("time.end", planned), list(model.warnings)
    if end > planned:
        warnings.append(
            f"The model was prepared for a run to t = {planned:g}. Its coarse mesh, its time step "
            f"and its error estimate were not judged again for t = {end:g}. Prepare it again for "
            "that end to have them judged."
        )
    problem = replace(model.problem, end=end)
    return _recorded(
        replace(model, output=output, problem=problem, warnings=tuple(warnings)), values
    )
