"""The fit y → θ̂ as a pure function, differentiated at the optimum and not through the search.

The gradient g(x, y) of minus the log-likelihood vanishes at x̂ along the face of the parameter space that x̂
lies on. So dx̂ = −Σ ∂g/∂y dy, where Σ inverts the observed information on that face.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.typing import ArrayLike

from henderson.design.alignment import rows_used
from henderson.errors import InputError
from henderson.estimation import diagnoses, newton, starts
from henderson.estimation.estimates import Status
from henderson.estimation.feasible import natural
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.newton import Plan, Search
from henderson.estimation.problem import Problem
from henderson.mme import Data, Equations, Reduction, Response, attach, covariances, expand, typical_variance
from henderson.runtime.compiled import droppable_jit, own_settings
from henderson.runtime.devices import Each
from henderson.runtime.linalg import factor, identity

# Information whose correlations have an eigenvalue below this leaves a Newton step under four digits.
UNRESOLVED = 1e-12


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(plan: Plan, data: Data, search: Search, response: Response) -> Array:
    """x̂, or NaN if the search does not converge."""
    best = newton.minimize(plan, attach(data, response), search, typical_variance(data, response)).best
    return jnp.where(best.status == int(Status.CONVERGED), best.x, jnp.nan)


@_optimum.defjvp
@own_settings(traced=True)
def _optimum_jvp(
    plan: Plan, primals: tuple[Data, Search, Response], tangents: tuple[Data, Search, Response]
) -> tuple[Array, Array]:
    (data, search, response), layout = primals, plan.layout
    x = _optimum(plan, *primals)

    def quadratic(x: Array, response: Response) -> Array:
        attached = attach(data, response)
        return Equations(layout, attached, covariances(layout, attached, x)).quadratic() / 2

    change = jax.jvp(partial(jax.grad(quadratic), x), (response,), (tangents[2],))[1]
    at = expand(layout, attach(data, response), x, plan.reml)
    covariance = newton.restricted_covariance(layout, search.box, typical_variance(data, response), x, at)
    return x, -covariance @ change


def _resolved(plan: Plan, data: Data, search: Search, response: Response, x: Array) -> Array:
    """Whether the information at x has its digits. If not, only a rotation on the host finds the optimum."""
    information = expand(plan.layout, attach(data, response), x, plan.reml, plan.exact).expected
    free = search.box.lower < search.box.upper
    scale = jnp.where(free, 1 / jnp.sqrt(jnp.diag(information)), 0)
    correlations = information * scale * scale[:, None] + jnp.diag(~free)
    return jnp.isfinite(factor(correlations[:, :, None] - UNRESOLVED * identity(len(x)), definite=True)[1][0])


def _inline(fn: Callable[..., Any], static: Hashable, *arguments: Any, size: int) -> Any:
    """A runner's `map` for the one response that is being traced."""
    return fn(static, *(each.values if isinstance(each, Each) else each for each in arguments))


class Needs(NamedTuple):
    """Whether y must have `variance` about its least-squares fit, and whether a rotation could be needed."""

    variance: bool
    axes: bool


@partial(droppable_jit, static_argnums=(0, 1))
def _fit(
    plan: Plan,
    needs: Needs,
    data: Data,
    search: Search,
    given: starts.Given | None,
    rows: Reduction,
    y: Array,
) -> Array:
    """`search` has the starts at a variance of 1."""
    response = jax.tree.map(lambda part: part[0], rows.respond(y[:, None]))
    constant = lax.stop_gradient(response)
    own = starts.for_responses(plan, data, search.box, search.starts, given, constant, _inline)[0]
    x = _optimum(plan, data, search._replace(starts=own), response)
    valid = (response.variance != 0) | (not needs.variance)
    if needs.axes:
        valid &= _resolved(plan, data, search, constant, lax.stop_gradient(x))
    return natural(plan.layout, x) * jnp.where(valid, 1, jnp.nan)


@own_settings(traced=True)
def fit_theta(problem: Problem, y: ArrayLike) -> Array:
    """The user's θ̂, (k,)."""
    with own_settings():
        space = problem.batch_space
        if problem.start:
            diagnoses.check_start(problem.design, Likelihood(space).outside)
    system, values = space.system, jnp.asarray(y, float)
    if values.ndim != 1:
        raise InputError(
            f"y has the shape {values.shape}; it must be one response. Use jax.vmap for several."
        )
    values = values[rows_used(system.design, y if isinstance(y, pd.Series) else values, "y")]
    if not system.layout.count:
        return jnp.zeros(0)
    needs = Needs(space.needs_variance, not np.isnan(system.axes).all())
    plan, search = replace(space.plan, effects=False), space.search._replace(starts=space.unit_starts)
    return system.to_theta @ _fit(
        plan, needs, system.data, search, space.given, system.reduction.for_device(), values
    )
