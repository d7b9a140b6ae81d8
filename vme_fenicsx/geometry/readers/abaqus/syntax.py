"""Abaqus's input syntax: keyword lines, data lines, abbreviations and included files."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.abaqus.parameters import Parameters
from vme_fenicsx.geometry.readers.raw import included, read_source

_MOST_FILES = 10_000
_DEEPEST = 20

SECTIONS = tuple(
    f"{kind} SECTION"
    for kind in ("SOLID", "SHELL", "MEMBRANE", "BEAM", "SHELL GENERAL", "BEAM GENERAL", "SURFACE")
)
# These make or move nodes and elements, so the mesh would be wrong without them.
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "PARAMETER SHAPE VARIATION")
# These add stiffness or mass to the model, or change its shape.
LOAD_BEARING = (
    "TIE",
    "EQUATION",
    "MPC",
    "COUPLING",
    "KINEMATIC COUPLING",
    "DISTRIBUTING COUPLING",
    "SHELL TO SOLID COUPLING",
    "EMBEDDED ELEMENT",
    "RIGID BODY",
    "CONTACT",
    "CONTACT PAIR",
    "FASTENER",
    "FOUNDATION",
    "REBAR",
    "REBAR LAYER",
    "NONSTRUCTURAL MASS",
    "IMPERFECTION",
)
# The keywords whose content is read, with the parameters that may be abbreviated on each.
_READ = {
    **dict.fromkeys(("ASSEMBLY", "END ASSEMBLY", "END PART", "END INSTANCE", "SYSTEM"), ""),
    **dict.fromkeys(SECTIONS, "ELSET MATERIAL COMPOSITE"),
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "INCLUDE": "INPUT",
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE COMBINE CROP INTERNAL",
}
_KEYWORDS = (*_READ, *GENERATORS, *LOAD_BEARING, "PARAMETER", "HEADING", "END")


class Line(NamedTuple):
    """A line of a file, with its number."""

    text: str
    file: str
    number: int

    def fault(self, reason: str) -> InputError:
        """An error that shows this line."""
        return InputError(f"line {self.number} of {self.file}, '{self.text:.70}', {reason}")

    @property
    def fields(self) -> list[str]:
        """What stands between the commas. Quoted names keep their quotes."""
        if '"' not in self.text:
            return [word.strip() for word in self.text.split(",")]
        return [word.strip() for word in re.findall(r'(?:^|,)((?:"[^"]*"|[^,])*)', self.text)]


@dataclass
class Card:
    """A keyword with its parameters, both spelled out in upper case, and its data lines."""

    line: Line
    keyword: str
    options: dict[str, str]
    data: list[Line] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        """All fields of the data lines that are not blank."""
        return [word for line in self.data for word in line.fields if word]

    def required(self, parameter: str) -> str:
        """The value of a parameter that the keyword must have."""
        if not self.options.get(parameter):
            raise self.line.fault(f"lacks the parameter {parameter}")
        return self.options[parameter]

    def choice(self, parameter: str, *choices: str) -> str:
        """A parameter's value, spelled out if it is among the choices. The default is first."""
        return _spelled_out(self.options.get(parameter) or choices[0], choices, self.line)


def squeezed(word: str) -> str:
    """A word without blanks or quotes, in upper case."""
    return "".join(word.replace('"', "").split()).upper()


def label_key(label: str) -> str:
    """What identifies a name. Blanks and letter case count only within quotes."""
    return label.replace('"', "") if '"' in label else squeezed(label)


def _spelled_out(word: str, choices: Collection[str], line: Line) -> str:
    """The choice that a word abbreviates, or the word itself if there is none."""
    word = squeezed(word)
    found = sorted((c for c in choices if word and squeezed(c).startswith(word)), key=len)
    if not all(choice.startswith(found[0]) for choice in found):
        raise line.fault(f"is ambiguous: {word} may stand for {' or '.join(found)}")
    return found[0] if found else word


def _card(line: Line) -> Card:
    first, *options = line.fields
    keyword = _spelled_out(first[1:], _KEYWORDS, line)
    known = _READ.get(keyword, "").split()
    pairs = [option.partition("=") for option in options if option]
    return Card(line, keyword, {_spelled_out(k, known, line): v.strip() for k, _, v in pairs})


