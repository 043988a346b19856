"""The Matérn covariance with its smoothness ν as a parameter: σ² 2^(1−ν) u^ν K_ν(u) / Γ(ν), u = d / range."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Axis, Parameter, Structure
from henderson.cov.bessel import matern_correlation
from henderson.cov.spatial import Matern32

# Below the first, a field is white noise to the data. At the second, it is Gaussian to two digits.
ROUGHEST, SMOOTHEST = 0.05, 50.0
# Where there are many more distances than this, the correlation is computed at so many, evenly spread in
# their logarithm, and interpolated by polynomials through so many neighbours. That keeps 12 digits.
GRID, NEIGHBOURS = 1024, 8


def _interpolated(fn: Callable[[Array], Array], distance: Array) -> Array:
    """`fn` of positive distances. It is linear in the grid's values, so its derivatives are as accurate."""
    logs = jnp.log(distance)
    step = jnp.maximum(jnp.ptp(logs), 1) / (GRID - NEIGHBOURS)
    first = logs.min() - step * (NEIGHBOURS // 2 - 1)
    values = fn(jnp.exp(first + step * np.arange(GRID + 1)))
    cell = jnp.floor(place := (logs - logs.min()) / step)
    within = place - cell
    nodes = np.arange(NEIGHBOURS) - (NEIGHBOURS // 2 - 1)
    windows = values[np.arange(GRID - NEIGHBOURS + 1)[:, None] + np.arange(NEIGHBOURS)]
    coefficients = np.linalg.inv(np.vander(nodes, increasing=True)) @ windows.T
    total = jnp.zeros_like(within)
    for row in coefficients[::-1]:
        total = total * within + row.at[cell.astype(int)].get(mode="promise_in_bounds")
    return total


@dataclass(frozen=True)
class Matern(Structure):
    """Over `size` coordinates. θ is the variance, the range and the smoothness."""

    size: int

    @property
    def count(self) -> int:
        return 3

    @property
    def dims(self) -> int:
        return self.size

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return [*Matern32(self.size).parameters(axes), Parameter("smoothness", 1.0, ROUGHEST, SMOOTHEST)]

    def covariance(self, theta: Array, at: Array) -> Array:
        var, length, nu = theta
        distance = jnp.sqrt(jnp.sum((at[:, None] - at) ** 2, axis=-1))
        positive = jnp.where(distance > 0, distance, jnp.where(distance.any(), distance.max(), 1))

        def correlation(distance: Array) -> Array:
            return matern_correlation(nu, distance / length)

        r = _interpolated(correlation, positive) if distance.size > GRID else correlation(positive)
        return var * jnp.where(distance > 0, r, 1)

    def search(self, held: tuple[bool, ...]) -> Structure:
        return _Logarithms(self, held[1], held[2])


@dataclass(frozen=True)
class _Logarithms(Structure):
    """By the logarithms of the smoothness and of range · √ν, which the data tell nearly apart.

    One that is held keeps its own value.
    """

    family: Matern
    range_held: bool
    smoothness_held: bool

    @property
    def count(self) -> int:
        return 3

    @property
    def dims(self) -> int:
        return self.family.dims

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        var, length, nu = self.family.parameters(axes)
        if not self.range_held:
            length = Matern32(self.dims).search((False, False)).parameters(axes)[1]
        if not self.smoothness_held:
            nu = replace(
                nu, start=0.0, lower=math.log(nu.lower), upper=math.log(nu.upper), reach=1.0, cut_off=True
            )
        return [var, length, nu]

    def covariance(self, theta: Array, at: Array) -> Array:
        return self.family.covariance(self.natural(theta), at)

    def natural(self, x: Array) -> Array:
        nu = x[2] if self.smoothness_held else jnp.exp(x[2])
        return jnp.stack([x[0], x[1] if self.range_held else jnp.exp(x[1]) / jnp.sqrt(nu), nu])

    def coordinates(self, theta: Array) -> Array:
        var, length, nu = theta
        length = length if self.range_held else jnp.log(length * jnp.sqrt(nu))
        return jnp.stack([var, length, nu if self.smoothness_held else jnp.log(nu)])
