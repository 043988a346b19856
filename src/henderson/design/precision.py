"""A relationship matrix K that is known by its sparse inverse."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import solve_triangular

from henderson.design import limits
from henderson.design.ordering import Factor, Ordering, factor, find_ordering
from henderson.errors import InputError, listing

# Relative to the diagonal: what a matrix that was computed in float64 can be off by, with room to spare.
ASYMMETRY = 1e-8
# A pivot below this share of its diagonal entry is what rounding leaves of a singular matrix.
SINGULAR_PIVOT = 1e-10


class SparseKernel:
    """K, from its `inverse` (L, L). `variances` is the diagonal of K, where that is known without work."""

    def __init__(self, inverse: sparse.csr_array, variances: np.ndarray | None = None) -> None:
        self.inverse, self.variances = inverse, variances

    def __reduce__(self) -> tuple[type[SparseKernel], tuple[object, ...]]:
        return SparseKernel, (self.inverse, self.variances)

    def __len__(self) -> int:
        return self.inverse.shape[0]

    @cached_property
    def _root(self) -> tuple[Ordering, Factor, np.ndarray] | None:
        """The order and factor of the inverse, and Cholesky's factor of their rest; None if there is none."""
        ordering = find_ordering(self.inverse)
        limits.check_size((len(self) - ordering.eliminated) ** 2, "The dense part of the precision matrix")
        parts = factor(self.inverse, ordering)
        try:
            rest = np.linalg.cholesky(parts.rest.toarray())
        except np.linalg.LinAlgError:
            return None
        pivots = np.append(parts.pivots, np.diag(rest) ** 2)
        definite = np.all(pivots > SINGULAR_PIVOT * np.abs(self.inverse.diagonal()[ordering.nodes]))
        return (ordering, parts, rest) if definite else None

    def definite(self) -> bool:
        """Whether the inverse is positive definite, by more than its rounding."""
        return self._root is not None

    def _factors(self) -> tuple[Ordering, Factor, np.ndarray]:
        if self._root is None:
            raise InputError("The relationship matrix is singular to rounding.")
        return self._root

    def correlate(self, normal: np.ndarray) -> np.ndarray:
        """Independent standard normal numbers (L, m) → columns with the covariance K."""
        ordering, parts, rest = self._factors()
        early, late = np.split(normal, [ordering.eliminated])
        x = np.vstack([early / np.sqrt(parts.pivots)[:, None], solve_triangular(rest.T, late)])
        for start, stop in reversed(list(itertools.pairwise(ordering.starts))):
            x[start:stop] -= parts.ratios[start:stop] @ x
        return x[np.argsort(ordering.nodes)]

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        """K times (L, ...)."""
        ordering, parts, rest = self._factors()
        x = columns.reshape(len(self), -1)[ordering.nodes].astype(float)
        for start, stop in itertools.pairwise(ordering.starts):
            x -= parts.ratios[start:stop].T @ x[start:stop]
        early, late = np.split(x, [ordering.eliminated])
        halfway = np.vstack(
            [early / np.sqrt(parts.pivots)[:, None], solve_triangular(rest, late, lower=True)]
        )
        return self.correlate(halfway).reshape(columns.shape)

    def toarray(self) -> np.ndarray:
        """K itself."""
        limits.check_size(len(self) ** 2, "The dense relationship matrix")
        K = self @ np.eye(len(self))
        return (K + K.T) / 2


Kernel: TypeAlias = np.ndarray | SparseKernel


def dense_kernel(kernel: Kernel) -> np.ndarray:
    """K as a plain matrix."""
    return kernel.toarray() if isinstance(kernel, SparseKernel) else kernel


def kernel_times(kernel: Kernel | None, values: np.ndarray) -> np.ndarray:
    """K times (L, ...), where no kernel is the identity."""
    if isinstance(kernel, np.ndarray):
        return np.tensordot(kernel, values, 1)
    return values if kernel is None else kernel @ values


def same_kernel(a: Kernel, b: Kernel) -> bool:
    """Whether two kernels are given by the same matrix."""
    if isinstance(a, SparseKernel) and isinstance(b, SparseKernel):
        return len(a) == len(b) and (a.inverse != b.inverse).nnz == 0
    return isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.array_equal(a, b)


