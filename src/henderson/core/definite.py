"""Whether V is positive definite at a θ that may lie outside the parameter space.

A determinant does not tell, since negative eigenvalues may pair up. But from a definite V, a stride along V̇
shorter than tr(V⁻¹V̇V⁻¹V̇)^-½ stays definite. So we walk to θ from the absolute value of each block.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from henderson.mme import Blocks, Data, Layout, equations_of
from henderson.runtime import either
from henderson.search.feasible import is_semidefinite

# The walk takes at most so many strides, each this share of the longest that is safe.
MOST_STRIDES, STRIDE = 500, 0.9
# At this curvature one stride covers the whole way, so a smaller one need not be divided by.
LEAST_CURVATURE = 0.5
# A curvature of log|V| beyond this is that of a V that is singular to rounding.
SINGULAR_CURVATURE = 1e16


def _absolute(block: Array) -> Array:
    values, vectors = either.eigh(jnp.moveaxis(jnp.atleast_3d(block), 2, 0))
    return jnp.einsum("lij,lj,lkj->ikl", vectors, jnp.abs(values), vectors).reshape(jnp.shape(block))


def are_semidefinite(blocks: Blocks) -> Array:
    """Whether G and R both are, as they are in the parameter space."""
    return jnp.array([is_semidefinite(block) for block in jax.tree.leaves(blocks)]).all()


def is_definite(layout: Layout, data: Data, blocks: Blocks) -> Array:
    """For V at these `blocks`. `data` has y attached."""
    data, far = lax.stop_gradient((data, blocks))
    plain = are_semidefinite(far)
    near = lax.cond(plain, lambda: far, lambda: jax.tree.map(_absolute, far))

    def logdet(s: Array) -> Array:
        return equations_of(layout, data, jax.tree.map(lambda a, b: a + s * (b - a), near, far)).logdet(False)

    def stride(state: tuple[Array, Array]) -> tuple[Array, Array]:
        s, strides = state
        curvature = jnp.abs(jax.jacfwd(jax.jacfwd(logdet))(s))
        safe = STRIDE / jnp.sqrt(jnp.maximum(curvature, LEAST_CURVATURE))
        return s + jnp.where(curvature < SINGULAR_CURVATURE, safe, jnp.nan), strides + 1

    return (
        lax.while_loop(
            lambda state: (state[0] < 1) & (state[1] < MOST_STRIDES),
            stride,
            (1.0 * plain, jnp.zeros((), int)),
        )[0]
        >= 1
    )
