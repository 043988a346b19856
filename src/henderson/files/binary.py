"""Excel workbooks and Parquet files, each read by a library that is optional."""

from __future__ import annotations

import datetime
import importlib
import io
import warnings
from types import ModuleType
from typing import TYPE_CHECKING

import pandas as pd

from henderson.errors import InputError, listing, warn
from henderson.files import header
from henderson.files.cells import LARGEST_EXACT, NUMBER, ambiguous
from henderson.files.decode import reading, tidy

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

# A worksheet is read cell by cell, the empty ones too.
MOST_CELLS = 20_000_000

UNSAVED = "#formula with no saved value"


def read_workbook(content: bytes, sheet: str | int | None, decimal: str | None) -> pd.DataFrame:
    """One worksheet. A formula gives the value that was saved with it."""
    written = _choose(_load(content, values=False).worksheets, sheet)
    if written.max_row * written.max_column > MOST_CELLS:
        raise InputError(f"the sheet spans {written.dimensions}, over {MOST_CELLS:,} cells: save it as CSV.")
    formulas = [cell.coordinate for row in written.iter_rows() for cell in row if cell.data_type == "f"]
    saved = _load(content, values=True)[written.title] if formulas else written
    _mark_unsaved(saved, formulas)
    return header.table(_sheet_rows(saved, decimal), ",", decimal)


def _load(content: bytes, *, values: bool) -> Workbook:
    """A workbook, whose cells hold either their formulas or the `values` that were saved with them."""
    openpyxl = _library("openpyxl", "Excel")
    with reading("an .xlsx workbook"), warnings.catch_warnings():
        # They concern styles and extensions, which hold no data.
        warnings.simplefilter("ignore", UserWarning)
        return openpyxl.load_workbook(io.BytesIO(content), data_only=values)


def _mark_unsaved(sheet: Worksheet, formulas: list[str]) -> None:
    """Left empty, such a cell would pass for a missing value. As text it stops the models that use it."""
    # A formula that gave empty text has no value either, but it has the type of one.
    unsaved = [place for place in formulas if sheet[place].value is None and sheet[place].data_type == "n"]
    for place in unsaved:
        sheet[place] = UNSAVED
    if unsaved:
        warn(
            f"The worksheet has a formula with no saved value in {listing(unsaved)}. "
            "Open the workbook in a spreadsheet program and save it, so that its formulas are computed."
        )


def _choose(sheets: list[Worksheet], wanted: str | int | None) -> Worksheet:
    if wanted is None:
        tables = [s for s in sheets if s.sheet_state == "visible" and min(s.max_row, s.max_column) > 1]
        found = tables or sheets
    else:
        found = [s for k, s in enumerate(sheets) if wanted in (k, s.title)]
    if len(found) != 1:
        problem = "the table may be on several sheets" if found else f"there is no sheet {wanted!r}"
        titles = ", ".join(repr(s.title) for s in found or sheets)
        raise InputError(f"{problem}. Choose with read_table(path, sheet=...) among {titles}.")
    return found[0]


def _sheet_rows(sheet: Worksheet, decimal: str | None) -> list[header.Row]:
    if decimal is None:
        _check_points(sheet)
    grid = [[_text(value, decimal) for value in row] for row in sheet.iter_rows(values_only=True)]
    # A label that is merged down a column belongs to each of its rows.
    for merged in sheet.merged_cells.ranges:
        if merged.min_col == merged.max_col:
            for row in grid[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = grid[merged.min_row - 1][merged.min_col - 1]
    # A row of nothing but such formulas, as sums below a table are, is as good as empty.
    return [(line, row) for line, row in enumerate(grid, start=1) if not set(row) <= {"", UNSAVED}]


def _check_points(sheet: Worksheet) -> None:
    """A number stored as text, such as 1.234, needs another such as 1.5 to show what its point means."""
    texts = [
        cell for row in sheet.iter_rows() for cell in row if cell.data_type == "s" and "." in str(cell.value)
    ]
    pointed = [cell for cell in texts if NUMBER["."].fullmatch(cell.value.strip())]
    if pointed and all(NUMBER[","].fullmatch(cell.value.strip()) for cell in pointed):
        raise ambiguous(pointed[0].value, f"cell {pointed[0].coordinate}")


def _text(value: object, decimal: str | None) -> str:
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return str(value).replace(".", decimal or ".")
    return "" if value is None else tidy(str(value))


def read_parquet(content: bytes) -> pd.DataFrame:
    """With a named index as columns, and with decimals as floats unless they are as long as identifiers."""
    _library("pyarrow", "Parquet")
    with reading("a Parquet file"):
        frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
        frame = frame.reset_index([name for name in frame.index.names if name and name not in frame])
    decimals = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "decimal"]
    return frame.astype({name: float for name in decimals if abs(frame[name].dropna()).max() < LARGEST_EXACT})


def _library(module: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{kind} files need {module}: pip install {module}") from error