class Precision:
    """A value for `kernels=`: a relationship matrix K, given by its sparse inverse.

    Args:
        matrix: K⁻¹, symmetric and positive definite: a SciPy sparse matrix, or a dense one.
        labels: The level that each of its rows stands for. Levels without records get their effects too.

    Example:
        >>> from scipy import sparse
        >>> chain = sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(10, 10))
        >>> days = hd.Precision(chain, range(10))
        >>> hd.Model.from_formula("Reaction ~ (1 | Days)", sleep, kernels={"Days": days}).parameter_names
        ('Days.var', 'Residual.var')
    """

    _labels: pd.Index
    _kernel: SparseKernel

    def __init__(self, matrix: ArrayLike | sparse.sparray, labels: Iterable[Hashable]) -> None:
        self._labels = _distinct(labels)
        if isinstance(matrix, pd.DataFrame):
            matrix = _in_order(matrix, self._labels)
        self._kernel = SparseKernel(_symmetric(matrix, self._labels))
        if not self._kernel.definite():
            raise InputError(
                "The precision matrix is not positive definite. If it is singular by design, as that of an "
                "intrinsic autoregression is, add a little to its diagonal."
            )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self._labels):,} levels>"

    @property
    def labels(self) -> pd.Index:
        """The levels, in the order of the rows of `matrix`."""
        return self._labels

    @property
    def matrix(self) -> sparse.csr_array:
        """A copy of K⁻¹."""
        return self._kernel.inverse.copy()


def kernel_of(precision: Precision) -> SparseKernel:
    """What a term keeps of it."""
    return precision._kernel


def restored(kernel: SparseKernel, labels: pd.Index) -> Precision:
    """A precision from parts that need no checks."""
    precision = object.__new__(Precision)
    precision._kernel, precision._labels = kernel, labels
    return precision


def _distinct(labels: Iterable[Hashable]) -> pd.Index:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError("The labels of a precision matrix are a list, with a level for each of its rows.")
    index = (labels if isinstance(labels, pd.Index) else pd.Index(list(labels))).to_flat_index()
    if index.hasnans:
        raise InputError("A label of the precision matrix is missing.")
    if not index.is_unique:
        raise InputError(f"The precision matrix repeats the level {listing(index[index.duplicated()])}.")
    return index


def _in_order(frame: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """A frame has labels of its own, which must not contradict those given."""
    for own in (frame.index, frame.columns):
        if not isinstance(own, pd.RangeIndex) and list(map(str, own)) != list(map(str, labels)):
            raise InputError(
                "The precision matrix has labels of its own, which are not the `labels` in order."
            )
    return frame


def _symmetric(matrix: ArrayLike | sparse.sparray, labels: pd.Index) -> sparse.csr_array:
    try:
        given: sparse.sparray = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        inverse = sparse.csr_array(given if np.iscomplexobj(given) else given.astype(float), copy=True)
    except (TypeError, ValueError):
        raise InputError("The precision matrix must be a matrix of numbers.") from None
    if inverse.shape != (len(labels),) * 2 or not len(labels):
        raise InputError(f"The precision matrix has the shape {inverse.shape}, and {len(labels):,} labels.")
    if np.iscomplexobj(inverse) or not np.isfinite(inverse.data).all():
        raise InputError("The precision matrix must hold real, finite numbers.")
    gap, scale = (inverse - inverse.T).tocoo(), np.sqrt(np.abs(inverse.diagonal()))
    if len(off := np.flatnonzero(np.abs(gap.data) > ASYMMETRY * scale[gap.row] * scale[gap.col])):
        i, j = gap.row[off[0]], gap.col[off[0]]
        raise InputError(
            f"The precision matrix is not symmetric: {inverse[i, j]:g} and {inverse[j, i]:g} for "
            f"{listing(labels[[i, j]])}. Of a matrix that is stored as one triangle, give both."
        )
    inverse = sparse.csr_array((inverse + inverse.T) / 2)
    inverse.sum_duplicates()
    return inverse
