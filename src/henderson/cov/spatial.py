"""Isotropic structures over coordinates: σ² r(d / range), with d the Euclidean distance.

The range is SAS's, for SP(EXP), SP(GAU), SP(SPH) and SP(MATERN): it divides d, with no factor of √(2ν).
"""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Axis, Parameter, Structure

# A ladder of starts has this many ranges. They run from `RUNG` times the smallest distance, but no less than
# the typical one over `SHORTEST_RUNG`, to `RUNG` times the largest.
RUNGS, RUNG, SHORTEST_RUNG = 12, 1.2, 16
# Among so many points, a neighbourhood has this share of the extent of all.
MANY_POINTS, NEIGHBOURHOOD = 150, 1 / 256


@dataclass(frozen=True)
class Isotropic(Structure):
    """A correlation that decays with the distance in `size` coordinates."""

    size: int

    # The scaled distance at which the correlation has fallen to about 1e-8.
    horizon: ClassVar[float]
    # The search ends at this multiple of the largest distance, where all correlations exceed 0.9999.
    longest: ClassVar[float] = 1e4

    @abc.abstractmethod
    def correlation(self, u: Array) -> Array:
        """r at the scaled distances u = d / range."""

    def first_range(self, smallest: float, typical: float) -> float:
        """Near the spacing of the points: at a longer range a smooth field's matrix is nearly singular."""
        return max(math.sqrt(smallest * typical), typical / 100) / 2

    def rival_ranges(self, smallest: float, typical: float, largest: float) -> np.ndarray:
        """Further starts, if the likelihood is apt to have many maxima."""
        return np.empty(0)

    @property
    def count(self) -> int:
        return 2

    @property
    def dims(self) -> int:
        return self.size

    @property
    def broadcasts(self) -> bool:
        return True

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        smallest, typical, _ = _distances(axes[0])
        # A range of 0 would divide by 0, and at this one every correlation is already exactly 0.
        shortest = smallest / 1000
        return [
            Parameter.variance("var", axes[0].unit_variance),
            Parameter("range", self.first_range(smallest, typical), lower=shortest),
        ]

    def covariance(self, theta: Array, at: Array) -> Array:
        distance = jnp.sqrt(jnp.sum((at[:, None] - at) ** 2, axis=-1))
        return theta[0] * self.correlation(distance * (1 / theta[1]))

    def search(self, held: tuple[bool, ...]) -> Structure:
        return self if held[1] else _LogRange(self)


@dataclass(frozen=True)
class Rough(Isotropic):
    """A correlation that falls in a straight line at first.

    With a range beyond the `extent` of the points, the variogram is straight, and only the ratio of the
    variance to the range matters.
    """

    extent: float = field(default=math.inf, compare=False)

    # In extents: the range from which that is so.
    straight_from: ClassVar[float] = 1.0

    @classmethod
    def over(cls, size: int, sample: np.ndarray | None) -> Self:
        """With the extent of the points `sample`, (t, size), rounded so that like data share programs."""
        if sample is None:
            return cls(size)
        return cls(size, 4.0 ** math.ceil(math.log(np.linalg.norm(np.ptp(sample, axis=0)), 4)))

    def search(self, held: tuple[bool, ...]) -> Structure:
        return super().search(held) if any(held) else _LogRange(self, self.straight_from * self.extent)


@dataclass(frozen=True)
class Exponential(Rough):
    """r = exp(−u), which is also the Matérn correlation with ν = ½."""

    horizon = 18.0
    straight_from = 8.0

    @classmethod
    def over(cls, size: int, sample: np.ndarray | None) -> Self:
        """Among many points the near pairs count most, so the extent that matters is a neighbourhood's."""
        whole = super().over(size, sample)
        many = sample is not None and len(sample) >= MANY_POINTS
        return cls(size, whole.extent * NEIGHBOURHOOD) if many else whole

    def correlation(self, u: Array) -> Array:
        return jnp.exp(-u)

    def first_range(self, smallest: float, typical: float) -> float:
        return typical / 2


