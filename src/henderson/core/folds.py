"""Parameters of the user's in which V is stationary at θ̂, as it is in a standard deviation at 0.

The expected information about such a parameter is 0, though the data tell of the variance behind it. Just
beside that point V moves as it does with the variance, and there no df depend on how the scale was written.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from henderson.mme import Data, Layout, covariances
from henderson.search.feasible import Box

# The step to the side adds this share of the variance of y.
ASIDE = 1e-12


def beside(layout: Layout, data: Data, box: Box, variance: Array, x: Array) -> tuple[Array, Array]:
    """x with each such parameter off its fold; and, if any was on one, those that V does not depend on."""

    def derivatives(direction: Array) -> Array:
        def slope(x: Array) -> object:
            return jax.jvp(lambda x: covariances(layout, data, x), (x,), (direction,))[1]

        both = jax.jvp(slope, (x,), (direction,))
        return jnp.stack(
            [jnp.array([abs(block).max() for block in jax.tree.leaves(each)]).max() for each in both]
        )

    first, second = jax.lax.map(derivatives, jnp.eye(len(x))).T
    stationary = (first == 0) & ~box.held
    folded = stationary & (second > 0)
    step = jnp.sqrt(ASIDE * variance / jnp.where(folded, second, jnp.inf)) * jnp.where(x < box.upper, 1, -1)
    return x + step, stationary & ~folded & folded.any()
