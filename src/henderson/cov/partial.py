"""Autocorrelations ↔ partial autocorrelations, by the Durbin–Levinson recursion.

A Toeplitz correlation matrix is semi-definite exactly when its partial autocorrelations lie in [−1, 1].
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

# The forward and backward prediction-error filters, and the variance of that error.
Filters = tuple[Array, Array, Array]


def autocorrelations(partial: Array) -> Array:
    """The autocorrelations at lags 1, …, m that have these m partial autocorrelations."""

    def step(state: tuple[Filters, Array], new: tuple[Array, Array]) -> tuple[tuple[Filters, Array], None]:
        (filters, r), (kappa, lag) = state, new
        backward, error = filters[1:]
        return (_lengthen(filters, kappa), r + lag * (kappa * error - backward @ r)), None

    unit = jnp.eye(len(partial) + 1, dtype=partial.dtype)
    filters_and_r = lax.scan(step, (_no_filters(unit[0]), unit[0]), (partial, unit[1:]))[0]
    return filters_and_r[1][1:]


def partial_autocorrelations(rho: Array) -> Array:
    """The inverse of `autocorrelations`. Past a partial autocorrelation of ±1 the rest are taken as 0."""
    r = jnp.append(1.0, rho)

    def step(filters: Filters, _: None) -> tuple[Filters, Array]:
        backward, error = filters[1:]
        kappa = ratio(backward @ r, error)
        return _lengthen(filters, kappa), kappa

    return lax.scan(step, _no_filters(jnp.zeros_like(r).at[0].set(1)), length=len(rho))[1]


def ratio(covariance: Array, variance: Array) -> Array:
    """covariance / variance, where a zero variance has a zero covariance."""
    return covariance / jnp.where(variance > 0, variance, 1)


def _no_filters(unit: Array) -> Filters:
    return unit, jnp.roll(unit, 1), unit[0]


def _lengthen(filters: Filters, kappa: Array) -> Filters:
    forward, backward, error = filters
    return forward - kappa * backward, jnp.roll(backward - kappa * forward, 1), error * (1 - kappa**2)
