"""Profile likelihoods: refits with one parameter held, outwards from its estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from henderson.cov.linear import Unstructured
from henderson.cov.triangular import ByCorrelation
from henderson.design import Design
from henderson.errors import ConvergenceWarning, InputError, NotEstimableError, suggestion, warn
from henderson.estimation import options
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.problem import LIKELIHOODS, MINQES, Problem
from henderson.inference.fitted import Fitted
from henderson.mme import System
from henderson.search.space import Space

# The rise of ζ that a step aims at, and the gain in log-likelihood that is more than a search's own error.
STRIDE, GAIN = 0.3, 1e-4
MOST_STEPS = 100
# In units of the parameter's size: a value this near a bound is on it, and a step this short is none.
AT_BOUND, NO_STEP = 1e-9, 1e-12
# The profile has levelled off if, this many sizes out, a step raises ζ by less than the second number.
FAR_OUT, LEVEL = 1e3, 1e-3
# An end is found to this share of the last step: well within the error of the refits.
END_PRECISION = 1e-8
# It stands in for the standard error of a correlation, which only sets the first step.
CORRELATION_SE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Profile likelihoods, as `fit.profile` gives them.

    Attributes:
        intervals: The columns estimate, lower and upper, by parameter. An end is the parameter's bound, or
            infinite, if the likelihood does not fall far enough before it.
        curves: A row for each refit: parameter, value, loglik, and zeta = ±√(2 × the fall in loglik).
        level: The level of the intervals.
    """

    intervals: pd.DataFrame
    curves: pd.DataFrame
    level: float

    def __repr__(self) -> str:
        return f"{100 * self.level:g}% profile-likelihood intervals\n{self.intervals}"

    def _repr_html_(self) -> str:
        return self.intervals.to_html()


class Target(NamedTuple):
    """The parameter `number` of a `design` with the estimate `theta`, and about its standard error."""

    design: Design
    theta: np.ndarray
    number: int
    se: float


class _Failed(Exception):
    """A refit did not converge."""


class Curve:
    """The refits so far: `points` maps a held value to its log-likelihood and θ."""

    def __init__(self, fitted: Fitted, target: Target) -> None:
        self.target, self.problem, self.top = target, fitted.problem, fitted.loglik
        self.center = float(target.theta[target.number])
        self.points = {self.center: (self.top, target.theta)}
        unmixed = options.unmixed_terms(target.design, {}, {**self.problem.fixed, target.number: 0})
        self.system = System(
            target.design, term_bases=dict.fromkeys(unmixed), solver=self.problem.systems.solver
        )

    def _refit(self, value: float) -> tuple[float, np.ndarray]:
        """From the nearest refit; and from the usual starts, since the best optimum may change on the way."""
        fixed = {**self.problem.fixed, self.target.number: value}
        nearest = self.points[min(self.points, key=lambda other: abs(other - value))][1]
        ends: list[tuple[float, np.ndarray]] = []
        for start in (dict(enumerate(nearest)), {}):
            if ends and self.system.layout.large:
                break
            # With the new value in it, a start may be outside the parameter space, and then fails.
            outcome = Likelihood(
                Space(self.system, self.problem.reml, start, fixed, self.problem.device)
            ).maximize()
            if outcome.converged:
                ends.append((float(outcome.loglik), self.system.to_theta @ outcome.theta))
        if not ends:
            raise _Failed
        return max(ends, key=lambda end: end[0])

    def height(self, value: float) -> float:
        """|ζ|."""
        if value not in self.points:
            self.points[value] = self._refit(value)
        return float(np.sqrt(2 * max(self.top - self.points[value][0], 0)))

    def end(self, side: int, cutoff: float) -> float:
        """Where |ζ| first reaches the cutoff, below (−1) or above (1) the estimate. NaN if refits fail."""
        from scipy.optimize import brentq

        parameter = self.target.design.parameters[self.target.number]
        bound = parameter.lower if side < 0 else parameter.upper
        size = max(abs(self.center), self.target.se if parameter.power else abs(parameter.start)) or 1.0
        here, step = self.center, STRIDE * min(self.target.se or size, size)
        for _ in range(MOST_STEPS):
            if abs(bound - here) <= AT_BOUND * min(size, abs(bound) or size):
                return bound
            there = float(np.clip(here + side * step, parameter.lower, parameter.upper))
            try:
                rise = self.height(there) - self.height(here)
                if self.height(there) > cutoff:
                    return brentq(
                        lambda v: self.height(v) - cutoff, here, there, xtol=END_PRECISION * abs(there - here)
                    )
            except _Failed:
                step = abs(there - here) / 2
                if step < NO_STEP * size:
                    break
                continue
            if np.isinf(bound) and abs(there - self.center) > FAR_OUT * size and abs(rise) < LEVEL:
                return bound
            here, step = there, abs(there - here) * STRIDE / max(rise, STRIDE / 4)
        return np.nan

    def frame(self) -> pd.DataFrame:
        """The points in order."""
        values = sorted(self.points)
        zeta = [np.sign(value - self.center) * self.height(value) for value in values]
        return pd.DataFrame({"value": values, "loglik": [self.points[v][0] for v in values], "zeta": zeta})


