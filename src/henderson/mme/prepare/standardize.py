"""Well-conditioned bases for X and for the columns of each term, and the way back from them."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from henderson.cov.linear import Unstructured
from henderson.design.arrays import Term
from henderson.design.observations import level_columns
from henderson.mme.layout import Numbers
from henderson.runtime.either import namespace

# A column of unit length is aliased if earlier ones leave less than this of it.
ALIASED = 1e-10
# A function is estimable if what it has in the null space is below this share of its terms there.
ESTIMABLE = 1e-8
# Up to this norm of its inverse, the Cholesky factor of X'X has ten digits, and saves the QR of X.
WELL_CONDITIONED = 1e3
# An entry of a null vector is rounding below this share of its row of the inverse triangle.
NULL_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class FixedBasis:
    """X @ `basis` (p, rank) has orthogonal columns of mean square 1; the rows of `aliased` columns are 0.

    A column is aliased if it depends on earlier ones. `null` (p, aliased) spans the null space of X.
    `logdet` is log|X'V⁻¹X| of the other columns, less that of the basis. Where X stays sparse, the basis is
    sparse too, and its first `oblique` columns are not orthogonal to any others.
    """

    basis: Numbers
    aliased: np.ndarray
    null: np.ndarray
    logdet: float
    oblique: int = 0

    def estimable(self, K: Numbers) -> np.ndarray:
        """Whether each row of K, (q, p), is a combination of the rows of X."""
        return is_estimable(K, self.null)


def is_estimable(K: Numbers, null: Numbers) -> Numbers:
    """Whether each row of K, (q, p), is orthogonal to the `null` space of X."""
    return (abs(K @ null) <= ESTIMABLE * (abs(K) @ abs(null))).all(axis=1)


def _triangle(X: np.ndarray, gram: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with X / norms = QR, Q having a column for each one of X that is not aliased; and those that are."""
    p = len(norms)
    try:
        R = np.linalg.cholesky(gram / np.outer(norms, norms)).T
        if p == 0 or np.abs(np.linalg.inv(R)).max() < WELL_CONDITIONED:
            return R, np.zeros(p, bool)
    except np.linalg.LinAlgError:
        pass
    small = np.asarray(np.linalg.qr(X / norms, mode="r"))
    Q, aliased, rank = np.zeros((min(small.shape), len(small))), np.ones(p, bool), 0
    for j, column in enumerate(small.T):
        for _ in range(2):
            column = column - (Q[:rank] @ column) @ Q[:rank]
        if np.linalg.norm(column) > ALIASED and rank < len(Q):
            Q[rank], aliased[j], rank = column / np.linalg.norm(column), False, rank + 1
    return Q[:rank] @ small, aliased


def fixed_basis(
    X: np.ndarray, rotation: np.ndarray | None = None, norms: np.ndarray | None = None
) -> FixedBasis:
    """The basis of X, (n, p), rotated by `rotation`. Aliasing is judged by `norms`, by default X's own."""
    n, p = X.shape
    gram = X.T @ X
    if norms is None:
        norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    R, aliased = _triangle(X, gram, norms)
    inverse = np.linalg.inv(np.triu(R[:, ~aliased]))
    basis, null = np.zeros((p, len(R))), np.zeros((p, p - len(R)))
    basis[~aliased] = np.triu(inverse) * np.sqrt(n)
    combination = inverse @ R[:, aliased]
    noise = NULL_ROUNDING * np.abs(inverse).sum(axis=1, keepdims=True)
    null[~aliased] = np.where(np.abs(combination) > noise, -combination, 0)
    null[aliased] = np.eye(null.shape[1])
    basis /= norms[:, None]
    logdet = -2 * float(np.sum(np.log(np.abs(np.diag(basis[~aliased])))))
    return FixedBasis(basis if rotation is None else basis @ rotation, aliased, null / norms[:, None], logdet)


