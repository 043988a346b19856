"""The covariance of the rows, R + ΣZGZ' over some terms, in the independent blocks that it falls into."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from jax import Array
from scipy import sparse

from henderson.cov.base import Structure
from henderson.design import Design, Term, limits
from henderson.design.covariance import ResidualCovariance
from henderson.runtime.compiled import program

# Blocks of one size are formed together, up to about this many numbers.
NUMBERS_AT_ONCE = 4_000_000


@program
def structure_at(structure: Structure, theta: Array, positions: Array) -> Array:
    """The structure's matrix at each set of positions: (m, t, dims) → (m, t, t)."""
    return structure.blocks(theta, positions)


def _diagonal_blocks(matrix: sparse.sparray, t: int) -> np.ndarray:
    """(B, t, t), from a matrix that is 0 outside them."""
    entries, blocks = sparse.coo_array(matrix), np.zeros((matrix.shape[0], t))
    blocks[entries.row, entries.col % t] = entries.data
    return blocks.reshape(-1, t, t)


def block_diagonal(parts: Sequence[tuple[np.ndarray, np.ndarray]], n: int) -> sparse.csr_array:
    """The (n, n) matrix that has, for each of the `parts`, its blocks (B, t, t) at its rows (B, t)."""
    whole = sparse.csr_array((n, n))
    for rows, blocks in parts:
        i, j = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
        whole += sparse.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), shape=(n, n))
    return whole


class _TermCovariance:
    """ZGZ' of one term, at its own part of θ."""

    def __init__(self, term: Term, theta: np.ndarray) -> None:
        self.term = term
        self.G = structure_at(term.structure, theta, term.positions)

    def links(self) -> sparse.csr_array:
        """(n, ·): rows are independent unless a chain of shared columns joins them."""
        term, n = self.term, self.term.Z.shape[0]
        if term.level is None:
            return abs(term.Z)
        shared = term.level if term.kernel is None else np.zeros(n, np.intp)
        return sparse.csr_array((np.ones(n), (np.arange(n), shared)))

    def variances(self) -> np.ndarray:
        """The diagonal, (n,)."""
        if self.term.level is None:
            return self.G.item() * self.term.Z.power(2).sum(axis=1)
        return self.blocks(np.arange(len(self.term.level))[:, None]).ravel()

    def blocks(self, rows: np.ndarray) -> np.ndarray:
        """(B, t, t), for independent sets of rows, (B, t)."""
        term, Z = self.term, self.term.Z[rows.ravel()]
        if term.level is None:
            return self.G.item() * _diagonal_blocks(Z @ Z.T, rows.shape[1])
        # Each row of such a Z stores the same number of entries.
        values = Z.data.reshape(*rows.shape, -1)
        columns = Z.indices.reshape(values.shape) % term.shape[1]
        level = term.level[rows][:, :, None]
        own, within = level if len(self.G) > 1 else 0, np.zeros((*rows.shape, rows.shape[1]))
        for a, b in itertools.product(range(values.shape[-1]), repeat=2):
            G = self.G[own, columns[:, :, None, a], columns[:, None, :, b]]
            within += values[:, :, None, a] * G * values[:, None, :, b]
        other = np.swapaxes(level, 1, 2)
        return within * (level == other if term.kernel is None else term.kernel[level, other])


class RowCovariance:
    """Var(e + Zu) at `theta`, with the u of the terms that have these numbers."""

    def __init__(self, design: Design, theta: np.ndarray, terms: Sequence[int] = ()) -> None:
        self.n = len(design.y)
        self._errors = ResidualCovariance.of(design.residual, self.n)
        self._theta = theta[design.residual_theta]
        self._terms = [_TermCovariance(design.terms[i], theta[design.components[i].theta]) for i in terms]

    @cached_property
    def R(self) -> sparse.csr_array:
        """Var(e), (n, n)."""
        errors, parts = self._errors, []
        for rows, positions, pattern in errors.by_size():
            R0, scale = structure_at(errors.structure, self._theta, positions)[pattern], errors.scale[rows]
            parts.append((rows, scale[:, :, None] * R0 * scale[:, None, :]))
        return block_diagonal(parts, self.n) + sparse.diags_array(errors.known)

    def variances(self) -> np.ndarray:
        """The diagonal, (n,)."""
        return self.R.diagonal() + sum(term.variances() for term in self._terms)

    def term_variances(self) -> list[np.ndarray]:
        """What each term adds to the diagonal, (n,)."""
        return [term.variances() for term in self._terms]

    def _block_of_each_row(self) -> np.ndarray:
        from scipy.sparse.csgraph import connected_components

        links = sparse.hstack([abs(self.R), *(term.links() for term in self._terms)])
        graph = sparse.block_array([[None, links], [links.T, None]])
        return np.unique(connected_components(graph, directed=False)[1][: self.n], return_inverse=True)[1]

    def blocks(self, advice: str = "") -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some blocks of one size at a time: their rows (B, t), and their matrices (B, t, t).

        Rows come by the blocks of R, in the order of its visits or places, and otherwise as in the data.
        `advice` ends the refusal of a block that is too large.
        """
        block, errors = self._block_of_each_row(), self._errors
        sizes = np.bincount(block)
        limits.check("The number of rows that are correlated", sizes.max(), limits.BLOCK_SIZE, advice)
        order, firsts = np.lexsort((*errors.positions.T[::-1], errors.block, block)), np.cumsum(sizes) - sizes
        for t in np.unique(sizes).tolist():
            every, step = order[firsts[sizes == t, None] + np.arange(t)], max(1, NUMBERS_AT_ONCE // t**2)
            for rows in np.split(every, range(step, len(every), step)):
                R = _diagonal_blocks(self.R[rows.ravel()][:, rows.ravel()], t)
                yield rows, R + sum(term.blocks(rows) for term in self._terms)
