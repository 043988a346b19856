"""A model's pure JAX functions: their arguments, checked and handed to the core under `jax.jit`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from henderson import mme
from henderson.checks import one_of
from henderson.core import at_theta, methods, optimum
from henderson.core.at_theta import Inference
from henderson.core.definite import are_semidefinite, is_definite
from henderson.core.pivots import Estimate, FTest
from henderson.design import Design
from henderson.design.covariance import ResidualCovariance, dense_G
from henderson.design.limits import check_size
from henderson.design.observations import Observations
from henderson.errors import HendersonError, InputError
from henderson.estimation import diagnoses, options
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.problem import INFORMATION, LIKELIHOODS, Problem
from henderson.inference import clones
from henderson.inference.functions import FunctionsLike, check_shape, parse, read, widths
from henderson.inference.wald import Span
from henderson.mme import Numbers, Prepared, Reduction, Skeleton, System, Systems, attach, covariances, fill
from henderson.runtime.compiled import droppable_jit, own_settings
from henderson.runtime.concrete import Arguments, Returned, is_traced
from henderson.runtime.forks import check_process
from henderson.search.feasible import Box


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
        check_process()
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


# For each system, what the pure functions have made of it.
_made: WeakKeyDictionary[System, dict[Callable[..., Any], Any]] = WeakKeyDictionary()


def _once(make: Callable[[System], Returned], system: System) -> Returned:
    if make not in (made := _made.setdefault(system, {})):
        with own_settings():
            made[make] = make(system)
    return made[make]


def _rows(system: System) -> Reduction:
    return system.reduction.for_device()


_fill, _with_response = droppable_jit(fill), droppable_jit(Prepared.with_response)


class Inputs(NamedTuple):
    """A model: the `systems` of its design, and the `new` numbers that replace the design's own."""

    systems: Systems
    new: Observations

    @property
    def design(self) -> Design:
        """That with the original numbers."""
        return self.systems.design

    @property
    def has_response(self) -> bool:
        """Whether it has a y."""
        return self.new.y is not None or self.design.has_response

    def response(self, what: str) -> Numbers:
        """The y that `what` cannot do without."""
        if not self.has_response:
            self.design.require_response(what)
        return self.design.y if self.new.y is None else self.new.y

    def prepared(self, system: System | None = None) -> Prepared:
        """The arrays of one of its systems. A new y alone leaves the cross-products of X and Z alone."""
        system = system or self.systems.get()
        if not self.new.names:
            return _once(Prepared.of, system)
        if self.new.names == ["y"]:
            return _with_response(_once(Prepared.of, system), _once(_rows, system), self.new.y)
        return _fill(_once(Skeleton.of, system), self.new)

    def matrix(self, functions: FunctionsLike) -> Numbers:
        """The functions as a matrix, (q, p) or (q, p + r). They are refused if they cannot be estimable."""
        if any(
            map(
                is_traced, jax.tree.leaves(functions, is_leaf=lambda part: not isinstance(part, list | tuple))
            )
        ):
            try:
                matrix = jnp.atleast_2d(jnp.asarray(functions, float))
            except (TypeError, ValueError):
                raise InputError(
                    "Functions that are traced must be a matrix, with one function a row."
                ) from None
            check_shape(self.design, matrix.shape)
            return matrix
        with own_settings():
            same_rank = self.new.X is None and self.new.weights is None
            parsed = parse(self.systems.get(), functions) if same_rank else read(self.design, functions)
        if parsed.L is None:
            return parsed.K
        check_size(parsed.size * widths(self.design)[1], "The functions as a dense matrix")
        return np.hstack([parsed.K, parsed.L.toarray()])


@partial(droppable_jit, static_argnums=2)
def _loglik(model: Prepared, theta: Array, reml: bool) -> tuple[Array, Array]:
    """The value, and whether G and R are semi-definite."""
    blocks = covariances(model.layout, model.data, model.from_theta @ theta)
    return mme.loglik(model.layout, attach(model.data, model.response), blocks, reml), are_semidefinite(
        blocks
    )


