"""A signal's samples from a CSV file."""

import csv
import re
from pathlib import Path

import numpy as np

from vme_fenicsx.case.text import read_text
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.physics.signals import Table

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def read_table(path: Path, column: str | None = None) -> Table:
    """The times in a file's first column, with the values in its second or in a named one.

    Fields are parted by semicolons, tabs, commas or spaces. Except with commas, a comma may be the
    decimal mark. Rows of text may stand above the numbers; the last of them is the header.
    """
    lines = [
        (number, line.replace("\N{MINUS SIGN}", "-").strip())
        for number, line in enumerate(read_text(path).splitlines(), 1)
        if line.strip(' \t,;"') and not line.lstrip().startswith("#")
    ]
    middle = lines[(len(lines) * 3) // 4][1] if lines else ""
    delimiter = next((mark for mark in ";\t," if mark in middle), " ")
    header: list[str] = []
    rows: list[list[float]] = []
    wanted, width, marks = 1, 0, set()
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
            if re.match(r"[-+.]?\d", line) and any(map(_NUMBER.fullmatch, plain)):
                raise InputError(f"{path}, line {number}: '{cells[0][:60]}' is not a time.")
            if len(cells) > 1 and column not in header:
                header = cells
            continue
        if not rows:
            width, wanted = len(cells), _column(path, header, len(cells), column)
        if len(cells) != width or not all(_NUMBER.fullmatch(plain[i]) for i in (0, wanted)):
            raise InputError(
                f"{path}, line {number}: expected {width} numbers, found '{line[:60]}'."
            )
        marks |= set(cells[0] + cells[wanted]) & {".", ","}
        rows.append([float(plain[0]), float(plain[wanted])])
        if len(marks) > 1:
            raise InputError(f"{path}, line {number}: the file mixes decimal points and commas.")
        if not np.isfinite(rows[-1]).all() or (len(rows) > 1 and rows[-1][0] <= rows[-2][0]):
            raise InputError(
                f"{path}, line {number}: the times must rise, and all numbers be finite."
            )
    if len(rows) < 2:
        raise InputError(f"{path}: expected at least two rows of a time and a value.")
    return Table(*np.array(rows).T.copy())


def _column(path: Path, header: list[str], width: int, name: str | None) -> int:
    if name is None:
        if width != 2:
            raise InputError(
                f"{path}: expected a time and a value in each row, found {width} fields. Name "
                "one with 'column', or if commas are the decimal mark, part fields by semicolons."
            )
        return 1
    if name not in header[1:width]:
        raise InputError(
            f"{path}: no column is called '{name}'. {suggestion(name, header[1:width])}"
        )
    return header.index(name, 1)
