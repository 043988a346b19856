"""Derivatives of the likelihood and of the MSE, by autodiff on the tangent model.

For G and R linear in θ, the expected information is −½∇² of the log-determinants, the average
information is ¼∇²(y'Py), and Ṁ_δ = −½ Σ_ij Σ_ij M^(i,j). All three hold for any structure once the blocks
are replaced by their tangents at θ. So everything is differentiated in the blocks, along ∂blocks/∂θ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.mme.equations import Equations
from henderson.mme.layout import Blocks, Data, Layout, Numbers, covariances, footprint
from henderson.runtime.linalg import stationary

# Directions are taken together while their evaluations hold no more than this many numbers.
NUMBERS_AT_ONCE = 6_000_000
# On its way through the equations, a function fills about so many arrays of its own size.
FUNCTION_COPIES = 4
# A y'Py below minus this is what rounding makes of a covariance that is all but singular.
NEGATIVE_SQUARES = 1e-6

Argument = TypeVar("Argument")
Image = TypeVar("Image")


class Expansion(NamedTuple):
    """Minus the log-likelihood at θ, to second order, and the solution there.

    `slopes` (2, k) are the gradients of the log-determinants and of y'Py. The information matrices are
    (k, k); an expansion that is not exact has the average information in place of both.
    """

    value: Numbers
    slopes: Numbers
    expected: Numbers
    observed: Numbers
    solution: Numbers

    @property
    def gradient(self) -> Array:
        """The gradient of minus the log-likelihood, (k,)."""
        return (self.slopes[..., 0, :] + self.slopes[..., 1, :]) / 2


class MseParts(NamedTuple):
    """The parts that each method makes its MSE of: `M`, and its derivatives `slopes` (k, ...) along the
    columns of a root of Σ.

    `kackar_harville` is Ṁ_δ. `curvature` is dM[S], if it was asked for, and else 0.
    """

    M: Numbers
    slopes: Numbers
    kackar_harville: Numbers
    curvature: Numbers


def _over(fn: Callable[[Array], Image], directions: Array, size: int) -> Image:
    """`fn` of each row of `directions`, as many at once as memory allows for evaluations of this size."""
    count = len(directions)
    most = max(1, NUMBERS_AT_ONCE // size)
    if count <= most:
        return jax.vmap(fn)(directions)
    rounds = -(-count // most)
    padded = jnp.pad(directions, ((0, -count % rounds), (0, 0))).reshape(rounds, -1, directions.shape[1])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], lax.map(jax.vmap(fn), padded))


def _along(fn: Callable[[Argument], Image], direction: Argument) -> Callable[[Argument], Image]:
    """The derivative of `fn` along a fixed direction."""
    return lambda at: jax.jvp(fn, (at,), (direction,))[1]


def _dot(left: Blocks, right: Blocks) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.sum(a * b), left, right))


def expand(layout: Layout, data: Data, theta: Array, reml: bool, exact: bool = True) -> Expansion:
    """The expansion at θ. The `exact` one costs products of dense matrices; the other only solves."""
    to_blocks = partial(covariances, layout, data)
    blocks, pull = jax.vjp(to_blocks, theta)

    def terms(blocks: Blocks) -> tuple[tuple[Array, Array], Array]:
        equations = Equations(layout, data, blocks)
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
    hessians = _over(
        lambda e: jax.vmap(pull)(change(_along(to_blocks, e)(theta)))[0], jnp.eye(len(theta)), footprint(data)
    )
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
    change = jax.linearize(jax.grad(lambda at: Equations(layout, data, at).logdet(reml)), blocks)[1]

    def row(direction: Array) -> Array:
        return pull(change(_along(to_blocks, direction)(theta)))[0]

    return -_over(row, jnp.eye(len(theta)), footprint(data)) / 2


def _curvature(to_blocks: Callable[[Array], Argument], theta: Array, root: Array, size: int) -> Argument:
    """The blocks of S = Σ_ij Σ_ij V^(i,j)."""
    each = _over(lambda e: _along(_along(to_blocks, e), e)(theta), root.T, size)
    return jax.tree.map(lambda block: jnp.sum(block, axis=0), each)


def bias(layout: Layout, data: Data, theta: Array, root: Array) -> Array:
    """root'v, (k,). v_t = tr(P S P V^(t)) is minus a mixed derivative of the log-determinants."""
    to_blocks = partial(covariances, layout, data)
    blocks, pull = jax.vjp(to_blocks, theta)
    gradient = jax.grad(lambda at: Equations(layout, data, at).logdet(True))
    return -pull(_along(gradient, _curvature(to_blocks, theta, root, footprint(data)))(blocks))[0] @ root


def footprint_with(data: Data, functions: object) -> int:
    """About how many numbers one evaluation of the MSE of these functions holds."""
    return footprint(data) + FUNCTION_COPIES * sum(leaf.size for leaf in jax.tree.leaves(functions))


def mse_parts(
    layout: Layout,
    data: Data,
    theta: Array,
    root: Array,
    mse: Callable[[Equations, Argument], Array],
    functions: Argument,
    curved: bool,
) -> MseParts:
    """What the df methods need of `mse(equations, functions)`, for Σ = root root'."""
    size = footprint_with(data, functions)

    def M(blocks: Blocks) -> Array:
        return mse(Equations(layout, data, blocks), functions)

    return tangent_parts(M, partial(covariances, layout, data), theta, root, size, curved)


def tangent_parts(
    M: Callable[[Argument], Array],
    to_blocks: Callable[[Array], Argument],
    theta: Array,
    root: Array,
    size: int,
    curved: bool,
) -> MseParts:
    """The parts of an MSE `M` of the covariances `to_blocks(θ)`. One evaluation holds `size` numbers."""
    blocks = to_blocks(theta)

    def derivatives(e: Array) -> tuple[Array, Array, Array]:
        direction = _along(to_blocks, e)(theta)
        first = lambda at: jax.jvp(M, (at,), (direction,))  # noqa: E731
        (value, slope), (_, second) = jax.jvp(first, (blocks,), (direction,))
        return value, slope, second

    values, slopes, seconds = _over(derivatives, root.T, size)
    curvature = (
        _along(M, _curvature(to_blocks, theta, root, size))(blocks) if curved else jnp.zeros_like(values[0])
    )
    return MseParts(values[0], slopes, -jnp.sum(seconds, axis=0) / 2, curvature)
