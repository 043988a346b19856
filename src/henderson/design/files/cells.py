"""Tells numbers from text."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd


def stray_cell(column: pd.Series) -> tuple[Hashable, str] | None:
    """The row label and text of the first word in a text column that is otherwise numeric."""
    if not (column.dtype == object or isinstance(column.dtype, pd.StringDtype)):
        return None
    cells = column.dropna()
    words = cells[pd.to_numeric(cells, errors="coerce").isna()]
    return (words.index[0], str(words.iloc[0])) if 0 < len(words) <= len(cells) / 10 else None
