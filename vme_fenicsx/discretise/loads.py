"""The loads and boundary conditions that a case's tables describe."""

import math
from collections.abc import Sequence

from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.loads import (
    BoundaryTable,
    Signal,
    Vector,
)
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions import signals
from vme_fenicsx.expressions.formula import parse
from vme_fenicsx.expressions.table_file import read_table
from vme_fenicsx.model.faces import sides
from vme_fenicsx.model.problem import Boundary, Components, Striker


def _field(key: str, value: float | str | Signal, variables: Sequence[str]) -> signals.Field:
    try:
        if not isinstance(value, Signal):
            return signals.Field(key, parse(value, variables))
        amplitude, delay = parse(value.amplitude, AXES), value.delay or 0.0
        if value.file:
            table = read_table(value.file, value.column, value.over)
            return signals.Field(key, amplitude, signals.Table(table.times + delay, table.values))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if value.duration:
        return signals.Field(key, amplitude * signals.ramp(value.duration, delay))
    assert value.frequency
    if value.cycles:
        return signals.Field(
            key, amplitude * signals.tone_burst(value.frequency, value.cycles, delay)
        )
    peak = 1.5 / value.frequency if value.delay is None else delay
    return signals.Field(key, amplitude * signals.ricker(value.frequency, peak))


def components(key: str, vector: Vector | None, dim: int) -> Components:
    """The field of each component that a table gives."""
    fields = {}
    for axis in vector.given(*AXES) if vector else ():
        if AXES.index(axis) >= dim:
            raise InputError(f"{key}.{axis}: a cell of {dim} dimension(s) has no {axis} component.")
        fields[AXES.index(axis)] = _field(f"{key}.{axis}", getattr(vector, axis), signals.VARIABLES)
    return fields


def side_name(name: str, dim: int) -> str:
    """The name of a side in its own spelling, or any other name as it is."""
    return name.strip().lower() if name.strip().lower() in sides(dim) else name


def boundaries(tables: Sequence[BoundaryTable], dim: int) -> tuple[Boundary, ...]:
    """One boundary for each side or facet group of each table."""
    made = []
    for number, table in enumerate(tables):
        key = f"boundary[{number}]"
        where = _field(f"{key}.where", table.where, AXES) if table.where else None
        fields = {
            kind: components(f"{key}.{kind}", getattr(table, kind), dim)
            for kind in ("displacement", "velocity", "traction")
        }
        striker = Striker(table.striker.mass, table.striker.velocity) if table.striker else None
        pressure = None
        if table.pressure is not None:
            pressure = _field(f"{key}.pressure", table.pressure, signals.VARIABLES)
        for on in dict.fromkeys(side_name(name, dim) for name in table.on):
            if striker and (on not in sides(dim) or table.until):
                raise InputError(
                    f"{key}: a striker stands on a side, such as xmin, for the whole run."
                )
            made.append(
                Boundary(
                    key=key,
                    name=table.name or on,
                    on=on,
                    where=where,
                    until=table.until or math.inf,
                    absorbing=table.absorbing,
                    striker=striker,
                    pressure=pressure,
                    **fields,
                )
            )
    _refuse_conflicts(made)
    return tuple(made)


def _refuse_conflicts(made: Sequence[Boundary]) -> None:
    """A component of a whole side that is prescribed can take no other condition meanwhile."""
    seen: dict[tuple[str, int], list[tuple[str, Boundary]]] = {}
    for boundary in made:
        uses = [
            (k, i) for k in ("displacement", "velocity", "traction") for i in getattr(boundary, k)
        ]
        uses += [("striker", AXES.index(boundary.on[0]))] if boundary.striker else []
        for kind, component in uses if boundary.where is None else ():
            for other_kind, other in seen.setdefault((boundary.on, component), []):
                kinds = {kind: boundary, other_kind: other}
                load = kinds.pop("traction", None)
                if load and all(k == "striker" or b.until < load.until for k, b in kinds.items()):
                    continue
                raise InputError(
                    f"{boundary.key}.{kind} conflicts with {other.key}.{other_kind}: both set the "
                    f"{AXES[component]} component on {boundary.on}."
                )
            seen[boundary.on, component].append((kind, boundary))
