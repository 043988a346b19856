"""Columns of text → numbers, truth values or labels. A column becomes numbers only if all of it does."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from henderson.errors import InputError

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN"})
# These are missing among numbers only: elsewhere "null" may be a genotype.
_MISSING_NUMBER = MISSING | {"na", "nan", "NAN", "null", "NULL"}
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}

# From here on, different whole numbers round to the same float.
LARGEST_EXACT = 2**53
PADDED = re.compile("0[0-9]+")

# As East Asian keyboards type them.
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")

_OTHER = {".": ",", ",": "."}


def _number(decimal: str) -> re.Pattern[str]:
    point, thousands = re.escape(decimal), f"[{_OTHER[decimal]} '’]"
    plain = rf"(?:\d++(?:{point}\d*+)?|{point}\d++)(?:e[-+−]?\d++)?"
    grouped = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{3}})++(?:{point}\d++)?"
    return re.compile(rf"[-+−]?(?:{plain}|{grouped}|inf|infinity)", re.ASCII | re.IGNORECASE)


NUMBER = {decimal: _number(decimal) for decimal in _OTHER}


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def typed(
    columns: Mapping[str, np.ndarray], lines: Sequence[int], delimiter: str, decimal: str | None
) -> dict[str, pd.Series]:
    """Each column of strings as what it holds. `lines` are those of its cells, for messages."""
    read = {name: _Cells(column, delimiter, decimal) for name, column in columns.items()}
    # The columns that can be read in one way only show the file's decimal mark.
    evidence = {column.marks[0] for column in read.values() if len(column.marks) == 1 and column.used}
    for name, column in read.items():
        if len(column.marks) == 2 and column.used:
            column.marks = [_settle(name, column, evidence, delimiter, lines)]
    return {name: column.series() for name, column in read.items()}


class _Cells:
    """The distinct cells of a column, the marks `used` in them, and the decimal `marks` that fit them."""

    def __init__(self, column: np.ndarray, delimiter: str, decimal: str | None) -> None:
        self.codes, distinct = pd.factorize(column)
        self.cells: list[str] = [cell.strip() for cell in distinct]
        self.narrow = [cell if cell.isascii() else cell.translate(_FULL_WIDTH) for cell in self.cells]
        self.present = [cell for cell in self.narrow if cell not in _MISSING_NUMBER]
        text = "".join(self.present)
        self.used = {mark for mark in _OTHER if mark in text}
        self.marks = [mark for mark in decimal or _OTHER if all(map(NUMBER[mark].fullmatch, self.present))]
        # In 2.345 beside 1,5 the point is likelier a slip than a mark of thousands, unless the file is
        # one of decimal commas or a cell such as 2.345,5 shows it.
        unusual = decimal is None and len(self.used) == 2 and self.marks != [_usual_mark(delimiter)]
        if unusual and not any("." in cell and "," in cell for cell in self.present):
            self.marks = []

    def series(self) -> pd.Series:
        values = self._numbers() if self.marks else None
        if values is None and all(cell in _TRUTH for cell in self.cells):
            values = pd.Series([_TRUTH[cell] for cell in self.cells])
        if values is None:
            values = pd.Series([np.nan if cell in MISSING else cell for cell in self.cells])
        return values.take(self.codes).reset_index(drop=True)

    def _numbers(self) -> pd.Series | None:
        """None for labels made of digits: those such as 007, and those too long for a float."""
        mark = self.marks[0]
        plain = str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(_OTHER[mark] + " '’"))
        text = "\n".join("nan" if cell in _MISSING_NUMBER else cell for cell in self.narrow).translate(plain)
        numbers = text.split("\n")
        values = np.array(numbers, dtype=float)
        if re.search("[.eEiI]", text):
            return pd.Series(values)
        if any(map(PADDED.fullmatch, self.present)) or (abs(values) >= LARGEST_EXACT).any():
            return None
        return pd.Series(values if np.isnan(values).any() else values.astype(np.int64))


def _usual_mark(delimiter: str) -> str:
    return "," if delimiter == ";" else "."


def _settle(name: str, column: _Cells, evidence: set[str], delimiter: str, lines: Sequence[int]) -> str:
    """The decimal mark of a column whose every mark has three digits after it, as in 1.234."""
    (mark,), usual = column.used, _usual_mark(delimiter)
    if mark == "." and delimiter == ",":
        return mark
    if evidence in ({mark}, {usual}):
        return next(iter(evidence))
    # Tabs are used with both marks, and 987 beside 1.234 looks like whole numbers.
    if not evidence and mark == usual and (delimiter == ";" or all(mark in cell for cell in column.present)):
        return mark
    code = next(k for k, cell in enumerate(column.narrow) if mark in cell and cell not in MISSING)
    cell, line = column.cells[code], lines[int(np.argmax(column.codes == code))]
    raise ambiguous(cell, f"column {name!r} on line {line}")


def ambiguous(cell: str, place: str) -> InputError:
    """The error for a number whose mark may be decimal or of thousands."""
    return InputError(
        f"{cell!r} in {place} may be {re.sub('[.,]', '', cell)} or a decimal fraction. "
        "Name the decimal mark, as in read_table(path, decimal='.') or decimal=','."
    )
