"""Estimates and tests as if θ were the estimate: θ → Σ → M and its derivatives → t or F."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from henderson import mme
from henderson.core import folds, pivots, theta_covariance
from henderson.core.methods import Method
from henderson.core.pivots import Estimate, FTest
from henderson.mme import (
    Bias,
    Data,
    Layout,
    MseKind,
    MseParts,
    Prepared,
    Response,
    attach,
    covariances,
    typical_variance,
)
from henderson.search import feasible
from henderson.search.digits import is_out_of_range
from henderson.search.feasible import Box
from henderson.search.newton import Plan

# A θ is outside the parameter space if it is beyond a bound by more than this share of its usual size.
OUTSIDE = 1e-9

Result = TypeVar("Result")


class Question(NamedTuple):
    """Which `kind` of MSE of a layout is wanted, and whether with its `derivatives` and a `further` bias."""

    layout: Layout
    kind: MseKind
    derivatives: bool
    further: Bias

    @classmethod
    def of(cls, layout: Layout, kind: MseKind, method: Method) -> Question:
        """What the method needs."""
        return cls(layout, kind, not method.plain and layout.count > 0, method.further(layout))


def answer(
    question: Question, data: Data, response: Response, theta: Array, root: Array, functions: object
) -> MseParts:
    """The parts of an MSE at the engine's θ, for Σ = root root'."""
    layout, data = question.layout, attach(data, response)
    if question.derivatives:
        return mme.mse_parts(layout, data, question.kind, functions, theta, root, question.further)
    M = mme.mse_of(layout, data, question.kind, functions, covariances(layout, data, theta))
    return MseParts(M, 0 * M[None], 0 * M, 0 * M)


def bias_of_theta(layout: Layout, data: Data, response: Response, theta: Array, root: Array) -> Array:
    """The bias of θ̂ in the 2009 form."""
    return mme.bias(layout, attach(data, response), theta, root)


def solution(model: Prepared, theta: Array) -> Array:
    """The engine's solution at its θ, with what centring y took from b."""
    found = mme.equations_at(model.layout, model.data, model.response, theta).solution()
    return found.at[len(found) - model.layout.p :].add(model.response.shift)


class Inference(NamedTuple):
    """A `method`, with the `observed` or the expected information of the likelihood of a `plan`."""

    plan: Plan
    method: Method
    observed: bool


def _variance(how: Inference, model: Prepared, box: Box, theta: Array) -> Array:
    """A variance of y that suits the engine's θ."""
    layout = how.plan.layout
    if not layout.count:
        return typical_variance(model.data, model.response)
    return lax.stop_gradient(
        feasible.variance_at(layout, box, feasible.coordinates(layout, theta), model.data, model.response)
    )


def root_at(
    how: Inference, model: Prepared, box: Box, theta: Array, idle: Array | bool
) -> tuple[Array, Array]:
    """The root of Σ for the engine's θ, which leaves out the `idle`, and whether θ is in its space."""
    layout, data = how.plan.for_layout(model.layout).layout, attach(model.data, model.response)
    x, to_theta = feasible.coordinates(layout, theta), partial(feasible.natural, layout)
    variance = _variance(how, model, box, theta)
    scale = feasible.standard_errors(layout, feasible.usual_size(box, x, variance) ** -2.0)
    inside = jnp.all(feasible.project(layout, box, x, scale).margin > -OUTSIDE)
    inside &= feasible.semidefinite(layout, covariances(layout, data, x))
    if how.method.plain:
        return jnp.zeros((len(x), len(x))), inside

    J = jax.jacfwd(to_theta)(x)
    if not how.observed:
        D = theta_covariance.directions(layout, box, variance, J)
        information = D.T @ mme.expected_information(model.layout, data, theta, how.plan.reml) @ D
        floor = jnp.where(idle, jnp.inf, feasible.precision_floor(box, x, variance))
        return D @ theta_covariance.expected_root(box, x, information, floor), inside

    # A bound that is straight in x is curved in θ, and the gradient that presses on it adds to the
    # information.
    at = mme.expand(model.layout, data, theta, how.plan.reml)
    on_bound = feasible.same_part(layout) @ (feasible.project(layout, box, x, scale).margin < OUTSIDE)
    bending = jax.hessian(lambda x: (at.gradient * on_bound) @ to_theta(x))(x)
    at = at._replace(
        slopes=at.slopes @ J, expected=J.T @ at.expected @ J, observed=J.T @ at.observed @ J + bending
    )
    return J @ theta_covariance.observed_root(layout, box, variance, x, at), inside


