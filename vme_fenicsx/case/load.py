"""Reading a case, with overrides, and saying what is wrong with it."""

import copy
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from vme_fenicsx.case.schema import Case
from vme_fenicsx.case.text import read_text
from vme_fenicsx.errors import InputError, suggestion


def load_case(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Case:
    """Read and check a case.

    Args:
        source: A TOML file, or the same tables as dictionaries. Paths in a file are relative to
            it, and those in dictionaries to the working folder.
        overrides: Values by dotted key, as in `{"method.name": "dns"}`. None removes a key.

    Raises:
        InputError: The file cannot be read, or a key or a value is wrong.
    """
    if isinstance(source, Mapping):
        data, folder, label = copy.deepcopy(dict(source)), Path(), "case"
    else:
        folder, label = Path(source).parent, str(source)
        try:
            data = tomllib.loads(read_text(Path(source)))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{label} is not valid TOML: {error}") from None
    overrides = overrides or {}
    for key, other in (("time.cfl", "time.step"), ("time.step", "time.cfl")):
        if overrides.get(key) is not None and other not in overrides:
            _override(data, other, None)
    for key, value in overrides.items():
        _override(data, key, value)
    try:
        return Case.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{label}: {_describe(error, data)}") from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """The key and the value of `KEY=VALUE`, where the value is TOML or else a bare word."""
    key, equals, text = setting.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"--set {setting}: expected KEY=VALUE, as in method.name=dns.")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), text.strip()


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    parts = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^.\[\]"]+)', key)]
    table: Any = data
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            index = int(part)
        elif not isinstance(table, dict):
            raise InputError(
                f"{key} cannot be set: {'.'.join(parts[:depth])} has no entry '{part}'."
            )
        if value is None and isinstance(table, dict) and index not in table:
            return
        if depth < len(parts) - 1:
            table = table.setdefault(index, {}) if isinstance(table, dict) else table[index]
        elif value is None:
            del table[index]
        else:
            table[index] = copy.deepcopy(value)


def _describe(error: ValidationError, data: Any) -> str:
    """Each mistake once, as the key and what it expects."""
    by_key: dict[str, str] = {}
    for detail in error.errors():
        key, table = "", data
        for part in detail["loc"]:  # Skip the parts that only name a member of a union.
            if isinstance(table, list) and isinstance(part, int):
                key, table = f"{key}[{part}]", table[part]
            elif isinstance(table, dict) and part in table:
                key, table = f"{key}.{part}", table[part]
        found = detail["input"]
        if detail["type"] == "missing":
            key, message = f"{key}.{detail['loc'][-1]}", "this key is missing."
        elif detail["type"] == "value_error":
            message = str(detail["ctx"]["error"])
        elif detail["type"] == "literal_error" and isinstance(found, str):
            options = re.findall(r"'([^']*)'", detail["ctx"]["expected"])
            message = f"unknown value '{found}'. {suggestion(found, options or ['1'])}"
        else:
            expected = re.sub(r"dictionary( or instance of \w+)?", "table", detail["msg"])
            message = f"{expected.replace('Input should be', 'expected')}, found {found!r:.60}."
        by_key.setdefault(key.lstrip("."), message)
    return "\n  ".join(f"{key}: {text}" if key else text for key, text in by_key.items())
