"""The largest t of a family, for whole arrays at once. SciPy's laws take milliseconds for each value.

It is Z/s, where Z is the largest of some standard normal variables, or of their sizes, and νs² is χ² on ν
df, whole or not. The integral over log s has a smooth, fast-decaying integrand, for which the trapezoidal
rule converges geometrically.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

# The nodes for log s, from the peak of the integrand and in its widths. The left tail is long for small ν.
WIDTHS = np.arange(-45, 12, 0.15)
# Beyond these df, s is 1 to every digit that counts.
MOST_DF = 1e12
# Values are taken in runs of this many, to bound the memory.
RUN = 4096
# Secant steps on the logarithm of the tail, which is nearly a parabola. They end at its own error.
SECANT_STEPS = 12
# Nodes this far apart in log ν give the quantiles between them to 8 digits.
LOG_DF_STEP = 0.01
# A cubic spline needs a few nodes, however short its span.
LEAST_NODES = 8


class LargestT(NamedTuple):
    """Of so many `members`, whose `normal_tail` is z → log P(Z > z). With two `tails`, of their sizes."""

    members: int
    normal_tail: Callable[[np.ndarray], np.ndarray]
    tails: int = 2

    def log_tail(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        """log P(Z/s > t), at finite t and their df, each (N,)."""
        runs = [self._log_tail(t[i : i + RUN], df[i : i + RUN]) for i in range(0, len(t), RUN)]
        return np.minimum(np.concatenate(runs), 0)

    def _log_tail(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        df = np.minimum(df, MOST_DF)[:, None]
        steps = WIDTHS / np.sqrt(2 * df)

        def log_density(log_s: np.ndarray) -> np.ndarray:
            return df * (log_s - np.expm1(2 * log_s) / 2)

        log_s = steps - np.log1p(np.maximum(t, 0)[:, None] ** 2 / df) / 2
        tails = log_density(log_s) + self.normal_tail(t[:, None] * np.exp(log_s))
        return special.logsumexp(tails, axis=1) - special.logsumexp(log_density(steps), axis=1)

    def quantile(self, level: float, df: np.ndarray) -> np.ndarray:
        """The t with P(Z/s ≤ t) = `level`, (N,)."""
        from scipy.interpolate import CubicSpline

        df, place = np.unique(np.minimum(df, MOST_DF), return_inverse=True)
        first, last = np.log(df[[0, -1]])
        nodes = first + LOG_DF_STEP * np.arange(LEAST_NODES + math.ceil((last - first) / LOG_DF_STEP))
        if len(df) <= len(nodes):
            return np.exp(self._log_quantile(level, df))[place]
        return np.exp(CubicSpline(nodes, self._log_quantile(level, np.exp(nodes)))(np.log(df)))[place]

    def _log_quantile(self, level: float, df: np.ndarray) -> np.ndarray:
        """It lies between that of one member and Bonferroni's."""
        before, now = (
            np.log(-special.stdtrit(df, (1 - level) / (self.tails * each))) for each in (1, 2 * self.members)
        )

        def excess(log_t: np.ndarray) -> np.ndarray:
            return self.log_tail(np.exp(log_t), df) - np.log1p(-level)

        # The Illinois rule keeps the root between the two.
        old, new = excess(before), excess(now)
        for _ in range(SECANT_STEPS):
            trial = now - new * (now - before) / np.where(new == old, np.inf, new - old)
            value = excess(trial)
            crossed = value * new < 0
            before, old = np.where(crossed, now, before), np.where(crossed, new, old / 2)
            now, new = trial, value
        return now
