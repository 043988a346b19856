"""The stationary ARMA(p, q) process e_t = Σ φ_i e_{t−i} + a_t + Σ θ_j a_{t−j}, with nlme's signs.

A polynomial 1 − Σ φ_i zⁱ has its roots outside the unit circle exactly when its partial autocorrelations lie
in (−1, 1). So the search goes by those: of φ to stay stationary, and of −θ to stay invertible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.cov.base import START_CORRELATION, Axis, Parameter, Structure, lags
from henderson.cov.partial import autocorrelations

# At a partial autocorrelation of ±1 the earlier ones cannot be recovered from φ.
MOST_AUTOREGRESSIVE = 1 - 1e-6
# At a unit root of the moving average the matrix has no slope in θ, and the information is singular. The
# likelihood has none either, so stopping this far short of it costs about 1e-8.
MOST_MOVING = 1 - 1e-4
# What a partial autocorrelation may gain on its way through the coefficients and back.
ROUNDING = 1e-9
# The correlations come from a table by lag. It allows for at least this many steps past the visits.
FORECAST = 100

Vector = TypeVar("Vector", Array, np.ndarray)


def coefficients(partial: Vector) -> Vector:
    """The φ of the autoregression that has these partial autocorrelations."""
    xp = np if isinstance(partial, np.ndarray) else jnp
    phi = partial[:0]
    for k in range(len(partial)):
        phi = xp.append(phi - partial[k] * phi[::-1], partial[k])
    return phi


def partials(phi: Array) -> Array:
    """The inverse of `coefficients`."""
    found = phi[:0]
    while len(phi):
        phi, last = phi[:-1], phi[-1]
        phi, found = (phi + last * phi[::-1]) / (1 - last**2), jnp.append(last, found)
    return found


def _autoregressive(partial: Array, count: int) -> Array:
    """The correlations of an autoregression at lags 0, …, count − 1. Past its order they follow it too."""
    if not len(partial):
        return jnp.eye(1, count)[0]
    first, phi = autocorrelations(partial), coefficients(partial)

    def step(last: Array, _: None) -> tuple[Array, Array]:
        following = jnp.sum(phi[::-1] * last)
        return jnp.append(last[1:], following), following

    return jnp.concatenate([jnp.ones(1), first, lax.scan(step, first, length=count - 1 - len(partial))[1]])


def _only_within(partial: Array, most: float) -> Array:
    """A factor of 1, or NaN if some partial autocorrelation is beyond ±`most`."""
    return jnp.where(jnp.all(abs(partial) <= most + ROUNDING), 1, jnp.nan)


@dataclass(frozen=True)
class Arma(Structure):
    """Over `size` visits. The parameters are the variance of e, then φ, then θ."""

    size: int
    p: int
    q: int

    @property
    def count(self) -> int:
        return 1 + self.p + self.q

    @property
    def further(self) -> int:
        """How many steps beyond the visits it reaches, for prediction."""
        return max(self.size, FORECAST)

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """The variance, and the parameters of the autoregression and of the moving average."""
        return theta[0], theta[1 : 1 + self.p], theta[1 + self.p :]

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        phi, theta = coefficients(_first_partials(self.p)), -coefficients(-_first_partials(self.q))
        return [Parameter.variance("var", axes[0].unit_variance), *_named("ar", phi), *_named("ma", theta)]

    def covariance(self, theta: Array, at: Array) -> Array:
        var, phi, moving = self.split(theta)
        partial = partials(phi)
        return (
            var * _only_within(partial, 1) * self.by_lag(partial, moving, self.size + self.further)[lags(at)]
        )

    def by_lag(self, partial: Array, moving: Array, count: int) -> Array:
        """The correlations at lags 0, …, count − 1: the autoregression's, through the filter (1, θ)."""
        rho = _autoregressive(partial, count + self.q)
        weights, delay = jnp.append(1.0, moving), np.arange(self.q + 1)
        apart = abs(np.arange(count)[:, None, None] + delay[:, None] - delay)
        gamma = jnp.sum(rho[apart] * weights[:, None] * weights, axis=(1, 2))
        return gamma / gamma[0]

    def search(self, held: tuple[bool, ...]) -> Structure:
        # The last coefficient of each polynomial is its last partial autocorrelation.
        phi, theta = held[1 : 1 + self.p], held[1 + self.p :]
        return _ByPartials(self, not any(phi[:-1]), not any(theta[:-1]))


def _first_partials(order: int) -> np.ndarray:
    """None is 0, at which the two polynomials would share a root, and the information be singular."""
    return START_CORRELATION ** np.arange(1.0, order + 1)


def _named(word: str, starts: np.ndarray) -> list[Parameter]:
    """With its roots outside the unit circle, a polynomial has smaller coefficients than (1 + z)ⁿ."""
    most = [float(math.comb(len(starts), k + 1)) for k in range(len(starts))]
    return [
        Parameter(f"{word}({k + 1})", float(start), -most[k], most[k], reach=0.5)
        for k, start in enumerate(starts)
    ]


@dataclass(frozen=True)
class _ByPartials(Structure):
    """By the partial autocorrelations of the `autoregression` and of the `moving_average`.

    One that has a coefficient held keeps its coefficients, and a step that leaves its region fails.
    """

    family: Arma
    autoregression: bool
    moving_average: bool

    @property
    def count(self) -> int:
        return self.family.count

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        var, *rest = self.family.parameters(axes)
        phi, theta = rest[: self.family.p], rest[self.family.p :]
        phi = _as_partials(phi, MOST_AUTOREGRESSIVE) if self.autoregression else phi
        theta = _as_partials(theta, MOST_MOVING) if self.moving_average else theta
        return [var, *phi, *theta]

    def covariance(self, theta: Array, at: Array) -> Array:
        var, partial, _ = self.family.split(theta)
        moving = self.family.split(self.natural(theta))[2]
        if not self.autoregression:
            partial = partials(partial)
            var = var * _only_within(partial, MOST_AUTOREGRESSIVE)
        if not self.moving_average:
            var = var * _only_within(partials(-moving), 1)
        return var * self.family.by_lag(partial, moving, self.family.size)[lags(at)]

    def natural(self, x: Array) -> Array:
        var, phi, theta = self.family.split(x)
        phi = coefficients(phi) if self.autoregression else phi
        theta = -coefficients(-theta) if self.moving_average else theta
        return jnp.concatenate([var[None], phi, theta])

    def coordinates(self, theta: Array) -> Array:
        var, phi, moving = self.family.split(theta)
        phi = partials(phi) if self.autoregression else phi
        moving = -partials(-moving) if self.moving_average else moving
        return jnp.concatenate([var[None], phi, moving])


def _as_partials(parameters: list[Parameter], most: float) -> list[Parameter]:
    starts = _first_partials(len(parameters)).tolist()
    return [replace(p, start=s, lower=-most, upper=most) for p, s in zip(parameters, starts, strict=True)]
