"""A signal's samples from a CSV file."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from vme_fenicsx.case.text import read_text
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.physics.signals import Table

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TIME = re.compile(r"(t|time)\s*([(\[/].*)?", re.IGNORECASE)


def read_table(path: Path, column: str | None = None) -> Table:
    """The times in a file's first column, with the values in its second or in a named one.

    Fields are parted by semicolons, tabs, commas, bars or spaces. Except with commas, a comma may
    be the decimal mark. Rows of text may stand above the numbers; the last is the header.
    """
    lines = [
        (number, line.replace("\N{MINUS SIGN}", "-").strip())
        for number, line in enumerate(read_text(path).splitlines(), 1)
        if line.strip(' \t,;"') and not line.lstrip().startswith("#")
    ]
    last = next((line for _, line in reversed(lines) if re.match(r'[-+.\d"]', line)), "")
    delimiter = next((mark for mark in ";\t,|" if mark in last), " ")
    header: list[str] = []
    rows: list[list[float]] = []
    wanted, width, marks = 1, 0, set()
    doubtful, decimal = "", False
    for number, line in lines:
        try:
            cells = [
                c.strip()
                for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}.") from None
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        plain = [cell.replace(",", ".") for cell in cells]
        if not rows and not _NUMBER.fullmatch(plain[0]):
            # A damaged first sample must not pass for a title.
            damaged = re.match(r"[-+.]?\d|(nan|inf|#n/a)$|$", plain[0], re.IGNORECASE)
            if damaged and any(map(_NUMBER.fullmatch, plain)):
                raise InputError(f"{path}, line {number}: '{cells[0][:60]}' is not a time.")
            if len(cells) > 1 and not (column and _matches(header, column)):
                header = cells
            continue
        if not rows:
            width, wanted = len(cells), _column(path, header, len(cells), column)
        if len(cells) != width or not all(_NUMBER.fullmatch(plain[i]) for i in (0, wanted)):
            raise InputError(
                f"{path}, line {number}: expected {width} numbers, found '{line[:60]}'."
            )
        marks |= set(cells[0] + cells[wanted]) & {".", ","}
        for cell in () if decimal else (cells[0], cells[wanted]):
            # The mark that goes with the delimiter is decimal; the other may part thousands.
            if _THOUSANDS.fullmatch(cell) and ("," in cell) != (delimiter == ";"):
                doubtful = doubtful or f"line {number}: '{cell}'"
            elif "." in cell or "," in cell:
                decimal = True
        rows.append([float(plain[0]), float(plain[wanted])])
        if len(marks) > 1:
            raise InputError(f"{path}, line {number}: the file mixes decimal points and commas.")
        if not all(map(math.isfinite, rows[-1])) or (len(rows) > 1 and rows[-1][0] <= rows[-2][0]):
            raise InputError(
                f"{path}, line {number}: the times must rise, and all numbers be finite."
            )
    if doubtful and not decimal:
        raise InputError(
            f"{path}, {doubtful} may have a decimal mark or a mark for thousands. Save the file "
            "with commas between fields, decimal points, and no marks for thousands."
        )
    if len(rows) < 2:
        raise InputError(f"{path}: expected at least two rows of a time and a value.")
    return Table(*np.array(rows).T.copy())


def _matches(header: list[str], name: str) -> list[int]:
    """The columns that have a name, or failing that, have it in other letter case."""
    exact = [i for i, title in enumerate(header) if title == name]
    return exact or [i for i, title in enumerate(header) if title.lower() == name.strip().lower()]


def _column(path: Path, header: list[str], width: int, name: str | None) -> int:
    # As in a table that was saved with its row numbers.
    elsewhere = any(map(_TIME.fullmatch, header[1:])) or (width > 2 and header[:1] == [""])
    if len(header) == width and elsewhere and not _TIME.fullmatch(header[0]):
        raise InputError(
            f"{path}: the first column must be the time, but its title is '{header[0][:60]}'."
        )
    if name is None:
        if width != 2:
            raise InputError(
                f"{path}: expected a time and a value in each row, found {width} fields. Name "
                "one with 'column', or if commas are the decimal mark, part fields by semicolons."
            )
        return 1
    if header and len(header) != width:
        raise InputError(
            f"{path}: the header has {len(header)} fields and the rows have {width}, so the column "
            f"'{name}' cannot be told. If commas are the decimal mark, part fields by semicolons."
        )
    found = [i for i in _matches(header, name) if i]
    if len(found) != 1:
        fault = "several columns are" if found else "no column is"
        hint = "Rename one." if found else suggestion(name, header[1:])
        raise InputError(f"{path}: {fault} called '{name}'. {hint}")
    return found[0]
