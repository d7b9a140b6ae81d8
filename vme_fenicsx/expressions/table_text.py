"""The header and the rows of numbers in a CSV file."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from vme_fenicsx.errors import InputError
from vme_fenicsx.text import read_text

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# What spreadsheets and loggers write in the place of a number.
_LOST = r"#+|#[A-Z/0]+[!?]|#N/A|[+-]?(?i:nan|inf)"
# A field of a sample, even a damaged one: a number, perhaps with a unit, or a lost number.
_SAMPLE = re.compile(rf"{NUMBER.pattern}(\s*([^\W\d]|[%°])\S*)?|{_LOST}|")


class Row(NamedTuple):
    """The number of a line, and its fields but for empty ones at the end."""

    line: int
    fields: list[str]

    def field(self, column: int) -> str:
        """A field, which is empty beyond the row's end."""
        return self.fields[column] if column < len(self.fields) else ""

    @property
    def numbers(self) -> int:
        """How many of the fields are numbers."""
        return sum(bool(NUMBER.fullmatch(field)) for field in self.fields)


@dataclass(frozen=True)
class TableText:
    """A CSV file, cut into its parts.

    Attributes:
        header: The title of each column, or nothing.
        units: The rows between the header and the samples.
        notes: The comments, and the rows above the header.
    """

    path: Path
    delimiter: str
    header: list[str]
    units: list[Row]
    notes: list[str]
    samples: list[Row]

    def title(self, column: int) -> str:
        """A column's title, followed by its unit if that has a row of its own."""
        rows = [Row(0, self.header), *self.units]
        return " ".join(filter(None, (row.field(column) for row in rows)))

    def check_decimal_mark(self, columns: Sequence[int]) -> None:
        """Refuse columns with two decimal marks, or whose only mark may separate thousands."""
        fields = [(row.line, row.field(i)) for row in self.samples for i in columns]
        marked = [(line, x, "," in x) for line, x in fields if "," in x or "." in x]
        for line, _, comma in marked:
            if comma != marked[0][2]:
                raise InputError(
                    f"{self.path}, line {line}: the file mixes decimal points and commas."
                )
        # Decimal commas go with semicolons, and decimal points with the other delimiters.
        usual_comma = self.delimiter == ";"
        if marked and all(c != usual_comma and _THOUSANDS.fullmatch(x) for _, x, c in marked):
            raise InputError(
                f"{self.path}, line {marked[0][0]}: '{marked[0][1]}' may have a decimal mark or a "
                "mark for thousands. Save the file with commas between fields, decimal points, and "
                "no marks for thousands."
            )


def number(field: str) -> float:
    """The number in a field, or NaN. Fortran writes its exponents with a D."""
    if not NUMBER.fullmatch(field):
        return math.nan
    return float(field.replace(",", ".").lower().replace("d", "e"))


def matching(header: Sequence[str], name: str) -> list[int]:
    """The columns with a given title. Letter case is ignored if there is no exact match."""

    def folded(title: str) -> str:
        return unicodedata.normalize("NFKC", title).strip().casefold()

    exact = [i for i, title in enumerate(header) if title == name]
    return exact or [i for i, title in enumerate(header) if folded(title) == folded(name)]


def read_table_text(path: Path, wanted: re.Pattern[str], argument: str) -> TableText:
    """The parts of a file whose fields are separated by semicolons, tabs, commas, bars or spaces.

    Args:
        wanted: Finds a title that tells the header from other rows of text.
        argument: What messages call the first number of a row.
    """
    text = read_text(path).replace("\N{MINUS SIGN}", "-")
    delimiter = _delimiter(text)
    rows: list[Row] = []
    comments: list[Row] = []
    for row in _rows(path, text, delimiter):
        (comments if _is_comment(row.fields, delimiter) else rows).append(row)
    start = _first_sample(rows)
    above, samples = rows[:start], rows[start:]
    width = len(samples[0].fields) if samples else 2
    header = _header(above, wanted, width)
    _check_above(path, above, header, width, argument)
    if delimiter == " " and len(header.fields) != width:  # Its words are not the columns' titles.
        header = Row(0, [])
    notes = [
        " ".join(row.fields)
        for row in comments + [r for r in above if r.line < (header.line or math.inf)]
    ]
    if samples and not header.fields:
        header = _header_in_comment(comments, samples[0])
    units = [row for row in above if row.line > header.line > 0]
    return TableText(path, delimiter, header.fields, units, notes, samples)


