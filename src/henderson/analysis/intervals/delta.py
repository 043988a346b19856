"""The methods that need only ψ̂ and its standard error, which is √(∇ψ' Σ ∇ψ)."""

from __future__ import annotations

import numpy as np
from scipy import special

from henderson.analysis import derived
from henderson.analysis.intervals.method import Procedure, chi_square, deviate
from henderson.analysis.intervals.surface import Surface, dot
from henderson.estimation.problem import Problem

# A degree of homogeneity is recognized to this precision.
SAME_DEGREE = 1e-8


class Wald(Procedure):
    """ψ̂ ± z · se, as `derive` has it."""

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        k, row = surface.theta.shape[1], surface.row
        root = (surface.estimator.system.to_theta @ surface.estimator.root).reshape(-1, k, k)
        self.gradient = surface.estimands.gradients(surface.theta)
        se = np.linalg.norm(self.gradient @ root, axis=-1)
        no_width = derived.has_no_width(self.gradient, root, se).ravel()
        self.gradient, self.se = self.gradient.reshape(len(row), k), se.ravel()
        self.refusals = {
            "has no finite standard error at the estimate of θ": ~np.isfinite(self.se + self.estimate),
            "has the standard error 0, as θ is on a bound or the function is flat there": no_width,
        }
        self.se[np.any(list(self.refusals.values()), axis=0)] = np.nan

    def limits(self, sides: list[int], tail: float) -> np.ndarray:
        return np.asarray(self.estimate - special.ndtri(tail) * np.outer(sides, self.se))

    def statistic(self, value: np.ndarray) -> np.ndarray:
        return np.asarray((self.estimate - value) / self.se)


class Satterthwaite(Wald):
    """ν ψ̂ / ψ as χ² on ν = 2ψ̂²/se² df, for a variance. A standard deviation has the roots of those limits."""

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        powers = np.array([parameter.power for parameter in problem.design.parameters])
        # ψ grows as the variance of y to this degree. The parameters of the user's own functions do not tell.
        degree = dot(self.gradient * powers, surface.theta[surface.row]) / self.estimate
        root = np.abs(degree - 0.5) < SAME_DEGREE
        variance = (np.abs(degree - 1) < SAME_DEGREE) | surface.layout.by_user
        unbounded = (surface.range_end(self.lanes, -1) >= 0) & np.isinf(surface.range_end(self.lanes, 1))
        zero = self.estimate == 0
        other = ~((root | variance) & unbounded) & ~zero & np.isfinite(self.se)
        self.refusals = {cause: marked & ~zero for cause, marked in self.refusals.items()} | {
            "is estimated as 0, which leaves Satterthwaite's method no df": zero,
            "is not a variance or a standard deviation, which Satterthwaite's method is for": other,
        }
        self.degree = np.where(root, 0.5, 1)
        self.df = np.where(zero | other, np.nan, 2 * (self.degree * self.estimate / self.se) ** 2)

    def limits(self, sides: list[int], tail: float) -> np.ndarray:
        return np.array(
            [self.estimate * (self.df / chi_square(self.df, s, tail)) ** self.degree for s in sides]
        )

    def statistic(self, value: np.ndarray) -> np.ndarray:
        return deviate(self.df * (self.estimate / value) ** (1 / self.degree), self.df)
