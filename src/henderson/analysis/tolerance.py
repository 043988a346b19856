"""Tolerance limits: they hold a share of new observations, with a stated confidence.

New observations scatter about their mean with the standard deviation s: that of a new error and of any new
levels. The mean has its prediction m, with a standard error and df. The modified profile gives an upper limit
U of s, and ν is the df at which the χ² law gives that same U/s. The limits are m ± k s, with the exact normal
factor k for ν and d = se/s. The se is first scaled by t_df / t_ν, so that the mean keeps its own df.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from henderson.analysis import tolerance_factors
from henderson.analysis.intervals.estimands import Estimands
from henderson.analysis.intervals.inversion import ModifiedProfile
from henderson.analysis.intervals.surface import Surface
from henderson.checks import check_level
from henderson.core.methods import Method
from henderson.design import limits
from henderson.errors import InputError, NotEstimableError, warn
from henderson.inference import predict, sandwich
from henderson.inference.fitted import Fitted
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.independent import Independent
from henderson.runtime.compiled import own_settings
from henderson.runtime.tails import t_critical

USUAL_CONTENT = 0.9
# Each variance takes a search of its own.
MOST_VARIANCES = 1_000
# ν is kept within these. Where U/s is larger than the first allows, as at s = 0, s is raised to suit.
FEWEST_DF, MOST_DF = 1.0, 1e9
# U/s says little of ν at a level near a half, so ν is matched at this level or above.
LOWEST_MATCHED = 0.75
# Variances whose coefficients agree to so many decimals, relative to their size, share their U/s.
SAME_DIGITS = 10


def _check(fitted: Fitted, forecast: predict.Forecast, method: Method, hypothesis: Hypothesis) -> None:
    if hypothesis.value is not None or hypothesis.margins is not None:
        raise InputError(
            "Tolerance limits are no test: leave out value and equivalence, and compare the limits."
        )
    if forecast.conditional:
        raise InputError(
            "Tolerance limits are for many new observations, and conditional=True predicts the error of one. "
            'Take interval="observation" for that.'
        )
    if method.robust:
        raise sandwich.refusal("a new observation, level or place")
    if fitted.problem.held.all():
        return
    if fitted.problem.method != "reml":
        raise InputError('Tolerance limits rest on the restricted likelihood. Fit with method="reml".')
    fitted.problem.require_maximum("A tolerance limit")
    ModifiedProfile.check(fitted.problem)
    fitted.design.require_response('interval="tolerance"')
    if not fitted.estimates.converged:
        raise NotEstimableError("The fit did not converge, so it has no tolerance limits.")


def _kinds(independent: Independent, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row. Those of a kind have proportional variances."""
    columns = [(independent.known / unit)[:, None]]
    for prior in independent.priors:
        own = np.zeros((len(unit), 1 + prior.z.shape[1]))
        z = prior.z / np.sqrt(unit[prior.rows, None])
        own[prior.rows] = np.column_stack(
            [1 + prior.place, z / np.abs(z).max(axis=0).clip(np.finfo(float).tiny)]
        )
        columns.append(own)
    _, first, kind = np.unique(
        np.hstack(columns).round(SAME_DIGITS), axis=0, return_index=True, return_inverse=True
    )
    return first, kind.ravel()