def _delimiter(text: str) -> str:
    """That of the last row of numbers. `csv.Sniffer` would take decimal commas for delimiters."""
    lines = text.split("\n")[::-1]
    starts = (r'[\s",;|]*[-+.\d]', r'[^#].*[\s,;|]"?[-+.\d]')
    last = next((line for start in starts for line in lines if re.match(start, line)), "")
    return next((mark for mark in ";\t,|" if mark in last.strip()), " ")


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    text = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for words in reader:
            fields = [" ".join(word.splitlines()).strip() for word in words]
            if delimiter == " ":  # A unit in brackets belongs to the title before it.
                fields = re.sub(r"\n(?=[(\[])", " ", "\n".join(fields)).split("\n")
            while fields and not fields[-1].strip(",;"):
                fields.pop()
            if fields:
                yield Row(reader.line_num, fields)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None


def _is_comment(fields: list[str], delimiter: str) -> bool:
    """A line that begins with # may instead be a lost sample, or a header with a counter."""
    if not fields[0].startswith("#"):
        return False
    if len(fields) == 1 or not re.fullmatch(_LOST, fields[0]):
        return not re.match(r"#[A-Z/0]+[!?]", fields[0])
    if fields[0] == "#":
        return delimiter in " \t"
    return not fields[0].strip("#") and not _SAMPLE.fullmatch(fields[1])


def _first_sample(rows: list[Row]) -> int:
    """A sample begins with a number, unless the first column is empty there or holds labels."""
    labelled = not any(NUMBER.fullmatch(row.fields[0]) for row in rows)
    for index, row in enumerate(rows):
        unnumbered = labelled or not row.fields[0]
        if NUMBER.fullmatch(row.fields[0]) or (unnumbered and row.numbers > 1):
            return index
    return len(rows)


def _header(above: list[Row], wanted: re.Pattern[str], width: int) -> Row:
    """The last row with a wanted title, or else the last of several words. Units may follow it."""
    rows = [row for row in reversed(above) if len(row.fields) > 1]
    texts = [row for row in rows if not all(map(_SAMPLE.fullmatch, row.fields))]
    named = [row for row in texts if any(map(wanted.search, row.fields))]
    named = [row for row in named if len(row.fields) >= width and not row.fields[-1][0].isdigit()]
    # A row of units is in brackets, or has fields as short as "s" and "kN".
    titled = [r for r in texts if not all(re.fullmatch(r"[(\[].*|\S{,3}", f) for f in r.fields)]
    return next(iter(named + [row for row in titled if row in texts[:2]] + texts), Row(0, []))


def _header_in_comment(comments: list[Row], first: Row) -> Row:
    """NumPy and many solvers write the header as the last comment above the numbers."""
    for line, fields in reversed([row for row in comments if row.line < first.line]):
        titles = list(filter(None, [fields[0].lstrip("# "), *fields[1:]]))
        if len(titles) == len(first.fields) and not any(map(NUMBER.fullmatch, titles)):
            return Row(line, titles)
        break
    return Row(0, [])


def _check_above(path: Path, above: list[Row], header: Row, width: int, argument: str) -> None:
    """Refuse a damaged sample, which must not pass for a title."""
    for line, fields in (row for row in above if len(row.fields) > 1):
        has_values = len(fields) == width and all(map(NUMBER.fullmatch, fields[1:]))
        is_last = line == above[-1].line and fields[0].lower() not in ("t", argument)
        # Below a header, one field that looks like a sample's first is enough.
        telling = fields[:1] if header.fields and fields[0] else fields
        like_sample = has_values or all(map(_SAMPLE.fullmatch, telling))
        if (line > header.line and like_sample) or (is_last and has_values):
            raise InputError(
                f"{path}, line {line}: '{fields[0][:60]}' is not a {argument}. Write plain "
                "numbers, without units. If this row is a title, put a header such as "
                f"'{argument}' and 'value' below it."
            )
