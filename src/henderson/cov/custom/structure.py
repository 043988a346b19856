"""A `Custom` as a `Structure`, and the checks that its function gives a covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from henderson.cov.base import Axis, Parameter, Structure, deviations, generic_theta, indices
from henderson.cov.custom import traces
from henderson.cov.custom.definition import Definition
from henderson.cov.custom.recording import PAIR, SAME, Recording
from henderson.errors import InputError, warn
from henderson.runtime.compiled import own_settings

# Asymmetry and negative eigenvalues up to this size, in the correlation matrix, are put down to rounding.
ROUNDING = 1e-9
# So many pairs of points are tried before a function is taken to correlate none.
MOST_PAIRS = 100_000_000


@dataclass(frozen=True)
class _Function(Structure):
    """A `Custom` laid over `size` columns or coordinates.

    Equal structures share compiled programs. The `fingerprint` is the function's identity and the digest of
    what it computed, which differs once a variable that it reads has changed, as happens in a notebook.
    If it `scales` a correlation, the matrix is s s', for the roots s of the function's variances.
    """

    recording: Recording = field(compare=False)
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


def is_diagonal_on(custom: Definition, points: np.ndarray) -> bool:
    """Whether a function of coordinates gives each of the `points` (m, dims) a variance, and no covariance.

    Each point is tried with a copy of itself, which any correlation shows in, and then with the others.
    """
    theta, points = generic_theta(custom.parameters), np.unique(points, axis=0)
    probes = points[:: -(-(len(points) ** 2) // MOST_PAIRS)]

    def correlated(a: Array, b: Array) -> Array:
        return jnp.asarray(custom.fn(jnp.asarray(theta), jnp.stack([a, b])))[0, 1] != 0

    def with_any(probes: Array, points: Array) -> Array:
        return lax.map(lambda a: jax.vmap(correlated, (None, 0))(a, points).any(), probes).any()

    # What is wrong with a function that fails here is told when it is laid over the data.
    with suppress(Exception), own_settings():
        if not (jax.vmap(correlated)(points[:1], points[:1]).any() or jax.jit(with_any)(probes, points)):
            return _is_rowwise(custom.fn, theta, np.stack([probes, probes[::-1]], axis=1))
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
    custom: Definition, name: str, size: int, sample: np.ndarray | None, scales: bool = False
) -> Structure:
    """The structure over `size` columns or coordinates, once found valid at its start and `sample`."""
    fn = partial(_as_matrix, custom.fn) if custom.variances else custom.fn
    given = custom.parameters
    start = np.array([p.start for p in given])
    thetas = np.stack([start, generic_theta(given)])
    points = np.array(sample, dtype=float) if custom.coordinates else None

    def evaluate(thetas: Array, at: Array | None) -> tuple[Array, Array, Array]:
        """The matrices, the derivatives at the start, and the matrix of two points that coincide."""
        matrices = jax.vmap(recording.matrix, (0, None))(thetas, at)
        tied = jnp.ones((PAIR, PAIR)) if at is None else recording.matrix(thetas[1], at[np.zeros(PAIR, int)])
        return matrices, jax.jacfwd(recording.matrix)(thetas[0], at), tied

    try:
        with own_settings():
            _index_within(fn, start, points)
            recording = Recording(name, fn, thetas, points)
            recording.matrices, slopes, tied = map(np.asarray, jax.jit(evaluate)(thetas, points))
    except Exception as error:
        call = "fn(theta, x), for any number of points" if custom.coordinates else "fn(theta)"
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"JAX cannot trace the covariance {name!r} as {call}, with {len(start)} parameters. Write it in "
            f"jax.numpy, with jnp.where in place of `if`. The error was {type(error).__name__}: {reason}"
        ) from error
    parts_ties = tied.shape == (PAIR, PAIR) and bool(abs(tied[0, 1]) < (1 - ROUNDING) * tied[0, 0])
    fingerprint = id(custom.fn), recording.digest
    structure = _Function(recording, given, size, custom.coordinates, fingerprint, scales, parts_ties)
    if fault := _fault(structure, recording.matrices[0], slopes, size if points is None else len(points)):
        raise InputError(f"At its start, the covariance {name!r} {fault}.")
    if custom.variances and points is not None:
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
