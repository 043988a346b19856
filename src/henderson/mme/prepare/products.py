"""The cross-products of the design's columns, formed once on the host."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from henderson.design.limits import check_size
from henderson.mme.layout import Base, Entries, Numbers
from henderson.mme.prepare.row_blocks import Matrix, RowBlocks, spread_rows
from henderson.mme.prepare.sizes import bucket, pad
from henderson.runtime.linalg import ELEMENTWISE_INVERSE

# Crossed terms with up to this many columns are cheaper as a dense block than as a list of entries.
SPARSE_FROM = 64
# Cross-products by pattern grow with the square of a group's numbers, and pay up to this many.
POOLED_COLUMNS = 32
# A pair of listed entries costs as much as this many products of a dense block.
PAIR_COST = 100
# SciPy takes up to so many columns faster one by one, from a matrix with at least so many entries.
FEW_COLUMNS, MANY_ENTRIES = 6, 10_000
# Patterns are padded to at least this number, unless each is so large that LAPACK inverts it.
FEWEST_PATTERNS = 16


def dense(matrix: Matrix) -> np.ndarray:
    """A NumPy array, from a SciPy matrix too."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def by_columns(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """matrix @ columns. SciPy is several times faster on a few long columns if it takes them singly."""
    if not sparse.issparse(matrix) or not 0 < columns.shape[1] <= FEW_COLUMNS or matrix.nnz < MANY_ENTRIES:
        return matrix @ columns
    return np.array([matrix @ column for column in columns.T]).T


def pairs_within(partners: np.ndarray, order: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each item i with itself and those after it, `partners[i]` in all: the numbers of the two.

    The items take their turns in this `order`.
    """
    order = np.arange(len(partners)) if order is None else order
    partners = partners[order]
    left = np.repeat(order.astype(np.int32), partners)
    right = np.arange(len(left), dtype=np.int32)
    right -= np.repeat((np.cumsum(partners) - partners - order).astype(np.int32), partners)
    return left, right


