"""The record of a θ that the user states, as if it were the estimate."""

from __future__ import annotations

import numpy as np
from jax import Array

from henderson.core import at_theta
from henderson.core.methods import METHODS
from henderson.core.theta_covariance import ON_BOUND
from henderson.errors import InputError
from henderson.estimation import admissible, diagnoses, finish
from henderson.estimation.estimates import Estimates
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.problem import Problem
from henderson.mme import Data, Layout, Prepared, Response
from henderson.runtime.compiled import Program
from henderson.search import feasible
from henderson.search.feasible import Box
from henderson.search.status import Status

_observed_root = Program(at_theta.root_at)


@Program
def _placed(
    layout: Layout, data: Data, response: Response, box: Box, theta: Array
) -> tuple[Array, Array, Array]:
    """The search's coordinates, a variance of y that suits them, and their margins in their usual sizes."""
    x = feasible.coordinates(layout, theta)
    variance = feasible.variance_at(layout, box, x, data, response)
    scale = feasible.standard_errors(layout, feasible.usual_size(box, x, variance) ** -2.0)
    return x, variance, feasible.project(layout, box, x, scale).margin


def record(problem: Problem, theta: np.ndarray) -> Estimates:
    """For the user's θ. Without a response, all that depends on y is NaN."""
    design, space = problem.design, problem.space
    likelihood, system, box = Likelihood(space), space.system, space.search.box
    working = system.from_theta @ theta
    diagnoses.check_start(design, admissible.negative(system, working))
    x, variance, margin = _placed(space.plan.layout, system.data, system.response, box, working)
    likelihood.response, likelihood.variance = system.response._replace(variance=variance), variance
    outcome = likelihood.assess(x)
    if outcome.point.status == Status.BAD_START:
        raise InputError("The covariance of y is singular or indefinite at this theta.")
    point = outcome.point._replace(
        status=np.array(Status.CONVERGED), margin=margin - ON_BOUND, local=np.False_
    )
    found = finish.finish(likelihood, outcome._replace(point=point), "expected")._replace(theta=theta[None])
    if problem.information == "observed":
        how = at_theta.Inference(space.plan, METHODS["satterthwaite"], observed=True)
        found = found._replace(
            root=_observed_root(how, Prepared.of(system), box, working, np.False_)[0][None]
        )
    if design.has_response:
        return found
    return found._replace(
        loglik=np.full(1, np.nan), b=found.b * np.nan, solution=np.nan * np.asarray(found.solution)
    )
