"""The rows of the base: an orthonormal map from the n rows to t rows for each of L groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from henderson.design.arrays import Residual
from henderson.design.limits import check_size
from henderson.design.observations import level_columns
from henderson.mme.absorption import KnownBlocks

# A column depends on earlier ones if they leave less than this share of its length.
DEPENDENT = 1e-11
# Gram–Schmidt is repeated if it leaves less than this share of a squared length: half the digits are gone.
REPEAT_BELOW = 1e-12
# An eigenvalue is 0 if it is below this share of the largest, times the root of the matrix's size.
ZERO_EIGENVALUE = 1e-15
# Blocks share their slots if that makes them at most this much larger than the largest.
SHARED_SLOTS = 1.25

# A NumPy array or a SciPy sparse one. They share no type, though the code treats them alike.
Matrix: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class RowBlocks:
    """`Q` (n, t·L) has orthonormal columns where `present` (t, L) is true, and zero ones elsewhere.

    For R = σ²I, Q spans the first grouping's Z, and `Z` (t, d, L) is what that becomes; where the effects
    were rotated, u = `rotation` ũ. For a blocked R, Q selects rows, at `positions` (1 or L, t, dims). The
    groups are `alike` unless each has a G of its own.
    """

    Q: Matrix
    present: np.ndarray
    Z: np.ndarray | None = None
    rotation: np.ndarray | None = None
    positions: np.ndarray | None = None
    known: KnownBlocks | None = None
    alike: bool = True


def spread_rows(values: np.ndarray, level: np.ndarray, levels: int) -> sparse.csr_array:
    """(n, d·levels) from (d, n): row i has its d values in the columns j·levels + level[i]."""
    d, n = values.shape
    data, indices = np.empty((n, d)), np.empty((n, d), np.int32 if n * d < 2**31 else np.int64)
    for j in range(d):
        data[:, j], indices[:, j] = values[j], level + j * levels
    starts = np.arange(0, n * d + 1, d, dtype=indices.dtype)
    return sparse.csr_array((data.ravel(), indices.ravel(), starts), shape=(n, d * levels))


def by_levels(Zs: list[sparse.csr_array], ds: list[int], level: np.ndarray, levels: int) -> RowBlocks:
    """The QR decomposition of every level's rows of Z, by Gram–Schmidt on all levels at once."""
    d = sum(ds)
    check_size(d * d * levels, f"A term with {d:,} effects for each of its levels")
    root = np.zeros((d, d, levels))
    if len(Zs) == 1 and np.diff(Zs[0].indptr).max() <= 1:
        # A row touches one column, so the columns are orthogonal already.
        Z = Zs[0]
        place = Z.indices if d == 1 else Z.indices % d * levels + Z.indices // d
        norms = np.sqrt(np.bincount(place, Z.data**2, d * levels))
        Q = sparse.csr_array(
            (Z.data / np.where(norms > 0, norms, 1)[place], place, Z.indptr), (len(level), d * levels)
        )
        root[np.arange(d), np.arange(d)] = norms.reshape(d, levels)
        return RowBlocks(Q, norms.reshape(d, levels) > 0, root)
    columns = np.vstack([level_columns(Z, width).T for Z, width in zip(Zs, ds, strict=True)], dtype=float)
    columns, level = np.ascontiguousarray(columns), level.astype(np.intp, copy=False)
    for j, column in enumerate(columns):
        for _ in range(2):
            for i in range(j):
                step = np.bincount(level, columns[i] * column, levels)
                column -= columns[i] * step[level]
                root[i, j] += step
            left = np.bincount(level, column * column, levels)
            whole = left + np.sum(root[:j, j] ** 2, axis=0)
            independent = left > DEPENDENT**2 * whole
            if not np.any(independent & (left < REPEAT_BELOW * whole)):
                break
        root[j, j] = np.sqrt(left) * independent
        column *= (independent / np.sqrt(np.where(independent, left, 1)))[level]
    return RowBlocks(spread_rows(columns, level, levels), np.einsum("iil->il", root) > 0, root)


