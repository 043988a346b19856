"""Maximize the likelihood with an optax optimizer, which sees only values and gradients.

The optimizer moves in coordinates without bounds: a square root for a variance, an angle for a parameter
between two bounds, and a Cholesky factor for an unstructured matrix. It runs in rounds. Each round starts
it afresh, with the coordinates rescaled so that their curvatures and the distance left are all about 1.
So one learning rate serves every model, and a constant one still converges.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.estimation import landing
from henderson.estimation.likelihood import Likelihood
from henderson.mme import Data, Layout, Numbers, Response, attach, covariances, loglik, penalty_at
from henderson.runtime.compiled import Program
from henderson.search import feasible, newton
from henderson.search.feasible import Box
from henderson.search.newton import Plan
from henderson.search.outcome import Outcome

if TYPE_CHECKING:
    import optax


# A round also ends after `IDLE_STEPS` steps in a row that change nothing.
MOST_ROUNDS, STEPS_A_ROUND, IDLE_STEPS = 30, 500, 3
# Closer than this decrement, the gain is lost in the rounding of the likelihood.
DECREMENT = 1e-12
# A round begins off its bounds by this share of a standard error, and by at least what rounding would keep.
INSET, LEAST_INSET = 0.01, 1e-14
# A step that changes the loss by less than this share of it has moved only its last digits.
IDLE_CHANGE = 1e-15


class Chart(NamedTuple):
    """Unbounded coordinates z for the search's x, whose entries have about the `size` (k,)."""

    layout: Layout
    box: Box
    size: Array

    def _sides(self) -> tuple[Array, Array, Array, Array]:
        """Whether there is a bound, that bound, the signed unit inwards, and the root of the way across."""
        below, above = jnp.isfinite(self.box.lower), jnp.isfinite(self.box.upper)
        bound = jnp.where(below, self.box.lower, jnp.where(above, self.box.upper, 0))
        width = jnp.sqrt((self.box.upper - self.box.lower) / self.size)
        return below | above, bound, jnp.where(above & ~below, -self.size, self.size), width

    def x(self, z: Array) -> Array:
        """The feasible point at z."""
        bounded, bound, unit, width = self._sides()
        period = jnp.where(jnp.isfinite(width) & (width > 0), width, 1)
        root = jnp.where(jnp.isfinite(width), period * jnp.sin(z / period) * (width > 0), z)
        x = bound + unit * jnp.where(bounded, root**2, z)
        for own, size in feasible.cones(self.layout):
            lower = np.tril_indices(size)
            L = jnp.zeros((size, size)).at[lower].set(z[own])
            x = x.at[own].set((L @ L.T)[lower] * self.size[own])
        return x

    def z(self, x: Array, inset: Array) -> Array:
        """The inverse of `x`, kept `inset` (k,) sizes from each bound, where z would be stationary."""
        bounded, bound, unit, width = self._sides()
        way = (x - bound) / unit
        root = jnp.sqrt(jnp.maximum(jnp.clip(way, inset, width**2 - inset), 0))
        angle = jnp.where(width > 0, width * jnp.arcsin(jnp.minimum(root / width, 1)), 0)
        z = jnp.where(bounded, jnp.where(jnp.isfinite(width), angle, root), way)
        for own, size in feasible.cones(self.layout):
            lower = np.tril_indices(size)
            matrix = jnp.zeros((size, size)).at[lower].set(way[own] + inset[own] * np.equal(*lower))
            z = z.at[own].set(jnp.linalg.cholesky(matrix + jnp.tril(matrix, -1).T)[lower])
        return z


class Origin(NamedTuple):
    """Where a round begins. `gain` is about twice the log-likelihood that is left."""

    x: Array
    gradient: Array
    information: Array
    size: Numbers
    gain: Numbers


class Progress(NamedTuple):
    """The last point `w` that was kept, the `update` to try from it, and the `best` point, at `least`."""

    w: Array
    value: Array
    update: Array
    state: optax.OptState
    best: Array
    least: Array
    steps: Array
    idle: Array


def _coordinates(layout: Layout, box: Box, origin: Origin) -> Callable[[Array], Array]:
    """w → x, with w = 0 at the origin and a curvature of about `gain` in each entry of w."""
    chart = Chart(layout, box, feasible.symmetric_scale(layout, origin.size))
    error = jnp.minimum(1, 1 / (chart.size * jnp.sqrt(jnp.abs(jnp.diag(origin.information)))))
    z = chart.z(origin.x, jnp.maximum(INSET * jnp.minimum(origin.gain, 1) * error, LEAST_INSET))
    J = jax.jacfwd(chart.x)(z)
    bend = jnp.diag(jax.hessian(lambda z: origin.gradient @ chart.x(z))(z))
    curvature = jnp.abs(jnp.sum(J * (origin.information @ J), axis=0)) + jnp.abs(bend)
    scale = jnp.sqrt(origin.gain / jnp.maximum(curvature, origin.gain))
    return lambda w: chart.x(z + scale * w)


