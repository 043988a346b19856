"""Rows of cells → a frame: finds the header below a title, and the last row above the notes."""

from __future__ import annotations

import re
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from henderson.errors import InputError
from henderson.files import cells

# The number of its first line in the file, and its cells.
Row = tuple[int, list[str]]

# The header and the delimiter are judged on this many rows.
SAMPLE = 100

# The name of an index that holds the line of each row.
LINE = "line of the file"

_UNNAMED = "Unnamed: "
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)


def table(rows: Iterable[Row], delimiter: str, decimal: str | None) -> pd.DataFrame:
    """The frame of these rows, labelled by their lines. Their `delimiter` is a clue to the decimal mark."""
    filled = list(filter(is_filled, rows))
    if not filled:
        raise InputError("the file is empty.")
    top = find_header(filled[:SAMPLE])
    header, body = filled[top], _without_notes(filled[top:])[1:]
    if not body:
        raise InputError(f"there are no rows below the header on line {header[0]}.")
    names, lines = column_names(header), [line for line, _ in body]
    _check_widths(header, body)
    grid = np.array([record for _, record in body], dtype=object)
    frame = pd.DataFrame(cells.typed(dict(zip(names, grid.T, strict=False)), lines, delimiter, decimal))
    frame = frame.drop(columns=_empty_margins(frame))
    if fault := _foreign_row(frame):
        raise InputError(f"line {lines[fault[0]]} {fault[1]}. Remove it.")
    return frame.set_axis(pd.Index(lines, name=LINE))


def is_filled(row: Row) -> bool:
    """Whether some cell holds more than spaces."""
    return bool("".join(row[1]).strip())


def is_plain(frame: pd.DataFrame) -> bool:
    """Whether a frame that was read line by line has no row or column for `table` to drop or refuse."""
    ends_in_note = frame.iloc[-1, 1:].isna().all()
    return not (
        ends_in_note or _empty_margins(frame) or _foreign_row(frame) or frame.isna().all(axis=1).any()
    )


def find_header(rows: Sequence[Row]) -> int:
    """The position of the first row that is as full as the table's rows are; a title is not."""
    contents = [[] if record[0].startswith("# ") else _contents(record) for _, record in rows]
    counts = [len(content) for content in contents]
    usual = statistics.median_high([count for count in counts if count > 1] or [max(counts)])
    # R and pandas leave the first cell of the header empty above their row names.
    full = next(k for k, count in enumerate(counts) if count >= usual or _heads_row_names(rows[k][1], usual))
    # A header may leave other columns unnamed, so a row with numbers yields to a row of words above it.
    for k in range(full, -1, -1):
        if (k == full or counts[k] > usual / 2) and not any(map(cells.is_number, contents[k])):
            return k
    numbers = list(filter(cells.is_number, contents[full]))
    if len(numbers) == counts[full] or not all(number.isdigit() for number in numbers):
        raise InputError(f"the table has no header: line {rows[full][0]} should name the columns.")
    return full


def column_names(header: Row) -> list[str]:
    """The distinct names in a header. An empty cell is named by its position, as pandas names it."""
    line, record = header
    names = [cell.strip().replace("\n", " ") or f"{_UNNAMED}{k}" for k, cell in enumerate(record)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"the header on line {line} has {count} columns named {name!r}.")
    return names


def _contents(record: list[str]) -> list[str]:
    return [cell.strip() for cell in record if cell.strip()]


def _heads_row_names(record: list[str], width: int) -> bool:
    return not record[0] and len(_contents(record)) + 1 == len(record) == width


def _without_notes(rows: list[Row]) -> list[Row]:
    """Notes stand below an empty line, and have words in their first cell only."""
    end = len(rows)
    if len(_contents(rows[0][1])) == 1:
        return rows
    for k in range(len(rows) - 1, 1, -1):
        line, record = rows[k]
        if _contents(record[1:]) or cells.is_number(record[0].strip()):
            break
        if line > rows[k - 1][0] + 1:
            end = k
    return rows[:end]


def _check_widths(header: Row, body: list[Row]) -> None:
    """A row with a cell more or less than the others may have its values under the wrong names."""
    names = header[1]
    named = max(k + 1 for k, name in enumerate(names) if name.strip())
    width = max(Counter(len(record) for _, record in body).most_common(1)[0][0], named)
    for line, record in body:
        if len(record) != width or (width > len(names) and _contents(record[len(names) :])):
            other = f"the rest have {width}" if len(record) == len(names) else f"the header has {len(names)}"
            raise InputError(
                f"line {line} has {len(record)} cell{'s' * (len(record) > 1)}, but {other}. "
                "Look for a delimiter that is missing, or one inside a cell that has no quotes."
            )


def _empty_margins(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name.startswith(_UNNAMED) and frame[name].isna().all()]


def _foreign_row(frame: pd.DataFrame) -> tuple[int, str] | None:
    """The position of a row that would pass for an observation, and what it is."""
    words = frame.select_dtypes(exclude=["number", "bool"])
    for name, label in words.iloc[-1].items():
        if isinstance(label, str) and _SUMMARY.fullmatch(label) and (words[name] == label).sum() == 1:
            return len(frame) - 1, f"is a summary ({label!r}), not an observation"
    named = [name for name in frame if not name.startswith(_UNNAMED)]
    if len(named) > 1 and set(named) <= set(words):
        repeats = np.flatnonzero((frame[named] == named).all(axis=1))
        if len(repeats):
            return int(repeats[0]), "repeats the header"
    return None
