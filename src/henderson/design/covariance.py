"""G and R at a θ, apart from the engine. R = W^-½ R₀ W^-½ + K is put together here alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from henderson.cov.base import Structure
from henderson.design.arrays import Design, Residual
from henderson.design.blocks import linked_rows, rows_by_size, sparse_root
from henderson.design.limits import check_size
from henderson.design.precision import dense_kernel
from henderson.runtime.compiled import Program


@Program
def blocks_at(structure: Structure, theta: Array, positions: Array) -> Array:
    """A structure's covariance at each set of `positions`, (m, t, dims) → (m, t, t), on the host."""
    return structure.blocks(theta, positions)


def dense_G(design: Design, theta: Array) -> Array:
    """Var(u), (r, r)."""
    check_size(sum(len(term.effects) for term in design.terms) ** 2, "The dense G")
    blocks = [jnp.zeros((0, 0))]
    for term, component in zip(design.terms, design.components, strict=False):
        levels, d = term.shape
        each = term.structure.blocks(theta[component.theta], term.positions)
        between = np.eye(levels) if term.kernel is None else dense_kernel(term.kernel)
        block = (each[:, :, None, :] * between[:, None, :, None]).reshape(levels * d, levels * d)
        blocks.append(block if term.present is None else block[np.ix_(term.effects, term.effects)])
    return jax.scipy.linalg.block_diag(*blocks)


def as_weighted_blocks(residual: Residual, n: int) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The weights and the block of each row, as the engine takes R. Without blocks, R is a multiple of W⁻¹.

    The variances of a wholly known R are weights. Known variances beside σ²I make each row a block. Known
    covariances join the blocks that they link.
    """
    if residual.known is None:
        return residual.weights, residual.block
    weights = 1 / residual.known if residual.structure is None else None
    if residual.known_covariances is not None:
        return weights, linked_rows(residual.known_covariances, residual.block)
    if residual.structure is None:
        return weights, None
    return None, np.arange(n) if residual.block is None else residual.block


class EqualBlocks(NamedTuple):
    """The B blocks of R₀ that have t rows: their `rows` (B, t), and the `pattern` (B,) of each.

    That says which of the distinct `positions` (P, t, dims) it is at.
    """

    rows: np.ndarray
    positions: np.ndarray
    pattern: np.ndarray


class OffDiagonal(NamedTuple):
    """The entries of K off its diagonal, on both sides of it; each (entries,)."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ResidualCovariance:
    """R of n rows. `scale` (n,) is the diagonal of W^-½. K has the diagonal `known` (n,), and its `pairs`.

    Each row has its `block` (n,) of R₀ and its `positions` (n, dims). The `pairs` may link those blocks.
    Methods take the residual's own part of θ.
    """

    structure: Structure | None = field(metadata={"static": True})
    scale: np.ndarray
    known: np.ndarray
    block: np.ndarray
    positions: np.ndarray
    pairs: OffDiagonal

    @classmethod
    def of(cls, residual: Residual, n: int) -> ResidualCovariance:
        """With a neutral value for all that the residual lacks."""
        between = residual.known_covariances
        entries = sparse.coo_array((n, n) if between is None else between)
        return cls(
            residual.structure,
            np.ones(n) if residual.weights is None else 1 / np.sqrt(residual.weights),
            np.zeros(n) if residual.known is None else residual.known,
            np.arange(n) if residual.block is None else residual.block,
            np.zeros((n, 1)) if residual.positions is None else residual.positions,
            OffDiagonal(entries.row, entries.col, entries.data),
        )

    @cached_property
    def known_matrix(self) -> sparse.csr_array:
        """K, (n, n)."""
        row, column, value = self.pairs
        diagonal = sparse.diags_array(self.known, format="csr")
        return diagonal + sparse.csr_array((value, (row, column)), diagonal.shape)

    @cached_property
    def _known_root(self) -> sparse.csr_array:
        if len(self.pairs.value):
            return sparse_root(self.known_matrix)
        return sparse.diags_array(np.sqrt(self.known), format="csr")

    def dense(self, theta: Array) -> Array:
        """R, (n, n)."""
        check_size(len(self.scale) ** 2, "The dense R")
        if self.structure is None:
            return jnp.asarray(self.known_matrix.toarray())
        R0 = self.structure.covariance(theta, jnp.asarray(self.positions))
        R0 = jnp.where(self.block[:, None] == self.block, R0, 0)
        return R0 * np.outer(self.scale, self.scale) + self.known_matrix.toarray()

    def variances(self, theta: Array) -> Array:
        """The diagonal of R, (n,)."""
        if self.structure is None:
            return jnp.asarray(self.known)
        unweighted = self.structure.blocks(theta, self.positions[:, None])
        return unweighted[:, 0, 0] * self.scale**2 + self.known

    def by_size(self) -> list[EqualBlocks]:
        """The blocks of R₀, from the smallest to the largest, each with its rows in order of position."""
        if self.structure is None:
            return []
        found = []
        for rows in rows_by_size(self.block, np.lexsort((*self.positions.T[::-1], self.block))):
            at = self.positions[rows]
            if (at == at[0]).all():
                found.append(EqualBlocks(rows, at[:1], np.zeros(len(rows), np.intp)))
            else:
                distinct, pattern = np.unique(at, axis=0, return_inverse=True)
                found.append(EqualBlocks(rows, distinct, pattern.ravel()))
        return found

    def form(self, theta: Array, blocks: list[EqualBlocks], A: Array) -> Array:
        """A'RA for A (n, m), given the blocks `by_size`."""
        row, column, value = self.pairs
        total = A.T * self.known @ A + A[row].T * value @ A[column]
        scaled = A * self.scale[:, None]
        for rows, positions, pattern in blocks:
            assert self.structure is not None
            R0 = self.structure.blocks(theta, positions)[pattern]
            total = total + jnp.einsum("lia,lib->ab", scaled[rows], R0 @ scaled[rows])
        return total

    def draw(
        self,
        roots: list[tuple[EqualBlocks, np.ndarray]],
        normal: Callable[[tuple[int, ...]], np.ndarray],
        m: int,
    ) -> np.ndarray:
        """m errors, (n, m), from the blocks `by_size` with their roots (P, t, t), and `normal` numbers."""
        e = np.zeros((len(self.scale), m))
        for (rows, _, pattern), root in roots:
            each, z = root if len(root) == 1 else root[pattern], normal((*rows.shape, m))
            e[rows] = each * z if rows.shape[1] == 1 else each @ z
        e *= self.scale[:, None]
        return e + self._known_root @ normal(e.shape) if self.known.any() else e