def _parts(
    how: Inference, model: Prepared, box: Box, theta: Array, Lambda: Array, random: Array | bool
) -> tuple[Array, MseParts, Array | None, Array]:
    """The BLUPs of the columns of Λ, the parts of their MSE matrix, the bias of θ̂, and if θ is valid."""
    layout, theta = model.layout, model.from_theta @ theta
    box = box._replace(size=box.size * model.growth**box.power)
    variance, idle = _variance(how, model, box, theta), jnp.array(False)
    if layout.by_user and not how.observed:
        aside, idle = lax.stop_gradient(
            folds.beside(layout, model.data, box, variance, lax.stop_gradient(theta))
        )
        theta = theta + (aside - lax.stop_gradient(theta))
    root, valid = (
        root_at(how, model, box, theta, idle) if layout.count else (jnp.zeros((0, 0)), jnp.array(True))
    )
    arguments = model.data, model.response, theta, root
    if random is False and not layout.sparse:
        K = Lambda[len(Lambda) - layout.p :].T
        of_b = answer(Question.of(layout, "fixed_mse", how.method), *arguments, None)
        parts = MseParts(*(K @ part @ K.T for part in of_b))
    else:
        parts = answer(Question.of(layout, "joint_mse", how.method), *arguments, Lambda)
    bias = bias_of_theta(layout, *arguments) if how.method.unbiased and not layout.linear else None
    values = solution(model, theta) @ Lambda
    at = mme.equations_at(layout, model.data, model.response, theta)
    valid &= ~is_out_of_range(model.data, model.response._replace(variance=variance))
    return (
        values,
        parts,
        bias,
        valid & jnp.isfinite(at.logdet(True) + jnp.sum(root) + model.response.variance),
    )


def _or_nan(valid: Array, result: Result) -> Result:
    """Where it is not valid, its derivatives are NaN too."""
    return jax.tree.map(lambda each: each * jnp.where(valid, 1, jnp.nan), result)


def _involve_u(model: Prepared, functions: Array) -> Array | bool:
    p = len(model.null)
    return False if functions.shape[1] == p else jnp.any(functions[:, p:] != 0, axis=1)


def estimate(how: Inference, model: Prepared, box: Box, theta: Array, functions: Array) -> Estimate:
    """For each row of `functions`, (q, p) or (q, p + r), at the user's θ. What is not estimable is NaN."""
    random = _involve_u(model, functions)
    values, parts, bias, valid = _parts(how, model, box, theta, model.in_engine(functions), random)
    each = MseParts(*(jnp.diagonal(part, axis1=-2, axis2=-1) for part in parts))
    se, law = pivots.each_law(each, bias, how.method, random)
    found = _or_nan(valid, pivots.t_test(values, se, law.df, law.scale))
    return jax.tree.map(lambda column: jnp.where(model.estimable(functions), column, jnp.nan), found)


def test(
    how: Inference, model: Prepared, box: Box, theta: Array, functions: Array, value: Array, mixing: Array
) -> FTest:
    """That the independent `functions` equal `value`. Those that the user gave are `mixing` times these."""
    random, Lambda = _involve_u(model, functions), model.in_engine(functions)
    random = random if random is False else jnp.any(random)
    # Any basis of the hypothesis gives the same test, and an orthogonal one keeps the most digits.
    basis, dependent, _ = mme.traced_basis(Lambda)
    mixing = mixing @ lax.stop_gradient(Lambda.T @ Lambda @ basis) / len(Lambda)
    values, parts, bias, valid = _parts(how, model, box, theta, Lambda @ basis, random)
    law = pivots.joint_law(parts, bias, how.method, mixing, random)
    valid &= model.estimable(functions).all() & ~dependent.any() & ~law.singular
    return _or_nan(valid, pivots.f_test(values - value @ basis, law))._replace(num_df=jnp.asarray(len(value)))
