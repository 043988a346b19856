"""The modified large-sample method: Graybill and Wang (1980) for sums, Ting et al. (1990) for differences.

A design is balanced if its error contrasts fall into k strata, each with a mean square MS_m on ν_m df whose
expectation is λ_m = c_m'θ. Then for every θ, minus the restricted log-likelihood has

    the gradient     Σ_m c_m ν_m (λ_m − MS_m) / 2λ_m²,      and the information     Σ_m c_m c_m' ν_m / 2λ_m².

So the information at two values of θ gives the c_m and the ν_m, that at a third tells if the design is
balanced, and a gradient gives the mean squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from henderson.analysis.intervals.method import Procedure, chi_square
from henderson.analysis.intervals.surface import Surface, dot, scaled, times
from henderson.cov.linear import Diagonal, Identity
from henderson.errors import InputError
from henderson.estimation.problem import Problem

# What is exact in a balanced design holds to this, and so does a linear function.
EXACT = 1e-7
# A test looks for the first of these deviates whose limit passes its value, and then bisects.
DEVIATES, BISECTIONS = np.linspace(8, 0, 161), 40

_UNBALANCED = "the design is not balanced, so it has no independent mean squares. Take the default method"


class MeanSquares(NamedTuple):
    """For m responses: λ = `expectations` θ, (m, k, k); `df` and mean `squares`, (m, k); `balanced`."""

    expectations: np.ndarray
    df: np.ndarray
    squares: np.ndarray
    balanced: np.ndarray


def _probes(surface: Surface) -> np.ndarray:
    """(3, m, k): values of θ in which no two mean squares change alike."""
    k = surface.theta.shape[1]
    return np.asarray(
        surface.chart.usual * np.exp(np.cos(np.outer([1, 2, 3], 1 + np.arange(k)) ** 2))[:, None]
    )


def _strata(surface: Surface) -> MeanSquares:
    thetas, rows = _probes(surface), np.arange(len(surface.theta))
    found = [surface.likelihood(rows, theta, reml=True) for theta in thetas]
    theta, gradient = thetas[0], found[0][1]
    first, second, third = (np.nan_to_num(scaled(each[2], theta)) for each in found)
    values, vectors = np.linalg.eigh(first)
    whiten = vectors / np.sqrt(np.maximum(values, EXACT**2))[:, None]
    B = whiten @ np.linalg.eigh(whiten.mT @ second @ whiten)[1]
    # In units of θ, the rows of B⁻¹ are ± c_m √(ν_m/2) / λ_m. Each c_m is scaled so that λ_m is 1 at this θ.
    rows_of_inverse = np.linalg.inv(B)
    root = rows_of_inverse.sum(axis=2)
    expectations, df = rows_of_inverse / root[:, :, None] / theta[:, None], 2 * root**2
    squares = 1 - times(B.mT, gradient * theta) / root
    misfit = B.mT @ third @ B - np.eye(len(theta.T)) / times(expectations, thetas[2])[:, None] ** 2
    whole = (np.abs(df - np.round(df)) < EXACT * df).all(axis=1)
    return MeanSquares(
        expectations, np.round(df), np.maximum(squares, 0), whole & (np.abs(misfit).max(axis=(1, 2)) < EXACT)
    )


def _lower_limit(terms: np.ndarray, df: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """That of Σ h_m λ_m, from the `terms` h_m MS_m, (N, k). `tail` is (N, 1)."""
    plus, minus = np.maximum(terms, 0), np.maximum(-terms, 0)
    G, H = 1 - df / chi_square(df, -1, tail), df / chi_square(df, 1, tail) - 1
    q, r, tail = df[:, :, None], df[:, None], tail[:, :, None]
    F = 1 / special.fdtri(r, q, tail)
    opposed = ((F - 1) ** 2 - (G[:, :, None] * F) ** 2 - H[:, None] ** 2) / F
    pooled = (1 - (q + r) / chi_square(q + r, -1, tail)) ** 2 * (q + r) ** 2 / (q * r)
    pooled = np.triu(pooled - G[:, :, None] ** 2 * q / r - G[:, None] ** 2 * r / q, 1)
    pairs = minus.any(axis=1) / np.maximum(np.count_nonzero(plus, axis=1) - 1, 1)
    variance = dot(G**2, plus**2) + dot(H**2, minus**2) + dot(plus, times(opposed, minus))
    return np.asarray(terms.sum(axis=1) - np.sqrt(variance + pairs * dot(plus, times(pooled, plus))))


class ModifiedLargeSample(Procedure):
    """For a linear function of the variances, or its root. The estimate is from the mean squares."""

    @classmethod
    def check(cls, problem: Problem) -> None:
        design = problem.design
        if problem.fixed or design.residual.known is not None:
            raise InputError('method="mls" needs every variance to be estimated, and none held or known.')
        for name, structure, _, _ in design.components:
            if type(structure) not in (Identity, Diagonal) and not (
                structure.linear and structure.count == 1
            ):
                raise InputError(
                    f'method="mls" is for variance components alone, and {name!r} has other parameters.'
                )

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        strata, row = _strata(surface), surface.row
        if not strata.balanced.any() and surface.estimator.estimates.theta.ndim == 1:
            raise InputError(f'method="mls" cannot be used: {_UNBALANCED}.')
        a, self._power = self._coefficients()
        self.refusals = {
            f"gets no MLS: {_UNBALANCED}": ~strata.balanced[row],
            "is not a linear function of the variances, or the root of one, which MLS is for": np.isnan(
                self._power
            ),
        }
        balanced = strata.balanced[row, None]
        expectations = np.where(balanced[:, :, None], strata.expectations[row], np.eye(a.shape[1]))
        h = np.linalg.solve(expectations.mT, np.nan_to_num(a)[:, :, None])[:, :, 0]
        h[np.abs(h) < EXACT**1.5 * np.abs(h).max(axis=1, keepdims=True)] = 0
        self._terms, self._df = np.where(balanced, h * strata.squares[row], np.nan), strata.df[row]
        self.estimate = self.within_range(self._psi(self._terms.sum(axis=1)))

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """a (lanes, k) and the power, 1 or 2, with ψ^power = a'θ. The power is NaN if there are none."""
        thetas = _probes(self.surface)[:, self.surface.row]
        thetas[2] *= 1e3 ** np.cos(np.arange(thetas.shape[2]))
        found = [self.surface.functions(self.surface.which, theta)[:2] for theta in thetas]
        a, power = np.full(thetas.shape[1:], np.nan), np.full(len(self.lanes), np.nan)
        for p in (2, 1):
            own = p * found[0][0][:, None] ** (p - 1) * found[0][1]
            fits = np.ones(len(a), bool)
            for (psi, _), theta in zip(found, thetas, strict=True):
                fits &= (np.abs(psi**p - dot(own, theta)) < EXACT * dot(np.abs(own), theta)) & (
                    (psi > 0) | (p == 1)
                )
            a[fits], power[fits] = own[fits], p
        return a, power

    def _psi(self, linear: np.ndarray) -> np.ndarray:
        return np.where(self._power == 1, linear, np.maximum(linear, 0) ** 0.5 * (self._power / 2))

    def _limit(self, side: np.ndarray, tail: np.ndarray) -> np.ndarray:
        return -side * _lower_limit(-side[:, None] * self._terms, self._df, tail[:, None])

    def limits(self, sides: list[int], tail: float) -> np.ndarray:
        if tail >= 0.5:
            raise InputError('A one-sided limit by method="mls" needs a level above 0.5.')
        one = np.ones(len(self.lanes))
        found = np.array([self._psi(self._limit(side * one, tail * one)) for side in sides])
        self.refusals["has a negative variance in the formula of MLS, at so low a level"] = np.isnan(
            found
        ).any(axis=0) & np.isfinite(self.estimate)
        return self.within_range(found)

    def statistic(self, value: np.ndarray) -> np.ndarray:
        """The deviate of the highest level whose limit excludes the value, up to 8."""
        linear, one = value**self._power, np.ones(len(value))
        side = np.where(linear < self._terms.sum(axis=1), -1, 1)

        def excludes(z: np.ndarray) -> np.ndarray:
            return side * (linear - self._limit(side, special.ndtr(-z))) > 0

        marked = np.array([excludes(z * one) for z in DEVIATES])
        low = DEVIATES[marked.argmax(axis=0)] * marked.any(axis=0)
        high = np.minimum(low + DEVIATES[-2], DEVIATES[0])
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = np.where(excludes(middle), [middle, high], [low, middle])
        return np.where(np.isnan(self.estimate), np.nan, -side * low)
