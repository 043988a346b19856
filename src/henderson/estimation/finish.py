"""From the end of a search to the record of estimates."""

from __future__ import annotations

import numpy as np

from henderson.estimation import uncertainty
from henderson.estimation.estimates import Estimates
from henderson.estimation.likelihood import Likelihood
from henderson.mme import Response
from henderson.runtime.devices import take
from henderson.runtime.triplets import each_times
from henderson.search.digits import (
    EXACT_RATIO,
    LOSSY_RATIO,
    is_out_of_range,
    lossy_ratio,
    variance_ratio,
)
from henderson.search.outcome import Outcome
from henderson.search.space import Space
from henderson.search.status import Status


def screen(space: Space, responses: Response) -> np.ndarray:
    """The `Status` of each response that cannot be searched, and CONVERGED for those that can."""
    status = np.where(space.needs_variance & (responses.variance == 0), Status.CONSTANT, Status.CONVERGED)
    return np.where(np.isfinite(responses.cross_products[..., -1]), status, Status.BAD_START)


def record(space: Space, responses: Response, outcomes: Outcome) -> Estimates:
    """The record of the outcomes of m responses, with nothing in doubt and no Σ."""
    system, solution = space.system, outcomes.point.expansion.solution
    # Unlike BLAS, einsum rounds each response alike however many there are.
    theta = np.einsum("ij,mj->mi", system.to_theta, outcomes.theta)
    theta[:, list(space.fixed)] = list(space.fixed.values())
    fixed = solution[:, solution.shape[1] - system.layout.p :] + responses.shift
    return Estimates.blank(system.design, len(theta))._replace(
        status=outcomes.point.status.astype(np.int8),
        loglik=outcomes.loglik + outcomes.penalty,
        theta=theta,
        b=each_times(system.fixed.basis, fixed),
        on_bound=outcomes.on_bound,
        term_bases=np.tile(system.term_bases, (len(theta), 1)),
        working=np.array(outcomes.theta),
        derivatives_at=np.array(outcomes.theta),
    )


def record_one(likelihood: Likelihood, outcome: Outcome) -> Estimates:
    """`record` for one response. It keeps the solution, unless inference will be in another basis of X."""
    estimates = record(likelihood.space, take(likelihood.response, None), take(outcome, None))
    if likelihood.system.fixed_rotation is not None:
        return estimates._replace(rotated=np.ones(1, bool))
    return estimates._replace(solution=outcome.point.expansion.solution[None])


def unsearched(likelihood: Likelihood, status: int) -> Estimates:
    """The record of a response that has a status and no more."""
    estimates = Estimates.blank(likelihood.system.design, 1)
    estimates.status[0] = status
    return estimates


def finish(likelihood: Likelihood, outcome: Outcome, information: str) -> Estimates:
    """The record of one response, with all that is in doubt. A large model's Σ is left until it is needed."""
    if outcome.point.status == Status.BAD_START:
        return unsearched(likelihood, Status.BAD_START)._replace(outside=likelihood.outside[None])
    estimates, inner = record_one(likelihood, outcome), likelihood.inside(outcome)
    estimates.derivatives_at[0] = inner.theta
    if outcome.converged:
        estimates.local[0] = outcome.point.local
        estimates.shortfall[0] = 2 * outcome.point.decrement if outcome.point.near_singular else 0
        estimates.unidentified[0] = _unidentified(likelihood, inner)
        estimates.lossy_ratio[0] = _lossy_ratio(likelihood, outcome)
    elif outcome.point.status != Status.POLE and _ratio(likelihood, outcome) > EXACT_RATIO:
        estimates.status[0] = Status.EXACT_FIT
    if not likelihood.space.plan.exact:
        return estimates._replace(root=None)
    return estimates._replace(root=uncertainty.root(likelihood, inner, information)[None])


def _ratio(likelihood: Likelihood, outcome: Outcome) -> float:
    system = likelihood.system
    return float(variance_ratio(system.layout, system.data, likelihood.response, outcome.theta))


def _lossy_ratio(likelihood: Likelihood, outcome: Outcome) -> float:
    """It is infinite where the numbers leave the range of a float."""
    system, response = likelihood.system, likelihood.response
    if is_out_of_range(system.data, response):
        return np.inf
    ratio = lossy_ratio(
        system.layout, system.data, response, outcome.theta, system.fixed_rotation is not None
    )
    return float(ratio) if ratio > LOSSY_RATIO else 0.0


def _unidentified(likelihood: Likelihood, outcome: Outcome) -> np.ndarray:
    """The average information, and a fold of the coordinates, can make a direction look flat that is not."""
    held = likelihood.space.held
    suspects = uncertainty.spectrum(outcome, held).flat()
    if not suspects.any():
        return suspects
    exact = uncertainty.with_exact_information(likelihood, outcome)
    return uncertainty.spectrum(uncertainty.unfolded(likelihood, exact), held).flat()
