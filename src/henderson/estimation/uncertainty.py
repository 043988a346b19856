"""Σ at the end of a search, from the information that the search leaves behind."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from henderson.core import theta_covariance
from henderson.core.theta_covariance import Spectrum
from henderson.estimation.likelihood import Likelihood
from henderson.runtime.compiled import Program
from henderson.search.outcome import Outcome

_observed_root = Program(theta_covariance.observed_root)


def spectrum(outcome: Outcome, held: np.ndarray) -> Spectrum:
    """That of the expected information of one outcome, or of many."""
    return Spectrum.of(outcome.point.expansion.expected, outcome.floor, held)


def with_exact_information(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """The outcome with both information matrices, which the search of a large model goes without."""
    return outcome if likelihood.space.plan.exact else likelihood.assess(outcome.point.x, exact=True)


def unfolded(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """The outcome, with the information in any direction that θ has and the search's coordinates lose."""
    plan, box = likelihood.space.plan, likelihood.space.search.box
    if not theta_covariance.folded(plan.layout, box, outcome.jacobian).any():
        return outcome
    D = theta_covariance.directions(plan.layout, box, likelihood.variance, outcome.jacobian)
    information = (
        D.T
        @ likelihood.expected(replace(likelihood.system.layout, penalty=plan.layout.penalty), outcome.theta)
        @ D
    )
    expansion = outcome.point.expansion._replace(expected=information)
    return outcome._replace(point=outcome.point._replace(expansion=expansion), jacobian=D)


def root(likelihood: Likelihood, outcome: Outcome, information: str) -> np.ndarray:
    """The root of Σ for one response, in the engine's θ, from an outcome with exact information."""
    space, box = likelihood.space, likelihood.space.search.box
    if space.held.all():
        return np.zeros((len(space.held),) * 2)
    if information == "expected":
        point, _, jacobian, floor, _ = unfolded(likelihood, outcome)
        return jacobian @ theta_covariance.expected_root(box, point.x, point.expansion.expected, floor)
    at = outcome.point.expansion._replace(solution=None)
    return outcome.jacobian @ _observed_root(space.plan.layout, box, likelihood.variance, outcome.point.x, at)
