"""Bytes → text, and our own error for bytes that a library cannot read."""

from __future__ import annotations

import codecs
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from henderson.errors import InputError, warn

# One code page only: a table has too few words to tell several apart.
NARROW = ("utf_8", "cp1252")
_UNMARKED = ("utf_16_le", "utf_16_be")
_ANY = (*NARROW, *_UNMARKED, "utf_16", "utf_32")
_REMEDY = "save it as UTF-8, or name its encoding, as in read_table(path, encoding='cp1250')"
_IN_DOUBT = (
    "the encoding cannot be told from the text: name it, as in read_table(path, encoding='utf-8'), "
    "or 'cp1252' for a Western European file from Windows."
)


def decode(content: bytes, encoding: str | None, candidates: Sequence[str] = _ANY) -> str:
    """The text, with "\\n" for each line break and with accented letters in their composed form.

    A byte-order mark overrules `encoding`. With neither, the text is in one of the `candidates`.
    """
    from charset_normalizer import from_bytes

    # A table is no prose, so none is too untidy to be text, and a cell like "coding: 1" declares nothing.
    found = from_bytes(
        content, cp_isolation=list(candidates), threshold=math.inf, preemptive_behaviour=False
    ).best()
    if found is not None and found.bom:
        text = str(found)
    elif content.startswith(codecs.BOM_UTF8):
        raise InputError(f"line {_first_fault(content, 'utf-8')} is not valid utf-8: {_REMEDY}.")
    elif encoding:
        text = _as_named(content, encoding)
    elif found is None:
        raise _not_text(content)
    else:
        text = str(found)
        _check_guess(content, text, found.encoding)
    if "\0" in text:
        raise InputError(f"the text holds NUL characters: {_REMEDY}.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Ctrl-Z ends a DOS file.
    return tidy(text.removesuffix("\x1a"))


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


def _as_named(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"line {_first_fault(content, encoding)} is not valid {encoding}: {_REMEDY}."
        ) from error
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{encoding!r} is not the name of a text encoding.") from error


def _check_guess(content: bytes, text: str, guess: str) -> None:
    """Refuses a guess that would garble the table, and warns of one that may misspell it."""
    if "\0" in text:
        raise _not_text(content)
    # Nearly any bytes are valid UTF-16, but other text then loses its line breaks, delimiters and digits.
    # A stray NUL can leave one of them.
    if guess in _UNMARKED and (not re.search("[\r\n]", text) or len(text.encode("ascii", "ignore")) < 2):
        raise _not_text(content)
    if guess != "cp1252" or text.isascii():
        return
    line = _first_fault(content, "utf-8")
    if line is None:
        raise InputError(_IN_DOUBT)
    # A label that is written in two encodings would be split in two.
    if not content.decode("utf-8", "ignore").isascii():
        raise InputError(f"line {line} is not UTF-8, though other parts of the file may be: {_REMEDY}.")
    # A wrong code page misspells labels, but merges none and changes no number.
    example = text.split("\n")[line - 1].strip()[:60]
    warn(
        f"The file is not UTF-8 and was read as Windows-1252, with {example!r} on line {line}. "
        f"If that is misspelt, {_REMEDY}."
    )


def _not_text(content: bytes) -> InputError:
    if b"\0" in content:
        return InputError(
            "the file is neither text nor a Parquet, .xlsx or SAS file: "
            f"it holds NUL bytes, and is not valid utf-16 that could be a table. If it is text, {_REMEDY}."
        )
    if _first_fault(content, "utf-8") and (line := _first_fault(content, "cp1252")):
        return InputError(f"the text is neither UTF-8 nor, on line {line}, Windows-1252: {_REMEDY}.")
    return InputError(_IN_DOUBT)


def _first_fault(content: bytes, encoding: str) -> int | None:
    """For a message: the first line that is not valid in this encoding."""
    try:
        content.decode(encoding)
    except UnicodeDecodeError as error:
        return content[: error.start].decode(encoding, "replace").count("\n") + 1
    return None
