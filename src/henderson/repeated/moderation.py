"""Empirical Bayes for the variances of many fits: Smyth's (2004) rule, in each stratum.

With a residual variance alone, s² on d degrees of freedom and a scaled inverse χ² prior s₀² on d₀ give

    s̃² = (d₀s₀² + d s²) / (d₀ + d),   on d₀ + d degrees of freedom.

Several variances are estimated with correlated errors. Take the residual's first, and from each later one its
regression on those before. That leaves uncorrelated estimates λ = Tθ, with T unit triangular. In a balanced
design they are the mean squares of the strata, and 2λ²/Var(λ) their degrees of freedom. Each gets a prior of
its own, so an effect between subjects borrows only from the variances between subjects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from henderson.core.methods import METHODS
from henderson.design import Design
from henderson.errors import InputError, NotEstimableError
from henderson.estimation.problem import Problem
from henderson.inference.estimator import Estimator
from henderson.inference.questions import solve
from henderson.repeated import tables
from henderson.repeated.run import Run
from henderson.runtime.triplets import each_times

# A prior has two parameters.
FEWEST_FITS = 3
# A variance counts as no less than this share of the median, so that one near 0 does not set the prior.
LEAST_SHARE = 1e-5


def prior(variances: np.ndarray, df: np.ndarray) -> tuple[float, float]:
    """s₀² and d₀, by the moments of log s²."""
    logs = np.log(np.maximum(variances, LEAST_SHARE * np.median(variances)))
    centred = logs - special.digamma(df / 2) + np.log(df / 2)
    excess = centred.var(ddof=1) - special.polygamma(1, df / 2).mean()
    if excess <= 0:
        return float(variances.mean()), np.inf
    # The trigamma function lies between 1/x and 1/x + 1/x².
    half = optimize.brentq(
        lambda x: special.polygamma(1, x) - excess, 1 / excess, 1 / excess + excess**-0.5, rtol=1e-14
    )
    return float(np.exp(centred.mean() + special.digamma(half) - np.log(half))), 2 * half


def _strata(design: Design, held: np.ndarray) -> list[int]:
    """The variances that can move by themselves: the residual's, then the terms', most levels first."""
    levels = [*(len(term.levels) for term in design.terms), np.inf]
    strata = []
    for _, component in sorted(zip(levels, design.components, strict=False), key=lambda pair: -pair[0]):
        own = range(component.theta.start, component.theta.stop)
        scaled = [i for i in own if design.parameters[i].power != 0]
        if not component.structure.cones and all(design.parameters[i].lower == 0 for i in scaled):
            strata += [i for i in scaled if design.parameters[i].power == 1 and not held[i]]
    return strata


def _check(problem: Problem) -> None:
    if problem.stated:
        raise InputError("These fits are moderated already.")
    if not problem.reml:
        raise InputError('moderate() needs method="reml": the variances of ML are biased.')
    if problem.design.residual.known is not None or problem.design.mapping is not None:
        raise InputError("moderate() takes no model with known variances, and none that is reparametrized.")
    if problem.systems.scanned:
        raise InputError("A scan has one response, so moderate() has no others to borrow from.")


def _shrunk(theta: np.ndarray, root: np.ndarray, strata: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """θ, (m, k), and the root of its Σ, (m, k, k), with the `strata` moderated."""
    # Turned so that the rows of the strata are lower triangular, the root is T⁻¹ diag(sd of λ) there.
    root = root @ np.linalg.qr(root[:, strata].swapaxes(1, 2), mode="complete")[0]
    triangle = np.tril(root[:, strata, : len(strata)])
    sd = np.einsum("mii->mi", triangle).copy()
    # A variance that Σ takes as known, as the observed information does on a bound, stays as it is.
    known = np.abs(sd) <= 1e-12 * np.abs(triangle).max(axis=2)
    sd[known] = np.inf
    inverse = np.tril(triangle / sd[:, None], -1) + np.eye(len(strata))
    variances = np.linalg.solve(inverse, theta[:, strata, None])[..., 0]
    moderated = variances.copy()
    for j in range(len(strata)):
        usable = ~known[:, j] & (variances[:, j] > 0)
        if usable.sum() < FEWEST_FITS:
            continue
        own = variances[usable, j]
        df = 2 * (own / sd[usable, j]) ** 2
        scale, prior_df = prior(own, df)
        moderated[usable, j] = scale + (own - scale) * df / (prior_df + df)
        total = np.minimum(prior_df + df, df.sum())
        root[usable, :, j] *= (moderated[usable, j] / own * np.sqrt(df / total))[:, None]
    theta = theta.copy()
    theta[:, strata] = np.maximum(np.einsum("mij,mj->mi", inverse, moderated), 0)
    return theta, root


def _fixed_effects(estimator: Estimator, _: None) -> list[np.ndarray]:
    system, working = estimator.system, estimator.estimates.working
    solution = estimator.on_responses(solve, system.layout, np.arange(len(working)), working)
    fixed = solution[:, solution.shape[1] - system.layout.p :] + estimator.responses.shift
    return [each_times(system.fixed.basis, fixed)]


def moderated(run: Run) -> Run:
    """The run at the moderated θ, which counts as stated."""
    problem, estimates = run.job.problem, run.estimates
    _check(problem)
    if not (strata := _strata(problem.design, problem.held)):
        raise InputError("moderate() finds no variance to move: all are held, or have covariances.")
    working, root = estimates.working.copy(), np.array(estimates.root)
    usable = estimates.converged & np.isfinite(root).all(axis=(1, 2))
    if usable.sum() < FEWEST_FITS:
        raise NotEstimableError(f"moderate() needs at least {FEWEST_FITS} fits that converged.")
    working[usable], root[usable] = _shrunk(working[usable], root[usable], strata)
    theta, at, on_bound = estimates.theta.copy(), estimates.derivatives_at.copy(), estimates.on_bound.copy()
    theta[:, strata] = at[:, strata] = working[:, strata]
    on_bound[:, strata] = working[:, strata] == 0
    estimates = estimates._replace(
        theta=theta,
        working=working,
        derivatives_at=at,
        root=root,
        on_bound=on_bound,
        loglik=theta[:, 0] * np.nan,
    )
    run = replace(
        run, job=replace(run.job, problem=replace(problem, stated=True)), estimates=estimates, cluster=None
    )
    p = estimates.b.shape[1]
    (b,) = tables.infer(run, tables.Inquiry(_fixed_effects, [(p,)], METHODS["asymptotic"], p, random=True))
    return replace(run, estimates=estimates._replace(b=b))
