"""The estimators of many responses: one for each set that shares a system, by the routes of their fits."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from henderson.estimation import pipeline, routes
from henderson.estimation.estimates import Estimates
from henderson.estimation.problem import Problem
from henderson.estimation.routes import Route
from henderson.estimation.sample import Sample
from henderson.inference.estimator import Estimator, Single
from henderson.mme import ReducedResponses, System, same_bases
from henderson.runtime.devices import Runner, take
from henderson.search.digits import LARGE_RATIO, unmapped


def without_values(problem: Problem, estimates: Estimates) -> Sample:
    """Responses of zeros with the gaps of the fitted ones, which is all that an MSE depends on."""
    n = len(problem.design.y)
    gapped = np.flatnonzero(estimates.nobs < n)
    if not len(gapped):
        return Sample(np.broadcast_to(0.0, (len(estimates.nobs), n)))
    packed = np.frombuffer(b"".join(estimates.gaps[gapped]), np.uint8).reshape(len(gapped), -1)
    y = np.zeros((len(estimates.nobs), n))
    y[gapped] = np.where(np.unpackbits(packed, axis=1, count=n), np.nan, 0)
    return Sample(y)


def estimators(
    problem: Problem,
    estimates: Estimates,
    sample: Sample,
    usable: np.ndarray,
    runner: Runner,
    singly: bool = False,
) -> Iterator[tuple[np.ndarray, Estimator]]:
    """The numbers of some of the `usable` responses, with their estimator, until all have had one.

    If they go `singly`, each has its own.
    """
    for route in routes.plan(problem, np.flatnonzero(usable), estimates.gaps, sample.weights is not None):
        left = route.members
        if route.space is not None and not singly:
            members, estimator = _together(route, estimates, sample, runner)
            left = np.setdiff1d(left, members, assume_unique=True)
            if len(members):
                yield members, estimator
        for j in left.tolist():
            yield np.array([j]), _alone(route, take(estimates, slice(j, j + 1)), take(sample, j), runner)


def _together(
    route: Route, estimates: Estimates, sample: Sample, runner: Runner
) -> tuple[np.ndarray, Estimator]:
    assert route.space is not None

    def reduce(members: np.ndarray) -> ReducedResponses:
        own = sample if len(members) == len(sample.y) else take(sample, members)
        return route.reduce(own.on_rows(route.rows))

    return together(route.space.system, route.members, reduce, route.own_data, estimates, runner)


def together(
    system: System,
    members: np.ndarray,
    reduce: Callable[[np.ndarray], ReducedResponses],
    own_data: bool,
    estimates: Estimates,
    runner: Runner,
) -> tuple[np.ndarray, Estimator]:
    """The `members` that a batch could have finished: θ̃ is in its bases, and it loses no digits there."""
    members = members[(same_bases(estimates.term_bases, system) & ~estimates.rotated)[members]]
    reduced = cache(lambda: reduce(members))
    kept, bases = np.arange(len(members)), None
    if own_data and len(members):
        kept = np.flatnonzero(reduced().sound & ~_lacks_residual(system, estimates.working[members]))
        bases = {i: reduced().bases[j] for i, j in enumerate(kept.tolist()) if j in reduced().bases}
    own = take(estimates, members[kept])
    return members[kept], Estimator(
        system,
        runner.resident(system.data),
        own,
        lambda: np.asarray(own.root),
        cache(lambda: take(reduced().responses, kept)),
        runner,
        bases,
    )


def _lacks_residual(system: System, theta: np.ndarray) -> np.ndarray:
    """Whether σ² is all but 0 beside the other variances. Only a system with a base does without it."""
    if system.data.base is not None or system.layout.residual is None:
        return np.zeros(len(theta), bool)
    theta = unmapped(system.layout, theta)
    return theta[:, -1] * LARGE_RATIO < np.abs(theta[:, :-1]).max(axis=1, initial=0)


def _alone(route: Route, estimates: Estimates, response: Sample, runner: Runner) -> Estimator:
    problem, y = route.alone(response.on_rows(route.rows))
    own_rows = problem is not route.problem or not isinstance(route.rows, slice)
    return alone(Single(problem, y, own_rows), estimates, runner)


def alone(single: Single, estimates: Estimates, runner: Runner) -> Estimator:
    """That of one response, whose `estimates` have their axis."""
    system, y = pipeline.system_of(single.problem, take(estimates, 0)), single.y
    singly = replace(runner, batched=False)
    return Estimator(
        system,
        system.data,
        estimates,
        lambda: np.asarray(estimates.root),
        lambda: system.respond(y[None]),
        singly,
        single=single,
    )
