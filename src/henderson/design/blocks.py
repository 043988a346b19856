"""A sparse matrix over the rows that is block-diagonal under some order of them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse


def linked_rows(matrix: sparse.csr_array, block: np.ndarray | None = None) -> np.ndarray:
    """The smallest blocks, numbered (n,), that hold each entry of the matrix and each `block` whole."""
    # Slow to import, and few models need it.
    from scipy.sparse.csgraph import connected_components

    n = matrix.shape[0]
    block = np.arange(n) if block is None else block
    entries = matrix.tocoo()
    links = sparse.coo_array((np.ones(entries.nnz), (block[entries.row], block[entries.col])), (n, n))
    joined = connected_components(links, directed=False)[1]
    return np.unique(joined[block], return_inverse=True)[1]


def rows_by_size(block: np.ndarray, order: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """The rows (B, t) of the B blocks that have t rows, for each t. An `order` sorts the rows by block."""
    order = np.argsort(block, kind="stable") if order is None else order
    sizes = np.bincount(block)
    firsts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        yield order[firsts[sizes == size, None] + np.arange(size)]


def dense_blocks(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """The matrix on each set of `rows`, (B, t) → (B, t, t). No entry may link two of the sets."""
    count, t = rows.shape
    entries = matrix[rows.ravel()][:, rows.ravel()].tocoo()
    blocks = np.zeros((count, t, t))
    blocks[entries.row // t, entries.row % t, entries.col % t] = entries.data
    return blocks


def correlations(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations (B, t) of covariance blocks, and the blocks over them. 0 counts as 1."""
    deviations = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))
    unit = np.where(deviations > 0, deviations, 1)
    return deviations, blocks / unit[:, :, None] / unit[:, None]


def sparse_root(matrix: sparse.csr_array) -> sparse.csr_array:
    """A with AA' = a semi-definite matrix, in the same blocks."""
    root = sparse.csr_array(matrix.shape)
    for rows in rows_by_size(linked_rows(matrix)):
        deviations, scaled = correlations(dense_blocks(matrix, rows))
        values, vectors = np.linalg.eigh(scaled)
        # Unlike the eigenvectors, the symmetric root is unique, so a seed gives the same draws anywhere.
        symmetric = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ np.swapaxes(vectors, 1, 2)
        row, column = np.broadcast_arrays(rows[:, :, None], rows[:, None])
        entries = deviations[:, :, None] * symmetric
        root += sparse.csr_array((entries.ravel(), (row.ravel(), column.ravel())), matrix.shape)
    return root


def row_products(A: sparse.csr_array, B: sparse.csr_array) -> sparse.csr_array:
    """In each row, the product of every column of A with every one of B. Those of B vary fastest."""
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    partners = sparse.coo_array(B[row])
    place = A.indices[partners.row].astype(np.int64) * B.shape[1] + partners.col
    with np.errstate(all="ignore"):
        entries = A.data[partners.row] * partners.data, (row[partners.row], place)
    return sparse.csr_array(entries, shape=(A.shape[0], A.shape[1] * B.shape[1]))
