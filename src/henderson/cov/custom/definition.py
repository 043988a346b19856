"""`Custom`: a user's function, with the names, starts and bounds of its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from henderson.cov.base import Parameter
from henderson.errors import InputError
from henderson.runtime.concrete import needs_values
from henderson.runtime.public import Pickled, PublicName


class Custom:
    """Your own covariance structure: a function of θ, written in `jax.numpy`.

    Pass it as `covariances={"mine": Custom(...)}`, and write `mine(visit | subject)` in the formula or as
    `residual=`. Its derivatives are taken for you. A model keeps the function as it was when the model was
    made, whatever happens later to the variables that it reads.

    Args:
        fn: `fn(theta)` returns the matrix over the term's columns or sorted levels.
        start: Where the search starts, in the units of the data. The matrix must be valid there.
        bounds: A closed `(lower, upper)` for each parameter, with None for no limit. Within them, a
            step to an indefinite matrix is rejected.
        names: A name for each parameter; by default `theta1`, `theta2` and so on.
        coordinates: If true, `fn(theta, x)` takes the (t, dims) coordinates of any t points, some of which
            may coincide, and returns their (t, t) covariance.
        variances: If true, `fn(theta, x)` takes the (t, columns) covariates of any t rows, and returns their
            (t,) variances. It is then used as `var_power` is: `residual="mine(dose + age)"`.

    Example:
        >>> def ar1(theta):
        ...     lag = abs(jnp.arange(4)[:, None] - jnp.arange(4))
        ...     return theta[0] * jnp.exp(-theta[1] * lag)
        >>> mine = hd.cov.Custom(ar1, start=[1, 0.5], bounds=[(0, None)] * 2, names=["var", "decay"])
    """

    # An object that an earlier release pickled has no such attribute of its own.
    _variances = False

    @needs_values
    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        start: ArrayLike,
        bounds: Sequence[tuple[float | None, float | None]] | None = None,
        names: Sequence[str] | None = None,
        *,
        coordinates: bool = False,
        variances: bool = False,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Custom needs a function of theta, not a {type(fn).__name__}.")
        values = _checked_start(start)
        entries = zip(
            _checked_names(names, len(values)), values, _checked_bounds(bounds, len(values)), strict=True
        )
        self._fn = fn
        self._coordinates, self._variances = bool(coordinates or variances), bool(variances)
        self._parameters = tuple(Parameter(name, value, *limits) for name, value, limits in entries)
        for p in self._parameters:
            if not p.lower <= p.start <= p.upper:
                raise InputError(
                    f"The start of {p.name}, {p.start:g}, is outside [{p.lower:g}, {p.upper:g}]."
                )

    def __repr__(self) -> str:
        start = ", ".join(f"{p.name}={p.start:g}" for p in self._parameters)
        return f"Custom({getattr(self._fn, '__name__', 'fn')}, {start})"

    def __reduce__(self) -> Pickled:
        given = self._parameters
        arguments = [p.start for p in given], [(p.lower, p.upper) for p in given], [p.name for p in given]
        kind = {"variances": True} if self._variances else {"coordinates": self._coordinates}
        make = partial(PublicName("henderson:cov.Custom"), **kind)
        return make, (self._fn, *arguments)


class Definition(NamedTuple):
    """What a `Custom` was given. A function of `variances` takes `coordinates` too."""

    fn: Callable[..., ArrayLike]
    parameters: tuple[Parameter, ...]
    coordinates: bool
    variances: bool


def definition_of(custom: Custom) -> Definition:
    """For the package alone: a `Custom` has no public attributes."""
    return Definition(custom._fn, custom._parameters, custom._coordinates, custom._variances)


def _checked_start(start: ArrayLike) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(start, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"`start` must be a list of numbers, not {start!r}.") from error
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"`start` must be a flat list of one or more finite numbers, not {start!r}.")
    return values.tolist()


def _checked_names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"theta{k + 1}" for k in range(count)]
    given = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if (
        not all(isinstance(name, str) and name for name in given)
        or not len(set(given)) == len(given) == count
    ):
        raise InputError(
            f"`names` must be {count} different strings, one for each of `start`, not {names!r}."
        )
    return [str(name) for name in given]


def _checked_bounds(
    bounds: Sequence[tuple[float | None, float | None]] | None, count: int
) -> list[tuple[float, float]]:
    if bounds is None:
        return [(-math.inf, math.inf)] * count
    message = f"`bounds` must be {count} pairs (lower, upper) with lower < upper, not {bounds!r}."
    try:
        pairs = [
            (-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))
            for lower, upper in bounds
        ]
    except (TypeError, ValueError) as error:
        raise InputError(message) from error
    if len(pairs) != count or not all(lower < upper for lower, upper in pairs):
        raise InputError(message)
    return pairs