def _continues(keyword: Line, line: Line) -> bool:
    """Whether a line holds further parameters. Some programs put a stray comma before data."""
    if not keyword.text.endswith(",") or line.text.startswith("*"):
        return False
    card = _card(keyword)
    known, first = _READ.get(card.keyword, "").split(), squeezed(line.fields[0])
    is_flag = bool(first) and any(parameter.startswith(first) for parameter in known)
    return card.keyword != "PARAMETER" and ("=" in line.text or is_flag)


def _joined_lines(path: Path) -> list[Line]:
    """The lines of one file, without comments, and with continued keyword lines joined."""
    text = unicodedata.normalize("NFC", read_source(path))
    lines: list[Line] = []
    for number, content in enumerate(map(str.strip, text.split("\n")), 1):
        if content and not content.startswith("**"):
            line = Line(content, path.name, number)
            if lines and lines[-1].text.startswith("*") and _continues(lines[-1], line):
                lines[-1] = lines[-1]._replace(text=lines[-1].text + content)
            else:
                lines.append(line)
    return lines


def _lines(parents: list[Path], opened: list[Path]) -> Iterator[Line]:
    """The lines of the last of some nested files, with the files that it includes in place."""
    opened.append(parents[-1])
    if len(parents) > _DEEPEST or len(opened) > _MOST_FILES:
        raise InputError(f"{parents[-1].name} includes itself, or too many files are included")
    for line in _joined_lines(parents[-1]):
        card = _card(line) if line.text.startswith("*") else None
        if not card or card.keyword != "INCLUDE":
            yield line
        if card and card.keyword in ("INCLUDE", "NODE", "ELEMENT"):
            if card.keyword != "INCLUDE" and "INPUT" not in card.options:
                continue
            file = included(card.required("INPUT").replace('"', ""), parents)
            if not file.is_file() or file.stat().st_size:  # An empty file adds nothing.
                yield from _lines([*parents, file], opened)


def read_cards(path: Path) -> list[Card]:
    """The cards of a file and of those that it includes, with `<parameters>` replaced."""
    cards: list[Card] = []
    for line in _lines([path], []):
        if line.text.startswith("*"):
            cards.append(_card(line))
        elif cards:
            cards[-1].data.append(line)
    parameters = Parameters()
    for line in (line for card in cards if card.keyword == "PARAMETER" for line in card.data):
        parameters.define(line.text)
    for card in cards:
        if card.keyword in _READ:
            options = {k: v for k, v in card.options.items() if k in _READ[card.keyword].split()}
            card.options |= {k: parameters.substitute(v) for k, v in options.items()}
        if card.keyword in _READ and card.keyword not in SECTIONS:
            card.data = [line._replace(text=parameters.substitute(line.text)) for line in card.data]
        elif card.keyword in SECTIONS:
            card.data = [_substituted_if_known(line, parameters) for line in card.data]
    return cards


def _substituted_if_known(line: Line, parameters: Parameters) -> Line:
    """The data of a section are only compared with each other, so they need no value."""
    try:
        return line._replace(text=parameters.substitute(line.text))
    except InputError:
        return line


DECIMAL_COMMA = "seems to have a decimal comma. Write numbers with a decimal point, as 0.5"


def may_have_decimal_comma(line: Line, skip: int = 0) -> bool:
    """Whether a comma stands between two digits, after the first `skip` fields."""
    return bool(re.search(r"(?<![.\d])\d+,\d", line.text.split(",", skip)[-1]))


def numbers(line: Line, count: int, skip: int = 0) -> list[float]:
    """Some numbers of a data line, after the first `skip` fields. Blank ones are zero."""
    try:
        words = line.text.rstrip(", \t").lower().replace("d", "e").split(",")
        values = [float(word.strip() or 0) for word in words][skip:]
    except ValueError:
        reason = "should hold numbers with decimal points, separated by commas"
        raise line.fault(DECIMAL_COMMA if re.search(r";.*\d,\d", line.text) else reason) from None
    extra = values[count:]
    # A node's coordinates may be followed by its normal.
    is_normal = len(extra) == 3 and "." in line.text
    if extra and not is_normal and may_have_decimal_comma(line, skip):
        raise line.fault(DECIMAL_COMMA)
    return (values + [0.0] * count)[:count]
