"""Variance functions of a covariate, `var_power` and `var_exp`: row i has the variance σ² exp(2δ z_i).

As in nlme, σ² is the variance where z is 0. That may be far from the data, so the search goes by the variance
in their middle.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Axis, Parameter, Structure

# The logarithm of the largest ratio of σ² to the variance of the data. Its square must not overflow.
FURTHEST = 300.0
# A natural start, which no search uses, changes the logarithm of a standard deviation by about this much.
SLIGHT = 0.1


class Spread(NamedTuple):
    """The `centre` of some numbers and their `unit`, rounded so that similar data share their programs."""

    centre: float
    unit: float

    @classmethod
    def of(cls, z: np.ndarray) -> Spread:
        """Of the numbers `z`, (n,)."""
        unit = _rounded(float(np.std(z)) or 1.0)
        return cls(unit * round(float(np.mean(z)) / unit), unit)

    @property
    def about_zero(self) -> Spread:
        """The same numbers, seen from 0."""
        return Spread(0.0, _rounded(math.hypot(*self)))


def _rounded(size: float) -> float:
    return 2.0 ** round(math.log2(size))


@dataclass(frozen=True)
class VarianceFunction(Structure):
    """θ is σ², then δ. The first column of `at` is the covariate.

    With `levels` the second column is a level, and each has a δ of its own. The rows are independent, unless
    it `scales` a correlation: then the matrix is s s', for the standard deviations s.
    The `spread` of z concerns only the search, and is left out of equality.
    """

    levels: int = 0
    scales: bool = False
    spread: Spread = field(default=Spread(0.0, 1.0), compare=False)

    exponent: ClassVar[str]

    @staticmethod
    @abc.abstractmethod
    def z(x: Array | np.ndarray) -> Array | np.ndarray:
        """What the logarithm of the variance is linear in."""

    @classmethod
    def over(cls, x: np.ndarray, levels: int, scales: bool) -> Self:
        """For the covariate `x`, (n,)."""
        return cls(levels, scales, Spread.of(np.asarray(cls.z(x))))

    @property
    def count(self) -> int:
        return 1 + max(self.levels, 1)

    @property
    def dims(self) -> int:
        return 2 if self.levels else 1

    @property
    def axis_count(self) -> int:
        return self.dims

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        names = [f"{self.exponent}({label})" for label in axes[1].labels] if self.levels else [self.exponent]
        start = SLIGHT / self.spread.about_zero.unit
        return [Parameter.variance("var", 1.0), *(Parameter(name, start) for name in names)]

    def covariance(self, theta: Array, at: Array) -> Array:
        return self.matrix(theta[0], theta[1:], at, 0.0)

    def matrix(self, variance: Array, delta: Array, at: Array, shift: Array | float) -> Array:
        """`variance` is that of a row with δz = `shift`."""
        own = delta[at[:, 1].astype(int)] if self.levels else delta[0]
        s = jnp.exp(own * self.z(at[:, 0]) - shift)
        return variance * s[:, None] * (s if self.scales else jnp.diag(s))

    def search(self, held: tuple[bool, ...]) -> Structure:
        return _Centred(self, self.spread.about_zero if held[0] else self.spread)


@dataclass(frozen=True)
class VariancePower(VarianceFunction):
    """σ² |x|^(2δ), nlme's varPower."""

    exponent = "power"

    @staticmethod
    def z(x: Array | np.ndarray) -> Array | np.ndarray:
        xp = np if isinstance(x, np.ndarray) else jnp
        # No row has x = 0, but 0 fills the place of one that lacks its x.
        return xp.log(xp.where(x == 0, 1, abs(x)))


@dataclass(frozen=True)
class VarianceExponential(VarianceFunction):
    """σ² exp(2δx), nlme's varExp."""

    exponent = "exponent"

    @staticmethod
    def z(x: Array | np.ndarray) -> Array | np.ndarray:
        return x


@dataclass(frozen=True)
class _Centred(Structure):
    """By the variance at the centre of z, and by δ for each unit of z."""

    family: VarianceFunction
    spread: Spread

    @property
    def count(self) -> int:
        return self.family.count

    @property
    def dims(self) -> int:
        return self.family.dims

    @property
    def axis_count(self) -> int:
        return self.family.axis_count

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        var, *exponents = self.family.parameters(axes)
        return [var, *(Parameter(p.name, 0.0, reach=1.0) for p in exponents)]

    def covariance(self, theta: Array, at: Array) -> Array:
        delta = theta[1:] / self.spread.unit
        shift = self._shift(delta)
        representable = jnp.where(2 * abs(shift) < FURTHEST, 1, jnp.nan)
        return self.family.matrix(theta[0] * representable, delta, at, shift)

    def natural(self, x: Array) -> Array:
        delta = x[1:] / self.spread.unit
        return jnp.append(x[0] * jnp.exp(-2 * self._shift(delta)), delta)

    def coordinates(self, theta: Array) -> Array:
        return jnp.append(theta[0] * jnp.exp(2 * self._shift(theta[1:])), theta[1:] * self.spread.unit)

    def _shift(self, delta: Array) -> Array:
        return jnp.mean(delta) * self.spread.centre