def _listed(B: sparse.coo_array, t: int, levels: int) -> tuple[Entries, int]:
    keys, entry = np.unique(B.row % levels * np.int64(B.shape[1]) + B.col, return_inverse=True)
    value = np.zeros((t, bucket(len(keys) + 1)))
    value[B.row // levels, entry] = B.data
    level, column = (pad(part.astype(np.int32), value.shape[1]) for part in np.divmod(keys, B.shape[1]))
    return Entries(level, column, value), len(keys)


def entries_of(B: sparse.coo_array, t: int, levels: int) -> Entries:
    """The entries of B, (t·L, c), without their pairs."""
    return _listed(B, t, levels)[0]


def _entries(B: Matrix, t: int, levels: int) -> Entries | None:
    """The crossed terms' part of the base, (t·L, c), if it is cheaper to keep sparse."""
    width = B.shape[1]
    if not sparse.issparse(B) or width <= SPARSE_FROM:
        return None
    entries, count = _listed(B.tocoo(), t, levels)
    level, column = entries.level[:count], entries.column
    partners = np.searchsorted(level, level, side="right") - np.arange(count)
    pairs = int(partners.sum())
    if PAIR_COST * pairs > levels * width**2:
        return None
    check_size(4 * t * pairs, "The cross-products of the crossed terms")
    # The pairs fill one row of the Schur complement after another, which then stays in the processor's cache.
    order = np.append(np.argsort(column[:count], kind="stable"), count)
    # The padding pairs point to a padding entry, whose value is 0.
    left, right = pairs_within(np.append(partners, bucket(pairs) - pairs), order)
    right[pairs:] = count
    return entries._replace(left=left, right=right, cell=column[left] * width + column[right])


def _patterns(row_blocks: RowBlocks, padded: bool, pool: bool) -> Base:
    """The base without its columns. Groups with the same covariance matrix share one pattern."""
    present, levels = row_blocks.present.astype(float), row_blocks.present.shape[1]
    whole = Base(
        present, present, np.ones(levels), None, row_blocks.Z, row_blocks.positions, row_blocks.known
    )
    if row_blocks.known is not None or not row_blocks.alike or (row_blocks.positions is None and not pool):
        return whole
    positions: Numbers = row_blocks.positions
    own = positions is not None and len(positions) == levels
    parts = [present.T] if row_blocks.Z is None else [present.T, row_blocks.Z.reshape(-1, levels).T]
    rows = np.ascontiguousarray(np.hstack([*parts, positions.reshape(levels, -1)] if own else parts))
    keys = rows.view(np.dtype((np.void, rows.strides[0])))[:, 0]
    _, first, pattern, count = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    cheap = len(present) <= ELEMENTWISE_INVERSE
    size = bucket(len(first), FEWEST_PATTERNS) if padded and cheap else len(first)
    if 2 * size > levels:
        return whole
    first = pad(first, size)
    Z = None if row_blocks.Z is None else row_blocks.Z[:, :, first]
    positions = positions[first] if own else positions
    return Base(present, present[:, first], pad(count.astype(float), size), pattern, Z, positions)


class Products(NamedTuple):
    """Three fields of `Data`, and what the base leaves of X and of the groupings `above` it."""

    base: Base | None
    cross_products: np.ndarray
    group_products: np.ndarray | None
    X: np.ndarray
    above: sparse.csr_array | None


def _base(row_blocks: RowBlocks, B: np.ndarray, BZ: Matrix | None, a: int, padded: bool) -> Base:
    """From the base's rows of the dense columns, B, and of the crossed terms, BZ."""
    t, levels = row_blocks.present.shape
    entries = None if BZ is None else _entries(BZ, t, levels)
    if BZ is not None and entries is None:
        check_size(BZ.shape[0] * BZ.shape[1], "The cross-products of the crossed terms")
        B = np.hstack([B[:, :a], dense(BZ), B[:, a:]])
    columns = np.ascontiguousarray(B.T.reshape(B.shape[1], t, levels).swapaxes(0, 1))
    m, pool = B.shape[1] + 1, not padded and a == 0 and entries is None
    base = _patterns(row_blocks, padded, pool)._replace(columns=columns, entries=entries)
    cheaper = 2 * len(base.count) * t * m <= levels * (t + m) and t * m <= POOLED_COLUMNS
    return base._replace(moments=np.zeros(0)) if pool and cheaper and base.pattern is not None else base


def form_products(
    row_blocks: RowBlocks | None,
    columns: np.ndarray,
    a: int,
    parent: tuple[np.ndarray, int] | None,
    crossed: sparse.csr_array | None,
    padded: bool,
) -> Products:
    """`columns` (n, a + p) are those of the groupings above the base, then X.

    `parent` is each row's level in the first of those groupings, with the number of levels. The patterns of
    the base are `padded` on request.
    """
    base, ZZ = None, np.zeros((0, 0)) if crossed is None else dense(crossed.T @ crossed)
    if row_blocks is not None:
        Q, outside = row_blocks.Q, len(columns) > row_blocks.present.sum()
        B, BZ = by_columns(Q.T, columns), None if crossed is None else Q.T @ crossed
        base = _base(row_blocks, B, BZ, a, padded)
        columns = columns - by_columns(Q, B) if outside else np.zeros_like(columns)
        if BZ is not None:
            ZZ = (ZZ - dense(BZ.T @ BZ)) * outside
    X = columns[:, a:]
    cross_products = X.T @ X
    if crossed is not None:
        ZX = crossed.T @ X
        cross_products = np.block([[ZZ, ZX], [ZX.T, cross_products]])
    if parent is None:
        return Products(base, cross_products, None, X, None)
    check_size(
        a * (a + len(cross_products)) * parent[1], "The cross-products of the nested and the crossed terms"
    )
    above = spread_rows(columns[:, :a].T, *parent)
    group_products = above.T @ columns
    if crossed is not None:
        group_products = np.hstack([group_products[:, :a], dense(above.T @ crossed), group_products[:, a:]])
    group_products = np.ascontiguousarray(
        group_products.reshape(a, parent[1], len(group_products.T)).swapaxes(1, 2)
    )
    return Products(base, cross_products, group_products, X, above)


def rows_as_base(row_blocks: RowBlocks, dense_columns: np.ndarray, B: sparse.coo_array) -> Base:
    """The base of the sparse solver, whose rows have B on the nodes' columns. `dense_columns` are (n, m)."""
    t, levels = row_blocks.present.shape
    columns = (row_blocks.Q.T @ dense_columns).reshape(t, levels, dense_columns.shape[1]).swapaxes(1, 2)
    base = _patterns(row_blocks, padded=True, pool=False)
    return base._replace(columns=np.ascontiguousarray(columns), entries=entries_of(B, t, levels))