def _root(K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(K)
    return np.sqrt(
        np.where(values > ZERO_EIGENVALUE * np.sqrt(len(K)) * values.max(initial=0), values, 0)
    ), vectors


def by_rotation(Z: sparse.csr_array, kernel: np.ndarray | None, levels: int) -> RowBlocks:
    """Rotate a term of one effect a level, so that ZKZ' = Q diag(root²) Q' and K = rotation rotation'."""
    n, size = Z.shape
    rotation = np.zeros((size, size))
    if kernel is None:
        U, root, Vt = np.linalg.svd(Z.toarray(), full_matrices=size > n)
        rotation = Vt.T
    else:
        norms = np.sqrt(np.bincount(Z.indices, Z.data**2, size))
        seen, unseen = np.flatnonzero(norms > 0), np.flatnonzero(norms == 0)
        norms, count = norms[seen], len(seen)
        root, vectors = _root(kernel[np.ix_(seen, seen)] * np.outer(norms, norms))
        check_size(n * levels, f"A kernel of {size:,} levels on {n:,} rows")
        U = Z[:, seen] @ (vectors / norms[:, None])
        shared = (kernel[np.ix_(unseen, seen)] * norms) @ vectors / np.where(root > 0, root, np.inf)
        own, directions = _root(kernel[np.ix_(unseen, unseen)] - shared @ shared.T)
        rotation[seen, :count] = vectors * root / norms[:, None]
        rotation[unseen] = np.hstack([shared, directions * own])
    padding = (0, levels - len(root))
    present = np.arange(levels)[None] < len(root)
    return RowBlocks(np.pad(U, ((0, 0), padding)), present, np.pad(root, padding)[None, None], rotation)


def _slots(positions: np.ndarray, block: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slot of each row in its block, and the positions of the slots, (1 or blocks, t, dims).

    Where the blocks share a few positions, as subjects share visits, each position has a slot of its own
    and one matrix serves all blocks. Otherwise a block's rows are packed in the order of their positions.
    """
    n, rows = len(block), int(sizes.max())
    order = np.lexsort(positions.T[::-1])
    changes = np.append(True, np.any(np.diff(positions[order], axis=0) != 0, axis=1))
    slot = np.empty(n, np.intp)
    slot[order] = np.cumsum(changes) - 1
    if changes.sum() <= SHARED_SLOTS * rows and np.bincount(slot * len(sizes) + block).max() == 1:
        return slot, positions[order[changes]][None]
    order, firsts = np.lexsort((slot, block)), np.cumsum(sizes) - sizes
    slot[order] = np.arange(n) - firsts[block[order]]
    # Padding repeats a real position, at which the structure is sure to be defined.
    at = np.repeat(positions[order[np.minimum(firsts, n - 1)]][:, None], rows, axis=1)
    at[block, slot] = positions
    return slot, at


def _known_blocks(
    residual: Residual, slot: np.ndarray, block: np.ndarray, shape: tuple[int, int]
) -> KnownBlocks | None:
    """What is known of R, for rows that each have a `slot` in a `block`. `shape` is (t, L)."""
    if (matrix := residual.known_matrix) is None:
        return None
    entries = matrix.tocoo()
    known = np.zeros((shape[0], *shape))
    place = slot[entries.row], slot[entries.col], block[entries.row]
    if residual.structure is None:
        deviations = np.sqrt(matrix.diagonal())
        known[place] = entries.data / deviations[entries.row] / deviations[entries.col]
        return KnownBlocks(known, None)
    known[place] = entries.data
    if residual.known_covariances is None:
        return KnownBlocks(None, known)
    owner = np.full(shape, -1)
    owner[slot, block] = np.arange(len(block)) if residual.block is None else residual.block
    return KnownBlocks((owner[:, None] == owner).astype(float), known)


def by_blocks(residual: Residual, block: np.ndarray, levels: int) -> RowBlocks:
    """Lay the rows of each block side by side."""
    n, sizes = len(block), np.bincount(block, minlength=levels)
    check_size(int(sizes.max()) ** 2 * levels, f"A residual with blocks of up to {sizes.max():,} rows")
    slot, at = _slots(np.zeros((n, 1)) if residual.positions is None else residual.positions, block, sizes)
    shape = (at.shape[1], levels)
    Q = sparse.csr_array((np.ones(n), slot * levels + block, np.arange(n + 1)), shape=(n, shape[0] * levels))
    known = _known_blocks(residual, slot, block, shape)
    return RowBlocks(Q, (Q.T @ np.ones(n)).reshape(shape) > 0, positions=at, known=known)


def as_one_block(residual: Residual, order: np.ndarray, blocked: bool) -> RowBlocks:
    """All n rows as one group, in this `order`. If R is `blocked`, it is known to be 0 between its blocks."""
    n, slot = len(order), np.argsort(order)
    whole = RowBlocks(sparse.eye_array(n, format="csr")[slot], np.ones((n, 1), bool))
    if not blocked:
        return whole
    known = _known_blocks(residual, slot, np.zeros(n, int), (n, 1)) or KnownBlocks(None, None)
    if residual.structure is not None and (residual.block is None or residual.block.any()):
        block = order if residual.block is None else residual.block[order]
        known = known._replace(factor=(block[:, None] == block)[:, :, None].astype(float))
    positions = np.zeros((n, 1)) if residual.positions is None else residual.positions[order]
    return replace(whole, positions=positions[None], known=known)


def by_rows(n: int, levels: int) -> RowBlocks:
    """Each of n rows as a group by itself."""
    return RowBlocks(sparse.eye_array(n, levels, format="csr"), np.arange(levels)[None] < n)


def with_columns(blocks: RowBlocks, columns: np.ndarray) -> RowBlocks:
    """The blocks, holding a grouping whose levels they are. `columns` (n, d) are the grouping's."""
    t, levels = blocks.present.shape
    return replace(
        blocks, Z=np.ascontiguousarray((blocks.Q.T @ columns).reshape(t, levels, -1).swapaxes(1, 2))
    )


def across_blocks(blocks: RowBlocks, level: np.ndarray, kernel: np.ndarray) -> RowBlocks:
    """Rotate equal blocks, one for each level with records, so that a kernel becomes diagonal."""
    assert blocks.Z is not None
    (t, levels), seen, n = blocks.present.shape, np.unique(level), len(level)
    incidence = sparse.csr_array(
        (np.ones(len(seen)), seen, np.arange(len(seen) + 1)), (len(seen), len(kernel))
    )
    one = by_rotation(incidence, kernel, levels)
    Q = np.zeros((n, t, levels))
    Q[np.arange(n), blocks.Q.indices // levels] = one.Q[np.searchsorted(seen, level)]
    Z, present = blocks.Z[:, :, seen[:1]] * one.Z, np.repeat(one.present, t, axis=0)
    return RowBlocks(Q.reshape(n, -1), present, Z, one.rotation, blocks.positions)
