"""A `Custom` as a `Structure`, and the checks that its function gives a covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from henderson.cov.base import Axis, Parameter, Structure, deviations, generic_theta, indices
from henderson.cov.custom import traces
from henderson.cov.custom.definition import Definition
from henderson.cov.custom.examination import Examined, examine, undefined
from henderson.cov.custom.recording import PAIR, SAME, Recording
from henderson.errors import InputError
from henderson.runtime.compiled import Program, own_settings

# Asymmetry and negative eigenvalues up to this size, in the correlation matrix, are put down to rounding.
ROUNDING = 1e-9
# So many pairs of points are tried before a function is taken to correlate none.
MOST_PAIRS = 100_000_000


@dataclass(frozen=True)
class UserFunction(Structure):
    """A `Custom` laid over `size` columns or coordinates.

    If it `scales` a correlation, the matrix is s s', for the roots s of the function's variances. It is
    `pairwise` if the covariance of two points does not depend on any others, and `repeatable` if it does not
    depend on copies of them.
    """

    recording: Recording
    size: int
    takes_coordinates: bool
    scales: bool = False
    parts_ties: bool = field(default=False, compare=False)
    pairwise: bool = field(default=True, compare=False)
    repeatable: bool = field(default=True, compare=False)

    @property
    def count(self) -> int:
        return len(self.recording.fn.tree.parameters)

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
    def by_user(self) -> bool:
        return True

    @property
    def allows_ties(self) -> bool:
        return self.parts_ties

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return list(self.recording.fn.tree.parameters)

    def covariance(self, theta: Array, at: Array) -> Array:
        if self.takes_coordinates:
            return self.whole(theta, at)
        i = indices(at)
        return self.whole(theta, at)[i[:, None], i]

    def whole(self, theta: Array, at: Array) -> Array:
        matrix = self.recording(theta, at)
        if not self.scales:
            return matrix
        sd = deviations(jnp.diag(matrix))
        return jnp.where(np.eye(len(at), dtype=bool), matrix, sd[:, None] * sd)


def is_diagonal_on(custom: Definition, points: np.ndarray) -> bool:
    """Whether a function of coordinates gives each of the `points` (m, dims) a variance, and no covariance.

    Each point is tried with a copy of itself, which any correlation shows in, and then with the others.
    """
    theta, points = generic_theta(custom.tree.parameters), np.unique(points, axis=0)
    probes = points[:: -(-(len(points) ** 2) // MOST_PAIRS)]

    def correlated(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
        return jnp.asarray(custom(jnp.asarray(theta), jnp.stack([a, b])))[0, 1] != 0

    def with_any(probes: Array, points: Array) -> Array:
        return lax.map(lambda a: jax.vmap(correlated, (None, 0))(a, points).any(), probes).any()

    # What is wrong with a function that fails here is told when it is laid over the data.
    with suppress(Exception), own_settings():
        if not (jax.vmap(correlated)(points[:1], points[:1]).any() or jax.jit(with_any)(probes, points)):
            return _is_rowwise(custom, theta, np.stack([probes, probes[::-1]], axis=1))
    return False


def _is_rowwise(fn: Callable[..., ArrayLike], theta: np.ndarray, pairs: np.ndarray) -> bool:
    """Whether the first point of each of the `pairs`, (m, 2, dims), has the same variance by itself."""

    def variances(pair: Array) -> Array:
        return jnp.stack([jnp.asarray(fn(jnp.asarray(theta), at))[0, 0] for at in (pair, pair[:1])])

    with own_settings():
        beside, alone = np.asarray(jax.jit(jax.vmap(variances))(pairs)).T
    return bool(np.isfinite(alone).any() and np.allclose(beside, alone, SAME, 0, equal_nan=True))


@Program
def _among_few(recording: Recording, theta: Array, points: Array) -> tuple[Array, Array, Array]:
    """The matrices of two points that coincide, of the first and the last, and of all points taken twice."""
    twice = recording(theta, jnp.concatenate([points, points]))[: len(points), : len(points)]
    return recording(theta, points[np.zeros(PAIR, int)]), recording(theta, points[np.array([0, -1])]), twice


def _same(part: np.ndarray, whole: np.ndarray) -> bool:
    return np.allclose(part, whole, 0, ROUNDING * np.nanmax(abs(whole), initial=0), equal_nan=True)


def laid_over(
    custom: Definition, name: str, size: int, sample: np.ndarray | None, scales: bool = False
) -> Structure:
    """The structure over `size` columns or coordinates, once found valid at its start and `sample`."""
    points = np.array(sample, dtype=float) if custom.coordinates else None
    found = examine(f"the covariance {name!r}", custom, points)
    if fault := _fault(found, size if points is None else len(points)):
        raise InputError(f"At its start, the covariance {name!r} {fault}.")
    recording = found.recording
    if points is None:
        return UserFunction(recording, size, False)
    if custom.variances:
        if not _is_rowwise(custom, recording.thetas[1], np.stack([points, points[::-1]], axis=1)):
            raise InputError(
                f"The variance that {name!r} gives a row depends on the other rows, as x.mean() does. "
                "Compute such numbers outside the function."
            )
        return UserFunction(recording, size, True, scales, parts_ties=True)
    tied, ends, twice = _among_few(recording, recording.thetas[1], points)
    parts_ties = bool(abs(tied[0, 1]) < (1 - ROUNDING) * tied[0, 0])
    # Two points in the middle of the others, whose range and mean differ from those of the two ends.
    inner = _among_few(recording, recording.thetas[1], np.roll(points, -(len(points) // 2), axis=0))[1]
    places = ([0, -1], [len(points) // 2, len(points) // 2 - 1])
    pairwise = all(
        _same(few, recording.matrices[1][np.ix_(at, at)])
        for few, at in zip((ends, inner), places, strict=True)
    )
    return UserFunction(
        recording, size, True, scales, parts_ties, pairwise, _same(twice, recording.matrices[1])
    )


def depends_on_others(name: str) -> InputError:
    """The error for a function that is not `pairwise`, where it would be given other sets of points."""
    return InputError(
        f"In {name!r}, the covariance of two points depends on the other points, as it does through x.mean() "
        "or len(x). Centre or scale the coordinates in the data, and not in the function of the Custom."
    )


def matrix_size(custom: Definition) -> int | None:
    """The number of rows that a function of θ alone returns; None if it fails, which is told later."""
    with suppress(Exception):
        return traces.record(custom, custom.tree.start.shape).out_avals[0].shape[0]  # type: ignore[attr-defined]
    return None


def _fault(found: Examined, t: int) -> str | None:
    """What is wrong with the (t, t) matrix at the start, or with its derivatives."""
    matrix, custom = found.value, found.recording.fn
    if matrix.shape != (t, t):
        over = "points" if custom.coordinates else "columns or levels" if custom.labels is None else "labels"
        return f"has the shape {matrix.shape}, but {t} {over} need {(t, t)}"
    if fault := undefined(found):
        return fault
    for p, slope in zip(custom.tree.parameters, np.moveaxis(found.slopes, -1, 0), strict=True):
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
