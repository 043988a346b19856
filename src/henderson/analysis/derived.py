"""Functions of θ, such as a heritability, with standard errors by the delta method."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.experimental import checkify
from scipy import special

from henderson.checks import check_level, one_of
from henderson.errors import InputError, listing, warn
from henderson.runtime.compiled import own_settings
from henderson.runtime.concrete import traced_error

# The relative step of a difference that checks a derivative, and how far the two may then be apart.
STEP, SAME_SLOPE = 1e-7, 1e-4
# A standard error is 0 below this share of what it would be if nothing in it cancelled.
NO_WIDTH = 1e-6
_NOT_JAX = (
    "The function must be written in jax.numpy, without float() or .item(), so that it can be differentiated."
)

_ADVICE = "fit.confint gives intervals that hold at a bound too."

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


def _past_the_end(names: tuple[str, ...]) -> InputError:
    listed = ", ".join(f"θ[{i}] is {name}" for i, name in enumerate(names))
    return InputError(f"The function reads an entry that θ does not have: {listed}.")


def _check_indices(fn: Callable[[Any], object], names: tuple[str, ...], theta: np.ndarray) -> None:
    """JAX answers an index past the end with the last entry. NumPy refuses it."""
    try:
        with np.errstate(all="ignore"):
            fn(np.array(theta))
    except IndexError as error:
        raise _past_the_end(names) from error
    except (AttributeError, TypeError):
        pass  # It uses what only a JAX array has.


def _check_trace(
    flat: Callable[[Array], Array], names: tuple[str, ...], theta: Array, gradient: np.ndarray
) -> None:
    """Refuse a function that JAX gets wrong, as it does past the end of an array or after .item()."""
    try:
        if checkify.checkify(flat, checkify.index_checks)(theta)[0].get():
            raise _past_the_end(names)
    except jax.errors.JAXTypeError:
        # It takes Python's numbers out of θ. To branch on them is sound, and to compute with them is not.
        here, sizes = np.asarray(flat(theta)), np.abs(np.asarray(theta))
        for i in np.flatnonzero(sizes):
            sides = np.array([(flat(theta.at[i].mul(1 + step)) - here) / step for step in (STEP, -STEP)])
            slope = gradient[:, i] * np.asarray(theta)[i]
            if np.any(np.abs(sides - slope).min(axis=0) > SAME_SLOPE * (np.abs(here) + np.abs(slope))):
                raise InputError(_NOT_JAX) from None


def flattened(fn: Callable[[Any], object], theta: Array) -> Array:
    """All that fn returns, as one vector."""
    result = fn(theta)
    if not isinstance(result, Mapping):
        return jnp.ravel(jnp.asarray(result))
    if several := [name for name, value in result.items() if jnp.size(jnp.asarray(value)) != 1]:
        raise InputError(f"Each name must stand for one number, but {listing(several)} does not.")
    return jnp.array([jnp.reshape(jnp.asarray(value), ()) for value in result.values()])


def _values(
    fn: Callable[[Any], object], names: tuple[str, ...], theta: np.ndarray
) -> tuple[list[str] | None, np.ndarray, np.ndarray]:
    """The names that fn gives, its values (m, q) and their gradients (m, q, k), at each row of θ."""

    flat = partial(flattened, fn)
    with own_settings():
        at = jnp.asarray(theta)
        try:
            _check_indices(fn, names, theta[0])
            first = fn(at[0])
            # By itself, a function may branch on the values of θ.
            each = jax.vmap if len(theta) > 1 else lambda one: lambda at: one(at[0])[None]
            values, gradients = np.asarray(each(flat)(at)), np.asarray(each(jax.jacfwd(flat))(at))
            _check_trace(flat, names, at[0], gradients[0])
        except jax.errors.UnexpectedTracerError as error:
            raise traced_error("A variable that the function reads") from error
        except jax.errors.JAXTypeError as error:
            raise InputError(_NOT_JAX) from error
        except (TypeError, KeyError) as error:
            raise InputError(
                f"The function must take θ alone, a vector in the order {', '.join(names)}, and return "
                "numbers. "
                f"It raised {type(error).__name__}: {error}"
            ) from error
    return list(first) if isinstance(first, Mapping) else None, values, gradients


def code_of(fn: Callable[[Any], object], theta: np.ndarray) -> str | None:
    """The compiler's text of fn, which two functions share only if they are the same. None if it has none."""
    with own_settings(traced=True):
        try:
            # Whatever is wrong with the function, `labels_of` has the words for it.
            text = str(jax.jit(lambda theta: flattened(fn, theta)).lower(theta).as_text())
        except Exception:
            return None
    # With this setting, JAX leaves the function's arrays out of the text.
    return text + uuid.uuid4().hex * getattr(jax.config, "jax_use_simplified_jaxpr_constants", False)


def labels_of(fn: Callable[[Any], object], names: tuple[str, ...], theta: np.ndarray) -> list[Any]:
    """The names or the numbers of what fn returns at θ. A function that `derive` refuses is refused."""
    labels, values, _ = _values(fn, names, theta[None])
    return list(range(values.shape[1])) if labels is None else labels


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


def has_no_width(gradient: np.ndarray, root: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Whether each standard error is 0 but for rounding."""
    return se <= NO_WIDTH * np.linalg.norm(np.abs(gradient) @ np.abs(root), axis=-1)


def derive(
    fn: Callable[[Any], object],
    names: tuple[str, ...],
    theta: np.ndarray,
    root: np.ndarray,
    level: float,
    scale: str,
    boundary: bool,
) -> pd.DataFrame:
    """fn(θ) ± z · √(∇fn' Σ ∇fn) for Σ = root root', the interval being symmetric on the given scale."""
    chosen = SCALES[one_of("scale", scale, SCALES)]
    labels, (estimate,), (gradient,) = _values(fn, names, theta[None])
    with np.errstate(invalid="ignore"):
        se = np.linalg.norm(gradient @ root, axis=-1)
        no_width = has_no_width(gradient, root, se)
    table = pd.DataFrame(
        _intervals(estimate, np.where(np.isfinite(se), se, np.nan), level, chosen), index=labels
    )
    if (lacking := table["lower"].isna()).any():
        zeros = [name for name, value in zip(names, theta, strict=True) if value == 0]
        cause = "The function or its derivative is not finite at the estimate of θ"
        cause += f", where {listing(zeros)} is 0." if zeros else "."
        cause = f'{_outside(scale)} Use scale="linear".' if np.isfinite(estimate + se).all() else cause
        if lacking.all():
            raise InputError(f"{cause} {_ADVICE}")
        warn(f"{listing(table.index[lacking])} has no interval. {cause} {_ADVICE}")
    if boundary and (no_width := no_width & ~lacking).any():
        warn(f"The interval of {listing(table.index[no_width])} has no width, as θ is on a bound. {_ADVICE}")
    return table


def derive_many(
    fn: Callable[[Any], object],
    names: tuple[str, ...],
    theta: np.ndarray,
    root: np.ndarray,
    level: float,
    scale: str,
    boundary: np.ndarray,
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
    if narrow := np.sum(boundary & has_no_width(gradient, root, table["se"]).any(axis=1)):
        warn(
            f"Of the responses that were fitted, {narrow:,} have an interval of no width, as θ is on a bound."
        )
    return pd.RangeIndex(estimate.shape[1]) if labels is None else pd.Index(labels), table
