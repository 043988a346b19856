"""The solvers by name. Each function here asks the one that its `layout` names."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from henderson.mme import derivatives, marginal, reference
from henderson.mme.derivatives import along, for_each
from henderson.mme.elimination import EliminatedEquations
from henderson.mme.equations import Bias, Equations, Expansion, MseKind, MseParts
from henderson.mme.layout import Blocks, Data, Layout, Response, attach, covariances, footprint
from henderson.mme.marginal import MarginalEquations

# On its way through the equations, a function fills about so many arrays of its own size.
FUNCTION_COPIES = 4

Matrices = TypeVar("Matrices")


class Solver(NamedTuple):
    """A way to solve the equations, and to differentiate them. `reference` has the plainest of each."""

    equations: Callable[[Layout, Data, Blocks], Equations]
    expand: Callable[[Layout, Data, Array, bool, bool], Expansion]
    expected_information: Callable[[Layout, Data, Array, bool], Array]
    mse_derivatives: Callable[..., MseParts]


# The nested and the sparse solver differ in what they eliminate first, which their layouts say.
_ELIMINATING = Solver(
    EliminatedEquations, derivatives.expand, derivatives.expected_information, derivatives.mse_derivatives
)
SOLVERS = {
    "reference": Solver(
        reference.DenseEquations, reference.expand, reference.expected_information, reference.mse_derivatives
    ),
    "nested": _ELIMINATING,
    "sparse": _ELIMINATING,
    "marginal": Solver(
        MarginalEquations, marginal.expand, marginal.expected_information, derivatives.mse_derivatives
    ),
}


def equations_of(layout: Layout, data: Data, blocks: Blocks) -> Equations:
    """The equations at given blocks of G and R. `data` has y attached."""
    return SOLVERS[layout.solver].equations(layout, data, blocks)


def equations_at(layout: Layout, data: Data, response: Response, theta: Array) -> Equations:
    """The equations of a response at the engine's θ."""
    data = attach(data, response)
    return equations_of(layout, data, covariances(layout, data, theta))


def loglik(layout: Layout, data: Data, blocks: Blocks, reml: bool) -> Array:
    """The log-likelihood, as SAS and lme4 report it."""
    equations = equations_of(layout, data, blocks)
    return -(equations.logdet(reml) + equations.quadratic() + data.constants[int(reml)]) / 2


def penalty_at(layout: Layout, x: Array) -> Array:
    """The layout's penalty, or 0."""
    return jnp.zeros(()) if layout.penalty is None else layout.penalty(layout.natural(x))


def _penalty_information(layout: Layout, x: Array) -> Array:
    """The Hessian of the penalty in θ, carried to x on the tangent, as the expected information is."""
    assert layout.penalty is not None
    J = jax.jacfwd(layout.natural)(x)
    return J.T @ jax.hessian(layout.penalty)(layout.natural(x)) @ J


def expand(layout: Layout, data: Data, theta: Array, reml: bool, exact: bool = True) -> Expansion:
    """The expansion at θ. The `exact` one costs products of dense matrices; the other only solves."""
    at = SOLVERS[layout.solver].expand(layout, data, theta, reml, exact)
    if layout.penalty is None:
        return at
    penalty = partial(penalty_at, layout)
    return at._replace(
        value=at.value + penalty(theta),
        slopes=at.slopes.at[1].add(2 * jax.grad(penalty)(theta)),
        expected=at.expected + _penalty_information(layout, theta),
        observed=at.observed + jax.hessian(penalty)(theta),
    )


def expected_information(layout: Layout, data: Data, theta: Array, reml: bool) -> Array:
    """That of the exact expansion alone, (k, k), at about half of its cost."""
    information = SOLVERS[layout.solver].expected_information(layout, data, theta, reml)
    return information if layout.penalty is None else information + _penalty_information(layout, theta)


def _curvature(matrices: Callable[[Array], Matrices], theta: Array, root: Array, size: int) -> Matrices:
    """The parts in G and in R of S = Σ_ij Σ_ij ∂²V/∂θ_i∂θ_j."""
    each = for_each(lambda column: along(along(matrices, column), column)(theta), root.T, size)
    return jax.tree.map(lambda block: jnp.sum(block, axis=0), each)


def bias(layout: Layout, data: Data, theta: Array, root: Array) -> Array:
    """root'v, (k,). v_t = tr(P S P ∂V/∂θ_t) is minus a mixed derivative of the log-determinants."""
    to_blocks = partial(covariances, layout, data)
    blocks, pull = jax.vjp(to_blocks, theta)
    gradient = jax.grad(lambda at: equations_of(layout, data, at).logdet(True))
    return -pull(along(gradient, _curvature(to_blocks, theta, root, footprint(data)))(blocks))[0] @ root


def ml_bias(layout: Layout, data: Data, theta: Array, root: Array) -> Array:
    """z, (k,), such that the ML estimate of θ has the bias root z = ½ Σ ∇log|X'V⁻¹X|."""

    def logdet(theta: Array) -> Array:
        equations = equations_of(layout, data, covariances(layout, data, theta))
        return equations.logdet(True) - equations.logdet(False)

    return jax.grad(logdet)(theta) @ root / 2


def parts_of(
    layout: Layout,
    data: Data,
    M_of: Callable[[Data, Matrices], Array],
    matrices: Callable[[Array], Matrices],
    functions: object,
    theta: Array,
    root: Array,
    further: Bias,
) -> MseParts:
    """The parts of the MSE `M_of(data, matrices(θ))` of some `functions`."""
    M = partial(M_of, data)
    size = footprint(data) + FUNCTION_COPIES * sum(leaf.size for leaf in jax.tree.leaves(functions))
    parts = SOLVERS[layout.solver].mse_derivatives(M, matrices, theta, root, size)
    if further == Bias.CURVED:
        return parts._replace(curvature=along(M, _curvature(matrices, theta, root, size))(matrices(theta)))
    if further == Bias.ML and functions is not None:
        # A column of X that is set aside has a known coefficient.
        b_known, b = data._replace(aliased=jnp.ones(layout.p)), root @ ml_bias(layout, data, theta, root)
        return parts._replace(curvature=2 * along(lambda at: M_of(b_known, matrices(at)), b)(theta))
    return parts


def mse_of(layout: Layout, data: Data, kind: MseKind, functions: object, blocks: Blocks) -> Array:
    """M, or its diagonal, as the `kind` says."""
    return getattr(equations_of(layout, data, blocks), kind)(functions)


def mse_parts(
    layout: Layout, data: Data, kind: MseKind, functions: object, theta: Array, root: Array, further: Bias
) -> MseParts:
    """What the df methods need of `mse_of`, for Σ = root root'."""

    def M_of(data: Data, blocks: Blocks) -> Array:
        return mse_of(layout, data, kind, functions, blocks)

    return parts_of(layout, data, M_of, partial(covariances, layout, data), functions, theta, root, further)
