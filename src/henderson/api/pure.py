"""The mixed model equations as pure JAX functions of the user's θ."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from henderson.design import Design
from henderson.design.covariance import ResidualCovariance, dense_G
from henderson.design.limits import check_size
from henderson.errors import HendersonError, InputError
from henderson.inference.functions import FunctionsLike, check_shape, parse, widths
from henderson.mme import Data, Layout, Numbers, Response, System, attach, equations_at, expand, for_device
from henderson.mme import mse as engine_mse
from henderson.runtime.compiled import droppable_jit, own_settings
from henderson.runtime.concrete import Arguments, Returned


def require_x64() -> None:
    """Under an outer jit or grad, turning float64 on inside would silently round to float32."""
    if not jax.enable_x64.value:
        raise HendersonError(
            'This function needs float64. Run jax.config.update("jax_enable_x64", True) first.'
        )


def _pure(fn: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`fn` under our own settings, for a caller who has turned float64 on."""

    @wraps(fn)
    def run(*positional: Arguments.args, **named: Arguments.kwargs) -> Returned:
        require_x64()
        with own_settings(traced=True):
            return fn(*positional, **named)

    return run


def as_theta(design: Design, theta: ArrayLike) -> Array:
    """θ as a float64 vector of the right length."""
    names = design.parameter_names
    try:
        values = jnp.asarray(theta, float)
    except (TypeError, ValueError):
        raise InputError(f"theta must be {len(names)} numbers, in the order {', '.join(names)}.") from None
    if values.shape != (len(names),):
        raise InputError(
            f"theta has the shape {values.shape}; the model's {len(names)} parameters are {', '.join(names)}."
        )
    return values


def _arguments(system: System, theta: ArrayLike) -> tuple[Layout, Data, Response, Array]:
    return system.layout, system.data, system.response, system.from_theta @ as_theta(system.design, theta)


@partial(droppable_jit, static_argnums=(0, 4))
def _loglik(layout: Layout, data: Data, response: Response, theta: Array, reml: bool) -> Array:
    return equations_at(layout, data, response, theta).loglik(reml)


@partial(droppable_jit, static_argnums=0)
def _solve(layout: Layout, data: Data, response: Response, theta: Array, to_effects: Numbers) -> Array:
    solution = equations_at(layout, data, response, theta).solution()
    return (to_effects @ solution.at[len(solution) - layout.p :].add(response.shift)[:, None])[:, 0]


@partial(droppable_jit, static_argnums=0)
def _fixed_mse(layout: Layout, data: Data, response: Response, theta: Array, K: Array) -> Array:
    return K @ equations_at(layout, data, response, theta).core.fixed_covariance() @ K.T


@partial(droppable_jit, static_argnums=0)
def _joint_mse(layout: Layout, data: Data, response: Response, theta: Array, Lambda: Array) -> Array:
    return engine_mse.joint(equations_at(layout, data, response, theta), Lambda)


@partial(droppable_jit, static_argnums=(0, 4))
def _information(
    layout: Layout, data: Data, response: Response, theta: Array, reml: bool
) -> tuple[Array, Array]:
    at = expand(layout, attach(data, response), theta, reml)
    return at.expected, at.observed


@_pure
def loglik(system: System, theta: ArrayLike, reml: bool) -> Array:
    """The log-likelihood, a scalar."""
    return _loglik(*_arguments(system, theta), reml)


@_pure
def solve(system: System, theta: ArrayLike) -> tuple[Array, Array]:
    """The BLUE b and the BLUP u."""
    effects = _solve(*_arguments(system, theta), for_device(system.to_effects))
    p = system.design.X.shape[1]
    return effects[:p], effects[p:]


@_pure
def information(system: System, theta: ArrayLike, reml: bool, observed: bool) -> Array:
    """The expected or observed information about the user's θ, (k, k)."""
    return system.from_theta.T @ _information(*_arguments(system, theta), reml)[observed] @ system.from_theta


def _entries(functions: FunctionsLike) -> list[object]:
    """The arrays and numbers in nested lists; a mapping stays whole."""
    return jax.tree.leaves(functions, is_leaf=lambda part: not isinstance(part, list | tuple))


@_pure
def mse(system: System, theta: ArrayLike, functions: FunctionsLike) -> Array:
    """Λ'CΛ. Functions that are themselves traced cannot be refused, so those not estimable get NaN."""
    arguments, p = _arguments(system, theta), system.design.X.shape[1]
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in _entries(functions)):
        parsed = parse(system, functions)
        if parsed.L is None and not system.has_wide_X:
            return _fixed_mse(*arguments, parsed.in_engine(system))
        return _joint_mse(*arguments, parsed.on_solution(system).T.toarray())
    matrix = jnp.atleast_2d(jnp.asarray(functions, float))
    check_shape(system.design, matrix.shape)
    if matrix.shape[1] == p:
        M = _fixed_mse(*arguments, (for_device(system.fixed.basis.T) @ matrix.T).T)
    else:
        M = _joint_mse(*arguments, for_device(system.to_effects.T) @ matrix.T)
    estimable = system.fixed.estimable(matrix[:, :p])
    return jnp.where(estimable[:, None] & estimable, M, jnp.nan)


@_pure
def C(system: System, theta: ArrayLike) -> Array:
    """H⁻¹, (p + r, p + r), with zeros in the rows and columns of the aliased columns of X."""
    size, length = system.to_effects.shape
    check_size(size * length, "The dense C")
    return _joint_mse(*_arguments(system, theta), system.to_effects.T.toarray())


@_pure
def G(design: Design, theta: ArrayLike) -> Array:
    """Var(u), (r, r)."""
    return dense_G(design, as_theta(design, theta))


@_pure
def R(design: Design, theta: ArrayLike) -> Array:
    """Var(e), (n, n)."""
    return ResidualCovariance.of(design.residual, len(design.y)).dense(
        as_theta(design, theta)[design.residual_theta]
    )


@_pure
def H(design: Design, theta: ArrayLike) -> Array:
    """[X Z]'R⁻¹[X Z] + diag(0, G⁻¹), as the paper writes it. The engine never forms it."""
    values, n = as_theta(design, theta), len(design.y)
    p, width = widths(design)
    check_size(width * max(width, n), "The dense H")
    W = np.hstack([design.dense_X("H"), design.Z.toarray()])
    errors = ResidualCovariance.of(design.residual, n)
    if design.residual.block is None and design.residual.known_covariances is None:
        products = W.T / errors.variances(values[design.residual_theta]) @ W
    else:
        products = W.T @ jnp.linalg.solve(errors.dense(values[design.residual_theta]), W)
    return jnp.asarray(products).at[p:, p:].add(jnp.linalg.inv(dense_G(design, values)))
