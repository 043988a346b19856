"""A covariance structure that the user writes in `jax.numpy`."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from henderson.cov.base import Axis, Parameter, Structure, indices
from henderson.errors import InputError

# Asymmetry and negative eigenvalues up to this size, in the correlation matrix, are put down to rounding.
ROUNDING = 1e-9


class Custom:
    """Your own covariance structure: a function of θ, written in `jax.numpy`.

    Pass it as `covariances={"mine": Custom(...)}`, and write `mine(visit | subject)` in the formula or as
    `residual=`. Its derivatives are taken for you.

    Args:
        fn: `fn(theta)` returns the matrix over the term's columns or sorted levels.
        start: Where the search starts, in the units of the data. The matrix must be valid there.
        bounds: A closed `(lower, upper)` for each parameter, with None for no limit. Within them, a
            step to an indefinite matrix is rejected.
        names: A name for each parameter; by default `theta1`, `theta2` and so on.
        coordinates: If true, `fn(theta, x)` takes the (t, dims) coordinates of any t points, some of which
            may coincide, and returns their (t, t) covariance.

    Example:
        >>> def ar1(theta):
        ...     lag = abs(jnp.arange(4)[:, None] - jnp.arange(4))
        ...     return theta[0] * jnp.exp(-theta[1] * lag)
        >>> mine = Custom(ar1, start=[1, 0.5], bounds=[(0, None), (0, None)], names=["var", "decay"])
    """

    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        start: ArrayLike,
        bounds: Sequence[tuple[float | None, float | None]] | None = None,
        names: Sequence[str] | None = None,
        *,
        coordinates: bool = False,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Custom needs a function of theta, not a {type(fn).__name__}.")
        values = _checked_start(start)
        entries = zip(
            _checked_names(names, len(values)), values, _checked_bounds(bounds, len(values)), strict=True
        )
        self._fn = fn
        self._coordinates = bool(coordinates)
        self._parameters = tuple(Parameter(name, value, *limits) for name, value, limits in entries)
        for p in self._parameters:
            if not p.lower <= p.start <= p.upper:
                raise InputError(
                    f"The start of {p.name}, {p.start:g}, is outside [{p.lower:g}, {p.upper:g}]."
                )

    def __repr__(self) -> str:
        start = ", ".join(f"{p.name}={p.start:g}" for p in self._parameters)
        return f"Custom({getattr(self._fn, '__name__', 'fn')}, {start})"


@dataclass(frozen=True)
class _Function(Structure):
    """A `Custom` laid over `size` columns or coordinates.

    Equal structures share compiled programs. The `fingerprint` of what `fn` computes keeps a function
    from reusing a stale program after a variable that it reads has changed, as happens in a notebook.
    """

    fn: Callable[..., ArrayLike] = field(compare=False)
    given: tuple[Parameter, ...] = field(compare=False)
    size: int
    takes_coordinates: bool
    fingerprint: tuple[int, bytes] | None = None

    @property
    def count(self) -> int:
        return len(self.given)

    @property
    def dims(self) -> int:
        return self.size if self.takes_coordinates else 1

    @property
    def scaled(self) -> bool:
        return False

    @property
    def definite(self) -> bool:
        return False

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return list(self.given)

    def covariance(self, theta: Array, at: Array) -> Array:
        if self.takes_coordinates:
            return self.whole(theta, at)
        i = indices(at)
        return self.whole(theta, at)[i[:, None], i]

    def whole(self, theta: Array, at: Array) -> Array:
        return jnp.asarray(self.fn(theta, at) if self.takes_coordinates else self.fn(theta))


def laid_over(custom: Custom, name: str, size: int, sample: np.ndarray | None) -> Structure:
    """The structure over `size` columns or coordinates, once found valid at its start and `sample`."""
    structure = _Function(custom._fn, custom._parameters, size, custom._coordinates)
    start = np.array([p.start for p in structure.given])
    at = np.asarray(sample if custom._coordinates else np.arange(size)[:, None], dtype=float)

    def evaluate(theta: Array, at: Array) -> tuple[Array, Array]:
        return structure.whole(theta, at), jax.jacfwd(structure.whole)(theta, at)

    try:
        with jax.enable_x64(True):
            _index_within(structure, start, at)
            matrix, slopes = map(np.asarray, jax.jit(evaluate)(start, at))
            fingerprint = _fingerprint(structure, start)
    except Exception as error:
        call = "fn(theta, x), for any number of points" if custom._coordinates else "fn(theta)"
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"JAX cannot trace the covariance {name!r} as {call}, with {len(start)} parameters. Write it in "
            f"jax.numpy, with jnp.where in place of `if`. The error was {type(error).__name__}: {reason}"
        ) from error
    if fault := _fault(structure, matrix, slopes, len(at)):
        raise InputError(f"At its start, the covariance {name!r} {fault}.")
    return replace(structure, fingerprint=fingerprint)


def _index_within(structure: _Function, start: np.ndarray, at: np.ndarray) -> None:
    """Raises NumPy's IndexError if `fn` reads past the end of θ, where JAX would repeat the last entry."""
    # The other errors come of a θ that is not a JAX array, which `fn` need not accept.
    with suppress(AttributeError, TypeError):
        jax.eval_shape(partial(structure.whole, cast(Array, start)), at)


def _fingerprint(structure: _Function, start: np.ndarray) -> tuple[int, bytes]:
    """The function's identity, and a digest of its operations and of the constants that they read."""
    program = jax.make_jaxpr(partial(structure.whole))(start, np.zeros((3, structure.dims)))
    digest = hashlib.sha256(str(program).encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    return id(structure.fn), digest.digest()


def _fault(structure: _Function, matrix: np.ndarray, slopes: np.ndarray, t: int) -> str | None:
    """What is wrong with the (t, t) matrix at the start, or with its (t, t, k) derivatives."""
    if matrix.shape != (t, t):
        over = "points" if structure.takes_coordinates else "columns or levels"
        return f"has the shape {matrix.shape}, but {t} {over} need {(t, t)}"
    if matrix.dtype != np.float64:
        return f"has entries of type {matrix.dtype}, not float64"
    if not np.isfinite(matrix).all():
        return f"has a NaN or an infinity at {np.argwhere(~np.isfinite(matrix))[0].tolist()}"
    for p, slope in zip(structure.given, np.moveaxis(slopes, -1, 0), strict=True):
        if not np.isfinite(slope).all():
            return f"has a NaN or infinite derivative in {p.name}, as a root or a power of 0 has"
        # A start such as a diagonal matrix can hide an asymmetry that the first step would bring out.
        if abs(slope - slope.T).max() > ROUNDING * max(abs(slope).max(), abs(matrix).max()):
            return f"is not symmetric as {p.name} moves"
    sd = np.sqrt(abs(np.diag(matrix)))
    sd[sd == 0] = sd.max() or 1
    correlation = matrix / np.outer(sd, sd)
    if abs(correlation - correlation.T).max() > ROUNDING:
        return "is not symmetric"
    if np.linalg.eigvalsh(correlation)[0] < -ROUNDING * t:
        return (
            f"is not positive semi-definite: its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}"
        )
    return None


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
