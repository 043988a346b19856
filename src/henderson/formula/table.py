"""Any frame → the columns that a model reads, as numbers or as codes of levels."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from henderson.design.alignment import check_other_labels, is_numbering, same_labels
from henderson.design.labels import locate, number_in, recast
from henderson.errors import InputError, listing, suggestion, warn
from henderson.files.cells import LARGEST_EXACT
from henderson.files.header import LINE
from henderson.files.read import read_numbered, row_names, unnumbered
from henderson.formula.foreign import foreign_frame, foreign_series, from_arrow, kept_exact, whole_decimals
from henderson.formula.hints import CONSTANTS


def renumber(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank of each value among the distinct ones, and those in order."""
    if values.dtype.kind == "i" and len(values):
        low = int(values.min())
        span = int(values.max()) - low + 1
        if span <= 4 * len(values) + 1024:
            shifted = values if low == 0 else values.astype(np.intp, copy=False) - low
            used = np.zeros(span, bool)
            used[shifted] = True
            distinct = np.flatnonzero(used)
            codes = shifted.astype(np.intp) if len(distinct) == span else (np.cumsum(used) - 1)[shifted]
            return codes, distinct + low
    return pd.factorize(values, sort=True)


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers (NaN where missing) or, with `levels`, their codes (-1 where missing).

    `categorical` tells a declared factor from plain text, and `ordered` that its order has a meaning.
    """

    name: str
    values: np.ndarray
    levels: pd.Index | None = None
    categorical: bool = False
    ordered: bool = False

    @classmethod
    def of(cls, name: str, series: pd.Series) -> Column:
        """Text is sorted, a categorical keeps its order, and numbers held as objects become numbers."""
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
            return cls(name, series.to_numpy())
        if isinstance(series.dtype, pd.CategoricalDtype):
            array: Any = series.array
            return cls(name, array.codes, array.categories, True, bool(array.ordered))
        kind = pd.api.types.infer_dtype(series) if series.dtype == object else series.dtype.kind
        if kind in ("c", "complex"):
            raise InputError(f"Column {name!r} holds complex numbers.")
        if kind == "decimal" and any(abs(value) >= LARGEST_EXACT for value in series.dropna()):
            return cls.of(name, whole_decimals(series))
        if kind in ("f", "floating", "mixed-integer-float", "decimal", "empty"):
            return cls(name, series.to_numpy(dtype=float, na_value=np.nan))
        if kind == "date" and any(isinstance(value, datetime) for value in series.dropna().unique()):
            # Python does not order a date against a datetime.
            series = pd.to_datetime(series)
        try:
            codes, levels = pd.factorize(series, sort=True)
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"Column {name!r} holds neither numbers nor labels: {error}.") from None
        if kind in ("i", "u", "b", "integer", "boolean"):
            # Whole numbers with gaps stay exact until the gaps are gone: they may be long identifiers.
            gapped = _Gapped(name, codes, pd.Index(levels.tolist()))
            return gapped.take(slice(None)) if gapped.missing is None else gapped
        if kind in ("mixed", "mixed-integer"):
            codes = np.append(_twins(levels, name), -1)[codes]
        return cls(name, codes, levels)

    @property
    def missing(self) -> np.ndarray | None:
        """Where a value is missing; None if none is."""
        if self.levels is None and self.values.dtype.kind != "f":
            return None
        mask = np.isnan(self.values) if self.levels is None else self.values < 0
        return mask if mask.any() else None

    def take(self, rows: np.ndarray | slice) -> Column:
        """The column on some of its complete rows, copied: the frame may change after the fit."""
        return replace(
            self, values=self.values[rows].copy() if isinstance(rows, slice) else self.values[rows]
        )

    def factor(self) -> tuple[np.ndarray, pd.Index]:
        """The codes and the levels that occur, for a column without gaps. 3.0 is labelled 3."""
        codes, distinct = renumber(self.values)
        if self.levels is not None:
            return codes, self.levels if len(distinct) == len(self.levels) else self.levels[distinct]
        if distinct.dtype.kind == "f":
            whole = np.all((distinct == np.round(distinct)) & (np.abs(distinct) < 2**53))
            distinct = distinct.astype(np.int64 if whole else float)
        return codes, pd.Index(distinct)

    def warn_if_rounded(self) -> None:
        """For a column of labels. Beyond its digits, a float stands for several whole numbers."""
        if self.levels is None and self.values.dtype.kind == "f":
            exact = 2.0 ** (np.finfo(self.values.dtype).nmant + 1)
            if np.any(np.isfinite(self.values) & (np.abs(self.values) >= exact)):
                warn(
                    f"The labels in {self.name!r} are floats above {exact:,.0f}, so some may have been "
                    "rounded to the same number. Read that column as text or as integers."
                )

    def like(self, fitted: Column) -> Column:
        """New rows in the types of the `fitted` column, so that `g == 308` is as true of "308" as of 308."""
        if self.levels is None and fitted.levels is None:
            kind = {"f": float, "b": bool}.get(fitted.values.dtype.kind, np.int64)
            with np.errstate(invalid="ignore"):
                values = self.values.astype(kind)
            return replace(self, values=values) if np.array_equal(values, self.values) else self
        codes, labels = self.factor()
        if fitted.levels is None:
            numbers = [number_in(label) if isinstance(label, str) else None for label in labels]
            read = [
                label if number is None else number for label, number in zip(labels, numbers, strict=True)
            ]
        else:
            read = recast(labels, fitted.factor()[1], self.name)
        series = pd.Series(read, dtype=object).infer_objects().take(codes)
        column = Column.of(self.name, series.astype("category") if fitted.categorical else series)
        return column.like(fitted) if column.levels is None and fitted.levels is None else column

    def series(self) -> pd.Series:
        """The column as pandas has it. Short integers are widened, or their squares would overflow."""
        if self.levels is None:
            wide = {"f": float, "b": bool}.get(self.values.dtype.kind, np.int64)
            return pd.Series(self.values.astype(wide), name=self.name)
        codes, levels = self.factor()
        if self.categorical:
            return pd.Series(pd.Categorical.from_codes(codes, levels, self.ordered), name=self.name)
        return pd.Series(levels[codes], name=self.name)


def _twins(levels: pd.Index, name: str) -> np.ndarray:
    """For a column that holds both text and other labels, the code that each level takes: "308" is 308."""
    codes = np.arange(len(levels))
    text = np.array([isinstance(level, str) for level in levels], bool)
    places = locate(levels[text], levels[~text], name)
    codes[np.flatnonzero(text)[places >= 0]] = np.flatnonzero(~text)[places[places >= 0]]
    return codes


class _Gapped(Column):
    """Integers or truth values that can be missing."""

    def take(self, rows: np.ndarray | slice) -> Column:
        return Column(self.name, np.asarray(self.levels)[self.values[rows]])


class Table:
    """A pandas, polars or Arrow frame, a dict of columns or a file, read one column at a time.

    A Series given beside an `aligned` pandas frame must have the frame's index. Beside any other it must
    not contradict the order of the rows.
    """

    def __init__(self, data: Any, *, aligned: bool = True) -> None:
        self._joined = False
        lines = None
        if isinstance(data, str | os.PathLike):
            numbered = read_numbered(data)
            data, lines = unnumbered(numbered), numbered.index
        elif isinstance(data, Mapping):
            self._joined = _joins_by_label(data)
            try:
                data = pd.DataFrame({name: kept_exact(column) for name, column in data.items()})
            except (ValueError, TypeError) as error:
                raise InputError(f"The columns do not make a table: {error}.") from None
        self._pandas = isinstance(data, pd.DataFrame)
        self._aligned = self._pandas and aligned
        self._frame = data if self._pandas else foreign_frame(data)
        self.index: pd.Index = data.index if self._pandas else pd.RangeIndex(len(self._frame))
        self._places = self.index if lines is None else lines
        self._from_file = lines is not None or self.index.name == LINE
        self._keys = {
            str(key): key for key in (data.columns.tolist() if self._pandas else self._frame.columns)
        }
        self.names = self._keys.keys()
        self.series_read: dict[str, pd.Series] = {}

    def where(self, rows: np.ndarray) -> str:
        """The rows at these positions, for a message: by their labels, or by their lines in a file."""
        return row_names(self._places[rows])

    def series(self, name: str) -> pd.Series:
        """One column, or an error that names the nearest. That of a file may differ in letter case alone."""
        alike = [key for key in self.names if key.casefold() == name.casefold()] if self._from_file else []
        key = alike[0] if len(alike) == 1 else name
        if key not in self._keys:
            hint = suggestion(name, self.names) or f" The columns are {listing(self.names)}."
            raise InputError(f"The data have no column {name!r}.{CONSTANTS.get(name, '')}{hint}")
        series = self._frame[self._keys[key]]
        series = from_arrow(series) if self._pandas else foreign_series(series)
        if series.ndim > 1:
            raise InputError(f"The data have several columns named {name!r}.")
        self.series_read[name] = series
        return series

    def vector(self, name: str, given: Any) -> Column:
        """The argument `name`: a column's name, or one number for each row."""
        if isinstance(given, str):
            return Column.of(given, self.series(given))
        if isinstance(given, pd.Series):
            self.check_index(name, given.index)
        elif self._joined:
            raise _no_order(name)
        try:
            series = given if isinstance(given, pd.Series) else pd.Series(np.asanyarray(given))
        except (ValueError, TypeError):
            series = None
        if series is None or np.ndim(given) != 1 or len(series) != len(self.index):
            raise InputError(
                f"{name} must be a column's name or {len(self.index)} numbers, one for each row."
            )
        return Column.of(name, series)

    def check_index(self, name: str, index: pd.Index) -> None:
        """Refuse the labels of the argument `name` if they are not those of the rows."""
        if same_labels(index, self.index):
            return
        if self._aligned or len(index) != len(self.index):
            raise InputError(f"The index of {name} differs from the data's. Align it, or give an array.")
        check_other_labels(index, self.index, name, numbered=is_numbering(self.index))


def _joins_by_label(columns: Mapping[Hashable, object]) -> bool:
    """Whether Series with different indexes must be joined. That leaves no order for a plain array."""
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if all(index.equals(indexes[0]) for index in indexes):
        return False
    for name, column in columns.items():
        if pd.api.types.is_list_like(column) and not isinstance(column, pd.Series | Mapping):
            raise _no_order(str(name))
    return True


def _no_order(name: str) -> InputError:
    return InputError(
        f"The Series in the data differ in their index, so the order of the rows of {name!r} is unknown. "
        "Make it a Series too, or give the data as one frame."
    )