@dataclass(frozen=True)
class Gaussian(Isotropic):
    """r = exp(−u²).

    The matrix is singular to rounding once the range is a few times the `spacing` of neighbouring points,
    so the search starts no further out. That touches no compiled program, and is left out of equality.
    """

    spacing: float = field(default=math.inf, compare=False)

    horizon = 4.3

    @classmethod
    def over(cls, size: int, sample: np.ndarray | None) -> Gaussian:
        """With the median distance to a nearest neighbour among the points `sample`, (t, size)."""
        if sample is None:
            return cls(size)
        distance = np.linalg.norm(sample[:, None] - sample, axis=-1)
        return cls(size, float(np.median(distance.min(axis=1, where=distance > 0, initial=math.inf))))

    def correlation(self, u: Array) -> Array:
        return jnp.exp(-(u**2))

    def first_range(self, smallest: float, typical: float) -> float:
        return min(2 * super().first_range(smallest, typical), self.spacing)


@dataclass(frozen=True)
class Matern32(Isotropic):
    """r = (1 + u) exp(−u)."""

    horizon = 21.0

    def correlation(self, u: Array) -> Array:
        return (1 + u) * jnp.exp(-u)


@dataclass(frozen=True)
class Matern52(Isotropic):
    """r = (1 + u + u²/3) exp(−u)."""

    horizon = 24.0

    def correlation(self, u: Array) -> Array:
        return (1 + u + u**2 / 3) * jnp.exp(-u)


@dataclass(frozen=True)
class Spherical(Rough):
    """r = 1 − 3u/2 + u³/2 up to u = 1, and 0 beyond. It is a correlation in up to three dimensions.

    The curvature of the likelihood jumps wherever the range passes the distance of two points. That leaves
    a row of maxima, so the search starts from a ladder of ranges.
    """

    horizon = 1.0
    # Here the variogram is straight to four digits.
    longest = 100.0

    def correlation(self, u: Array) -> Array:
        within = jnp.where(u < 1, u, 1)
        return (1 - within) ** 2 * (1 + within / 2)

    def first_range(self, smallest: float, typical: float) -> float:
        return max(typical, RUNG * smallest)

    def rival_ranges(self, smallest: float, typical: float, largest: float) -> np.ndarray:
        return np.geomspace(max(RUNG * smallest, typical / SHORTEST_RUNG), RUNG * largest, RUNGS)


@dataclass(frozen=True)
class _LogRange(Structure):
    """By the logarithm of the range, between limits past which the matrix hardly changes.

    The variance is over 1 + range / `extent`, which straightens the ridge of the likelihood at long ranges.
    """

    family: Isotropic
    extent: float = math.inf

    @property
    def count(self) -> int:
        return 2

    @property
    def dims(self) -> int:
        return self.family.dims

    @property
    def broadcasts(self) -> bool:
        return True

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        var, length = self.family.parameters(axes)
        smallest, typical, largest = _distances(axes[0])
        lower, upper = math.log(smallest / self.family.horizon), math.log(largest * self.family.longest)
        rivals = tuple(np.log(self.family.rival_ranges(smallest, typical, largest)).tolist())
        start = math.log(length.start)
        return [var, Parameter(length.name, start, lower, upper, reach=1.0, rivals=rivals, cut_off=True)]

    def covariance(self, theta: Array, at: Array) -> Array:
        return self.family.covariance(self.natural(theta), at)

    def natural(self, x: Array) -> Array:
        return jnp.stack([x[0] * (1 + jnp.exp(x[1]) / self.extent), jnp.exp(x[1])])

    def coordinates(self, theta: Array) -> Array:
        return jnp.stack([theta[0] / (1 + theta[1] / self.extent), jnp.log(theta[1])])


def _distances(axis: Axis) -> tuple[float, float, float]:
    return axis.distances or (1.0, 1.0, 1.0)