@droppable_jit
def _is_definite(model: Prepared, theta: Array) -> Array:
    blocks = covariances(model.layout, model.data, model.from_theta @ theta)
    return is_definite(model.layout, attach(model.data, model.response), blocks)


@_pure
def loglik(inputs: Inputs, theta: ArrayLike, reml: bool) -> Array:
    """The log-likelihood, a scalar. It is NaN where V is not positive definite."""
    inputs.response("loglik")
    model, values = inputs.prepared(), as_theta(inputs.design, theta)
    value, plain = _loglik(model, values, reml)
    if not is_traced(plain) and plain:
        return value
    return value * jnp.where(_is_definite(*lax.stop_gradient((model, values))), 1, jnp.nan)


@droppable_jit
def _solve(model: Prepared, theta: Array) -> Array:
    return (model.to_effects @ at_theta.solution(model, model.from_theta @ theta)[:, None])[:, 0]


@_pure
def solve(inputs: Inputs, theta: ArrayLike) -> tuple[Array, Array]:
    """The BLUE b and the BLUP u."""
    inputs.response("solve")
    effects, p = _solve(inputs.prepared(), as_theta(inputs.design, theta)), inputs.design.X.shape[1]
    return effects[:p], effects[p:]


@partial(droppable_jit, static_argnums=2)
def _information(model: Prepared, theta: Array, reml: bool) -> tuple[Array, Array]:
    to_engine = model.from_theta
    at = mme.expand(model.layout, attach(model.data, model.response), to_engine @ theta, reml)
    return to_engine.T @ at.expected @ to_engine, to_engine.T @ at.observed @ to_engine


@_pure
def information(inputs: Inputs, theta: ArrayLike, reml: bool, observed: bool) -> Array:
    """The expected or observed information about the user's θ, (k, k)."""
    if observed:
        inputs.response("The observed information")
    return _information(inputs.prepared(), as_theta(inputs.design, theta), reml)[observed]


@droppable_jit
def _mse(model: Prepared, theta: Array, functions: Array) -> Array:
    equations = mme.equations_at(model.layout, model.data, model.response, model.from_theta @ theta)
    return equations.joint_mse(model.in_engine(functions))


@_pure
def mse(inputs: Inputs, theta: ArrayLike, functions: FunctionsLike) -> Array:
    """Λ'CΛ. What is traced cannot be refused, so functions that are not estimable then get NaN."""
    model, matrix = inputs.prepared(), inputs.matrix(functions)
    estimable = model.estimable(matrix)
    return jnp.where(
        estimable[:, None] & estimable, _mse(model, as_theta(inputs.design, theta), matrix), jnp.nan
    )


@_pure
def C(inputs: Inputs, theta: ArrayLike) -> Array:
    """H⁻¹, (p + r, p + r), with zeros in the rows and columns of the aliased columns of X."""
    check_size(widths(inputs.design)[1] ** 2, "The dense C")
    model = inputs.prepared()
    check_size(math.prod(model.to_effects.shape), "The dense C")
    return _mse(model, as_theta(inputs.design, theta), np.eye(model.to_effects.shape[0]))


_fit_theta = droppable_jit(optimum.fit_theta, static_argnums=(0, 1, 2))


@_pure
def fit_theta(inputs: Inputs, method: str, start: object, fixed: object) -> Array:
    """θ̂, (k,). The search is laid out for stand-ins of the values in `start` and `fixed` that are traced."""
    design = inputs.design
    inputs.response("fit_theta")
    values = [options.by_number(design, *argument) for argument in (("start", start), ("fixed", fixed))]
    stand_ins = [
        {i: design.parameters[i].start if is_traced(v) else v for i, v in each.items()} for each in values
    ]
    with own_settings():
        space = Problem(inputs.systems, method, "expected", stand_ins[0], stand_ins[1]).batch_space
        if values[0] and not is_traced(values):
            diagnoses.check_start(design, Likelihood(space).outside)
    if not design.parameters:
        return jnp.zeros(0)
    given, valid = space.given, jnp.array(True)
    if given is not None and is_traced(values):
        given = given.with_values(*values)
        for i, value in (values[0] | values[1]).items():
            valid &= (
                jnp.isfinite(value)
                & (design.parameters[i].lower <= value)
                & (value <= design.parameters[i].upper)
            )
    combined, search = space.system.has_combined_columns, space.search._replace(starts=space.unit_starts)
    theta = _fit_theta(
        space.plan, combined, space.needs_variance, inputs.prepared(space.system), search, given
    )
    return theta * jnp.where(valid, 1, jnp.nan)


