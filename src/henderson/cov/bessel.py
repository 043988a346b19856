"""The modified Bessel function K_ν, differentiable to any order in both of its arguments.

With S = eᵗ, K_ν(u) = ½ (2/u)^ν ∫ exp(νt − S − u²/4S) dt. The integrand is smooth, and falls off doubly
exponentially, so the trapezoidal rule converges geometrically. JAX differentiates under its sum.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

# These many nodes give 13 digits from u = 1e-7 on, and 9 from u = 1e-11.
NODES = 128
# The rule ends where the logarithm of the integrand is this far below its peak.
DEPTH = 40


def _beyond(peak: Array) -> Array:
    """An S at which exp(−S) S^peak has fallen by `DEPTH` at least."""
    return peak + DEPTH + jnp.sqrt(2 * DEPTH * peak)


def _log_integral(nu: Array, u: Array) -> Array:
    nu, quarter = jnp.asarray(nu)[..., None], (u**2 / 4)[..., None]
    # The limits need no derivative, since the integrand vanishes there.
    order, square = lax.stop_gradient((nu, quarter))
    peak = (order + jnp.sqrt(order**2 + 4 * square)) / 2
    low = jnp.maximum(jnp.log(square / _beyond(square / peak)), jnp.log(peak) - (DEPTH + peak) / order)
    step = (jnp.log(_beyond(peak)) - low) / NODES
    t = low + step * (np.arange(NODES) + 0.5)
    return logsumexp(nu * t - jnp.exp(t) - quarter * jnp.exp(-t), axis=-1) + jnp.log(step[..., 0])


def log_bessel_k(nu: Array, u: Array) -> Array:
    """log K_ν(u), for ν > 0 and u > 0."""
    return _log_integral(nu, u) + nu * jnp.log(2 / u) - np.log(2)


def matern_correlation(nu: Array, u: Array) -> Array:
    """2^(1−ν) u^ν K_ν(u) / Γ(ν), for u > 0."""
    return jnp.exp(log_bessel_k(nu, u) + nu * jnp.log(u / 2) + np.log(2) - gammaln(nu))
