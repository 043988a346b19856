"""The numbers of a design that can be replaced, and traced: y, X, Z, the weights and the known variances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from henderson.design.arrays import Design, Residual, Term
from henderson.design.blocks import linked_rows
from henderson.errors import InputError
from henderson.runtime.triplets import Numbers

# A term's Z is a leaf of the model while it has no more numbers than this, or no zeros to fill in.
LARGEST_LEAF = 1_000_000


class Observations(NamedTuple):
    """Each has a row for each row used. What is None, and a term that `Z` lacks, is the design's own.

    A term has (n, d): what each row has in the d columns of its level. One whose rows touch several levels
    has its whole matrix. `known_variance` is (n,), or (n, n) for a design with known covariances.
    """

    y: Numbers
    X: Numbers
    Z: Mapping[str, Numbers]
    weights: Numbers
    known_variance: Numbers

    def over(self, below: Observations) -> Observations:
        """These, and those `below` where these have none."""
        merged = Observations._make(b if a is None else a for a, b in zip(self, below, strict=True))
        return merged._replace(Z={**below.Z, **self.Z})

    def apart_from(self, own: Observations) -> Observations:
        """Those that are not the very arrays of `own`."""
        others = Observations._make(None if a is b else a for a, b in zip(self, own, strict=True))
        return others._replace(Z={name: Z for name, Z in self.Z.items() if Z is not own.Z.get(name)})

    @property
    def names(self) -> list[str]:
        """Those of the fields that hold something."""
        return [name for name, value in self._asdict().items() if jax.tree.leaves(value)]


NOTHING = Observations(None, None, {}, None, None)


def level_columns(Z: sparse.csr_array, d: int) -> np.ndarray:
    """(n, d): what each row has in the d columns of its level."""
    n = Z.shape[0]
    if Z.nnz == n * d and (d == 1 or Z.has_sorted_indices):
        return Z.data.reshape(n, d)
    return sparse.csr_array((Z.data, Z.indices % d, Z.indptr), shape=(n, d)).toarray()


def width_of(term: Term) -> int:
    """The number of columns of the term in `Observations.Z`."""
    return term.Z.shape[1] if term.level is None else term.shape[1]


def columns_of(term: Term) -> np.ndarray:
    """The term's own entry of `Observations.Z`."""
    return term.Z.toarray() if term.level is None else level_columns(term.Z, term.shape[1])


def with_columns(term: Term, columns: np.ndarray) -> Term:
    """The term with another entry of `Observations.Z`."""
    if term.level is None:
        return replace(term, Z=sparse.csr_array(columns))
    n, d = columns.shape
    indices = (term.level[:, None] * d + np.arange(d)).ravel()
    return replace(term, Z=sparse.csr_array((columns.ravel(), indices, d * np.arange(n + 1)), term.Z.shape))


def own_observations(design: Design) -> Observations:
    """The design's own, but for the sparse matrices that would be large as dense ones."""
    n, residual = len(design.y), design.residual
    small = [term for term in design.terms if n * width_of(term) <= max(LARGEST_LEAF, term.Z.nnz)]
    return Observations(
        y=design.y,
        X=None if sparse.issparse(design.X) else design.X,
        Z={term.name: columns_of(term) for term in small},
        weights=residual.weights,
        known_variance=residual.known if residual.known_covariances is None else None,
    )


def with_known_variance(residual: Residual, known: np.ndarray) -> Residual:
    """The residual with other known variances, (n,), or covariances within the same blocks, (n, n)."""
    if known.ndim == 1:
        return replace(residual, known=known)
    assert residual.known_covariances is not None
    between = sparse.coo_array((known + known.T) / 2 - np.diag(np.diag(known)))
    block = linked_rows(residual.known_covariances, residual.block)
    if np.any(block[between.row] != block[between.col]):
        raise InputError("known_variance links rows that this model keeps apart. Make a new model for it.")
    return replace(residual, known=np.diag(known).copy(), known_covariances=between.tocsr())
