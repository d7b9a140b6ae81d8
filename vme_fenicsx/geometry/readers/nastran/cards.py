"""Nastran's input syntax: small, large and free fields, continuations and included files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.raw import included, read_source

_DEEPEST = 10


class Card(NamedTuple):
    """An entry of the bulk data. Its fields are counted from 0, after the name."""

    name: str
    fields: list[str]

    def text(self, index: int) -> str:
        """A field, which is blank beyond the card's end."""
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, default: int = 0) -> int:
        """The whole number in a field."""
        with self._reading():
            return int(self.text(index) or default)

    def real(self, index: int, default: float = 0.0) -> float:
        """The number in a field. Nastran may leave out the E of an exponent."""
        with self._reading():
            text = self.text(index).replace("D", "E")
            return float(re.sub(r"(?<=[\d.])([-+])", r"E\1", text) or default)

    def unreadable(self) -> InputError:
        """The error for a card whose fields are not where they should be."""
        return InputError(
            f"the card '{' '.join([self.name, *self.fields]).strip():.80}' cannot be read. Its "
            "fields must be in columns of 8 (or 16, after a *), or be separated by commas"
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except ValueError:
            raise self.unreadable() from None


class _Line(NamedTuple):
    """A line's first field, its data, and the marker that names its continuation."""

    head: str
    data: list[str]
    marker: str


def _texts(parents: list[Path]) -> Iterator[str]:
    """The lines of the last of some nested files, without comments, and with includes in place."""
    if len(parents) > _DEEPEST:
        raise InputError(f"{parents[-1].name} includes itself")
    text = re.sub(r"(?m)\$.*|^\s*(//|#).*", "", read_source(parents[-1]))
    # What is included above the bulk data is not needed, and may be missing.
    if bulk := re.search(r"(?mi)^[ \t]*BEGIN[ \t]+BULK", text):
        text = text[bulk.start() :]
    parts = re.split(r"""(?mi)^[ \t]*INCLUDE[ \t]*('[^']*'|"[^"]*"|(?<=\s)\S+)""", text)
    for lines, name in zip(parts[::2], [*parts[1::2], None], strict=True):
        yield from filter(str.strip, lines.upper().split("\n"))
        if name:
            file = included(re.sub(r"\s*\n\s*", "", name.strip("'\"")), parents)
            if not file.is_file() or file.stat().st_size:  # An empty file adds nothing.
                yield from _texts([*parents, file])


def _bulk(path: Path) -> list[str]:
    """The lines of the bulk data."""
    texts: list[str] = []
    begun = False
    for text in _texts([path]):
        if text.lstrip().startswith("ENDDATA"):
            return texts
        if re.match(r"\s*BEGIN\s+(BULK\s+)?(SUPER|MODULE|AUXMODEL)\W*[1-9]", text):
            raise InputError(f"it has the part '{text.strip():.40}'. Save the cell as one model")
        if re.match(r"\s*BEGIN\s+BULK", text):
            texts, begun = texts if begun else [], True
        else:
            texts.append(text.expandtabs(8))
    if begun:
        raise InputError("it has BEGIN BULK but no ENDDATA, so it is truncated")
    return texts


def _line(text: str, following: str) -> _Line:
    free = "," in text[:72]
    head, *fields = (field.strip() for field in (text.split(",") if free else [text[:8]]))
    count, marker = 4 if "*" in head else 8, ""
    if not free:
        fields = [text[i : i + 64 // count].strip() for i in range(8, 72, 64 // count)]
        marker = text[72:80].strip()
    while len(fields) > count and not fields[-1]:
        fields.pop()
    if free and fields:
        # The tenth field is a marker, though a longer line goes on with data there. Some programs
        # also put the marker straight after the data of a short line.
        repeated = re.fullmatch(r"[+*][^.]*", fields[-1]) and fields[-1] == following
        is_tenth = len(fields) == count + 1
        is_data = fields[-1].isdecimal() and fields[-1] != following.lstrip("+*")
        if repeated or (is_tenth and not is_data):
            marker = fields.pop()
    if head.startswith("=") or any(field.startswith(("=", "*(")) for field in fields):
        raise InputError("it repeats cards with '='. Save it with every card written out")
    return _Line(head, fields + [""] * (-len(fields) % count if fields else count), marker)


def read_cards(path: Path) -> list[Card]:
    """The cards of a file. A continuation follows its parent, or else is found by its marker."""
    texts = _bulk(path)
    heads = [text[:9].partition(",")[0].strip() for text in texts[1:]]
    lines = list(map(_line, texts, [*heads, ""]))
    runs: list[list[_Line]] = []  # Of lines that continue each other where they stand.
    markers = {line.marker.lstrip("+*") for line in lines} - {""}
    displaced: dict[str, list[_Line]] = {}
    for line in lines:
        name = line.head.lstrip("+*")
        if line.head[:1].isalpha():
            runs.append([])
        elif name in markers and not (runs and runs[-1][-1].marker.lstrip("+*") == name):
            runs.append(displaced.setdefault(name, []))
        if runs:
            runs[-1].append(line)
    cards = []
    for run in (run for run in runs if run[0].head[:1].isalpha()):
        while more := displaced.pop(run[-1].marker.lstrip("+*"), None):
            run = run + more
        cards.append(Card(run[0].head.rstrip("* "), [field for line in run for field in line.data]))
    return cards
