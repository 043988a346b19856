"""The matrices Y, W and S, checked once and read a few columns at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.design import Design
from henderson.design.alignment import rows_used
from henderson.errors import InputError, listing
from henderson.runtime.compiled import own_settings


class Columnwise(NamedTuple):
    """A matrix: `columns(part)` gives those in a slice, on the rows used. Those of a Dask array stay lazy.

    `names` are those of its columns, or their numbers.
    """

    names: pd.Index
    columns: Callable[[slice], Any]


class Responses(NamedTuple):
    """What differs between the fits: `Y` and any `weights`, or else the `covariates` of a scan."""

    Y: Columnwise | None
    weights: Columnwise | None = None
    covariates: Columnwise | None = None

    @property
    def names(self) -> pd.Index:
        """The name of each fit."""
        return next(matrix.names for matrix in self if matrix is not None)

    def columns(self, part: slice) -> tuple[Any, ...]:
        """Those of each matrix, or None where there is no matrix."""
        return tuple(None if matrix is None else matrix.columns(part) for matrix in self)


def as_numbers(columns: Any) -> np.ndarray:
    """(responses, n) in float64, with NaN for what is missing."""
    if np.ma.isMaskedArray(columns):
        columns = np.ma.filled(columns.astype(float), np.nan)
    return np.asarray(columns.toarray() if sparse.issparse(columns) else columns, float).T


def _refuse_text(name: str, names: list[Any]) -> None:
    if names:
        raise InputError(f"Every column of {name} is used in a fit, but {listing(names)} is not numeric.")


def read(design: Design, Y: Any, name: str = "Y") -> Columnwise:
    """From an array of NumPy, SciPy, JAX, Dask or the like, a memory map, or a frame."""
    import narwhals as nw

    frame = Y if isinstance(Y, pd.DataFrame) else nw.from_native(Y, eager_only=True, pass_through=True)
    if not isinstance(frame, pd.DataFrame | nw.DataFrame) and not hasattr(Y, "dtype"):
        try:
            Y = np.asarray(Y, float)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} must be an array or a frame of numbers, with a column for each fit."
            ) from None
    shape = frame.shape if isinstance(frame, nw.DataFrame) else Y.shape
    if len(shape) != 2 or not shape[1] > 0 or np.isnan(shape[0]):
        raise InputError(f"{name} has the shape {shape}; it must be n × m, with a column for each fit.")
    if shape[0] not in (sizes := (len(design.kept), len(design.y))) and shape[1] in sizes:
        raise InputError(f"{name} has the shape {shape}, but the fits go in its columns: pass its transpose.")
    rows = rows_used(design, frame if isinstance(frame, nw.DataFrame) else Y, name)
    if isinstance(frame, pd.DataFrame):
        _refuse_text(name, [label for label, dtype in frame.dtypes.items() if dtype.kind not in "biuf"])
        return Columnwise(
            frame.columns, lambda part: frame.iloc[:, part].to_numpy(float, na_value=np.nan)[rows]
        )
    if isinstance(frame, nw.DataFrame):
        numbers = frame.with_columns(nw.selectors.boolean().cast(nw.Float64))
        _refuse_text(name, [label for label, kind in numbers.schema.items() if not kind.is_numeric()])
        return Columnwise(pd.Index(frame.columns), lambda part: numbers[:, part].to_numpy()[rows])
    if np.dtype(Y.dtype).kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {Y.dtype}.")
    Y = sparse.csc_array(Y) if sparse.issparse(Y) else Y

    def columns(part: slice) -> Any:
        # Y may be an array of JAX, and this runs in threads that do not inherit our settings.
        with own_settings():
            return Y[:, part][rows]

    return Columnwise(pd.RangeIndex(shape[1]), columns)


def with_weights(design: Design, Y: Columnwise, weights: Any) -> Responses:
    """Y with a weight for each of its values."""
    if design.residual.known is not None:
        raise InputError("Give `weights` or `known_variance`, not both.")
    W = read(design, weights, "weights")
    if len(W.names) != len(Y.names):
        shorter = min(len(W.names), len(Y.names))
        odd = (
            f"the response {listing(Y.names[shorter:])} has none"
            if len(Y.names) > shorter
            else "some have no response"
        )
        raise InputError(f"weights has {len(W.names):,} columns and Y has {len(Y.names):,}: {odd}.")
    numbered = any(matrix.names.equals(pd.RangeIndex(len(W.names))) for matrix in (Y, W))
    if not W.names.equals(Y.names) and (not numbered or Y.names.isin(W.names).all()):
        j = int(np.argmax(W.names.to_flat_index() != Y.names.to_flat_index()))
        raise InputError(
            f"The response {listing(Y.names[[j]])} stands where weights has {listing(W.names[[j]])}. "
            "Give both the same columns in the same order."
        )
    return Responses(Y, W)
