"""The columns of lists, Arrow and polars, as pandas would have held them."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from henderson.errors import InputError


def kept_exact(column: Any) -> Any:
    """Beside a gap, pandas would turn a list of whole numbers into floats, and so merge long identifiers."""
    if (
        isinstance(column, list | tuple)
        and len(kinds := set(map(type, column))) > 1
        and kinds & {int, np.int64, np.uint64}
    ):
        given = [None if pd.isna(value) is True else value for value in column]
        if all(isinstance(value, Integral | None) for value in given):
            return np.array(given, object)
    return column


def whole_decimals(series: pd.Series) -> pd.Series:
    """Decimals as exact integers if all are whole, as the identifiers of a database are; else as floats."""
    if any(value % 1 for value in series.dropna()):
        return series.astype(float)
    return pd.Series([None if pd.isna(value) else int(value) for value in series], dtype=object)


def _arrow_dictionary(values: Any) -> pd.Series:
    """Unless they are ordered, Arrow's categories stand as they first appear, which means nothing."""
    series = values.to_pandas()
    return (
        series if values.type.ordered else series.cat.reorder_categories(series.cat.categories.sort_values())
    )


def from_arrow(series: pd.Series) -> pd.Series:
    """A column of pandas that Arrow backs, in pandas' own type wherever the two behave differently."""
    if not isinstance(getattr(series, "dtype", None), pd.ArrowDtype):
        return series
    import pyarrow as pa

    values = series.array.__arrow_array__()  # type: ignore[attr-defined]
    if pa.types.is_dictionary(values.type):
        return _arrow_dictionary(values).set_axis(series.index)
    if (
        pa.types.is_decimal(values.type)
        or pa.types.is_duration(values.type)
        or pa.types.is_timestamp(values.type)
    ):
        return values.to_pandas().set_axis(series.index)
    return series


def foreign_frame(data: Any) -> Any:
    """Any frame that narwhals knows."""
    import narwhals as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        raise InputError(
            "The data must be a pandas, polars or Arrow frame, a dict of columns or the path of a file, "
            f"not {type(data).__name__}."
        ) from None
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def foreign_series(series: Any) -> pd.Series:
    """A column of such a frame."""
    import narwhals as nw

    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.cast(nw.String).to_numpy(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:
        if series.implementation.is_pyarrow():
            return _arrow_dictionary(series.to_native())
        # The order of such categories is that of their first appearance, which means nothing.
        return pd.Series(pd.Categorical(series.cast(nw.String).to_numpy()))
    if dtype.is_integer() and (series.null_count() or dtype in (nw.Int128, nw.UInt128)):
        return pd.Series(series.to_list(), dtype=object)
    try:
        return pd.Series(series.to_numpy())
    except ValueError:
        raise InputError(f"Column {series.name!r} holds neither numbers nor labels.") from None
