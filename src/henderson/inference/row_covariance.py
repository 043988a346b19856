"""The covariance of the rows, R + ΣZGZ' over some terms, in the independent blocks that it falls into."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from henderson.cov.base import Axis
from henderson.design import Design, Term, limits
from henderson.design.blocks import dense_blocks, linked_rows, rows_by_size
from henderson.design.covariance import ResidualCovariance, blocks_at
from henderson.design.limits import NUMBERS_AT_ONCE
from henderson.errors import NotEstimableError
from henderson.inference.relationships import relationships

# A row that keeps less than this share of its variance, given those before it, keeps only rounding.
DETERMINED = 1e-12


def place_keys(positions: np.ndarray, axes: Sequence[Axis]) -> list[np.ndarray]:
    """The keys by which `np.lexsort` orders (m, dims) by visit or place, and then by any covariates."""
    of_variance = [axis.of_variance for axis in axes for _ in axis.variables]
    return [positions[:, column] for column in np.argsort(of_variance, kind="stable")[::-1]]


def cholesky(blocks: np.ndarray, refusal: str) -> np.ndarray:
    """The factors of (B, t, t), which must be positive definite."""
    try:
        L = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        raise NotEstimableError(refusal) from None
    if np.any(np.einsum("bii->bi", L) ** 2 <= DETERMINED * np.einsum("bii->bi", blocks)):
        raise NotEstimableError(refusal)
    return L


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
        self.G = blocks_at(term.structure, theta, term.positions)
        self._general = term.level is None and term.shape[1] == 1

    def links(self) -> sparse.csr_array:
        """(n, n): each row is linked to the first that shares an effect, a level or a kernel with it."""
        term, n = self.term, self.term.Z.shape[0]
        rows = np.repeat(np.arange(n), np.diff(term.Z.indptr))
        shared = term.Z.indices // term.shape[1] * (term.kernel is None)
        _, first, which = np.unique(shared, return_index=True, return_inverse=True)
        return sparse.csr_array((np.ones(len(rows)), (rows, rows[first[which]])), shape=(n, n))

    def variances(self) -> np.ndarray:
        """The diagonal, (n,)."""
        if self._general:
            return self.G.item() * self.term.Z.power(2).sum(axis=1)
        return self.blocks(np.arange(self.term.Z.shape[0])[:, None]).ravel()

    def blocks(self, rows: np.ndarray) -> np.ndarray:
        """(B, t, t), for independent sets of rows, (B, t)."""
        term, Z = self.term, self.term.Z[rows.ravel()]
        if self._general:
            return self.G.item() * dense_blocks(Z @ Z.T, np.arange(rows.size).reshape(rows.shape))
        # Each row of such a Z stores the same number of entries.
        values = Z.data.reshape(*rows.shape, -1)
        level, columns = np.divmod(Z.indices.reshape(values.shape), term.shape[1])
        own, total = level[:, :, :1] if len(self.G) > 1 else 0, np.zeros((*rows.shape, rows.shape[1]))
        for a, b in itertools.product(range(values.shape[-1]), repeat=2):
            if term.level is None or a == b == 0:
                related = relationships(term.kernel, level[:, :, None, a], level[:, None, :, b])
            G = self.G[own, columns[:, :, None, a], columns[:, None, :, b]]
            total += values[:, :, None, a] * G * values[:, None, :, b] * related
        return total


class RowCovariance:
    """Var(e + Zu) at `theta`, with the u of the terms that have these numbers."""

    def __init__(self, design: Design, theta: np.ndarray, terms: Sequence[int] = ()) -> None:
        self.n = len(design.y)
        self._errors = ResidualCovariance.of(design.residual, self.n)
        self._keys = place_keys(self._errors.positions, design.residual.axes)
        self._theta = theta[design.residual_theta]
        self._terms = [_TermCovariance(design.terms[i], theta[design.components[i].theta]) for i in terms]

    @cached_property
    def R(self) -> sparse.csr_array:
        """Var(e), (n, n)."""
        errors, parts = self._errors, []
        for rows, positions, pattern in errors.by_size():
            R0, scale = blocks_at(errors.structure, self._theta, positions)[pattern], errors.scale[rows]
            parts.append((rows, scale[:, :, None] * R0 * scale[:, None, :]))
        return block_diagonal(parts, self.n) + errors.known_matrix

    def variances(self) -> np.ndarray:
        """The diagonal, (n,)."""
        return self.R.diagonal() + sum(term.variances() for term in self._terms)

    def between(self, pairs: np.ndarray) -> np.ndarray:
        """The covariance of each pair of rows, (m, 2) → (m,), in the model of a formula."""
        return self.R[pairs[:, 0], pairs[:, 1]] + sum(term.blocks(pairs)[:, 0, 1] for term in self._terms)

    def term_variances(self) -> list[np.ndarray]:
        """What each term adds to the diagonal, (n,)."""
        return [term.variances() for term in self._terms]

    def blocks(
        self, advice: str = "", within: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some blocks of one size at a time: their rows (B, t), and their matrices (B, t, t).

        Rows come by the blocks of R, in the order of its visits or places, and otherwise as in the data.
        `advice` ends the refusal of a block that is too large. Rows with one `within` stay together.
        """
        block = linked_rows(sum((term.links() for term in self._terms), abs(self.R)), within)
        largest = np.bincount(block).max()
        limits.check("The number of rows that are correlated", largest, limits.BLOCK_SIZE, advice)
        for every in rows_by_size(block, np.lexsort((*self._keys, self._errors.block, block))):
            step = max(1, NUMBERS_AT_ONCE // every.shape[1] ** 2)
            for rows in np.split(every, range(step, len(every), step)):
                yield rows, dense_blocks(self.R, rows) + sum(term.blocks(rows) for term in self._terms)

    def whitener(self, refusal: str) -> sparse.csr_array:
        """A, (n, n), with A'A the inverse of the covariance. If there is none, `refusal` is raised."""
        return block_diagonal(
            [(rows, np.linalg.inv(cholesky(V, refusal))) for rows, V in self.blocks()], self.n
        )
