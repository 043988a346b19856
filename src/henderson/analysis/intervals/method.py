"""What each method of `confint` offers."""

from __future__ import annotations

import abc

import numpy as np
from scipy import special

from henderson.analysis.intervals.surface import Surface
from henderson.estimation.problem import Problem


class Procedure(abc.ABC):
    """For the lanes of a `surface`. `refusals` maps each cause of a NaN to the lanes that have it.

    `doubts` does so for lanes that have an answer. A cause is a phrase that follows the name of a function.
    """

    def __init__(self, problem: Problem, surface: Surface) -> None:
        self.problem, self.surface, self.estimate = problem, surface, surface.estimate
        self.lanes = np.arange(len(surface.row))
        self.refusals: dict[str, np.ndarray] = {}
        self.doubts: dict[str, np.ndarray] = {}

    @classmethod
    def check(cls, problem: Problem) -> None:
        """Refuse a fit that the method is not for."""
        return

    @abc.abstractmethod
    def limits(self, sides: list[int], tail: float) -> np.ndarray:
        """(sides, lanes): the lower (−1) or upper (1) limits that each err with the probability `tail`."""

    @abc.abstractmethod
    def statistic(self, value: np.ndarray) -> np.ndarray:
        """(lanes,): the normal deviate of the test of ψ = `value`. It is positive if ψ seems greater."""

    def within_range(self, limits: np.ndarray) -> np.ndarray:
        """The limits, cut off at the ends of each function's range."""
        return np.clip(limits, self.surface.range_end(self.lanes, -1), self.surface.range_end(self.lanes, 1))


def deviate(square: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The normal deviate with the tails that `square` has in the χ² law."""
    above, below = special.chdtrc(df, square), special.chdtr(df, square)
    return np.where(above < below, -special.ndtri(above), special.ndtri(below))


def chi_square(df: np.ndarray, side: int, tail: float | np.ndarray) -> np.ndarray:
    """The quantile that gives a limit of a variance on this side: the upper one for the lower limit."""
    return np.asarray(special.chdtri(df, tail) if side < 0 else 2 * special.gammaincinv(df / 2, tail))
