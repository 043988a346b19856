"""The cross-products of the design's columns, formed once on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from henderson.mme.grouping import Grouping, check_size, spread_rows
from henderson.mme.layout import Base, Entries

SPARSE_FROM = 64


def bucket(size: int, least: int = 64) -> int:
    """The size to pad to. Small sizes cost nothing to pad, so they have few buckets and share programs."""
    if size <= 1024:
        return max(least, 4 ** int(np.ceil(np.log2(max(size, 1)) / 2)))
    step = 2 ** (int(size - 1).bit_length() - (1 if size <= 16384 else 3))
    return -(-size // step) * step


def core_bucket(size: int) -> int:
    """The same for a dense dimension, whose cost is cubic."""
    return max(8, 2 ** int(size - 1).bit_length()) if size <= 128 else -(-size // 64) * 64


def pad(values: np.ndarray, size: int, axis: int = -1) -> np.ndarray:
    """`values` lengthened by zeros."""
    shape = list(values.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([values, np.zeros(shape, values.dtype)], axis) if shape[axis] else values


def dense(matrix: Any) -> np.ndarray:
    """A NumPy array, from a SciPy matrix too."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _entries(B: Any, t: int, levels: int) -> Entries | None:
    """The crossed terms' part of the base, (t·L, c), if it is cheaper to keep sparse."""
    width = B.shape[1]
    if not sparse.issparse(B) or width <= SPARSE_FROM:
        return None
    B = B.tocoo()
    keys, entry = np.unique(B.row % levels * np.int64(width) + B.col, return_inverse=True)
    level, column = (part.astype(np.int32) for part in np.divmod(keys, width))
    partners = np.searchsorted(level, level, side="right") - np.arange(len(keys))
    pairs = int(partners.sum())
    if 100 * pairs > levels * width**2:
        return None
    check_size(4 * t * pairs, "The cross-products of the crossed terms")
    value = np.zeros((t, bucket(len(keys) + 1)))
    value[B.row // levels, entry] = B.data
    # The padding pairs point to a padding entry, whose value is 0.
    partners = np.append(partners, bucket(pairs) - pairs)
    left = np.repeat(np.arange(len(partners), dtype=np.int32), partners)
    right = np.arange(len(left), dtype=np.int32)
    right -= np.repeat((np.cumsum(partners) - partners - np.arange(len(partners))).astype(np.int32), partners)
    right[pairs:] = len(keys)
    level, column = pad(level, value.shape[1]), pad(column, value.shape[1])
    return Entries(level, column, value, left, right, column[left] * width + column[right])


def _patterns(grouping: Grouping, exact: bool, pool: bool) -> Base:
    """The base without its columns. Groups with the same covariance matrix share one pattern."""
    present, levels = grouping.present.astype(float), grouping.present.shape[1]
    whole = Base(present, present, np.ones(levels), None, grouping.Z, grouping.positions, grouping.known)
    if grouping.known is not None or (grouping.Z is not None and not pool):
        return whole
    positions = grouping.positions
    own = positions is not None and len(positions) == levels
    parts = [present.T] if grouping.Z is None else [present.T, grouping.Z.reshape(-1, levels).T]
    rows = np.ascontiguousarray(np.hstack([*parts, positions.reshape(levels, -1)] if own else parts))
    keys = rows.view(np.dtype((np.void, rows.strides[0])))[:, 0]
    _, first, pattern, count = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    size = len(first) if exact or len(present) > 24 else bucket(len(first), 16)
    if 2 * size > levels:
        return whole
    first = pad(first, size)
    Z = None if grouping.Z is None else grouping.Z[:, :, first]
    positions = positions[first] if positions is not None and own else positions
    return Base(present, present[:, first], pad(count.astype(float), size), pattern, Z, positions)


def cross_products(
    grouping: Grouping | None,
    columns: np.ndarray,
    a: int,
    parent: tuple[np.ndarray, int] | None,
    crossed: sparse.csr_array | None,
    exact: bool,
) -> tuple[Base | None, np.ndarray, np.ndarray | None, sparse.csr_array | None]:
    """The base, `Data.within`, `Data.strip`, and `Rows.above`.

    `columns` (n, a + p) are those of the tiers above the base, then X. `parent` is each row's level in the
    first of those tiers, with the number of levels. With `exact` shapes nothing is padded.
    """
    n, base, outside = len(columns), None, True
    Z = sparse.csr_array((n, 0)) if crossed is None else crossed
    ZZ = np.zeros((0, 0)) if crossed is None else dense(Z.T @ Z)
    if grouping is not None:
        (t, levels), Q = grouping.present.shape, grouping.Q
        outside = n > grouping.present.sum()
        B = Q.T @ columns
        columns = columns - Q @ B if outside else np.zeros_like(columns)
        entries = None
        if crossed is not None:
            BZ = Q.T @ Z
            ZZ = (ZZ - dense(BZ.T @ BZ)) * outside
            entries = _entries(BZ, t, levels)
            if entries is None:
                check_size(BZ.shape[0] * BZ.shape[1], "The cross-products of the crossed terms")
                B = np.hstack([B[:, :a], dense(BZ), B[:, a:]])
        m = B.shape[1] + 1
        pool = exact and a == 0 and entries is None
        base = _patterns(grouping, exact, pool)
        base = base._replace(
            columns=np.ascontiguousarray(B.T.reshape(m - 1, t, levels).swapaxes(0, 1)), entries=entries
        )
        if (
            pool
            and base.pattern is not None
            and 2 * len(base.count) * t * m <= levels * (t + m)
            and t * m <= 32
        ):
            base = base._replace(moments=np.zeros(0))
    X = columns[:, a:]
    within = X.T @ X
    if crossed is not None:
        ZX = Z.T @ X
        within = np.block([[ZZ, ZX], [ZX.T, within]])
    if parent is None:
        return base, within, None, None
    check_size(a * (a + len(within)) * parent[1], "The cross-products of the nested and the crossed terms")
    above = spread_rows(columns[:, :a].T, *parent)
    strip = above.T @ columns
    if crossed is not None:
        strip = np.hstack([strip[:, :a], dense(above.T @ Z), strip[:, a:]])
    return base, within, np.ascontiguousarray(strip.reshape(a, parent[1], -1).swapaxes(1, 2)), above
