"""`known_variance` as a matrix: its variances go the way of a column, and its covariances beside them."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from henderson.design import limits
from henderson.design.alignment import is_numbering, same_labels
from henderson.design.blocks import correlations, dense_blocks, linked_rows, rows_by_size
from henderson.design.labels import locate
from henderson.errors import InputError
from henderson.formula.rows import Rows, real_array

# The two sides of a correlation differ by less than this, even if they were computed in float32.
ASYMMETRY = 1e-6
# An eigenvalue of a correlation matrix that is within this of 0 is 0, to rounding.
ZERO_EIGENVALUE = 1e-10


class KnownVariance(NamedTuple):
    """The `variances`, as a column's name or a number for each row given; and the `matrix`, if it was one."""

    variances: str | ArrayLike | None
    matrix: sparse.csr_array | None = None

    @classmethod
    def of(cls, given: str | ArrayLike | sparse.sparray | None, n: int) -> KnownVariance:
        """From the argument, for data of n rows."""
        if not _is_matrix(given):
            return cls(given)
        values = (
            sparse.coo_array(given)
            if sparse.issparse(given)
            else real_array("known_variance", cast(ArrayLike, given))
        )
        if values.shape != (n, n):
            raise InputError(
                f"known_variance must be a column's name, {n:,} numbers, or a matrix with a row and a column "
                f"for each of the {n:,} rows, but its shape is {values.shape}."
            )
        if values.dtype.kind == "c":
            raise InputError("known_variance must hold real numbers: they are complex.")
        matrix = sparse.csr_array(values, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not isinstance(given, pd.DataFrame):
            return cls(matrix.diagonal(), matrix)
        _check_columns(given)
        return cls(pd.Series(matrix.diagonal(), given.index), matrix)


def _is_matrix(given: object) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], list | tuple | np.ndarray) and np.ndim(given[0]) > 0
    return len(getattr(given, "shape", ())) == 2


def _check_columns(frame: pd.DataFrame) -> None:
    """Columns are taken by position, so their labels must not contradict those of the rows."""
    if is_numbering(frame.columns) or same_labels(frame.columns, frame.index):
        return
    if (locate(frame.columns, frame.index.unique(), "the index") >= 0).any():
        raise InputError("The columns of known_variance must have the labels of its rows, in the same order.")


def known_covariances(matrix: sparse.csr_array, rows: Rows, *, alone: bool) -> sparse.csr_array | None:
    """What the matrix has off its diagonal, on the rows kept; None if that is nothing.

    It must be semi-definite there, and definite if it is `alone`, with no residual beside it.
    """
    kept = np.flatnonzero(rows.kept)
    matrix = matrix[kept][:, kept]
    _check_entries(matrix, rows)
    matrix = (matrix + matrix.T) / 2
    between = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    between.eliminate_zeros()
    if not between.nnz:
        return None
    block = linked_rows(between)
    what = "The number of rows in one block of known_variance"
    limits.check(what, np.bincount(block).max(), limits.BLOCK_SIZE)
    for members in rows_by_size(block):
        _check_definite(dense_blocks(matrix, members), members, rows, alone)
    return between


def _check_entries(matrix: sparse.csr_array, rows: Rows) -> None:
    def refuse(entries: sparse.coo_array, bad: np.ndarray, what: str) -> None:
        if bad.any():
            i, j = sorted((int(entries.row[bad][0]), int(entries.col[bad][0])))
            raise InputError(
                f"known_variance {what}: {matrix[i, j]:g} and {matrix[j, i]:g} for {rows.where(i, j)}."
            )

    entries, deviations = matrix.tocoo(), np.sqrt(matrix.diagonal())
    refuse(entries, ~np.isfinite(entries.data), "has a covariance that is missing or infinite")
    gaps = (matrix - matrix.T).tocoo()
    refuse(gaps, abs(gaps.data) > ASYMMETRY * deviations[gaps.row] * deviations[gaps.col], "is not symmetric")
    refuse(entries, deviations[entries.row] == 0, "has a covariance with a row whose variance is 0")


def _check_definite(blocks: np.ndarray, members: np.ndarray, rows: Rows, alone: bool) -> None:
    """`blocks` (B, t, t) are on the rows `members` (B, t)."""
    if members.shape[1] == 1:
        return
    smallest = np.linalg.eigvalsh(correlations(blocks)[1])[:, 0]
    worst = smallest.argmin()
    where = f"the block of {members.shape[1]:,} rows that holds {rows.where(*members[worst, :2])}"
    if smallest[worst] < -ZERO_EIGENVALUE:
        raise InputError(
            f"known_variance is not positive semi-definite: the correlations in {where} have the eigenvalue "
            f"{smallest[worst]:.3g}."
        )
    if alone and smallest[worst] < ZERO_EIGENVALUE:
        raise InputError(
            f"With no residual beside it known_variance must be positive definite, but {where} is singular. "
            "Leave out a row that the others determine, or write a random term as residual=."
        )