def traced_basis(X: Array) -> tuple[Array, Array, Array]:
    """The `basis`, `aliased` and `null` of a `FixedBasis`, as constants of a trace, by Gram–Schmidt.

    No shape can depend on the rank. So both matrices are (p, p), and each column is 0 in one of them.
    """
    (n, p), X = X.shape, lax.stop_gradient(X)
    if p == 0:
        return jnp.zeros((0, 0)), jnp.zeros(0, bool), jnp.zeros((0, 0))
    norms = jnp.linalg.norm(X, axis=0)
    norms = jnp.where(norms == 0, 1, norms)
    # Each row has a column of X, and after it the combination of the given columns that it is.
    rows = jnp.hstack([(X / norms).T, jnp.eye(p)])

    def orthogonalize(done: Array, j: Array) -> tuple[Array, Numbers]:
        row = rows[j]
        for _ in range(2):
            row = row - (done[:, :n] @ row[:n]) @ done
        left = jnp.linalg.norm(row[:n])
        return done.at[j].set(jnp.where(left <= ALIASED, 0, row / left)), (left <= ALIASED, row[n:])

    done, (aliased, combinations) = lax.scan(orthogonalize, jnp.zeros_like(rows), jnp.arange(p))
    basis, null = done[:, n:].T, combinations.T * aliased
    null = jnp.where(jnp.abs(null) > NULL_ROUNDING * jnp.abs(basis).sum(axis=1, keepdims=True), null, 0)
    return basis * np.sqrt(n) / norms[:, None], aliased, null / norms[:, None]


@dataclass(frozen=True, eq=False)
class TermBasis:
    """A term's `Z` on the effects ũ, with u_l = `basis` ũ_l.

    An unstructured G stays unstructured in any basis, so it is estimated as G̃, and θ = `to_theta` θ̃. Any
    other keeps its θ, and G̃ = G ∘ scale scale'.
    """

    Z: sparse.csr_array
    basis: np.ndarray
    scale: np.ndarray
    to_theta: np.ndarray | None = None


def is_unstructured(term: Term) -> bool:
    """Whether a term's G is unstructured, and so keeps its form when the columns are combined."""
    return type(term.structure) is Unstructured and term.shape[1] > 1


def inequality(weights: Numbers) -> Numbers:
    """The largest of the weights (..., n) over their geometric mean. Those of 0 do not count."""
    xp, present = namespace(weights), weights > 0
    logs = xp.log(xp.where(present, weights, 1))
    return weights.max(axis=-1) / xp.exp(logs.sum(axis=-1) / present.sum(axis=-1))


def weighted_rows(Z: sparse.csr_array, root_weights: np.ndarray | None) -> sparse.csr_array:
    """W^½ Z, with the same places filled."""
    if root_weights is None:
        return Z
    data = Z.data * np.repeat(root_weights, np.diff(Z.indptr))
    return sparse.csr_array((data, Z.indices, Z.indptr), shape=Z.shape)


def orthogonal_basis(term: Term, Z: sparse.csr_array) -> np.ndarray | None:
    """The (d, d) combinations that make the weighted columns orthogonal, if G is unstructured."""
    n, d = Z.shape[0], term.shape[1]
    if not is_unstructured(term) or Z.nnz != n * d or term.level is None:
        return None
    columns = fixed_basis(level_columns(Z, d))
    return None if columns.aliased.any() else columns.basis


def congruence(basis: Numbers) -> Numbers:
    """The matrix of G̃ ↦ B G̃ B' on lower triangles, for `basis` B, (..., d, d)."""
    rows, cols = np.tril_indices(basis.shape[-1])
    A, B = basis[..., rows, :], basis[..., cols, :]
    return A[..., rows] * B[..., cols] + (rows != cols) * A[..., cols] * B[..., rows]


def term_basis(Z: sparse.csr_array, d: int, basis: np.ndarray | None) -> TermBasis:
    """The basis of a term with d effects a level: the given `basis`, or else with each column scaled."""
    if basis is not None:
        combined = sparse.csr_array(
            ((level_columns(Z, d) @ basis).ravel(), Z.indices, Z.indptr), shape=Z.shape
        )
        return TermBasis(combined, basis, np.ones(d), congruence(basis))
    column = Z.indices % d
    squares = np.bincount(column, Z.data**2, d) / np.maximum(np.bincount(column, Z.data != 0, d), 1)
    # Powers of two change no digit.
    scale = 2.0 ** np.round(np.log2(np.where(squares > 0, squares, 1)) / 2)
    if np.any(scale != 1):
        Z = sparse.csr_array((Z.data / scale[column], Z.indices, Z.indptr), shape=Z.shape)
    return TermBasis(Z, np.diag(1 / scale), scale)