class Options(NamedTuple):
    """The arguments that `Model.estimate` and `Model.test` share."""

    ddf: str | None
    method: str
    information: str


def _inference(inputs: Inputs, theta: ArrayLike, given: Options) -> tuple[Inference, Prepared, Box, Array]:
    """The first arguments of `at_theta.estimate` and `at_theta.test`."""
    likelihood = one_of("method", given.method, LIKELIHOODS)
    observed = one_of("information", given.information, INFORMATION) == "observed"
    if (method := methods.choose(given.ddf, likelihood == "reml")).singly:
        raise InputError(
            f"ddf={method.name!r} is no formula in M and Σ, so it cannot be traced. Take it from the tables "
            "of model.fit()."
        )
    if observed:
        inputs.response("The observed information")
    with own_settings():
        space = Problem(inputs.systems, likelihood, given.information, {}, {}).batch_space
    how = Inference(space.plan, method, observed)
    return how, inputs.prepared(space.system), space.search.box, as_theta(inputs.design, theta)


_estimate, _test = (droppable_jit(fn, static_argnums=0) for fn in (at_theta.estimate, at_theta.test))


@_pure
def estimate(inputs: Inputs, theta: ArrayLike, functions: FunctionsLike, given: Options) -> Estimate:
    """Each function with its standard error and its t test."""
    matrix = inputs.matrix(functions)
    check_size(len(matrix) ** 2 * len(inputs.design.parameters), "The MSE matrix of these functions")
    found = _estimate(*_inference(inputs, theta, given), matrix)
    nothing = jnp.full(len(matrix), jnp.nan)
    return found if inputs.has_response else found._replace(estimate=nothing, t=nothing, p=nothing)


def _independent(design: Design, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of some rows that span all, and the combination of those that each row is."""
    K, L = np.split(matrix, [len(design.fixed_names)], axis=1)
    projected = clones.in_range(design, sparse.csr_array(L) if L.size else None)
    spanned = K if projected is None else np.hstack([K, projected.toarray()])
    sizes = np.abs(matrix).max(axis=0)
    mixing = Span.of(spanned / np.where(sizes > 0, sizes, 1)).mixing
    lengths = np.linalg.norm(mixing, axis=1)
    rows = np.sort(
        linalg.qr(mixing.T / np.where(lengths > 0, lengths, 1), pivoting=True)[2][: mixing.shape[1]]
    )
    mixing = np.linalg.solve(mixing[rows].T, mixing.T).T
    mixing[rows] = np.eye(len(rows))
    return rows, mixing


@_pure
def test(
    inputs: Inputs, theta: ArrayLike, functions: FunctionsLike, value: ArrayLike, given: Options
) -> FTest:
    """The F test that the functions equal `value`."""
    matrix = inputs.matrix(functions)
    q = len(matrix)
    rows, mixing = (np.arange(q), np.eye(q)) if is_traced(matrix) else _independent(inputs.design, matrix)
    span = Span(np.eye(len(rows)), mixing, np.eye(q)[rows])
    if not is_traced(value):
        values: Numbers = span.reduce(value)
    elif jnp.shape(values := jnp.asarray(value, float)) in ((), (1,), (q,)):
        values = jnp.broadcast_to(values, q)
        values = values[rows] * jnp.where(span.holds(values), 1, jnp.nan)
    else:
        raise InputError(f"value must be one number, or one for each of the {q} functions.")
    found = _test(*_inference(inputs, theta, given), matrix[rows], values, mixing)
    return found if inputs.has_response else found._replace(F=jnp.asarray(jnp.nan), p=jnp.asarray(jnp.nan))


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
    """[X Z]'R⁻¹[X Z] + diag(0, G⁻¹), as the paper writes it. No solver forms it, since it needs G⁻¹."""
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
