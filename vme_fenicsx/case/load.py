"""Reading a case, with overrides, and saying what is wrong with it."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from vme_fenicsx.case.held import ARRAY_KEYS, HeldFolder
from vme_fenicsx.case.schema import Case
from vme_fenicsx.case.settings import key_parts
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.text import read_text

MAX_BYTES = 2 * 2**20
MAX_KEY_PARTS = 64

# The time and memory that tomllib takes grow with the square of a dotted key's parts.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}"""
)
# Signs of slips that TOML's own messages do not explain.
_SLIPS = {
    "[\N{LEFT SINGLE QUOTATION MARK}-\N{DOUBLE LOW-9 QUOTATION MARK}]": "Use straight quotes.",
    "\N{NO-BREAK SPACE}|\N{MINUS SIGN}": "Retype its spaces and minus signs as plain ones.",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point.",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side.",
    r'"[^"]*\\': "Write paths with / or in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"^[^=]*[^\x00-\x7f][^=]*(=|\]\s*$)|^\s*\[[^=]*\w \w": "Put a name like this in quotes.",
    r"=\s*([A-Za-z(]|[-\d.]+\s*[*/])": "Put words and formulas in quotes.",
}


def load_case(
    source: Case | str | os.PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
) -> Case:
    """Read and check a case.

    Args:
        source: A TOML file, the same tables as dictionaries, or a case to be varied. Paths in a
            file are relative to it, and others to the working folder. Numbers and lists may be
            NumPy's, a cell's mesh an array or a dolfinx mesh, and a table two arrays.
        overrides: Values by dotted key, as in `{"method.name": "dns"}`. None removes a key.

    Raises:
        InputError: The file cannot be read, or a key or a value is wrong.
    """
    if isinstance(source, Case | Mapping):
        data, folder, label = _plain(source), Path(), "case"
    else:
        folder, label = Path(source).parent, str(source)
        if Path(source).suffix.lower() == ".h5":
            raise InputError(
                f"{label} is no case file. Only vme run and vme crush take a prepared model."
            )
        data = _tables(read_text(Path(source), MAX_BYTES), label)
    overrides = overrides or {}
    for key, other in (("time.cfl", "time.step"), ("time.step", "time.cfl")):
        if overrides.get(key) is not None and other not in overrides:
            override(data, other, None)
    for key, value in overrides.items():
        override(data, key, value)
    held: list[HeldFolder] = []
    try:
        case = Case.model_validate(data, context={"folder": folder, "held": held})
    except ValidationError as error:
        raise InputError(f"{label}: {_describe(error, data)}") from None
    case._held = tuple(held)
    return case


def _plain(value: Any, key: Any = None) -> Any:
    """A copy made of Python's own dictionaries, lists and numbers, but for a mesh in memory."""
    if key in ARRAY_KEYS and not isinstance(value, BaseModel | Mapping):
        return value
    if isinstance(value, BaseModel):
        return {key: _plain(item) for key, item in value if key in value.model_fields_set}
    if isinstance(value, Mapping):
        return {_plain(name): _plain(item, name) for name, item in value.items()}
    if hasattr(value, "tolist") and not callable(value):
        value = value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _tables(text: str, label: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise InputError(f"{label} has a dotted key of more than {MAX_KEY_PARTS} parts.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{label} nests its lists or tables too deeply.") from None
    except ValueError as error:
        message = f"{label} is not valid TOML: {str(error)[:300]}."
        if found := re.search(r"\(at line (\d+), column \d+\)$", str(error)):
            line = text.split("\n")[int(found[1]) - 1].strip()[:200]
            hint = next((hint for sign, hint in _SLIPS.items() if re.search(sign, line)), "")
            message = f"{message} {hint}".rstrip() + f"\n  {line}"
        raise InputError(message) from None


def override(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in some tables, or with None remove it."""
    parts = key_parts(key)
    if not 0 < len(parts) <= MAX_KEY_PARTS:
        raise InputError(f"'{key[:60]}' cannot be set: expected a key such as method.name.")
    table: Any = data
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(table, list) and part.isdecimal() and float(part) < len(table):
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
            table[index] = _plain(value, part)


def _describe(error: ValidationError, data: Any) -> str:
    """Each mistake once, as the key and what it expects."""
    by_key: dict[str, str] = {}
    for detail in error.errors():
        key, table = "", data
        for part in detail["loc"]:  # Skip the parts that only name a member of a union.
            if isinstance(table, list) and isinstance(part, int) and part < len(table):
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
        elif detail["type"] in ("too_short", "too_long", "string_too_short", "string_too_long"):
            message = _wrong_length(detail["ctx"], found)
        elif detail["type"] == "list_type" and isinstance(found, dict) and key.count(".") == 1:
            message = (
                f"expected a list of tables. Head each with [[{key[1:]}]], in double brackets."
            )
        else:
            expected = re.sub(r"dictionary( or instance of \w+)?", "table", detail["msg"])
            message = f"{expected.replace('Input should be', 'expected')}, found {found!r:.60}."
        by_key.setdefault(key.lstrip("."), message)
    lines = [f"{key}: {text}" if key else text for key, text in by_key.items()]
    return "\n  ".join(lines[:20] + [f"... and {len(lines) - 20} more."] * (len(lines) > 20))


def _wrong_length(limits: Mapping[str, Any], found: Any) -> str:
    """The message for a list or a text that is too short or too long."""
    word, count = "at least", limits.get("min_length")
    if count is None:
        word, count = "at most", limits["max_length"]
    unit = ("character" if isinstance(found, str) else "item") + "s" * (count != 1)
    given = f"found {found!r:.60}" if found else "but it is empty"
    return f"expected {word} {count} {unit}, {given}."


CaseSource = Case | str | os.PathLike[str]


def as_case(source: CaseSource) -> Case:
    """A case, or the one in a file."""
    return source if isinstance(source, Case) else load_case(source)
