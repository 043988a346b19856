"""The one route from a problem and its responses to their estimates."""

from __future__ import annotations

import numpy as np

from henderson.errors import NotEstimableError
from henderson.estimation import algorithms, batch, diagnoses, finish, minqe, rotation, routes, uncertainty
from henderson.estimation.algorithms import Algorithm
from henderson.estimation.estimates import Estimates
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.problem import LIKELIHOODS, Problem
from henderson.estimation.routes import Route
from henderson.estimation.sample import Sample
from henderson.mme import FixedBasis, System, fixed_basis
from henderson.runtime.devices import Runner, take
from henderson.runtime.placement import placed
from henderson.search.status import Status


def estimate_one(problem: Problem, y: np.ndarray | None = None, algorithm: Algorithm = "newton") -> Estimates:
    """The record of one complete response, by default the design's own."""
    likelihood = Likelihood(problem.space, y)
    if status := int(finish.screen(problem.space, likelihood.response)):
        return finish.unsearched(likelihood, status)
    return algorithms.estimate(problem, likelihood, algorithm)


def estimate(problem: Problem, sample: Sample, runner: Runner, first: np.ndarray | None = None) -> Estimates:
    """The record of m responses. What a batch does not finish is fitted anew, and so as a single fit is.

    Those that have all rows start from any `first` start.
    """
    estimates = screened(problem, sample)
    usable = np.flatnonzero((estimates.nobs > 0) & (estimates.status != Status.INFINITE))
    for route in routes.plan(problem, usable, estimates.gaps, sample.weights is not None):
        takes_all = len(route.members) == len(sample.y)
        own = (sample if takes_all else take(sample, route.members)).on_rows(route.rows)
        if route.space is None:
            found, left = Estimates.blank(problem.design, len(own.y)), np.arange(len(own.y))
        else:
            reduced = route.reduce(own)
            found, left = batch.first_pass(
                route.space,
                reduced,
                problem.information,
                runner,
                first if route.space is problem.batch_space else None,
            )
            whole = problem.batch_space.system.fixed
            found.undetermined[:] = undetermined(route.space.system.fixed, whole)
            for j, basis in reduced.bases.items():
                found.undetermined[j] = undetermined(basis, whole)
                if problem.systems.scanned and basis.aliased[-1]:
                    left = np.union1d(left, [j])
        with placed(runner.devices[0]):
            for j in left.tolist():
                found.put(j, _alone(problem, route, take(own, j)))
        found = found._replace(nobs=estimates.nobs[route.members], gaps=estimates.gaps[route.members])
        if takes_all:
            return found
        estimates.put(route.members, found)
    return estimates


def check_scan(problem: Problem) -> None:
    """Refuse a scan whose one response could not be fitted with any covariate."""
    space = problem.batch_space
    if status := int(finish.screen(space, space.system.response)):
        diagnoses.refuse(problem, Status(status))


def null_start(problem: Problem, runner: Runner) -> np.ndarray | None:
    """For a scan, the optimum with a covariate that has no effect, if it is well inside the bounds."""
    space = problem.batch_space
    if not problem.systems.scanned or problem.start or space.system.padded:
        return None
    reduced = problem.scanning.reduce(problem.design.X[None, :, -1])
    null = take(batch.outcomes_of(space, reduced.responses, runner), 0)
    inside = null.converged and np.all((null.point.margin > space.search.doubt) | space.held)
    return np.asarray(null.point.x) if reduced.sound[0] and inside else None


def screened(problem: Problem, sample: Sample) -> Estimates:
    """A blank record with the rows of each response, and the status of those that hold an infinite value."""
    estimates = Estimates.blank(problem.design, len(sample.y))
    if len(suspects := np.flatnonzero(~sample.surely_complete())):
        suspect = take(sample, suspects)
        present = suspect.present()
        estimates.nobs[suspects], estimates.gaps[suspects] = present.sum(axis=1), routes.gaps_of(present)
        estimates.status[suspects[suspect.infinite()]] = Status.INFINITE
    return estimates


def _alone(whole: Problem, route: Route, response: Sample) -> Estimates:
    """That of a response that no batch has finished."""
    problem, y = route.alone(response)
    unfitted = take(Estimates.blank(problem.design, 1), 0)
    # This comes before the system is made, which may have a kernel to decompose.
    if (
        whole.systems.scanned
        and len(y) > whole.batch_space.system.layout.p
        and fixed_basis(problem.design.X).aliased[-1]
    ):
        return unfitted._replace(status=np.array(Status.ALIASED))
    try:
        return one_of_many(problem, y, whole.batch_space.system.fixed)
    except NotEstimableError:
        return unfitted


def one_of_many(problem: Problem, y: np.ndarray, whole: FixedBasis) -> Estimates:
    """The record of one response, without its axis, and with its Σ. `whole` is the basis of X on all rows."""
    one = take(estimate_one(problem, y), 0)
    one = one._replace(undetermined=undetermined(problem.space.system.fixed, whole))
    if one.root is None:
        return one._replace(root=theta_root(problem, system_of(problem, one), one, y))
    return one


def undetermined(basis: FixedBasis, whole: FixedBasis) -> np.ndarray:
    """(p,): the fixed effects that the rows of a `basis` leave open, though all rows would not."""
    newly_aliased = ~whole.aliased[basis.aliased]
    return np.count_nonzero(basis.null[:, newly_aliased], axis=1) > 0


def system_of(problem: Problem, one: Estimates) -> System:
    """The system in which the working θ of a response is meant. The problem is that response's own."""
    system = problem.systems.along(one.term_bases)
    return rotation.with_fixed_aligned(system, one.derivatives_at) if one.rotated else system


def theta_root(problem: Problem, system: System, one: Estimates, y: np.ndarray | None = None) -> np.ndarray:
    """The `Estimates.root` of one response, formed at its estimate without a search."""
    likelihood = Likelihood(problem.space.along(system), y)
    if problem.held.all():
        return np.zeros((len(one.theta),) * 2)
    if problem.method not in LIKELIHOODS:
        return minqe.MinqeEquations(likelihood).root()
    box = likelihood.space.search.box
    x = np.clip(likelihood.coordinates(one.derivatives_at), box.lower, box.upper)
    if problem.information == "expected":
        return uncertainty.root(likelihood, likelihood.expected_at(x), "expected")
    return uncertainty.root(likelihood, likelihood.assess(x, exact=True), problem.information)