def _correlations(design: Design, theta: np.ndarray, held: np.ndarray) -> dict[str, Target]:
    """The correlations of the unstructured matrices in which nothing is held."""
    targets = {}
    for k, (name, structure, axes, own) in enumerate(design.components):
        if not isinstance(structure, Unstructured) or held[own].any():
            continue
        G, labels, lower = np.zeros((structure.size,) * 2), axes[0].labels, np.tril_indices(structure.size)
        G[lower] = G.T[lower] = theta[own]
        for i, j in np.transpose(np.tril_indices(structure.size, -1)).tolist():
            chart, moved = ByCorrelation(structure.size, (j, i)), theta.copy()
            moved[own] = chart.parameters_of(G)
            terms = tuple(replace(t, structure=chart) if m == k else t for m, t in enumerate(design.terms))
            residual = replace(design.residual, structure=chart) if k == len(terms) else design.residual
            changed = replace(design, terms=terms, residual=residual)
            targets[f"{name}.cor({labels[i]},{labels[j]})"] = Target(
                changed, moved, own.start, CORRELATION_SE
            )
    return targets


def _targets(fitted: Fitted, parameters: str | Sequence[str] | None) -> dict[str, Target]:
    design, theta, held = fitted.design, fitted.estimates.theta, fitted.problem.held
    names = design.parameter_names
    se = np.linalg.norm(fitted.with_expected_information().theta_root, axis=1)
    targets = {name: Target(design, theta, i, se[i]) for i, name in enumerate(names) if not held[i]}
    wanted = list(targets) if parameters is None else np.ravel(parameters).tolist()
    if not wanted:
        raise InputError("There is no estimated covariance parameter to profile.")
    if not set(wanted) <= set(targets):
        targets |= _correlations(design, theta, held)
    for name in wanted:
        if name in names and name not in targets:
            raise InputError(f"{name} is held, so it has no profile.")
        if name not in targets:
            hint = suggestion(str(name), list(targets)) or f" The parameters are {', '.join(targets)}."
            raise InputError(f"There is no parameter {name!r} to profile.{hint}")
    return {name: targets[name] for name in wanted}


def check_maximum(problem: Problem) -> None:
    """Refuse a fit whose θ is not the maximum of a likelihood."""
    problem.require_maximum("A profile")
    if problem.method in MINQES:
        raise InputError('A MINQE maximizes no likelihood. Fit with method="reml" or "ml" to profile it.')
    if problem.method not in LIKELIHOODS:
        raise InputError(
            f'method="{problem.method}" maximizes no likelihood. Take confint(method="q-profile"), or fit '
            'with method="reml".'
        )


def profile(fitted: Fitted, parameters: str | Sequence[str] | None, level: float) -> Profile:
    """The intervals {v : 2(loglik − the profile at v) ≤ χ²₁(level)}."""
    check_maximum(fitted.problem)
    if not fitted.estimates.converged:
        raise NotEstimableError("The fit did not converge, so there is no maximum to profile from.")
    cutoff = float(special.ndtri((1 + level) / 2))
    intervals, curves = {}, []
    for name, target in _targets(fitted, parameters).items():
        curve = Curve(fitted, target)
        intervals[name] = (curve.center, curve.end(-1, cutoff), curve.end(1, cutoff))
        curves.append(curve.frame().assign(parameter=name)[["parameter", "value", "loglik", "zeta"]])
        if np.isnan(intervals[name]).any():
            message = f"Refits with {name} held did not converge, so an end of its interval is NaN."
            warn(message, ConvergenceWarning)
        best, at = max(curve.points.values(), key=lambda point: point[0])
        if best > curve.top + GAIN:
            message = (
                f"The fit is a local optimum: at {name} = {at[target.number]:.6g} the log-likelihood is "
                f"higher by {best - curve.top:.3g}. Refit with that in start=."
            )
            warn(message, ConvergenceWarning)
    table = pd.DataFrame(
        list(intervals.values()), index=list(intervals), columns=["estimate", "lower", "upper"]
    )
    return Profile(table, pd.concat(curves, ignore_index=True), level)
