"""The tails of the F and t laws: SciPy's, and for JAX's arrays ones that are differentiable in ν."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from scipy import special

from henderson.runtime.either import namespace
from henderson.runtime.triplets import Numbers

# SciPy's F and t laws lose their digits beyond these df, where they are χ² and normal to all that is shown.
MOST_F_DF, MOST_T_DF = 1e10, 1e15
# The continued fraction has all its digits after so many terms, and a few more for a large numerator df.
TERMS = 100
# From here on, three terms of Stirling's series give log Γ to rounding.
STIRLING_FROM = 100


def _log_gamma_ratio(a: Array, b: float) -> Array:
    """log Γ(a + b) − log Γ(a). For a large a, that difference would lose its digits."""

    def series(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z

    z = jnp.maximum(a, STIRLING_FROM)
    stirling = (z - 0.5) * jnp.log1p(b / z) + b * (jnp.log(z + b) - 1) + series(z + b) - series(z)
    return jnp.where(a > STIRLING_FROM, stirling, gammaln(a + b) - gammaln(a))


def _beta_fraction(a: Array, b: Array, x: Array, y: Array, terms: int) -> Array:
    """xᵃyᵇ / (B(a, b) I_x(a, b)) for y = 1 − x, by DiDonato and Morris's continued fraction."""
    excess = a * y - b * x + 1

    def term(tail: Array, m: Array) -> tuple[Array, None]:
        first = a + 2 * m - 1
        below = m + m * (b - m) * x / first + (a + m) * (excess + m * (1 + y)) / (first + 2)
        return (a + m - 1) * (a + b + m - 1) * m * (b - m) * (x / first) ** 2 / (below + tail), None

    tail = lax.scan(term, jnp.zeros_like(excess), jnp.arange(terms, 0.0, -1))[0]
    return a * excess / (a + 1) + tail


def _f_survival_in_jax(F: Array, q: int, df: Array) -> Array:
    """I_x(ν/2, q/2) at x = ν/(ν + qF). JAX's own `betainc` has no derivative in ν."""
    F, df = jnp.broadcast_arrays(F, jnp.minimum(df, MOST_T_DF))
    ends = (F == 0) | jnp.isposinf(F)
    a, b, odds = df / 2, q / 2, q * jnp.where(ends, 1, F) / df
    x, y = 1 / (1 + odds), odds / (1 + odds)
    front = jnp.exp(b * jnp.log(y) - a * jnp.log1p(odds) + _log_gamma_ratio(a, b) - gammaln(b))
    # The fraction converges fast in the tail, so on the other side it gives the complement.
    in_tail = y > (b + 1) / (a + b + 2)
    first, second, x, y = (jnp.where(in_tail, own, other) for own, other in ((a, b), (b, a), (x, y), (y, x)))
    share = front / _beta_fraction(first, second, x, y, TERMS + int(5 * np.sqrt(q)))
    return jnp.where(ends, F == 0, jnp.where(in_tail, share, 1 - share))


def f_survival(F: Numbers, q: int, df: Numbers) -> Numbers:
    """P(F_{q,ν} > F), for ν = ∞ too."""
    if namespace(F, df) is jnp:
        return _f_survival_in_jax(F, q, df)
    return np.where(df > MOST_F_DF, special.chdtrc(q, q * F), special.fdtrc(q, np.minimum(df, MOST_F_DF), F))


def t_tails(t: Numbers, df: Numbers) -> Numbers:
    """P(|T| > |t|) for T ~ t_ν."""
    if namespace(t, df) is jnp:
        return _f_survival_in_jax(t**2, 1, df)
    return 2 * special.stdtr(np.minimum(df, MOST_T_DF), -np.abs(t))


def t_critical(tails: float | np.ndarray, df: np.ndarray) -> np.ndarray:
    """The t ≥ 0 that has these `t_tails`, in NumPy."""
    return -special.stdtrit(np.minimum(df, MOST_T_DF), tails / 2)


def f_quantile(level: float, q: int, df: np.ndarray) -> np.ndarray:
    """The `level` quantile of F_{q,ν}, in NumPy."""
    return np.where(
        df > MOST_F_DF, special.chdtri(q, 1 - level) / q, special.fdtri(q, np.minimum(df, MOST_F_DF), level)
    )
