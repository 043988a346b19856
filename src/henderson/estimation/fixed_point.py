"""The paper's ML and REML iterations for variance components.

The paper sets σ²_i ← ũ_i'ũ_i / (r_i − tr T_ii) and σ² ← y'(y − Xb̃ − Zũ) / (n − r_X); ML has W for T and
n for n − r_X. Let t be the gradient of the log-determinants and −q that of y'Py. Then ũ_i'ũ_i = σ⁴_i q_i,
r_i − tr T_ii = σ²_i t_i, y'Py = θ'q and n − r_X = θ't, so one step is

    σ²_i ← σ²_i q_i / t_i,    σ² ← σ² θ'q / θ't.

Held parameters are left out of both sums, so that a fixed point still solves the likelihood equations.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.cov.linear import Diagonal, Identity, Unstructured
from henderson.errors import InputError
from henderson.estimation import landing
from henderson.estimation.likelihood import Likelihood
from henderson.mme import Data, Response, attach, covariances, equations_of
from henderson.runtime.compiled import Program
from henderson.search.newton import Plan
from henderson.search.outcome import Outcome

# The iteration converges linearly, so it needs many steps, and a change far below the error that may remain.
MOST_STEPS = 5000
TOLERANCE = 1e-10


def _step(plan: Plan, data: Data, held: Array, theta: Array) -> tuple[Array, Array]:
    """The next iterate, and whether every variance has stopped moving or has all but vanished."""

    def terms(theta: Array) -> Array:
        equations = equations_of(plan.layout, data, covariances(plan.layout, data, theta))
        return jnp.stack([equations.logdet(plan.reml), -equations.quadratic()])

    t, q = jnp.maximum(jax.jacrev(terms)(theta), 0)
    free = jnp.where(held, 0, theta)
    ratio = jnp.where(t > 0, q / t, 1).at[-1].set((free @ q) / (free @ t))
    ratio = jnp.where(free > 0, ratio, 1)
    vanished = (ratio < 1) & (theta * t < TOLERANCE)
    return theta * ratio, jnp.all(vanished | (jnp.abs(ratio - 1) < TOLERANCE))


@partial(Program, optimized=True)
def _iterate(plan: Plan, data: Data, response: Response, held: Array, start: Array) -> tuple[Array, Array]:
    data = attach(data, response)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        history, steps, _ = state
        theta, arrived = _step(plan, data, held, history[steps])
        valid = jnp.all(jnp.isfinite(theta))
        return history.at[steps + 1].set(theta), steps + valid, arrived | ~valid

    first = jnp.tile(start, (MOST_STEPS + 1, 1)), jnp.zeros((), int), jnp.array(False)
    return lax.while_loop(lambda state: ~state[2] & (state[1] < MOST_STEPS), advance, first)[:2]


def _check_simple(likelihood: Likelihood) -> None:
    design = likelihood.system.design
    causes = [
        f"the term {term.name!r} has covariances or correlations"
        for term in design.terms
        if not isinstance(term.structure, Identity | Diagonal) and term.structure != Unstructured(1)
    ]
    if design.mapping is not None or likelihood.space.plan.layout.penalty is not None:
        causes = ["this model has a parametrization or a penalty of your own"]
    elif design.residual.known is not None:
        causes.append("this model has known variances")
    elif likelihood.system.layout.blocked:
        causes.append("this residual has a structure")
    if causes:
        raise InputError(
            'algorithm="fixed-point" is for independent variance components and one residual variance, but '
            f'{causes[0]}. Use algorithm="newton".'
        )


def maximize(likelihood: Likelihood) -> tuple[Outcome, np.ndarray]:
    """The outcome, and the iterates (steps + 1, k) from the start on."""
    _check_simple(likelihood)
    system = likelihood.system
    history, steps = _iterate(
        likelihood.space.plan,
        likelihood.data,
        likelihood.response,
        likelihood.space.held,
        likelihood.starts[0],
    )
    outcome = landing.land(likelihood, likelihood.assess(history[steps]))
    return outcome, history[: steps + 1] @ system.to_theta.T
