"""A curve from two columns of a CSV file."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.expressions.table_text import (
    NUMBER,
    Row,
    TableText,
    matching,
    number,
    read_table_text,
)

_COUNTER = re.compile(
    r"#|(scan|sample|index|idx|row|record|reading|point|count|counter|nr|no|number|id)"
    r"[\s_]*(#|no|nr|number|index)?\.?",
    re.IGNORECASE,
)
_COMMAS = "if commas are the decimal mark, separate the fields by semicolons"


class Quantity(NamedTuple):
    """What a column must hold.

    Attributes:
        titles: Patterns of the titles that name it. One is tried only if none before it is found.
    """

    name: str
    titles: tuple[str, ...] = ()

    def among(self, text: TableText, columns: Sequence[int]) -> list[int]:
        """Those of some columns whose titles name this quantity."""
        found = ([i for i in columns if re.search(p, text.title(i), re.I)] for p in self.titles)
        return next(filter(None, found), [])


TIME = Quantity(
    "time",
    (
        # A time's step or increment is another quantity, and a capital T is often a temperature.
        r"^(?!.*(time[\s_]*(step|inc)|delta|Δ))(.*(time|elapsed|zeit|temps|tiempo|tempo)"
        r"|(?-i:t)(\b|_)|(secs?|seconds)\b)",
        r"[(\[][mµμun]?s(ec)?[)\]]|[\s_][mµμun]?s$",
        r"^T$",
    ),
)
VALUE = Quantity("value")


@dataclass(frozen=True)
class Curve:
    """Values over an argument, which is called the time.

    Attributes:
        titles: Those of the two columns, with their units. They are empty if there is no header.
        notes: The file's comments, and the text above its header.
    """

    times: Floats
    values: Floats
    titles: tuple[str, str]
    notes: list[str]


def read_table(
    path: Path,
    column: str | None = None,
    over: str | None = None,
    argument: Quantity = TIME,
    value: Quantity = VALUE,
) -> Curve:
    """The curve in a file. Its other columns may hold anything.

    Args:
        column, over: The titles of the values and of the argument. Either may be left out if it is
            the one other column, or the only one whose title names its quantity.
    """
    text = _text(path, (column, over), argument, value)
    columns = _columns(text, column, over, argument, value) if text.samples else (0, 1)
    return _curve(text, columns, argument, rising=True)


def read_records(
    path: Path, column: str | None, over: str | None, argument: Quantity, value: Quantity
) -> Iterator[Curve]:
    """Like `read_table`, for a testing machine's file, whose argument may fall too.

    Columns whose titles differ only in a number are taken as those of several specimens.
    """
    text = _text(path, (column, over), argument, value)
    every = range(len(text.header))
    across, up = argument.among(text, every), value.among(text, every)
    series = all(len({re.sub(r"\d", "", text.title(i)) for i in c}) == 1 for c in (across, up))
    if series and len(up) > 1 and len(across) in (1, len(up)) and not (column or over):
        pairs = list(zip(across * (len(up) // len(across)), up, strict=True))
    else:
        pairs = [_columns(text, column, over, argument, value) if text.samples else (0, 1)]
    return (_curve(text, pair, argument, rising=False) for pair in pairs)


def has_column(path: Path, title: str) -> bool:
    """Whether any title of a file matches a pattern."""
    text = _text(path, (), TIME, Quantity("value", (title,)))
    return any(re.search(title, text.title(i), re.I) for i in range(len(text.header)))


def read_columns(
    path: Path,
    column: str | None,
    over: str | None,
    argument: Quantity,
    value: Quantity,
    third: Quantity,
) -> tuple[Curve, Floats | None]:
    """One curve whose argument may fall too, and any one further column that holds a quantity."""
    text = _text(path, (column, over), argument, value)
    columns = _columns(text, column, over, argument, value) if text.samples else (0, 1)
    others = third.among(text, [i for i in range(len(text.header)) if i not in columns])
    curve = _curve(text, columns, argument, rising=False, repeats=True)
    more = np.array([[number(row.field(i)) for row in _rows(text, columns)] for i in others[:1]])
    return curve, more[0] if len(others) == 1 and np.isfinite(more).all() else None


def _text(
    path: Path, given: Sequence[str | None], argument: Quantity, value: Quantity
) -> TableText:
    """A file whose header has the given titles, or else those of two quantities."""
    names = [rf"^{re.escape(name.strip())}$" for name in given if name]
    wanted = re.compile("|".join(names or argument.titles[:1] + value.titles), re.IGNORECASE)
    return read_table_text(path, wanted, argument.name)


def _rows(text: TableText, columns: tuple[int, int]) -> list[Row]:
    """The samples that two columns have."""
    width = len(text.header) or len(text.samples and text.samples[0].fields)
    # Other columns may have samples where these two have none.
    rows = [row for row in text.samples if any(map(row.field, columns)) or not row.numbers]
    for row in rows:
        # Between spaces, an empty field cannot be seen, and moves those that follow it.
        shifted = text.delimiter == " " and len(row.fields) < len(rows[0].fields)
        too_long = len(row.fields) > max(width, len(rows[0].fields))
        if shifted or too_long or not all(NUMBER.fullmatch(row.field(i)) for i in columns):
            raise InputError(
                f"{text.path}, line {row.line}: expected "
                f"{max(len(rows[0].fields), max(columns) + 1)} numbers, found "
                f"'{text.delimiter.join(row.fields):.60}'."
            )
    text.check_decimal_mark(columns)
    return rows


def _curve(
    text: TableText,
    columns: tuple[int, int],
    argument: Quantity,
    rising: bool,
    repeats: bool = False,
) -> Curve:
    path, points = text.path, list[tuple[float, float]]()
    for row in _rows(text, columns):
        point = number(row.field(columns[0])), number(row.field(columns[1]))
        if points and point == points[-1] and not repeats:
            continue
        falls = rising and points and point[0] <= points[-1][0]
        if falls or not all(map(math.isfinite, point)):
            rule = f"the {argument.name}s must rise, and all numbers" if rising else "numbers must"
            raise InputError(f"{path}, line {row.line}: {rule} be finite.")
        points.append(point)
    if len(points) < 2:
        raise InputError(f"{path}: expected at least two rows of a {argument.name} and a value.")
    times, values = np.array(points).T.copy()
    return Curve(times, values, (text.title(columns[0]), text.title(columns[1])), text.notes)


def _columns(
    text: TableText, column: str | None, over: str | None, argument: Quantity, value: Quantity
) -> tuple[int, int]:
    """The positions of the argument and of the value in a row."""
    filled = _filled(text, named=bool(column or over), argument=argument)
    x, y = _named(text, "over", over), _named(text, "column", column)
    if x is not None and x == y:
        raise InputError(f"{text.path}: 'over' and 'column' name the same column, '{column}'.")
    if x is None:
        others = [i for i in filled if i != y]
        if y is None and len(others) == 2:  # The titles may tell the order of two columns.
            titled = argument.among(text, others)
            rest = [i for i in others if i not in value.among(text, others)]
            others = (titled or rest or others)[:1]
        x = _only(text, "over", argument, others)
        if _COUNTER.fullmatch(text.title(x)):
            raise InputError(
                f"{text.path}: the column '{text.title(x)}' seems to count the rows. If it does "
                f"hold the {argument.name}s, name it with 'over'."
            )
    return x, _only(text, "column", value, [i for i in filled if i != x]) if y is None else y


def _filled(text: TableText, named: bool, argument: Quantity) -> list[int]:
    """The columns that have any field, or the title of the argument."""
    filled = sorted({i for row in text.samples for i, field in enumerate(row.fields) if field})
    first = text.samples[0]
    if len(first.fields) > len(text.header) > 0 and (named or len(filled) > 2):
        raise InputError(
            f"{text.path}: the header has {len(text.header)} fields and the rows have "
            f"{len(first.fields)}. Give each column a title, and {_COMMAS}."
        )
    count = sum(map(bool, first.fields))
    if len(filled) < 2 or (count != 2 and not text.header):
        raise InputError(
            f"{text.path}: expected a {argument.name} and a value in each row, found {count} "
            f"field(s). Give the columns titles for 'over' and 'column' to name, or {_COMMAS}."
        )
    if not text.header:
        return [i for i, field in enumerate(first.fields) if field]
    return sorted({*filled, *argument.among(text, range(len(text.header)))})


def _named(text: TableText, key: str, name: str | None) -> int | None:
    """The column that a key names, if it is given."""
    if name is None:
        return None
    titles = [text.title(i) for i in range(len(text.header))]
    found = matching(text.header, name) or matching(titles, name)
    if len(found) != 1:
        fault = "several columns are" if found else "no column is"
        hint = "Rename one." if found else suggestion(name, filter(None, text.header))
        raise InputError(f"{text.path}: {fault} called '{name}', which '{key}' names. {hint}")
    return found[0]


def _only(text: TableText, key: str, quantity: Quantity, columns: list[int]) -> int:
    """The one column that is left, or the only one whose title names a quantity."""
    found = columns if len(columns) == 1 else quantity.among(text, columns)
    if len(found) != 1:
        titles = ", ".join(f"'{text.title(i)}'" for i in found or columns)
        raise InputError(
            f"{text.path}: the {quantity.name} could be any of the columns {titles:.400}. Name one "
            f"with '{key}'."
        )
    return found[0]
