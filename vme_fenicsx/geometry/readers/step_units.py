"""The unit of length in which a STEP file's shapes are drawn."""

import re
from collections.abc import Mapping

from vme_fenicsx.errors import InputError

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "inch": 25.4, "foot": 304.8}
_PREFIXES = {"KILO": 1e6, "HECTO": 1e5, "DECA": 1e4, "": 1e3, "DECI": 100.0, "CENTI": 10.0}
_PREFIXES |= {"MILLI": 1.0, "MICRO": 1e-3, "NANO": 1e-6, "PICO": 1e-9}


def _entities(text: str) -> dict[str, str]:
    """The entities by their numbers, without texts, comments or blanks."""
    plain = re.sub(r"'[^']*'|/\*.*?\*/|\s+", "", text, flags=re.DOTALL).upper()
    return dict(re.findall(r"(#\d+)=([^;]*)", plain))


def length_unit(text: str) -> float:
    """In millimetres, the unit that the shapes' contexts assign. A file may define others too."""
    entities = _entities(text)
    # A shape's context is its last attribute. Those that hold geometry count before assemblies.
    shapes = re.findall(
        r"(\w*)SHAPE_REPRESENTATION\(,\([^()]*\),(#\d+)\)", ";".join(entities.values())
    )
    contexts = {context for kind, context in shapes if kind} or {c for _, c in shapes}
    found = {
        _millimetres(unit, entities)
        for context in contexts
        for units in re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\((.*?)\)", entities.get(context, ""))
        for unit in re.findall(r"#\d+", units)
        if re.search(r"LENGTH_UNIT\(|\.METRE\.", entities.get(unit, ""))
    }
    if len(found) > 1:
        raise InputError(
            f"its parts are drawn in units of {' and '.join(f'{x:g}' for x in sorted(found))} mm. "
            'Name the unit of the case, as with cell.unit = "mm"'
        )
    return found.pop() if found else 1.0


def with_metric_multiples(text: str) -> str:
    """A file in which no unit is a multiple of a multiple, which the CAD kernel takes for 1 mm."""
    entities = _entities(text)
    for unit in (unit for unit, entity in entities.items() if "LENGTH_UNIT(" in entity):
        measures, factor, metric = _definition(unit, entities)
        if len(measures) > 1:
            direct = f"LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE({factor:.12E}),{metric})"
            text = re.sub(rf"({measures[0]}\s*=)[^;]*", rf"\1{direct}", text)
    return text


def _definition(unit: str, entities: Mapping[str, str]) -> tuple[list[str], float, str]:
    """The measures that lead from a unit to one that is no multiple, their product, and that."""
    measures: list[str] = []
    factor = 1.0
    while based := re.search(r"CONVERSION_BASED_UNIT\(,(#\d+)", entities.get(unit, "")):
        multiple = re.search(
            r"\((\+?\d+\.?\d*(?:E[-+]?\d+)?)\)?,(#\d+)", entities.get(based[1], "")
        )
        if not multiple or based[1] in measures:
            break
        measures.append(based[1])
        factor, unit = factor * float(multiple[1]), multiple[2]
    return measures, factor, unit


def _millimetres(unit: str, entities: Mapping[str, str]) -> float:
    """A unit is a multiple of the metre with some prefix."""
    _, factor, metric = _definition(unit, entities)
    found = re.search(r"SI_UNIT\((?:\*,)?[$*.](\w*)\.?,\.METRE\.", entities.get(metric, ""))
    if not (found and found[1] in _PREFIXES and factor > 0):
        raise InputError(f"its unit of length, {unit}, cannot be read. Export it in millimetres")
    return float(f"{factor * _PREFIXES[found[1]]:.12g}")
