"""The derivatives of `reference`, arranged for speed and memory: those of the nested and the sparse solver.

The equations are differentiated in the blocks of G and R, along ∂blocks/∂θ, which puts them on their
tangents. One reverse sweep then serves both information matrices. A large model takes the average information
instead, which is ¼ the Hessian of y'Py and needs only solves.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.mme.elimination import EliminatedEquations
from henderson.mme.equations import Expansion, MseParts
from henderson.mme.layout import Blocks, Data, Layout, covariances, footprint
from henderson.runtime.linalg import stationary

# Directions are taken together while their evaluations hold no more than this many numbers.
TANGENT_NUMBERS = 6_000_000
# A y'Py below minus this is what rounding makes of a covariance that is all but singular.
NEGATIVE_SQUARES = 1e-6

Argument = TypeVar("Argument")
Image = TypeVar("Image")


def for_each(fn: Callable[[Array], Image], directions: Array, size: int) -> Image:
    """`fn` of each row of `directions`, as many at once as memory allows for evaluations of this size."""
    count = len(directions)
    most = max(1, TANGENT_NUMBERS // size)
    if count <= most:
        return jax.vmap(fn)(directions)
    rounds = -(-count // most)
    padded = jnp.pad(directions, ((0, -count % rounds), (0, 0))).reshape(rounds, -1, directions.shape[1])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], lax.map(jax.vmap(fn), padded))


def along(fn: Callable[[Argument], Image], direction: Argument) -> Callable[[Argument], Image]:
    """The derivative of `fn` along a fixed direction."""
    return lambda at: jax.jvp(fn, (at,), (direction,))[1]


def _dot(left: Blocks, right: Blocks) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.sum(a * b), left, right))


def _is_homogeneous(layout: Layout, data: Data) -> bool:
    """Whether V(cθ) = c V(θ), and θ has more in it than that scale."""
    known = layout.residual is None or (data.base is not None and data.base.known is not None)
    return layout.linear and not known and layout.count > 1


def _completed(rows: Callable[[Array], Array], theta: Array, slopes: Array, exact: bool) -> Array:
    """The Hessians (k, ·, k) of the log-determinants D and of Q = y'Py, from all of their `rows` but one.

    If V is homogeneous in θ, Euler's theorem gives ∇²D θ = −∇D and ∇²Q θ = −2∇Q. The row left to that is the
    one whose parameter has the largest share of θ'∇D, the degrees of freedom, so that no digits are lost.
    """
    k, along_theta = len(theta), -(slopes * np.array([[1], [2]]))[0 if exact else 1 :]
    j = jnp.argmax(jnp.abs(theta * slopes[0]))
    others, own = np.arange(k - 1), np.arange(k) == j
    directions = (np.arange(k) == (others + (others >= j))[:, None]).astype(float)
    partial_rows = jnp.sum(directions[:, :, None, None] * rows(directions)[:, None], axis=0)
    row = jnp.sum(partial_rows * own, axis=-1).T
    corner = jnp.sum(own * along_theta - theta * row, axis=-1, keepdims=True) / jnp.sum(own * theta)
    return partial_rows + own[:, None, None] * (row + own * corner)


def expand(layout: Layout, data: Data, theta: Array, reml: bool, exact: bool = True) -> Expansion:
    """The expansion at θ. The `exact` one costs products of dense matrices; the other only solves."""
    to_blocks = partial(covariances, layout, data)
    blocks, pull = jax.vjp(to_blocks, theta)

    def terms(blocks: Blocks) -> tuple[tuple[Array, Array], Array]:
        equations = EliminatedEquations(layout, data, blocks)
        return (equations.logdet(reml), equations.quadratic()), stationary(equations.solution())

    def differentiate(blocks: Blocks) -> tuple[Blocks, tuple[Blocks, tuple[Array, Array], Array]]:
        """The gradients that are differentiated again, with a leading axis, and the rest."""
        if exact and (layout.large or not layout.by_vectors):
            values, back, solution = jax.vjp(terms, blocks, has_aux=True)
            gradients = jax.vmap(back)(tuple(np.eye(2)))[0]
            return gradients, (gradients, values, solution)
        values, forth, solution = jax.linearize(terms, blocks, has_aux=True)
        each = [jax.linear_transpose(lambda at, i=i: forth(at)[i], blocks)(1.0)[0] for i in range(2)]
        gradients = jax.tree.map(lambda *both: jnp.stack(both), *each)
        again = gradients if exact else jax.tree.map(lambda block: block[None], each[1])
        return again, (gradients, values, solution)

    _, change, (gradients, values, solution) = jax.linearize(differentiate, blocks, has_aux=True)
    slopes = jax.vmap(pull)(gradients)[0]
    value = (sum(values) + data.constants[int(reml)]) / 2
    value = jnp.where(values[1] < -NEGATIVE_SQUARES, jnp.nan, value)

    def rows(directions: Array) -> Array:
        return for_each(
            lambda e: jax.vmap(pull)(change(along(to_blocks, e)(theta)))[0], directions, footprint(data)
        )

    if _is_homogeneous(layout, data):
        hessians = _completed(rows, theta, slopes, exact)
    else:
        hessians = rows(jnp.eye(len(theta)))
    if not exact:
        return Expansion(value, slopes, hessians[:, 0] / 4, hessians[:, 0] / 4, solution)
    observed = jnp.sum(hessians, axis=1) / 2
    if not layout.linear:
        gradient = jax.tree.map(lambda both: jnp.sum(both, axis=0) / 2, gradients)
        observed = observed + jax.hessian(lambda at: _dot(gradient, to_blocks(at)))(theta)
    return Expansion(value, slopes, -hessians[:, 0] / 2, observed, solution)


def expected_information(layout: Layout, data: Data, theta: Array, reml: bool) -> Array:
    """That of the exact expansion alone, (k, k), at about half of its cost."""
    to_blocks = partial(covariances, layout, data)
    blocks, pull = jax.vjp(to_blocks, theta)
    change = jax.linearize(jax.grad(lambda at: EliminatedEquations(layout, data, at).logdet(reml)), blocks)[1]

    def row(direction: Array) -> Array:
        return pull(change(along(to_blocks, direction)(theta)))[0]

    return -for_each(row, jnp.eye(len(theta)), footprint(data)) / 2


def mse_derivatives(
    M: Callable[[Argument], Array],
    to_blocks: Callable[[Array], Argument],
    theta: Array,
    root: Array,
    size: int,
) -> MseParts:
    """The parts of an MSE `M` of the covariances `to_blocks(θ)`. One evaluation holds `size` numbers."""
    blocks = to_blocks(theta)

    def derivatives(column: Array) -> tuple[Array, Array, Array]:
        direction = along(to_blocks, column)(theta)
        (value, slope), (_, second) = jax.jvp(
            lambda at: jax.jvp(M, (at,), (direction,)), (blocks,), (direction,)
        )
        return value, slope, second

    values, slopes, seconds = for_each(derivatives, root.T, size)
    return MseParts(values[0], slopes, -jnp.sum(seconds, axis=0) / 2, jnp.zeros_like(values[0]))
