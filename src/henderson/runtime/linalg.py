"""Linear algebra on stacks of blocks, (rows, columns, levels), with the level axis last.

Small blocks are handled by elementwise arithmetic, which XLA fuses and vectorizes over the levels. Large
ones go to LAPACK.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import zero_from_primal

from henderson.runtime.compiled import own_settings
from henderson.runtime.contract import contract
from henderson.runtime.given import given

# Blocks up to this size are inverted by elementwise arithmetic.
ELEMENTWISE_INVERSE = 24
# From this size on, only one triangle of a symmetric inverse is solved for, in so many runs of columns.
PANELS_FROM, PANELS = 768, 4
# Eigenvalues that differ by less than this share of their size are equal.
TIE = 1e-9


def identity(size: int) -> np.ndarray:
    """The identity block that serves every level, (size, size, 1)."""
    return np.eye(size)[:, :, None]


def transpose(A: Array) -> Array:
    """Each block transposed."""
    return jnp.swapaxes(A, 0, 1)


def times(A: Array, B: Array) -> Array:
    """A_l B_l for every level: (i, j, L) and (j, k, L) → (i, k, L). Either L may be 1."""
    return contract("ijl,jkl->ikl", A, B)


def inner(A: Array, B: Array) -> Array:
    """Σ_l A_l' B_l: (t, i, L) and (t, j, L) → (i, j)."""
    return contract("til,tjl->ij", A, B)


def matmul(A: Array, B: Array) -> Array:
    """A B for two plain matrices."""
    return contract("ij,jk->ik", A, B)


def block_diagonal(blocks: list[Array]) -> Array:
    """The stack whose blocks have these on their diagonals."""
    size, start, placed = sum(len(block) for block in blocks), 0, []
    for block in blocks:
        around = (start, size - start - len(block))
        placed.append(jnp.pad(block, (around, around, (0, 0))) if len(blocks) > 1 else block)
        start += len(block)
    return sum(placed[1:], placed[0])


def _is_one_row(values: Any) -> bool:
    """Whether it is a vector in all but its shape. XLA scatters into a true vector twice as fast."""
    return values.ndim > 1 and values.size == values.shape[-1] > 0


def sum_by(values: Array, group: Array, groups: int) -> Array:
    """The sums of (..., L) over the levels of each group: (..., groups)."""
    if _is_one_row(values):
        return sum_by(values.ravel(), group, groups).reshape(*values.shape[:-1], groups)
    return jnp.zeros((*values.shape[:-1], groups)).at[..., group].add(values, mode="promise_in_bounds")


def take(values: Any, index: Array | None) -> Array:
    """values[..., index], where a last axis of 1 serves every index and no index means all."""
    if index is None or values.shape[-1] == 1:
        return values
    if _is_one_row(values):
        return take(values.ravel(), index).reshape(*values.shape[:-1], *index.shape)
    return jnp.asarray(values).at[..., index].get(mode="promise_in_bounds")


