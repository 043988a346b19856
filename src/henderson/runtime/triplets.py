"""Sparse matrices that multiply JAX arrays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

# A sparse matrix of up to this many numbers multiplies faster as a dense one.
DENSE_NUMBERS = 100_000

# A NumPy array on the host, and a JAX array inside a program.
Numbers: TypeAlias = Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Triplets:
    """A matrix with `value[i]` at `row[i]` and `column[i]`. Values at the same place add up."""

    row: Numbers
    column: Numbers
    value: Numbers
    shape: tuple[int, int] = field(metadata={"static": True})

    @property
    def T(self) -> Triplets:
        """The transpose."""
        return Triplets(self.column, self.row, self.value, self.shape[::-1])

    def __matmul__(self, other: Array) -> Array:
        terms = self.value[:, None] * jnp.asarray(other).at[self.column].get(mode="promise_in_bounds")
        return jax.ops.segment_sum(terms, self.row, self.shape[0], mode="promise_in_bounds")


def for_device(matrix: Numbers) -> Numbers:
    """A NumPy or SciPy matrix in the form that multiplies JAX arrays fastest."""
    if not sparse.issparse(matrix):
        return matrix
    if np.prod(matrix.shape) <= max(DENSE_NUMBERS, 8 * matrix.nnz):
        return matrix.toarray()
    entries = matrix.tocoo()
    return Triplets(entries.row, entries.col, entries.data, matrix.shape)


def each_times(matrix: Numbers, vectors: np.ndarray) -> np.ndarray:
    """A NumPy or SciPy matrix (q, p) times each vector of (..., p), rounded alike however many they are."""
    return (matrix @ vectors.T).T if sparse.issparse(matrix) else np.einsum("qp,...p->...q", matrix, vectors)
