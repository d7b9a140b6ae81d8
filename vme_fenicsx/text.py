"""Turning users' files into text."""

import codecs
import unicodedata
from pathlib import Path

from bs4.dammit import UnicodeDammit

from vme_fenicsx.errors import InputError

MAX_BYTES = 64 * 2**20
# Tried in turn, unless a byte-order mark names the encoding. Latin-1 takes any byte, such as those
# of a comment in another code page, so nothing is ever guessed.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]


def decode(content: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16 with a byte-order mark, or Windows-1252."""
    if not content.strip(codecs.BOM_UTF8 + codecs.BOM_UTF16):  # The library would log a failure.
        return ""
    text = UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or ""
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """The text of a case or a table, with its accents composed."""
    try:
        with open(path, "rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    if "\0" in (text := decode(content)):
        raise InputError(f"{path} is not a text file. Save it as UTF-8.")
    return unicodedata.normalize("NFC", text)
