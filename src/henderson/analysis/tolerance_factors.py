"""Normal tolerance factors: the k for which m ± k s holds a share of N(μ, σ²), with a stated confidence.

They are exact where m is N(μ, d²σ²), and νs²/σ² is independently χ² on ν df. Arrays have one axis.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

# A standard normal variable is taken to lie within ±REACH, and any other between its quantiles for that.
REACH = 7.5
TAIL = special.ndtr(-REACH)
# The nodes of the Gauss–Legendre rule, and the shifts at which the half-width is tabulated.
ORDER = 64
SHIFTS = np.append(np.linspace(0, 8, 8001), 1e15)
# Beyond this non-centrality, the error of the mean changes a one-sided factor in the sixth digit at most.
MOST_NONCENTRAL = 1e4


def root(excess: Callable[..., np.ndarray], low: object, high: object, *given: np.ndarray) -> np.ndarray:
    """The x between `low` and `high` at which each entry of `excess(x, *given)` is 0."""
    from scipy.optimize import elementwise

    return np.asarray(elementwise.find_root(excess, (low, high), args=given, tolerances={"xrtol": 1e-12}).x)


def one_sided(d: np.ndarray, df: np.ndarray, content: float, level: float) -> np.ndarray:
    """k/d is the quantile of the non-central t law."""
    from scipy import stats

    z = special.ndtri(content)
    d = np.maximum(d, max(abs(z), TAIL) / MOST_NONCENTRAL)
    return np.asarray(d * stats.nct.ppf(level, df, z / d))


def two_sided(d: np.ndarray, df: np.ndarray, content: float, level: float) -> np.ndarray:
    """The limits hold the content if kW ≥ r(dZ), with W = s/σ and Z = |m − μ|/dσ.

    r(x) is the half-width with which x ± r holds that share of N(0, 1). The confidence is an integral over Z,
    on the stretch where the χ² probability of that event falls from 1 to 0.
    """
    widest = SHIFTS * (1 + 1e-12) + special.ndtri((1 + content) / 2) + 1
    widths = root(lambda r, x: special.ndtr(x - r) + special.ndtr(-x - r) + content - 1, 0, widest, SHIFTS)
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)

    def excess(
        k: np.ndarray, d: np.ndarray, df: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> np.ndarray:
        first, last = (np.minimum(np.interp(k * W, widths, SHIFTS) / d, REACH) for W in (least, most))
        half = (last - first) / 2
        Z = first[:, None] + half[:, None] * (1 + nodes)
        needed = np.interp(d[:, None] * Z, SHIFTS, widths) / k[:, None]
        density = np.sqrt(2 / np.pi) * np.exp(-(Z**2) / 2)
        between = half * (special.chdtrc(df[:, None], df[:, None] * needed**2) * density @ weights)
        return np.asarray(2 * special.ndtr(first) - 1 + between - level)

    d = np.maximum(d, TAIL)
    least, most = (np.sqrt(special.chdtri(df, share) / df) for share in (1 - TAIL, TAIL))
    low, high = widths[0] / most, np.interp(d * REACH, SHIFTS, widths) / least
    return np.exp(
        root(lambda x, *given: excess(np.exp(x), *given), np.log(low), np.log(high), d, df, least, most)
    )
