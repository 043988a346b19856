"""The Q-profile (Viechtbauer 2007): the values of τ² at which Cochran's Q is within its χ² quantiles."""

from __future__ import annotations

import numpy as np

from henderson.analysis.intervals.method import Procedure, chi_square, deviate
from henderson.analysis.intervals.surface import Surface
from henderson.estimation import moments
from henderson.estimation.problem import Problem

# A function must be monotone at these multiples of the usual size of τ².
LADDER = np.geomspace(1e-9, 1e6, 46)
# The τ² of a value is sought between the reciprocal of this multiple and itself.
WIDEST, BISECTIONS = 1e30, 60


class QProfile(Procedure):
    """For τ², or any monotone function of it, such as τ or I²."""

    @classmethod
    def check(cls, problem: Problem) -> None:
        moments.check(problem, 'method="q-profile"')

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        self._df = np.atleast_1d(surface.estimator.residual_df)[surface.row]
        self._size = surface.chart.size[surface.row, 0]
        rises = np.diff([self._psi(self._size * multiple) for multiple in LADDER], axis=0)
        self._sign = 1.0 * (rises >= 0).all(axis=0) - (rises <= 0).all(axis=0)
        self.refusals = {
            "is not a monotone function of the variance, which the Q-profile is for": self._sign == 0
        }

    def _psi(self, tau2: np.ndarray) -> np.ndarray:
        return self.surface.functions(self.surface.which, tau2[:, None])[0]

    def _cochran(self, tau2: np.ndarray) -> np.ndarray:
        estimator = self.surface.estimator
        return estimator.on_responses(
            moments.cochran, estimator.system.layout, self.surface.row, tau2[:, None]
        )

    def limits(self, sides: list[int], tail: float) -> np.ndarray:
        lower, upper = (moments.solve(self._cochran, chi_square(self._df, side, tail)) for side in (-1, 1))
        cause = "has an empty Q-profile, given as its bound: y scatters less than its known variances allow"
        self.doubts[cause] = (upper == 0) & np.isin(self._sign, sides)
        found = [self._psi(np.where(side * self._sign > 0, upper, lower)) for side in sides]
        return np.where(self._sign == 0, np.nan, found)

    def statistic(self, value: np.ndarray) -> np.ndarray:
        low, high = self._size / WIDEST, self._size * WIDEST
        for _ in range(BISECTIONS):
            middle = np.sqrt(low * high)
            low, high = np.where(self._sign * (self._psi(middle) - value) < 0, [middle, high], [low, middle])
        return np.where(self._sign == 0, np.nan, self._sign * deviate(self._cochran(low)[:, 0], self._df))