@np.errstate(all="ignore")
def _deviations(fitted: Fitted, independent: Independent, level: float) -> tuple[np.ndarray, np.ndarray]:
    """s of each row, and its upper limit U."""
    problem, theta = fitted.problem, fitted.estimates.theta
    with own_settings():
        variances = np.asarray(independent.variances(fitted.design, jnp.asarray(theta)))
    if problem.held.all():
        return np.sqrt(variances), np.sqrt(variances)
    unit = np.where(variances > 0, variances, 1)
    first, kind = _kinds(independent, unit)
    advice = "Predict fewer rows at a time."
    limits.check("The number of different variances for tolerance limits", len(first), MOST_VARIANCES, advice)
    examples = independent.among(first)

    surface = Surface(
        problem, fitted.estimator, Estimands.of(problem, partial(examples.variances, fitted.design), theta)
    )
    profile, lanes = ModifiedProfile(problem, surface), np.arange(len(first))
    known = surface.range_end(lanes, -1) == surface.range_end(lanes, 1)
    upper = np.where(known, surface.estimate, profile.limits([1], 1 - level)[0])
    remarks = {
        cause: marked
        for cause, marked in (profile.refusals | profile.doubts).items()
        if (marked & ~known).any()
    }
    if (failed := np.isnan(upper) & ~np.any(list(profile.refusals.values()), axis=0)).any():
        remarks["has no upper limit, as its search failed, so the tolerance limits are NaN"] = failed
    for cause, marked in remarks.items():
        warn(f"The variance of a new observation, in {marked[kind].sum():,} of the rows, {cause}.")
    return np.sqrt(variances), np.sqrt((upper / unit[first])[kind] * unit)


def _stretch(df: np.ndarray | float, level: float) -> np.ndarray:
    """U/s by the χ² law."""
    return np.asarray(np.sqrt(df / special.chdtri(df, level)))


def reach(
    se: np.ndarray, df: np.ndarray, s: np.ndarray, U: np.ndarray, content: float, hypothesis: Hypothesis
) -> np.ndarray:
    """k s, for a U at the matched level. A row with a NaN or an infinite U keeps that."""
    level, sides = float(hypothesis.level), len(hypothesis.sides)
    matched, found = max(level, LOWEST_MATCHED), np.where(np.isnan(se + df), np.nan, U)
    rows = np.isfinite(found)
    # An s of 0 that is known leaves the interval of the mean.
    se, df, U = se[rows], df[rows], np.maximum(U[rows], 1e-9 * se[rows] + np.finfo(float).tiny)
    with np.errstate(divide="ignore"):
        ratio = np.clip(U / s[rows], _stretch(MOST_DF, matched), _stretch(FEWEST_DF, matched))
    ends = np.log([FEWEST_DF / 2, MOST_DF * 2])
    nu = np.exp(
        tolerance_factors.root(lambda x, ratio: np.log(_stretch(np.exp(x), matched) / ratio), *ends, ratio)
    )
    s, tails = np.maximum(s[rows], U / ratio), 2 * (1 - matched) / sides
    d = se / s * t_critical(tails, df) / t_critical(tails, nu)
    factor = tolerance_factors.two_sided if sides == 2 else tolerance_factors.one_sided
    found[rows] = s * factor(d, nu, content, level)
    return found


def table(
    fitted: Fitted,
    data: object,
    forecast: predict.Forecast,
    method: Method,
    hypothesis: Hypothesis,
    content: float | None,
) -> pd.DataFrame:
    """The table of each row's mean, with tolerance limits in place of its interval."""
    content = check_level(USUAL_CONTENT if content is None else content, "content", USUAL_CONTENT)
    _check(fitted, forecast, method, hypothesis)
    rows, errors = predict.coded_rows(fitted.design, data, forecast._replace(others_new=True))
    assert errors is not None
    found = predict.of_rows(
        fitted.estimator, replace(rows, new_levels=()), None, forecast, method, hypothesis
    )
    half = np.full(len(found), np.nan)
    if (usable := rows.complete & errors.complete).any():
        independent = Independent.of(
            fitted.design, rows.X.shape[0], rows.new_levels, errors.rows(rows.complete)
        )
        independent = independent.among(np.flatnonzero(usable[rows.complete]))
        s, U = _deviations(fitted, independent, max(float(hypothesis.level), LOWEST_MATCHED))
        se, df = found[["se", "df"]].to_numpy()[usable].T
        half[usable] = reach(se, df, s, U, content, hypothesis)
    return found.assign(**hypothesis.limits(found["estimate"].to_numpy(), lambda _: half))
