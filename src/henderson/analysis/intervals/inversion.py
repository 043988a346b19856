"""The methods that invert a likelihood root: r for the profile, and r* for the modified profile."""

from __future__ import annotations

import numpy as np
from scipy import special

from henderson.analysis.intervals.curves import Curves
from henderson.analysis.intervals.method import Procedure
from henderson.analysis.intervals.roots import Roots
from henderson.analysis.intervals.surface import Surface, dot, scaled, times
from henderson.analysis.profile import GAIN, check_maximum
from henderson.core.theta_covariance import INVOLVED
from henderson.errors import InputError
from henderson.estimation.problem import Problem

# An eigenvalue of the information's correlations below this is that of a ridge.
RIDGE = 1e-10
# The knots of a figure are this far apart in r.
FINE_STRIDE = 0.15


class PlainProfile(Procedure):
    """r alone."""

    modified = False

    @classmethod
    def check(cls, problem: Problem) -> None:
        check_maximum(problem)
        if cls.modified and not problem.reml:
            raise InputError(
                'The modified profile is defined for REML. Fit with method="reml", or take method="profile".'
            )

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem, surface)
        roots = Roots(surface)
        ridge, moves = self._ridges()
        constant = ~(roots.top.normal * ~surface.chart.held).any(axis=1)
        self.refusals = {
            "is not identified: other values of it fit the data as well": moves,
            "has no finite derivatives at the estimate of θ": np.isnan(roots.top.cost),
            "has the derivative 0 at the estimate of θ, so it has no profile": constant,
        }
        self.lanes = np.flatnonzero(~(moves | constant | np.isnan(roots.top.cost)))
        if self.modified:
            self.doubts["has r in place of r*, as the data do not identify all of θ"] = ridge & ~moves
        self._curves = Curves(surface, roots, self.modified & ~ridge)

    def _ridges(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether the likelihood of each lane has a ridge wherever θ is, and whether ψ changes along that."""
        surface, chart = self.surface, self.surface.chart
        ridge, moves = np.zeros((2, len(surface.row)), bool)
        unidentified = np.atleast_2d(surface.estimator.estimates.unidentified)
        suspects = np.flatnonzero(unidentified[surface.row].any(axis=1))
        if len(suspects):
            row = surface.row[suspects]
            # Away from the start too, where parameters may be equal or 0 by design.
            aside = np.cos(np.arange(len(chart.held))) * np.minimum(chart.size[row], chart.longest) / 7
            at = surface.at(row, surface.which[suspects], chart.clip(row, chart.usual[row] + aside))
            diagonal = np.einsum("nii->ni", at.expected)
            scale = (
                np.where(diagonal * chart.size[row] ** 2 > RIDGE, diagonal**-0.5, chart.size[row])
                * ~chart.held
            )
            values, vectors = np.linalg.eigh(np.nan_to_num(scaled(at.expected, scale)) + np.diag(chart.held))
            n = times(vectors.mT, at.normal * scale)
            ridge[suspects] = values[:, 0] < RIDGE
            moves[suspects] = dot(n * (values < RIDGE), n) > INVOLVED**2 * dot(n, n)
        return ridge, moves

    def _finish(self, found: np.ndarray) -> np.ndarray:
        whole = np.full((*found.shape[:-1], len(self.estimate)), np.nan)
        whole[..., self.lanes] = found
        cause = (
            "has values with a higher likelihood than the fit, which is a local optimum: refit with start="
        )
        self.doubts[cause] = self._curves.gain > GAIN
        return whole

    def limits(self, sides: list[int], tail: float) -> np.ndarray:
        if not len(self.lanes):
            return self._finish(np.zeros((len(sides), 0)))
        return self._finish(self._curves.limits(self.lanes, sides, -float(special.ndtri(tail))))

    def statistic(self, value: np.ndarray) -> np.ndarray:
        return self._finish(
            self._curves.statistic(self.lanes, value[self.lanes]) if len(self.lanes) else value[:0]
        )

    def curves(self, height: float) -> dict[str, np.ndarray]:
        """Close knots of all lanes, out to ±`height`: their lane, value, r and statistic."""
        self._curves.thorough[:] = True
        knots = self._curves.scan(self.lanes, height, FINE_STRIDE)[0]
        self._curves.with_top(knots, np.arange(len(knots.r)))
        return {"lane": knots.lane, "value": knots.psi, "r": knots.r, "statistic": knots.statistic}


class ModifiedProfile(PlainProfile):
    """r*, with the rules of `roots` at the bounds."""

    modified = True