def _gauss_jordan(A: Array, pivoting: bool) -> tuple[Array, Array]:
    """Without pivoting the log-determinant is NaN unless the block is positive definite."""
    size = len(A)
    row = np.arange(size)[:, None, None]

    def clear(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        M, logdet = state
        top = M[j]
        if pivoting:
            largest = row == jnp.argmax(jnp.where(row[:, 0] >= j, jnp.abs(M[:, j]), -1), axis=0)
            top, M = jnp.sum(jnp.where(largest, M, 0), axis=0), jnp.where(largest, top, M)
        pivot = top[j]
        M = jnp.where(row == j, top / pivot, M - M[:, j][:, None] * (top / pivot))
        return M, logdet + jnp.log(jnp.abs(pivot) if pivoting else pivot)

    M = jnp.concatenate([A, jnp.broadcast_to(identity(size), A.shape)], axis=1)
    M, logdet = lax.fori_loop(0, size, clear, (M, jnp.zeros(A.shape[2])))
    return M[:, size:], logdet


Factorization = Callable[[Array], tuple[Array, Array]]


def _one_at_a_time_on_cpu(routine: Factorization) -> Factorization:
    """A `routine` for one matrix → the same for a stack (N, size, size), which a batch only makes longer.

    On the CPU, batched LAPACK calls can deadlock in JAX 0.10. An accelerator takes the whole stack at once.
    """

    @custom_vmap
    @own_settings(traced=True)
    def stacked(A: Array) -> tuple[Array, Array]:
        if len(A) == 1:
            first, second = routine(A[0])
            return first[None], second[None]
        return lax.platform_dependent(A, cpu=partial(lax.map, routine), default=jax.vmap(routine))

    @stacked.def_vmap
    @own_settings(traced=True)
    def _(_: int, __: list[bool], A: Array) -> tuple[tuple[Array, ...], tuple[bool, bool]]:
        found = stacked(A.reshape(-1, *A.shape[2:]))
        return tuple(part.reshape(*A.shape[:2], *part.shape[1:]) for part in found), (True, True)

    return stacked


@_one_at_a_time_on_cpu
@own_settings(traced=True)
def _lu(A: Array) -> tuple[Array, Array]:
    """`jnp.linalg.inv`, less its slow undoing of the pivots and its copies between memory orders."""
    size, (factors, pivots, _) = len(A), lax.linalg.lu(A)

    def swap(i: Array, order: Array) -> Array:
        j = size - 1 - i
        low, high = (lax.dynamic_slice(order, [k], [1]) for k in (j, pivots[j].astype(j.dtype)))
        return lax.dynamic_update_slice(lax.dynamic_update_slice(order, low, [pivots[j]]), high, [j])

    solve = partial(lax.linalg.triangular_solve, factors, left_side=True, transpose_a=True)
    transposed = solve(solve(jnp.eye(size)), lower=True, unit_diagonal=True)
    inverse = take(transposed.T, lax.fori_loop(0, size, swap, jnp.arange(size)))
    return inverse, jnp.sum(jnp.log(jnp.abs(jnp.diag(factors))))


@_one_at_a_time_on_cpu
@own_settings(traced=True)
def _cholesky(A: Array) -> tuple[Array, Array]:
    size = len(A)
    # LAPACK's order in memory is that of the transpose, so a large matrix goes in and out without a copy.
    root = jnp.linalg.cholesky(A) if size < PANELS_FROM else jnp.linalg.cholesky(A.T, symmetrize_input=False)
    logdet = 2 * jnp.sum(jnp.log(jnp.diag(root)))
    if size < PANELS_FROM:
        return jax.scipy.linalg.cho_solve((root, True), jnp.eye(size)), logdet
    # The inverse from row and column j on is that of the root's own last rows and columns.
    panels = []
    for j, stop in itertools.pairwise(np.linspace(0, size, PANELS + 1).astype(int)):
        panel = jax.scipy.linalg.cho_solve((root[j:, j:], True), jnp.eye(size - j, stop - j))
        panels.append(jnp.pad(panel.T, ((0, 0), (j, 0))))
    upper = jnp.concatenate(panels)
    return jnp.where(jnp.tri(size, dtype=bool), upper.T, upper), logdet


def _over_more_levels(routine: Factorization) -> Factorization:
    """A `routine` for a stack of blocks, which takes a batch of stacks as one longer stack."""
    stacked = custom_vmap(own_settings(traced=True)(routine))

    @stacked.def_vmap
    @own_settings(traced=True)
    def _(size: int, _: list[bool], A: Array) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
        A = jnp.moveaxis(A, 0, -1)
        inverse, logdet = stacked(A.reshape(*A.shape[:2], -1))
        return (jnp.moveaxis(inverse.reshape(A.shape), -1, 0), logdet.reshape(-1, size).T), (True, True)

    return stacked


_eliminate = _over_more_levels(partial(_gauss_jordan, pivoting=False))
_eliminate_pivoting = _over_more_levels(partial(_gauss_jordan, pivoting=True))


def factor(A: Array, definite: bool) -> tuple[Array, Array]:
    """Each block's inverse and log |determinant|, as constants: no derivative passes through them.

    `definite` blocks should be symmetric and positive definite; where one is not, the logarithm is NaN.
    """
    A, size = lax.stop_gradient(A), len(A)
    if size == 0:
        return A, jnp.zeros(A.shape[2])
    if size <= 2:
        determinant = A[0, 0] if size == 1 else A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
        adjugate = 1.0 if size == 1 else transpose(A[::-1, ::-1]) * (2 * identity(2) - 1)
        signed = jnp.where(A[0, 0] > 0, determinant, jnp.nan) if definite else jnp.abs(determinant)
        return adjugate / determinant[None, None], jnp.log(signed)
    if size <= ELEMENTWISE_INVERSE:
        return (_eliminate if definite else _eliminate_pivoting)(A)
    inverse, logdet = (_cholesky if definite else _lu)(jnp.moveaxis(A, 2, 0))
    return jnp.moveaxis(inverse, 0, 2), logdet


def _inverse_slope(inverse: Array, change: Array) -> Array:
    return -times(times(inverse, change), inverse)


def _logdet_slope(_: Array, change: Array, inverse: Array) -> Array:
    return contract("jil,ijl->l", inverse, change)


def invert(A: Array, definite: bool = False) -> tuple[Array, Array]:
    """`factor`, differentiable to any order through dA⁻¹ = −A⁻¹ dA A⁻¹ and d log|A| = tr(A⁻¹ dA)."""
    return differentiable(A, *factor(A, definite))


def inverse_and_logdet(A: Array, definite: bool = False) -> tuple[Array, Array]:
    """`invert` for one plain matrix."""
    inverse, logdet = invert(A[:, :, None], definite)
    return inverse[:, :, 0], logdet[0]


def differentiable(A: Array, value: Array, logdet: Array) -> tuple[Array, Array]:
    """`invert`, from the `value` of the inverse and the `logdet`, however those were found."""
    inverse = given(_inverse_slope, value, A)
    return inverse, given(_logdet_slope, logdet, A, inverse)


@jax.custom_jvp
def stationary(x: Array) -> Array:
    """Marks x as the point at which the function that it enters is stationary.

    The first derivative of that function then skips x (the envelope theorem); higher ones do not.
    """
    return x


stationary.defjvp(lambda x, _: (x[0], zero_from_primal(x[0], symbolic_zeros=True)), symbolic_zeros=True)


@_one_at_a_time_on_cpu
@own_settings(traced=True)
def _eigh(A: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(A)
    return values, vectors


@_one_at_a_time_on_cpu
@own_settings(traced=True)
def _svd(A: Array) -> tuple[Array, Array]:
    _, values, vectors = jnp.linalg.svd(A, full_matrices=False)
    return values, vectors


def svd(A: Array) -> tuple[Array, Array]:
    """The singular values of one matrix, and its right singular vectors as rows. Both are constants."""
    values, vectors = _svd(lax.stop_gradient(A)[None])
    return values[0], vectors[0]


def turning(V: Array, values: Array, change: Array) -> Array:
    """The change of eigenvectors V, from the `change` V' dA V. Those of equal `values` do not turn."""
    gaps = values[..., None, :] - values[..., None]
    distinct = jnp.abs(gaps) > TIE * jnp.abs(values[..., None])
    return V @ (change * (distinct / jnp.where(distinct, gaps, 1)))


def _eigenvectors_slope(V: Array, change: Array, A: Array) -> Array:
    return turning(V, jnp.sum(V * (A @ V), axis=0), V.T @ change @ V)


def _eigenvalues_slope(_: Array, change: Array, V: Array) -> Array:
    return jnp.sum(V * (change @ V), axis=0)


def eigh(A: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of one symmetric matrix, in no particular order."""
    values, vectors = _spectrum(lax.stop_gradient(A))
    vectors = given(_eigenvectors_slope, vectors, A, A)
    return given(_eigenvalues_slope, values, A, vectors), vectors


def _spectrum(A: Array) -> tuple[Array, Array]:
    if len(A) == 1:
        return A[0], jnp.ones((1, 1))
    if len(A) != 2:
        values, vectors = _eigh(A[None])
        return values[0], vectors[0]
    half, off = (A[1, 1] - A[0, 0]) / 2, A[0, 1]
    radius = jnp.abs(half) + jnp.sqrt(half**2 + off**2)
    tangent = jnp.where(half < 0, -off, off) / jnp.where(radius > 0, radius, 1)
    rotation = (np.eye(2) + tangent * np.array([[0, 1], [-1, 0]])) / jnp.sqrt(1 + tangent**2)
    return jnp.sum(A * np.eye(2), axis=0) + tangent * off * np.array([-1, 1]), jnp.asarray(rotation)