@partial(Program, optimized=True)
def _round(how: tuple[Plan, Any], data: Data, response: Response, box: Box, origin: Origin) -> Array:
    """The best x of one round."""
    import optax

    (plan, optimizer), data = how, attach(data, response)
    optimizer = optax.lbfgs() if optimizer == "lbfgs" else optax.with_extra_args_support(optimizer)
    layout, to_x = plan.layout, _coordinates(plan.layout, box, origin)

    @jax.jit
    def loss(w: Array) -> Array:
        blocks = covariances(layout, data, to_x(w))
        value = (penalty_at(layout, to_x(w)) - loglik(layout, data, blocks, plan.reml)) / origin.gain
        valid = jnp.isfinite(value) & feasible.semidefinite(layout, lax.stop_gradient(blocks))
        return jnp.where(valid, value, jnp.inf)

    def advance(last: Progress) -> Progress:
        w = last.w + last.update
        value, gradient = jax.value_and_grad(loss)(w)

        def keep() -> Progress:
            update, state = optimizer.update(
                gradient, last.state, w, value=value, grad=gradient, value_fn=loss
            )
            idle = jnp.where(jnp.abs(value - last.value) <= IDLE_CHANGE * jnp.abs(value), last.idle + 1, 0)
            idle = jnp.where(gradient @ gradient * origin.gain < DECREMENT / 100, IDLE_STEPS, idle)
            best = jnp.where(value <= last.least, w, last.best)
            return Progress(w, value, update, state, best, jnp.minimum(value, last.least), last.steps, idle)

        def halve() -> Progress:
            hopeless = ~jnp.isfinite(last.value + jnp.sum(last.update))
            return last._replace(update=last.update / 2, idle=last.idle + hopeless)

        return lax.cond(jnp.isfinite(value + jnp.sum(gradient)), keep, halve)._replace(steps=last.steps + 1)

    w, infinity, zero = jnp.zeros(layout.count), jnp.full((), np.inf, float), jnp.zeros((), int)
    first = Progress(w, infinity, w, optimizer.init(w), w, infinity, zero, zero)
    end = lax.while_loop(lambda now: (now.steps < STEPS_A_ROUND) & (now.idle < IDLE_STEPS), advance, first)
    return to_x(end.best)


def _descend(
    likelihood: Likelihood, optimizer: str | optax.GradientTransformation, start: np.ndarray
) -> Outcome:
    system, box = likelihood.system, likelihood.space.search.box
    typical = box.size * likelihood.variance**box.power
    outcome = likelihood.assess(start)
    for _ in range(MOST_ROUNDS):
        x, at, decrement = outcome.point.x, outcome.point.expansion, outcome.point.decrement
        if decrement < DECREMENT or not np.isfinite(outcome.loglik):
            break
        gain = np.fmin(decrement, len(system.design.y))
        origin = Origin(x, at.gradient, at.expected, np.maximum(np.abs(x), typical), gain)
        after = likelihood.assess(
            _round((likelihood.space.plan, optimizer), likelihood.data, likelihood.response, box, origin)
        )
        if not after.loglik > outcome.loglik:
            break
        outcome = after
    return landing.land(likelihood, outcome)


def maximize(likelihood: Likelihood, optimizer: str | optax.GradientTransformation) -> Outcome:
    """The outcome of "lbfgs" or an optax optimizer. It tries further starts as Newton's method does."""
    first, *others = likelihood.starts
    best = _descend(likelihood, optimizer, first)
    search = likelihood.space.search
    for tried, start in enumerate(others, 1):
        if best.converged and tried >= search.least and best.point.margin.min(initial=np.inf) > search.doubt:
            break
        other = _descend(likelihood, optimizer, start)
        lead = newton.TIE if best.converged else -newton.LOST_GAIN if other.converged else 0
        maximum, rival = (best, other) if best.converged else (other, best)
        if maximum.converged and rival.point.local:
            best = maximum._replace(point=maximum.point._replace(local=np.True_))
        elif other.loglik > best.loglik + lead:
            best = other
    return best
