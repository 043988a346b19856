"""Checks of what the closed forms are given."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from henderson.errors import InputError

Index = tuple[int, ...]

# The inverse of a matrix with a larger condition number has fewer than three digits.
MOST_CONDITION = 1e13
# An MSE matrix whose correlations have a smaller eigenvalue is singular but for the rounding of C.
SINGULAR_MSE = 1e-12
# Entries that should be equal may differ by this share of the largest, as after rounding to 8 digits.
SAME_ENTRIES = 1e-8
# A column depends on earlier ones if it leaves less than this share of its length: far above rounding.
DEPENDENT_SHARE = 1e-10


class UndefinedError(InputError):
    """A formula has no value at this θ, or none that float64 can give."""


def frozen(array: np.ndarray) -> np.ndarray:
    """The array, read-only: one that is kept must not change under a caller's `*=`."""
    array.flags.writeable = False
    return array


def as_array(name: str, value: Any, ndim: int) -> np.ndarray:
    """A finite, dense, read-only copy."""
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers.") from error
    if array.ndim != ndim:
        raise InputError(
            f"{name} must be a {'vector' if ndim == 1 else 'matrix'}; its shape is {array.shape}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or an infinite value.")
    return frozen(array)


def as_symmetric(name: str, value: object, size: int) -> np.ndarray:
    """A symmetric (size, size) matrix."""
    array = as_array(name, value, 2)
    if array.shape != (size, size):
        raise InputError(f"{name} must be {size} × {size}; its shape is {array.shape}.")
    if abs(array - array.T).max(initial=0) > SAME_ENTRIES * abs(array).max(initial=0):
        raise InputError(f"{name} must be symmetric.")
    return array


def as_index(index: object, count: int | None, highest: int = 3) -> Index:
    """One to `highest` positions among `count` parameters."""
    if not isinstance(index, tuple) or not 1 <= len(index) <= highest:
        raise InputError(f"A derivative takes a tuple of 1 to {highest} indices; got {index!r}.")
    if not all(isinstance(i, Integral) and int(i) >= 0 and (count is None or int(i) < count) for i in index):
        span = "from 0" if count is None else f"from 0 to {count - 1}"
        raise InputError(f"Parameters are indexed by whole numbers {span}; got {index!r}.")
    return tuple(int(i) for i in index)


def as_derivatives(name: str, given: object, size: int, count: int | None) -> dict[Index, np.ndarray]:
    """The derivatives that are not zero, by sorted index. The matrix itself, under (), is left out."""
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must map indices to matrices, as {{(): {name}, (0,): d{name}0}} does.")
    found: dict[Index, np.ndarray] = {}
    for index, value in given.items():
        if index != ():
            key = tuple(sorted(as_index(index, count)))
            matrix = as_symmetric(f"{name}[{index}]", value, size)
            allowed = SAME_ENTRIES * abs(matrix).max(initial=0)
            if key in found and abs(found[key] - matrix).max(initial=0) > allowed:
                raise InputError(f"{name} gives two different values for the derivative {key}.")
            found[key] = matrix
    return {key: matrix for key, matrix in found.items() if matrix.any()}


def smallest_eigenvalue(covariance: np.ndarray) -> float:
    """That of the correlation matrix, so that units do not matter; 0 at a zero variance."""
    scale = np.sqrt(abs(np.diag(covariance)))
    scale[scale == 0] = 1
    return float(np.linalg.eigvalsh(covariance / np.outer(scale, scale)).min(initial=1))


def independent_columns(X: np.ndarray) -> np.ndarray:
    """(p,): whether each column lies outside the span of those before it."""
    basis, kept = np.zeros((len(X), 0)), np.zeros(X.shape[1], bool)
    for j, column in enumerate(X.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        kept[j] = np.linalg.norm(rest) > DEPENDENT_SHARE * np.linalg.norm(column)
        if kept[j]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept
