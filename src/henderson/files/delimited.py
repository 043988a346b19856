"""Text → rows of cells → a frame."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd

from henderson.errors import InputError
from henderson.files import cells, header

# On a tie the earlier one wins: commas also occur as decimal marks and in names.
_DELIMITERS = "\t;|,"

# Before 3.1, pandas rounds the last digits of a number unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_delimited(
    text: str, delimiter: str | None, decimal: str | None, spaced: bool = False
) -> pd.DataFrame:
    """The table in a text whose line breaks are "\\n"."""
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError("the file is HTML or XML, not a table: save it as CSV.")
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if spaced and not delimiter and not any(_agreement(text, candidate)[0] for candidate in _DELIMITERS):
        delimiter = " "
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _agreement(text, candidate))
    if delimiter == " ":
        text = re.sub(r" +$", "", text, flags=re.MULTILINE)
    if delimiter == "," and decimal != "," and (frame := _read_plain(text)) is not None:
        return frame
    return header.table(_rows(text, delimiter), delimiter, decimal)


def _records(text: str, delimiter: str, strict: bool = False) -> Iterator[header.Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"a quote on line {line} is not closed where its cell ends ({error}).") from error


def _head(text: str, delimiter: str) -> list[header.Row]:
    """The first rows that are not empty, for as far as they can be read."""
    rows: list[header.Row] = []
    with suppress(InputError):
        rows.extend(islice(filter(header.is_filled, _records(text[:1_000_000], delimiter)), header.SAMPLE))
    return rows


def _agreement(text: str, delimiter: str) -> tuple[int, bool]:
    """How many of the first rows this delimiter splits into one and the same number of cells.

    The second entry makes a single column comma-separated.
    """
    widths = Counter(len(record) for _, record in _head(text, delimiter) if len(record) > 1)
    return max(widths.values(), default=0), not widths and delimiter == ","


def _rows(text: str, delimiter: str) -> list[header.Row]:
    # A lenient reader would let an unclosed quote swallow rows. Only spaces after a quote are forgiven.
    try:
        return list(_records(text, delimiter, strict=True))
    except InputError:
        trimmed = re.sub(f'" +(?=[{re.escape(delimiter)}\n]|$)', '"', text)
        return list(_records(trimmed, delimiter, strict=True))


def _read_plain(text: str) -> pd.DataFrame | None:
    """The same frame by pandas' much faster parser, or None for anything but a plain, full table."""
    head = _head(text, ",")
    if len(head) < 2 or head[0][0] != 1 or header.find_header(head) != 0 or text[0].isspace():
        return None
    names, content = header.column_names(head[0]), text.rstrip("\n").encode(errors="replace")
    if len(head[1][1]) != len(names) or _has_padded_number(content):
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(content),
            header=0,
            names=names,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=list(cells.MISSING),
            low_memory=False,
            **_EXACT,
        )
    except (ValueError, OverflowError):
        return None
    lines = len(frame) + 1
    if content.count(b"\n") + 1 != lines or content.count(b",") != lines * (len(names) - 1):
        return None
    if not all(_is_exact(column) for _, column in frame.items()):
        return None
    text_columns = {
        name: frame[name].fillna("").to_numpy(object) for name in frame.select_dtypes(exclude="number")
    }
    for name, column in cells.typed(text_columns, range(2, lines + 1), ",", None).items():
        frame[name] = column
    frame.index = pd.RangeIndex(2, lines + 1, name=header.LINE)
    return frame if header.is_plain(frame) else None


def _is_exact(column: pd.Series) -> bool:
    """Whether pandas has left the column as text, or made numbers of it that cannot be long labels."""
    if column.dtype.kind in "if":
        return not (abs(column.astype(float)) >= cells.LARGEST_EXACT).any()
    return pd.api.types.infer_dtype(column) == "string"


def _has_padded_number(content: bytes) -> bool:
    """Whether a cell may begin as 007 does, which pandas would read as 7."""
    byte = np.frombuffer(content, np.uint8)
    zeros = np.flatnonzero(byte[1:-1] == ord("0"))
    before, after = byte[zeros], byte[zeros + 2]
    return bool(np.any(np.isin(before, list(b',\n\t "')) & (after >= ord("0")) & (after <= ord("9"))))
