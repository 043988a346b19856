"""θ̂ as a function of the data, differentiated at the optimum and not through the search.

The gradient g(x, data) of minus the log-likelihood vanishes at x̂, along the face of the parameter space that
x̂ lies on. So dx̂ = −Σ dg, where Σ inverts the observed information on that face, and dg is the change of g
with the data and with the values that are held.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from henderson.core.theta_covariance import Spectrum, observed_root
from henderson.mme import Data, Prepared, Response, attach, covariances, expand, loglik, typical_variance
from henderson.runtime.compiled import own_settings
from henderson.runtime.devices import inline
from henderson.search import lanes, starts
from henderson.search.digits import LOSSY_RATIO, lossy_ratio
from henderson.search.feasible import natural
from henderson.search.newton import Plan, Search


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _optimum(plan: Plan, combined: bool, data: Data, response: Response, search: Search) -> Array:
    """x̂. It is NaN where `fit` would warn that it has few digits, or would search on in another basis."""
    outcome, layout = lanes.mappable_search(plan)(data, response, search), plan.layout
    found = outcome.converged & ~outcome.point.near_singular
    found &= lossy_ratio(layout, data, response, outcome.theta) <= LOSSY_RATIO
    if combined:
        found &= ~Spectrum.of(outcome.point.expansion.expected, outcome.floor, search.box.held).flat().any()
    return jnp.where(found, outcome.point.x, jnp.nan)


@partial(_optimum.defjvp, symbolic_zeros=True)
@own_settings(traced=True)
def _optimum_jvp(plan: Plan, combined: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    (data, response, search), layout = primals, plan.layout
    x, box, held_change = _optimum(plan, combined, *primals), search.box, tangents[2].box.lower
    dx = jnp.zeros_like(x) if isinstance(held_change, SymbolicZero) else jnp.where(box.held, held_change, 0)

    # Only what moves is differentiated: a covariance need have no derivative in its positions.
    leaves, tree = jax.tree.flatten((data, response))
    changes = {
        i: each for i, each in enumerate(jax.tree.leaves(tangents[:2])) if type(each) is not SymbolicZero
    }

    def minus_loglik(x: Array, moving: dict[int, Array]) -> Array:
        data = attach(*jax.tree.unflatten(tree, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]))
        return -loglik(layout, data, covariances(layout, data, x), plan.reml)

    dg = jax.jvp(jax.grad(minus_loglik), (x, {i: leaves[i] for i in changes}), (dx, changes))[1]
    at = expand(layout, attach(data, response), x, plan.reml)
    root = observed_root(layout, box, lax.stop_gradient(typical_variance(data, response)), x, at)
    return x, dx - root @ (root.T @ dg)


def fit_theta(
    plan: Plan,
    combined: bool,
    needs_variance: bool,
    model: Prepared,
    search: Search,
    given: starts.Given | None,
) -> Array:
    """The user's θ̂, (k,), or NaN. `search` has the starts for a response of variance 1.

    Some term has its columns `combined`, or none has. If the model `needs_variance`, X must not fit y
    exactly.
    """
    plan = plan.for_layout(model.layout)
    growth = model.growth**search.box.power
    box, table = search.box._replace(size=search.box.size * growth), search.starts * growth
    if given is not None:
        given = given._replace(to_theta=model.to_theta, from_theta=model.from_theta)
        box = starts.holding(plan.layout, box, given, table)
    data, fixed_box, values, response = lax.stop_gradient((model.data, box, given, model.response))
    own = starts.for_responses(plan, data, fixed_box, table, values, response, inline)[0]

    search = search._replace(box=box, starts=own)
    x = _optimum(replace(plan, effects=False), combined, model.data, model.response, search)
    valid = (response.variance != 0) | (not needs_variance)
    return model.to_theta @ natural(plan.layout, x) * jnp.where(valid, 1, jnp.nan)
