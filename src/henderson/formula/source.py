"""What a model of a formula keeps of its arguments, so that it can be made again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray
from scipy import sparse

from henderson.cov.custom import Custom
from henderson.formula.rows import Rows

# The values of a Series or an Index, in their own dtype.
Vector: TypeAlias = np.ndarray | ExtensionArray


def vector_of(values: pd.Series | pd.Index) -> Vector:
    """The values without their labels. They are not copied."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


@dataclass(frozen=True, eq=False)
class Source:
    """The `columns` that the model reads, on all the rows of `index`, in memory of their own.

    `arguments` has those of weights, offset and known_variance that were given: a column's name, a number
    for each row, or the known matrix. `covariances` has those that the model calls. Its kernels are with its
    terms.
    """

    index: pd.Index
    columns: dict[str, Vector]
    arguments: dict[str, str | np.ndarray | sparse.csr_array]
    covariances: dict[str, Custom]

    @classmethod
    def of(
        cls, rows: Rows, arguments: Mapping[str, str | ArrayLike | None], covariances: dict[str, Custom]
    ) -> Source:
        """From the rows of a model, once its arguments have been checked."""
        columns = {}
        for name, series in rows.table.series_read.items():
            numbers = isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub"
            already_copied = numbers and name in rows.columns and rows.count == len(series)
            columns[name] = rows.columns[name].values if already_copied else vector_of(series).copy()
        given = {name: own_argument(value) for name, value in arguments.items() if value is not None}
        return cls(rows.table.index, columns, given, covariances)

    def on_rows(self, rows: np.ndarray) -> Source:
        """That of some rows, by their numbers, as one data set."""

        def own(given: Any) -> Any:
            if sparse.issparse(given):
                return given[rows][:, rows]
            return given if isinstance(given, str) else given[rows]

        columns = {name: values[rows] for name, values in self.columns.items()}
        arguments = {name: own(given) for name, given in self.arguments.items() if name != "within"}
        return Source(self.index[rows], columns, arguments, self.covariances)

    def frame(self) -> pd.DataFrame:
        """The columns with their index."""
        columns = {
            name: pd.Series(values, dtype=values.dtype, copy=False) for name, values in self.columns.items()
        }
        return pd.DataFrame(columns, copy=False).set_axis(self.index)


def own_argument(argument: str | ArrayLike) -> str | np.ndarray | sparse.csr_array:
    """An argument as a `Source` keeps it."""
    if isinstance(argument, str | sparse.csr_array):
        return argument
    series = argument if isinstance(argument, pd.Series) else pd.Series(np.asanyarray(argument))
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
