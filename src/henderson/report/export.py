"""Tables as CSV and JSON."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

# Where a spreadsheet would begin a formula: at the start of a cell, and after a character at which one
# that expects another delimiter splits the cell.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@－＝＋＠])')
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def to_csv(frame: pd.DataFrame) -> str:
    """The frame with its index, in full precision. A label that would run as a formula gets a leading '."""
    return "".join(",".join(map(_cell, row)) + "\n" for row in (_header(frame), *_rows(frame)))


def to_json(value: object) -> str:
    """A frame as a list of records with its index; also dicts and lists of frames, arrays and scalars.

    JSON has no NaN or infinity: they become null, "Infinity" and "-Infinity".
    """
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def _header(frame: pd.DataFrame) -> list[str]:
    """The names of the index and the columns. An index takes a "_" to differ from a column."""
    names = [str(name) for name in frame.columns]
    for name in reversed(frame.index.names):
        unique = "index" if name is None else str(name)
        while unique in names:
            unique += "_"
        names.insert(0, unique)
    return names


def _rows(frame: pd.DataFrame) -> list[tuple[object, ...]]:
    nested = isinstance(frame.index, pd.MultiIndex)
    return [(*label, *row) if nested else (label, *row) for label, *row in frame.itertuples(name=None)]


def _is_missing(value: object) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _cell(value: object) -> str:
    if _is_missing(value):
        return ""
    text = str(value)
    if isinstance(value, float | np.floating) or _NUMBER.fullmatch(text):
        return text
    text = _FORMULA.sub("'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def _plain(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        header = _header(value)
        return [dict(zip(header, map(_plain, row), strict=True)) for row in _rows(value)]
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.number | np.bool_):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if _is_missing(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value if isinstance(value, str | int | float) else str(value)
