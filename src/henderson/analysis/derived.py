"""Functions of θ, such as a heritability, with standard errors by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from henderson.checks import check_level, one_of
from henderson.errors import InputError, listing, warn
from henderson.runtime.compiled import own_settings
from henderson.runtime.concrete import traced_error

Elementwise = Callable[[np.ndarray], np.ndarray]


class Transform(NamedTuple):
    """A transform that maps (`lower`, `upper`) to the whole line, with its derivative and its inverse."""

    forward: Elementwise
    slope: Elementwise
    back: Elementwise
    lower: float
    upper: float


SCALES = {
    "linear": Transform(np.positive, np.ones_like, np.positive, -np.inf, np.inf),
    "log": Transform(np.log, np.reciprocal, np.exp, 0, np.inf),
    "logit": Transform(special.logit, lambda x: 1 / (x * (1 - x)), special.expit, 0, 1),
    "fisher": Transform(np.arctanh, lambda x: 1 / (1 - x**2), np.tanh, -1, 1),
}


def _check_indices(fn: Callable[[Any], object], names: tuple[str, ...], theta: np.ndarray) -> None:
    """JAX answers an index past the end with the last entry. NumPy refuses it."""
    try:
        with np.errstate(all="ignore"):
            fn(np.array(theta))
    except IndexError as error:
        listed = ", ".join(f"θ[{i}] is {name}" for i, name in enumerate(names))
        raise InputError(f"The function reads an entry that θ does not have: {listed}.") from error
    except (AttributeError, TypeError):
        pass  # It uses what only a JAX array has.


def _values(
    fn: Callable[[Any], object], names: tuple[str, ...], theta: np.ndarray
) -> tuple[list[str] | None, np.ndarray, np.ndarray]:
    """The names that fn gives, its values (m, q) and their gradients (m, q, k), at each row of θ."""

    def flat(theta: jax.Array) -> jax.Array:
        result = fn(theta)
        if not isinstance(result, Mapping):
            return jnp.ravel(jnp.asarray(result))
        if several := [name for name, value in result.items() if jnp.size(jnp.asarray(value)) != 1]:
            raise InputError(f"Each name must stand for one number, but {listing(several)} does not.")
        return jnp.array([jnp.reshape(jnp.asarray(value), ()) for value in result.values()])

    with own_settings():
        at = jnp.asarray(theta)
        try:
            _check_indices(fn, names, theta[0])
            first = fn(at[0])
            # By itself, a function may branch on the values of θ.
            each = jax.vmap if len(theta) > 1 else lambda one: lambda at: one(at[0])[None]
            values, gradients = np.asarray(each(flat)(at)), np.asarray(each(jax.jacfwd(flat))(at))
        except jax.errors.UnexpectedTracerError as error:
            raise traced_error("A variable that the function reads") from error
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The function must be written in jax.numpy, so that it can be differentiated."
            ) from error
    return list(first) if isinstance(first, Mapping) else None, values, gradients


@np.errstate(all="ignore")
def _intervals(estimate: np.ndarray, se: np.ndarray, level: float, scale: Transform) -> dict[str, np.ndarray]:
    """estimate ± z · se, on the scale. An estimate that is not inside its range has no interval."""
    half = special.ndtri((1 + check_level(level)) / 2) * se * scale.slope(estimate)
    centre = np.where((scale.lower < estimate) & (estimate < scale.upper), scale.forward(estimate), np.nan)
    return {
        "estimate": estimate,
        "se": se,
        "lower": scale.back(centre - half),
        "upper": scale.back(centre + half),
    }


def _outside(scale: str) -> str:
    return (
        f"The {scale} scale needs estimates strictly between {SCALES[scale].lower} and {SCALES[scale].upper}."
    )


def derive(
    fn: Callable[[Any], object],
    names: tuple[str, ...],
    theta: np.ndarray,
    root: np.ndarray,
    level: float,
    scale: str,
) -> pd.DataFrame:
    """fn(θ) ± z · √(∇fn' Σ ∇fn) for Σ = root root', the interval being symmetric on the given scale."""
    chosen = SCALES[one_of("scale", scale, SCALES)]
    labels, (estimate,), (gradient,) = _values(fn, names, theta[None])
    table = _intervals(estimate, np.linalg.norm(gradient @ root, axis=-1), level, chosen)
    if not np.isfinite(estimate + table["se"]).all():
        raise InputError("The function or its derivative is not finite at the estimate of θ.")
    if np.isnan(table["lower"]).any():
        raise InputError(f'{_outside(scale)} Use scale="linear".')
    return pd.DataFrame(table, index=labels)


def derive_many(
    fn: Callable[[Any], object],
    names: tuple[str, ...],
    theta: np.ndarray,
    root: np.ndarray,
    level: float,
    scale: str,
) -> tuple[pd.Index, dict[str, np.ndarray]]:
    """`derive` for each row of θ, which is NaN for a fit that failed: the labels, and the columns (m, q)."""
    chosen = SCALES[one_of("scale", scale, SCALES)]
    failed = np.isnan(theta).any(axis=1, keepdims=True)
    labels, estimate, gradient = _values(fn, names, theta)
    estimate = np.where(failed, np.nan, estimate)
    table = _intervals(estimate, np.linalg.norm(gradient @ root, axis=-1) + 0 * estimate, level, chosen)
    if lacking := np.sum((np.isnan(table["lower"]) & ~failed).any(axis=1)):
        edge = "." if scale == "linear" else f", or the estimate is on an edge. {_outside(scale)}"
        warn(
            f"Of the responses that were fitted, {lacking:,} have no interval: the function, its derivative "
            f"or Σ is not finite there{edge}"
        )
    return pd.RangeIndex(estimate.shape[1]) if labels is None else pd.Index(labels), table
