"""Structures made of variances and correlations: `ar1`, `csh`, `ar1h`, `toeph` and `adh`."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import START_CORRELATION, Axis, Parameter, Structure, deviations, indices, lags
from henderson.cov.linear import Diagonal, as_partial
from henderson.cov.partial import autocorrelations, partial_autocorrelations
from henderson.runtime.compiled import own_settings


@jax.custom_jvp
def _power(rho: Array, k: Array) -> Array:
    """ρᵏ for whole k ≥ 0. JAX's own rule reaches 0 · 0⁻¹ in the higher derivatives at ρ = 0."""
    # exp(k log|ρ|) is ten times as fast as a power, and its error is below the rounding of ρ⁰.
    size = jnp.where(k == 0, 1, jnp.exp(k * jnp.log(jnp.abs(rho))))
    return jnp.where((rho < 0) & (k & 1 == 1), -size, size)


@own_settings(traced=True)
def _power_jvp(step: Array, _: Array, rho: Array, k: Array) -> Array:
    return step * (k * _power(rho, jnp.maximum(k - 1, 0)))


_power.defjvps(_power_jvp, None)


@dataclass(frozen=True)
class Autoregressive(Structure):
    """σ² ρ^|i−j|, SAS's AR(1)."""

    @property
    def count(self) -> int:
        return 2

    @property
    def broadcasts(self) -> bool:
        return True

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return [Parameter.variance("var", axes[0].unit_variance), Parameter.correlation("rho")]

    def covariance(self, theta: Array, at: Array) -> Array:
        return theta[0] * _power(theta[1], lags(at))


@dataclass(frozen=True)
class Heterogeneous(Structure):
    """σ_i σ_j r_ij. θ is the `size` variances, then the parameters of the correlations r."""

    size: int

    @abc.abstractmethod
    def rhos(self, labels: Sequence[str]) -> list[Parameter]:
        """The parameters of the correlations."""

    @abc.abstractmethod
    def correlation(self, rho: Array, at: Array) -> Array:
        """r, (t, t)."""

    @property
    def count(self) -> int:
        return self.size + len(self.rhos([""] * self.size))

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return Diagonal(self.size).parameters(axes) + self.rhos(axes[0].labels)

    def covariance(self, theta: Array, at: Array) -> Array:
        var = theta[indices(at)]
        # At 0 a variance moves its own diagonal entry only.
        sd = deviations(var)
        return jnp.where(
            lags(at) == 0, var[:, None], sd[:, None] * sd * self.correlation(theta[self.size :], at)
        )

    def search(self, held: tuple[bool, ...]) -> Structure:
        return _Deviations(self)


@dataclass(frozen=True)
class HeterogeneousSymmetry(Heterogeneous):
    """r_ij = ρ, SAS's CSH."""

    def rhos(self, labels: Sequence[str]) -> list[Parameter]:
        return [Parameter.correlation("rho", lower=-1 / max(self.size - 1, 1))]

    def correlation(self, rho: Array, at: Array) -> Array:
        return jnp.where(lags(at) == 0, 1, rho[0])


@dataclass(frozen=True)
class HeterogeneousAutoregressive(Heterogeneous):
    """r_ij = ρ^|i−j|, SAS's ARH(1)."""

    def rhos(self, labels: Sequence[str]) -> list[Parameter]:
        return [Parameter.correlation("rho")]

    def correlation(self, rho: Array, at: Array) -> Array:
        return _power(rho[0], lags(at))


@dataclass(frozen=True)
class HeterogeneousToeplitz(Heterogeneous):
    """r_ij = ρ_|i−j|, SAS's TOEPH."""

    @property
    def definite(self) -> bool:
        return False

    def rhos(self, labels: Sequence[str]) -> list[Parameter]:
        return [Parameter.correlation(f"rho(lag {k})", START_CORRELATION**k) for k in range(1, self.size)]

    def correlation(self, rho: Array, at: Array) -> Array:
        return jnp.append(1.0, rho)[lags(at)]

    def search(self, held: tuple[bool, ...]) -> Structure:
        return _Deviations(self, partial=not any(held[self.size :]))


@dataclass(frozen=True)
class Antedependence(Heterogeneous):
    """r_ij = ρ_i ρ_{i+1} ⋯ ρ_{j−1} for i < j, SAS's ANTE(1)."""

    def rhos(self, labels: Sequence[str]) -> list[Parameter]:
        return [Parameter.correlation(f"rho({later},{earlier})") for earlier, later in pairwise(labels)]

    def correlation(self, rho: Array, at: Array) -> Array:
        after = ~np.tri(self.size, dtype=bool)
        upper = jnp.cumprod(jnp.where(after, jnp.append(1.0, rho), 1), axis=1)
        i = indices(at)
        return upper[jnp.minimum(i[:, None], i), jnp.maximum(i[:, None], i)]


@dataclass(frozen=True)
class _Deviations(Structure):
    """A heterogeneous structure by its standard deviations, in which it is smooth at 0 too.

    With `partial`, the correlations by lag give way to the partial autocorrelations.
    """

    family: Heterogeneous
    partial: bool = False

    @property
    def count(self) -> int:
        return self.family.count

    @property
    def definite(self) -> bool:
        return self.partial or self.family.definite

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        natural, size = self.family.parameters(axes), self.family.size
        roots = [replace(p, start=math.sqrt(p.start), power=0.5) for p in natural[:size]]
        return roots + (as_partial(natural[size:]) if self.partial else natural[size:])

    def covariance(self, theta: Array, at: Array) -> Array:
        sd = theta[indices(at)]
        return sd[:, None] * sd * self.family.correlation(self._rho(theta), at)

    def natural(self, x: Array) -> Array:
        return jnp.append(x[: self.family.size] ** 2, self._rho(x))

    def coordinates(self, theta: Array) -> Array:
        var, rho = theta[: self.family.size], theta[self.family.size :]
        return jnp.append(deviations(var), partial_autocorrelations(rho) if self.partial else rho)

    def _rho(self, x: Array) -> Array:
        rest = x[self.family.size :]
        return autocorrelations(rest) if self.partial else rest
