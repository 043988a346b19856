"""Bytes → text, and our own error for bytes that a library cannot read."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

from charset_normalizer import CharsetMatch, from_bytes

from henderson.errors import InputError, warn

# A lower rank is preferred. One code page only: a table has too few words to tell several apart.
_RANKS = {"utf_32": 0, "utf_16": 0, "utf_8": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
_REMEDY = "save it as UTF-8, or name its encoding, as in read_table(path, encoding='cp1250')"
_NOT_TEXT = "neither text nor a Parquet, .xlsx or SAS file: it holds NUL bytes, and is not valid utf-16 text"


def decode(content: bytes, encoding: str | None) -> str:
    """The text, with "\\n" for each line break and with accented letters in their composed form."""
    # A table is no prose, so none is too untidy to be text, and a cell like "coding: 1" declares nothing.
    matches = from_bytes(content, cp_isolation=list(_RANKS), threshold=math.inf, preemptive_behaviour=False)
    # Readings whose hashes agree are grouped, though their texts may differ.
    readings = [each for match in matches for each in (match, *match.submatch) if _is_table(each)]
    found = min(readings, key=lambda match: _RANKS[match.encoding], default=None)
    text = (
        _as_named(content, encoding) if encoding and not (found and found.bom) else _as_found(content, found)
    )
    # Ctrl-Z ends a DOS file.
    return tidy(text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"))


def _is_table(reading: CharsetMatch) -> bool:
    """Nearly any bytes are valid UTF-16, but other text then loses its line breaks, delimiters and digits."""
    text, head = str(reading), str(reading)[:2048]
    like_a_table = 4 * len(head.encode("latin-1", "ignore")) > len(head) and ("\n" in text or "\r" in text)
    return "\0" not in text and (like_a_table or not reading.encoding.startswith("utf_16_"))


def _as_named(content: bytes, encoding: str) -> str:
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"line {line} is not valid {encoding}: {_REMEDY}.") from error
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{encoding!r} is not the name of a text encoding.") from error
    if "\0" in text:
        raise InputError(f"the text holds NUL characters: {_REMEDY}.")
    return text


def _as_found(content: bytes, found: CharsetMatch | None) -> str:
    """The library's reading, with a warning if it is a guess, or an error that says why it is no table."""
    text = str(found or "")
    if found and found.encoding != "cp1252":
        return text
    if b"\0" in content:
        raise InputError(f"the file is {_NOT_TEXT}.")
    line = re.split("[\udc80-\udcff]", content.decode("utf-8", "surrogateescape"))[0].count("\n") + 1
    # A wrong code page only misspells labels, but a label in two encodings would be split in two.
    if not found or not content.decode("utf-8", "ignore").isascii():
        raise InputError(f"line {line} is not UTF-8, nor is the whole file Windows-1252: {_REMEDY}.")
    example = text.split("\n")[line - 1].strip()[:60]
    guess = f"The file is not UTF-8 and was read as Windows-1252, with {example!r} on line {line}."
    warn(f"{guess} If that is misspelt, {_REMEDY}.")
    return text


def tidy(text: str) -> str:
    """Without the invisible differences that would split one label in two."""
    if text.isascii():
        return text
    visible = text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", visible)


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Around a library that reads a file of this `kind`: it meets a damaged one with errors of any type."""
    try:
        yield
    except Exception as error:
        raise InputError(f"the file cannot be read as {kind} ({type(error).__name__}: {error}).") from error
