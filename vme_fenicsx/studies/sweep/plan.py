"""The cases of a sweep, and the check that their keys mean something."""

import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from vme_fenicsx.case.load import load_case
from vme_fenicsx.case.schema import Case
from vme_fenicsx.case.settings import key_parts, parse_setting
from vme_fenicsx.errors import InputError, suggestion

MOST_CASES = 100_000
Source = Case | str | os.PathLike[str] | Mapping[str, Any]


def _split(text: str) -> list[str]:
    """At the commas that are outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""  "[^"]*"  |  '[^']*'  |  .  """, text, re.VERBOSE | re.DOTALL):
        depth += (token in tuple("([{")) - (token in tuple(")]}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    """The values of each `KEY=V1,V2,...`, where FIRST:LAST:COUNT spaces some evenly."""
    vary: dict[str, list[Any]] = {}
    for option in options:
        key, equals, text = option.partition("=")
        parts = [part.strip() for part in _split(text)]
        if not (equals and key.strip() and all(parts)):
            raise InputError(f"--vary {option}: expected KEY=V1,V2,..., as in cell.radius=0.3,0.4.")
        if (key := parse_setting(f"{key}=0")[0]) in vary:
            raise InputError(f"--vary {key}: it is given twice. List its values in one option.")
        vary[key] = [value for part in parts for value in _values(key, part)]
    return vary


def _values(key: str, part: str) -> list[Any]:
    ends = [parse_setting(f"{key}={end}")[1] for end in part.split(":")]
    if len(ends) != 3 or not all(type(end) in (int, float) for end in ends):
        return [parse_setting(f"{key}={part}")[1]]
    first, last, count = ends
    if type(count) is not int or not 2 <= count <= MOST_CASES:
        raise InputError(f"--vary {key}: expected a count from 2 to {MOST_CASES:,} in {part}.")
    if type(first) is type(last) is int and (last - first) % (count - 1) == 0:
        return [first + (last - first) // (count - 1) * i for i in range(count)]
    return [float(f"{first + (last - first) * i / (count - 1):.14g}") for i in range(count)]


def shown(value: Any) -> Any:
    """A value as a cell of the table."""
    plain = isinstance(value, int | float | str) and not isinstance(value, bool)
    return value if plain else json.dumps(value, default=str, ensure_ascii=False)


class SweepPlan:
    """Every combination of some keys' values, with the last key running fastest.

    Attributes:
        first: The first case that passes the schema.

    Raises:
        InputError: A key is misspelt, or no combination passes the schema.
    """

    def __init__(
        self, source: Source, vary: Mapping[str, Iterable[Any]], overrides: Mapping[str, Any]
    ) -> None:
        self._source, self._overrides = source, overrides
        self.vary = {key: _listed(key, values) for key, values in vary.items()}
        self.size = math.prod(map(len, self.vary.values()))
        if not vary:
            raise InputError("A sweep needs something to vary, as in --vary cell.radius=0.3,0.4.")
        if self.size > MOST_CASES:
            raise InputError(
                f"--vary: the values make {self.size:,} cases, and the limit is {MOST_CASES:,}."
            )
        self._check_names()
        self.first = self._first_valid()

    def values(self, number: int) -> dict[str, Any]:
        """The varied keys of a case."""
        chosen = {}
        for key, values in reversed(self.vary.items()):
            number, place = divmod(number, len(values))
            chosen[key] = values[place]
        return dict(reversed(chosen.items()))

    def case(self, number: int) -> Case:
        """A case by its number, from 0."""
        return load_case(self._source, {**self._overrides, **self.values(number)})

    def order(self) -> list[int]:
        """The numbers of the cases, with those that have the same cells next to each other."""
        places = itertools.product(*(range(len(values)) for values in self.vary.values()))
        meshes = [
            [p for p, k in zip(row, self.vary, strict=True) if k.startswith("cell")]
            for row in places
        ]
        return sorted(range(self.size), key=meshes.__getitem__)

    def _first_valid(self) -> Case:
        errors = []
        for number in range(self.size):
            try:
                return self.case(number)
            except InputError as error:
                errors.append(error)
                if len(errors) > 1000:
                    break
        raise errors[0]

    def _check_names(self) -> None:
        """The schema takes any name for a material, a cell or a constant, so compare the case's."""
        try:
            tables = load_case(self._source, self._overrides).model_dump()
        except InputError:
            return  # The varied keys may be what it lacks.
        for key in self.vary:
            parts = key_parts(key)
            named = []
            if parts[0] in ("materials", "cells") and len(parts) > 2:
                named.append((1, tables.get(parts[0])))
            if parts[0] == "materials" and parts[2:3] == ["constants"] and len(parts) > 3:
                named.append((3, tables["materials"].get(parts[1], {}).get("constants")))
            for depth, known in named:
                if parts[depth] not in (known or {}):
                    raise InputError(
                        f"--vary {key}: {'.'.join(parts[:depth])} has no '{parts[depth]}'. "
                        f"{suggestion(parts[depth], known or ())}"
                    )


def _listed(key: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary: expected a list of values for {key}, found {values!r:.60}.")
    listed = [
        v.tolist() if hasattr(v, "tolist") else v for v in itertools.islice(values, MOST_CASES + 1)
    ]
    if not listed:
        raise InputError(f"vary: {key} has no values.")
    return listed
