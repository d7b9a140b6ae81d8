"""What must stay the same for a run to be resumed, and words for what has not."""

import hashlib
import itertools
import json
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.cuts import Cuts
from vme_fenicsx.model.model import Origin
from vme_fenicsx.model.problem import Problem

_FREE = (
    "time.end",
    "output.frames",
    "output.row_interval",
    "output.samples",
    "output.checkpoint_seconds",
    "output.error_limit",
    "output.estimate",
    "method.cell_folder",
)
_FILES = (".file", ".mesh", ".fill", ".test")
# The tables that a run does not read.
_OTHER_COMMANDS = ("bands", "transmission", "crush", "modes", "harmonic", "units", "design")
# How many readings of a mesh's names and facet groups are tried before it counts as changed.
_MOST_READINGS = 20_000


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(f"{key}.{name}" if key else name, inner)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for number, inner in enumerate(value):
            yield from _leaves(f"{key}[{number}]", inner)
    elif value != []:
        yield key, value


def _physics(tables: dict[str, Any]) -> dict[str, Any]:
    """Each value by its dotted key. A file may move, so `digests` speaks for it."""
    kept = {name: table for name, table in tables.items() if name not in _OTHER_COMMANDS}
    values = {
        key: value
        for key, value in _leaves("", kept)
        if key not in _FREE and not (key.endswith(_FILES) and isinstance(value, str))
    }
    return values | {
        "crush.speed": "quasi-static"
        if tables.get("crush", {}).get("speed") == "quasi-static"
        else "a number",
        "crush.lateral": tables.get("crush", {}).get("lateral", "fixed"),
        "viscosity": "on" if "viscosity" in tables else "off",
        "output.fields": tables.get("output", {}).get("fields"),
        **{f"output.{k}": list(tables.get("output", {}).get(k, ())) for k in ("gauges", "lines")},
        "output.probes": list(tables.get("output", {}).get("probes", ())),
    }


def changed_keys(earlier: dict[str, Any], origin: Origin, ignored: Collection[str]) -> list[str]:
    """A clause for each key that matters and differs between a dumped case and that of a model."""
    ignored = [*ignored, *origin.ignored]
    old, new, given = map(_physics, (earlier, json.loads(origin.case), json.loads(origin.given)))

    def shown(value: Any) -> str:
        return "not set" if value is None else json.dumps(value, ensure_ascii=False)[:80]

    return [
        f"{key} was {shown(old.get(key))} and is now {shown(new.get(key))}"
        for key in old | new
        # A key that is new in this release, and is left at its default, changes nothing.
        if old.get(key) != new.get(key) and (key in old or key in given)
        if not any(key == name or key.startswith(f"{name}.") for name in ignored)
    ]


def _digest(*arrays: np.ndarray, start: Any = None) -> Any:
    """The SHA-256 of some arrays. It may continue the hash `start`, which does not change."""
    digest = start.copy() if start else hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest


def _readings(cell: UnitCell) -> Iterator[tuple[list[str], Mapping[str, np.ndarray]]]:
    """The cell's region names and facet groups, and then what release 0.1.0 may have read.

    That release kept decomposed accents, and ignored some kinds of surface.
    """
    facets = cell.source.facets
    forms = [(name, unicodedata.normalize("NFD", name)) for name in (*cell.labels, *facets)]
    mixed = itertools.islice(itertools.product(*map(dict.fromkeys, forms)), 64)
    spellings = dict.fromkeys([*zip(*forms, strict=True), *mixed])
    count, regions = len(facets), len(cell.labels)
    for size in sorted(range(count, -1, -1), key=lambda size: min(size, count - size)):
        for kept in itertools.combinations(enumerate(facets.values(), regions), size):
            for names in spellings:
                yield list(names[:regions]), {names[i]: rows for i, rows in kept}


def _cell_digests(cell: UnitCell) -> Iterator[str]:
    """The fingerprint of each of the cell's `_readings`."""
    # Single precision hides the round-off by which two machines' meshes may differ.
    size = np.abs(cell.lattice).max()
    shape = (cell.xi + np.pi, cell.lattice / size + np.pi, np.array(np.frexp(np.pi * size)))
    mesh = _digest(*(array.astype(np.float32) for array in shape), cell.connectivity, cell.region)
    if cell.quadrature_degree is None:  # No key of the case speaks for the mesh's own rule.
        mesh = _digest(cell.element.quadrature.points.astype(np.float32), start=mesh)
    for labels, facets in itertools.islice(_readings(cell), _MOST_READINGS):
        names = np.array(list("\n".join([*labels, *sorted(facets)]).encode()))
        groups = (facets[name] for name in sorted(facets))
        yield _digest(names, *groups, start=mesh).hexdigest()[:16]


def digests(cells: Sequence[UnitCell], problem: Problem) -> dict[str, str]:
    """A fingerprint of each cell and of each signal file, as read, by key."""
    found = {f"cell{n or ''}": next(_cell_digests(cell)) for n, cell in enumerate(cells)}
    fields = [field for field, *_ in problem.histories()]
    for rigid in problem.rigid:
        fields += rigid.spin.values()
        if rigid.surface:
            points = rigid.surface.points / rigid.radius + np.pi
            found[f"{rigid.key}.mesh"] = _digest(points.astype(np.float32)).hexdigest()[:16]
    for field in (*fields, *problem.displacement.values(), *problem.velocity.values()):
        if field.table:
            digest = _digest(field.table.times, field.table.values)
            found[f"{field.key}.file"] = digest.hexdigest()[:16]
    return found


def fill_digest(cuts: Cuts | None) -> dict[str, str]:
    """The same for what a fill leaves of the tiles."""
    if cuts is None:
        return {}
    return {"domain.fill": _digest(cuts.rows, *map(np.packbits, cuts.living)).hexdigest()[:16]}


def changed_files(earlier: dict[str, str], now: dict[str, str], cell: UnitCell) -> list[str]:
    """A clause for each fingerprint that differs."""
    return [
        "the mesh of the cell has changed"
        if key.startswith("cell")
        else f"{key} holds other numbers"
        for key in now
        if earlier.get(key) not in (_cell_digests(cell) if key == "cell" else [now[key]])
    ]
