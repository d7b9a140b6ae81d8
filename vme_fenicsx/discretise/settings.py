"""The settings of a case's method, contact and output, and what its method cannot do."""

from typing import Any

from vme_fenicsx.case.contact import ContactTable
from vme_fenicsx.case.schema import Case, ReducedKeys
from vme_fenicsx.discretise.loads import side_name
from vme_fenicsx.discretise.tile_choice import selection
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.domain import Grid
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.settings import ContactSettings, Line, OutputSettings


def method_settings(case: Case) -> MethodSettings:
    """Those of a case, with the coupling that its method really uses."""
    table, keys = case.method, dict(case.method)
    if table.name != "vme" and (table.name, table.coupling) != ("coarse", "published"):
        keys["coupling"] = "exact"
    return MethodSettings(
        scheme=case.time.scheme if case.time else "ee-ssm",
        tolerance_given=bool(table.given("tolerance")),
        **keys,
    )


def check_method(method: MethodSettings) -> None:
    """Refuse a scheme or a mass scaling that a method does not have."""
    if method.implicit and method.lacks("implicit scheme"):
        raise InputError(
            f"time.scheme: '{method.name}' needs an explicit scheme, 'ee-ssm' or 'ee-cdm'."
        )
    if method.mass_scaling != 1 and (setting := method.lacks("mass scaling")):
        raise InputError(
            f"method.mass_scaling: {setting} has no mass scaling. Use method.name = 'vme' or 'dns' "
            "with exact coupling and an explicit scheme, or remove the key."
        )


def unused_keys(case: Case) -> list[str]:
    """The keys that a case sets but its method and scheme do not use."""
    method, unused = method_settings(case), list[str]()
    if method.lacks("training"):
        unused += ReducedKeys.model_fields
    if method.lacks("patch"):
        unused += ["coarse_elements", "coarse_degree"]
    if method.name != "vme" and method.coupling == "exact":
        unused += ["coupling"]
    if method.name != "vme" or method.coupling == "exact":
        unused += ["split_tolerance", "split_iterations"]
    if not method.implicit:
        unused += ["solver", "solver_tolerance", "petsc_options"]
    elif method.coupling != "exact":
        unused += ["solver"]
    keys = [f"method.{key}" for key in case.method.given(*unused)]
    if case.time and method.scheme == "ee-cdm":
        keys += [f"time.{key}" for key in case.time.given("substep_ratio")]
    return keys


def contact_settings(case: Case, method: MethodSettings, dim: int) -> ContactSettings:
    """Refuse contact that the method cannot have, and otherwise apply the defaults."""
    table, setting = case.contact or ContactTable(), method.lacks("contact")
    may_cross = table.self is False
    if setting and (case.rigid or (case.contact and not may_cross)):
        raise InputError(
            f"{'rigid[0]' if case.rigid else 'contact'}: {setting} has no contact. Use "
            "method.name = 'vme' or 'dns' with an explicit scheme, or remove the table."
        )
    touches = dim > 1 and not (setting or may_cross)
    return ContactSettings(table.friction if touches else None, table.friction_delay, may_cross)


def output_settings(case: Case, grid: Grid) -> OutputSettings:
    """Those of a case."""
    table, dim = case.output, len(grid.counts)
    resolved: dict[str, Any] = {
        "fields": None if table.fields is None else tuple(table.fields),
        "frame_tiles": table.frame_tiles
        and selection("output.frame_tiles", table.frame_tiles, grid),
        "probes": {
            name: side_name(place, dim) if isinstance(place, str) else tuple(place)
            for name, place in table.probes.items()
        },
        "gauges": {name: tuple(place) for name, place in table.gauges.items()},
        "lines": {
            name: Line(tuple(line.start), tuple(line.end), line.points, tuple(line.quantities))
            for name, line in table.lines.items()
        },
    }
    keys = {key: value for key, value in table if key != "estimate"}
    return OutputSettings(**keys | resolved)
