"""Tukey's law: the largest |t| of all differences between k independent means of equal variance.

Its normal part is W/√2, where W is the range of k standard normal variables.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from henderson.analysis.largest_t import LargestT

# The ranges at which P(W > w) is tabulated. Beyond the last it is below 1e-270.
RANGES = np.linspace(0, 50, 2501)
# The nodes of the trapezoidal rule for the largest of the normal variables, from half the range.
LARGEST = np.arange(-9, 9, 0.1)


@lru_cache(maxsize=16)
def of_means(k: int) -> LargestT:
    """From P(W > w) = k ∫ φ(z) [Φ(z)ᵏ⁻¹ − (Φ(z) − Φ(z − w))ᵏ⁻¹] dz."""
    from scipy.interpolate import CubicSpline

    z = RANGES[:, None] / 2 + LARGEST
    below = special.log_ndtr(z)
    with np.errstate(divide="ignore"):
        wider = -np.expm1((k - 1) * np.log1p(-np.exp(special.log_ndtr(z - RANGES[:, None]) - below)))
        logs = special.logsumexp((k - 1) * below - z**2 / 2 + np.log(wider), axis=1)
    tabulated = CubicSpline(RANGES, logs - logs[0])

    def normal_tail(largest: np.ndarray) -> np.ndarray:
        ranges = np.sqrt(2) * largest
        # Past the table, the tail falls as that of the difference of two.
        within = np.minimum(ranges, RANGES[-1])
        return tabulated(within) - (ranges**2 - within**2) / 4

    return LargestT(k * (k - 1) // 2, normal_tail)
