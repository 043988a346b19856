"""A covariance structure that the user writes in `jax.numpy`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from numpy.typing import ArrayLike

from henderson.cov import traces
from henderson.cov.base import Axis, Parameter, Structure, deviations, generic_theta, indices
from henderson.cov.zeros import always_zero
from henderson.errors import InputError, warn
from henderson.runtime.compiled import own_settings
from henderson.runtime.concrete import needs_values
from henderson.runtime.public import Pickled, PublicName

# Asymmetry and negative eigenvalues up to this size, in the correlation matrix, are put down to rounding.
ROUNDING = 1e-9
# Two ways to compute one matrix agree to this relative error, also on different machines.
SAME = 1e-11
# The number of points of the trace that stands for the function, and from which any other can be made.
PAIR = 2
# Pairs of coordinates of many sizes, so that a function is defined at some of them.
ANY_PAIRS = np.outer([-3.1, 0.37, 4.3, 59.0, 1.7e3, 2.3e5], [1.0, 1.3])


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


class _Recording:
    """A user's function as it was when a model was made of it, whatever happens later to what it reads.

    One of θ alone is traced once. One of coordinates is traced again for each number of points while it is
    unchanged, and after that its matrices are put together from its trace for two points. Traces cannot be
    pickled, so a copy makes its own, and checks them against the `matrices` at `thetas` and `sample`.
    """

    def __init__(
        self, name: str, fn: Callable[..., ArrayLike], thetas: np.ndarray, sample: np.ndarray | None
    ) -> None:
        self.name, self.fn, self.thetas, self.sample = name, fn, thetas, sample
        self._traces = self._first_traces()
        self.digest = traces.digest(self._traces[PAIR])
        self.matrices = np.empty(0)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_traces": {}}

    def matrix(self, theta: Array, at: Array | np.ndarray | None) -> Array:
        """fn(theta) or fn(theta, at)."""
        if not self._traces:
            self._restore()
        if at is None or self.sample is None:
            return traces.replay(self._traces[PAIR], theta)
        if len(at) not in self._traces:
            if not self._unchanged():
                self._require(self._by_pairs)
                return self._by_pairs(theta, at)
            self._traces[len(at)] = self._trace(len(at))
        return traces.replay(self._traces[len(at)], theta, at)

    def rounded_in(self) -> str | None:
        """The narrow type to which the function rounds some number, if it does."""
        points = [] if self.sample is None else [self.sample]
        return traces.rounded_in(
            self.fn, self._traces[len(points[0]) if points else PAIR], self.thetas[1], *points
        )

    def _trace(self, t: int) -> ClosedJaxpr:
        points = [] if self.sample is None else [(t, self.sample.shape[1])]
        return traces.record(self.fn, self.thetas[0].shape, *points)

    def _first_traces(self) -> dict[int, ClosedJaxpr]:
        sizes = {PAIR} if self.sample is None else {PAIR, len(self.sample)}
        return {t: self._trace(t) for t in sizes}

    def _unchanged(self) -> bool:
        # A function can fail in any way once a variable that it reads is gone.
        with suppress(Exception):
            return traces.digest(self._trace(PAIR)) == self.digest
        return False

    def _restore(self) -> None:
        try:
            found = self._first_traces()
        except Exception as error:
            raise self._changed() from error
        if (digest := traces.digest(found[PAIR])) != self.digest:
            # Another version of JAX records the same function differently.
            if self.sample is None:
                self._require(lambda theta, _: traces.replay(found[PAIR], theta))
            else:
                self._require(partial(traces.replay, found[len(self.sample)]))
        self._traces, self.digest = found, digest

    def _by_pairs(self, theta: Array, at: Array | np.ndarray) -> Array:
        def pair(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
            return traces.replay(self._traces[PAIR], theta, jnp.stack([a, b]))

        between = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(at, at)
        return jnp.where(np.eye(len(at), dtype=bool), between[..., 0, 0], between[..., 0, 1])

    def _require(self, matrix: Callable[..., Array]) -> None:
        """Refuse a way to compute the matrices that does not give those recorded."""
        with own_settings():
            found = np.asarray(jax.jit(jax.vmap(matrix, (0, None)))(self.thetas, self.sample))
        if found.shape != self.matrices.shape or not np.allclose(
            found, self.matrices, SAME, 0, equal_nan=True
        ):
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
            f"The covariance {self.name!r} has changed since this model was made: its function reads a "
            "variable or an array that now has another value. Restore that, or make the model again."
        )


@dataclass(frozen=True)
class _Function(Structure):
    """A `Custom` laid over `size` columns or coordinates.

    Equal structures share compiled programs. The `fingerprint` is the function's identity and the digest of
    what it computed, which differs once a variable that it reads has changed, as happens in a notebook.
    If it `scales` a correlation, the matrix is s s', for the roots s of the function's variances.
    """

    recording: _Recording = field(compare=False)
    given: tuple[Parameter, ...] = field(compare=False)
    size: int
    takes_coordinates: bool
    fingerprint: tuple[int, bytes]
    scales: bool = False
    parts_ties: bool = field(default=False, compare=False)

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

    @property
    def allows_ties(self) -> bool:
        return self.parts_ties

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return list(self.given)

    def covariance(self, theta: Array, at: Array) -> Array:
        if self.takes_coordinates:
            return self.whole(theta, at)
        i = indices(at)
        return self.whole(theta, at)[i[:, None], i]

    def whole(self, theta: Array, at: Array) -> Array:
        matrix = self.recording.matrix(theta, at)
        if not self.scales:
            return matrix
        sd = deviations(jnp.diag(matrix))
        return jnp.where(np.eye(len(at), dtype=bool), matrix, sd[:, None] * sd)


def takes_coordinates(custom: Custom) -> bool:
    """Whether it is a function of coordinates, not a matrix over levels."""
    return custom._coordinates


def gives_variances(custom: Custom) -> bool:
    """Whether it is a variance function."""
    return custom._variances


def is_always_diagonal(custom: Custom, size: int) -> bool:
    """Whether a function of `size` coordinates gives each point a variance of its own, and no covariance."""
    theta = generic_theta(custom._parameters)
    pairs = np.multiply.outer(ANY_PAIRS, 1 + np.arange(size) / 7)
    # What is wrong with a function that fails here is told when it is laid over the data.
    with suppress(Exception):
        zero = always_zero(traces.record(custom._fn, theta.shape, (PAIR, size)))
        return bool(zero[0, 1] and zero[1, 0]) and _is_rowwise(custom._fn, theta, pairs)
    return False


def _is_rowwise(fn: Callable[..., ArrayLike], theta: np.ndarray, pairs: np.ndarray) -> bool:
    """Whether the first point of each of the `pairs`, (m, 2, dims), has the same variance by itself."""

    def variances(pair: Array) -> Array:
        return jnp.stack([jnp.asarray(fn(jnp.asarray(theta), at))[0, 0] for at in (pair, pair[:1])])

    with own_settings():
        beside, alone = np.asarray(jax.jit(jax.vmap(variances))(pairs)).T
    return bool(np.isfinite(alone).any() and np.allclose(beside, alone, SAME, 0, equal_nan=True))


def _as_matrix(variances: Callable[..., ArrayLike], theta: Array, x: Array) -> Array:
    values = jnp.asarray(variances(theta, x))
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(f"it returns the shape {values.shape} for {len(x)} rows, not a variance for each")
    return jnp.diag(values.ravel())


def laid_over(
    custom: Custom, name: str, size: int, sample: np.ndarray | None, scales: bool = False
) -> Structure:
    """The structure over `size` columns or coordinates, once found valid at its start and `sample`."""
    fn = partial(_as_matrix, custom._fn) if custom._variances else custom._fn
    given = custom._parameters
    start = np.array([p.start for p in given])
    thetas = np.stack([start, generic_theta(given)])
    points = np.array(sample, dtype=float) if custom._coordinates else None

    def evaluate(thetas: Array, at: Array | None) -> tuple[Array, Array, Array]:
        """The matrices, the derivatives at the start, and the matrix of two points that coincide."""
        matrices = jax.vmap(recording.matrix, (0, None))(thetas, at)
        tied = jnp.ones((PAIR, PAIR)) if at is None else recording.matrix(thetas[1], at[np.zeros(PAIR, int)])
        return matrices, jax.jacfwd(recording.matrix)(thetas[0], at), tied

    try:
        with own_settings():
            _index_within(fn, start, points)
            recording = _Recording(name, fn, thetas, points)
            recording.matrices, slopes, tied = map(np.asarray, jax.jit(evaluate)(thetas, points))
    except Exception as error:
        call = "fn(theta, x), for any number of points" if custom._coordinates else "fn(theta)"
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"JAX cannot trace the covariance {name!r} as {call}, with {len(start)} parameters. Write it in "
            f"jax.numpy, with jnp.where in place of `if`. The error was {type(error).__name__}: {reason}"
        ) from error
    parts_ties = tied.shape == (PAIR, PAIR) and bool(abs(tied[0, 1]) < (1 - ROUNDING) * tied[0, 0])
    fingerprint = id(custom._fn), recording.digest
    structure = _Function(recording, given, size, custom._coordinates, fingerprint, scales, parts_ties)
    if fault := _fault(structure, recording.matrices[0], slopes, size if points is None else len(points)):
        raise InputError(f"At its start, the covariance {name!r} {fault}.")
    if custom._variances and points is not None:
        pairs = np.stack([points, points[::-1]], axis=1)
        if not _is_rowwise(fn, thetas[1], pairs):
            raise InputError(
                f"The variance that {name!r} gives a row depends on the other rows, as x.mean() does. "
                "Compute such numbers outside the function."
            )
    if narrow := recording.rounded_in():
        warn(
            f"The covariance {name!r} uses numbers that were rounded to {narrow}, so results have at most "
            f"{jnp.finfo(narrow).precision} correct digits, and fewer where such numbers are subtracted. "
            "Make its constants with NumPy, in float64: outside the function, jax.numpy makes float32."
        )
    return structure


def _index_within(fn: Callable[..., ArrayLike], start: np.ndarray, points: np.ndarray | None) -> None:
    """Raises NumPy's IndexError if `fn` reads past the end of θ, where JAX would repeat the last entry."""
    # The other errors come of a θ that is not a JAX array, which `fn` need not accept.
    with suppress(AttributeError, TypeError):
        traces.record(partial(fn, start), *([] if points is None else [points.shape]))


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
