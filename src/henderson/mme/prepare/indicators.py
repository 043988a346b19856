"""A basis of X in which the indicators of its wide factors stay sparse.

Its columns are, in this order: the indicators outside the widest factor, which are only scaled; those of the
widest factor, which share no row and so are orthogonal; and the dense columns, which are made orthogonal to
that factor and to each other.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from henderson.design import limits
from henderson.mme.prepare.row_blocks import Matrix
from henderson.mme.prepare.standardize import FixedBasis, fixed_basis

# An indicator is kept sparse if it marks at most this share of the rows, and if there are so many of them.
MOST_SHARE, FEWEST = 1 / 8, 12
# An indicator of unit length is aliased if the other columns leave less than this of its squared length.
ALIASED_SQUARE = 1e-10
# An entry of a null vector, for columns of unit length, is rounding below this.
NULL_ROUNDING = 1e-9


def _rare_indicators(X: sparse.csc_array) -> np.ndarray:
    """The columns that have few entries, all of one value."""
    counts = np.diff(X.indptr)
    column = np.repeat(np.arange(len(counts)), counts)
    varying = np.bincount(column, X.data != X.data[X.indptr[column]], len(counts)) > 0
    return np.flatnonzero(~varying & (counts <= MOST_SHARE * X.shape[0]))


def _widest_factor(X: sparse.csc_array) -> slice:
    """The longest run of columns of which no two share a row."""
    entries = X.tocsr().tocoo()
    follows = np.flatnonzero(np.diff(entries.row) == 0)
    first = np.zeros(X.shape[1], int)
    np.maximum.at(first, entries.col[follows + 1], entries.col[follows] + 1)
    first = np.maximum.accumulate(first)
    last = int(np.argmax(np.arange(len(first)) - first))
    return slice(first[last], last + 1)


def _beyond(others: sparse.csc_array, spanned: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The independent ones of some columns, and the combinations of them all that others span.

    `spanned` has their products with those others, which are orthonormal.
    """
    count = others.shape[1]
    limits.check_size(count**2, "The cross-products of the factors of X")
    gram = (others.T @ others).toarray() - sum(sparse.csr_array(part.T @ part).toarray() for part in spanned)
    if not count or np.diag(gram).max() <= ALIASED_SQUARE:
        return np.zeros(0, int), np.eye(count)
    root, order, rank, _ = linalg.lapack.dpstrf(gram, tol=ALIASED_SQUARE)
    combinations = -linalg.solve_triangular(root[:rank, :rank], root[:rank, rank:])
    return np.sort(order[:rank] - 1), np.vstack([combinations, np.eye(count - rank)])[np.argsort(order)]


def _in_order(null: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows of `null` recombined, so that each ends in a 1 where the others have 0, and those ends.

    The ends are the columns of X that depend on earlier ones. The third result is log|det| of the change.
    """
    null = np.where(np.abs(null) > NULL_ROUNDING, null, 0)

    def last(vectors: np.ndarray) -> np.ndarray:
        return np.max((vectors != 0) * np.arange(null.shape[1]), axis=1, initial=0)

    ends, waiting, logdet = last(null), np.ones(len(null), bool), 0.0
    while waiting.any():
        end = ends[waiting].max()
        own = int(np.argmax(np.abs(null[:, end]) * waiting))
        logdet += np.log(np.abs(null[own, end]))
        null[own], waiting[own] = null[own] / null[own, end], False
        others = np.setdiff1d(np.flatnonzero(null[:, end]), [own])
        cleared = null[others] - np.outer(null[others, end], null[own])
        null[others] = np.where(np.abs(cleared) > NULL_ROUNDING, cleared, 0)
        ends[others] = last(null[others])
    return null[np.argsort(ends)], np.sort(ends), logdet


def sparse_basis(
    X: Matrix, root_weights: np.ndarray | None
) -> tuple[FixedBasis, sparse.csc_array, np.ndarray]:
    """The basis of the weighted X, and X in it: the indicators, (n, ·), and the dense columns, (n, m)."""
    (n, p), given = X.shape, sparse.csc_array(X)
    given.eliminate_zeros()
    rare = _rare_indicators(given)
    rare = rare if len(rare) >= FEWEST else rare[:0]
    weighted = given if root_weights is None else sparse.csc_array(given * root_weights[:, None])
    norms = sparse.linalg.norm(weighted, axis=0) if p else np.zeros(0)
    empty, rare = rare[norms[rare] == 0], rare[norms[rare] > 0]
    norms[norms == 0] = 1
    unit = sparse.csc_array(weighted @ sparse.diags_array(1 / norms))
    widest = rare[_widest_factor(unit[:, rare])] if len(rare) else rare
    others, dense = np.setdiff1d(rare, widest), np.setdiff1d(np.arange(p), np.append(rare, empty))

    limits.check_matrix("the part of X that is no indicator", n, len(dense))
    factor, left = unit[:, widest], unit[:, dense].toarray()
    means = np.zeros((len(widest), len(dense)))
    for _ in range(2):
        step = factor.T @ left
        left, means = left - factor @ step, means + step
    inner = fixed_basis(left, norms=np.ones(len(dense)))
    dense_columns = left @ inner.basis

    def in_X(on_dense: np.ndarray) -> np.ndarray:
        """Combinations of what the widest factor leaves of the dense columns, as ones of all p."""
        combinations = np.zeros((p, on_dense.shape[1]))
        combinations[dense], combinations[widest] = on_dense, -means @ on_dense
        return combinations

    on_factor, on_dense_columns = (
        factor.T @ unit[:, others],
        (unit[:, others].T @ dense_columns).T / np.sqrt(n),
    )
    independent, dependences = _beyond(unit[:, others], (on_factor, on_dense_columns))
    of_others = -in_X(inner.basis @ on_dense_columns @ dependences / np.sqrt(n))
    of_others[widest] -= on_factor @ dependences
    of_others[others] = dependences
    identity = sparse.eye_array(p, format="csc")
    limits.check_size(p * (len(empty) + dependences.shape[1]), "The dependences among the columns of X")
    null, ends, logdet = _in_order(np.hstack([identity[:, empty].toarray(), in_X(inner.null), of_others]).T)

    nodes = np.append(others[independent], widest)
    basis = sparse.hstack([identity[:, nodes] * np.sqrt(n), in_X(inner.basis)], format="csr")
    basis = basis - sparse.csr_array(null.T) @ basis[ends]
    aliased = np.isin(np.arange(p), ends)
    logdet = inner.logdet - len(nodes) * np.log(n) + 2 * logdet + 2 * np.sum(np.log(norms[~aliased]))
    basis = sparse.csr_array(sparse.diags_array(1 / norms) @ basis)
    found = FixedBasis(
        basis if sparse.issparse(X) else basis.toarray(), aliased, (null / norms).T, logdet, len(independent)
    )
    return found, unit[:, nodes] * np.sqrt(n), dense_columns
