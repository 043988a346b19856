"""Fits side by side: information criteria, likelihood-ratio tests, and F tests of nested fixed effects."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from henderson.analysis import exact_ratio
from henderson.analysis.nesting import covariance_within
from henderson.checks import one_of, positive_count
from henderson.core.methods import METHODS
from henderson.errors import ConvergenceWarning, InputError, warn
from henderson.inference.fitted import Fitted
from henderson.inference.functions import Functions
from henderson.inference.wald import Test

# A column of unit length lies in a span if it is this near to it.
IN_SPAN = 1e-8
# Two responses are the same if they differ by no more than a file's round trip.
SAME_RESPONSE = 1e-12
# Two codings of X shift the REML log-likelihood alike if they do to this, far below what a test could see.
SAME_CODING = 1e-6
# A larger model may fall this far below a smaller one by the error of the searches alone.
SEARCH_ERROR = 1e-4


def _span(fit: Fitted) -> np.ndarray:
    """An orthonormal basis of X, (n, rank)."""
    return np.linalg.qr(fit.design.dense_X("compare")[:, ~fit.system.fixed.aliased])[0]


def _mean_within(small: Fitted, large: Fitted) -> bool:
    """Whether the large model can give every mean of the small one, offsets included."""
    y, Q = small.design.y, _span(large)
    columns = np.column_stack(
        [_span(small), (large.design.y_less_offset - small.design.y_less_offset) / (np.linalg.norm(y) or 1)]
    )
    return bool(np.linalg.norm(columns - Q @ (Q.T @ columns), axis=0).max() < IN_SPAN)


def _check_rows(first: Fitted, second: Fitted) -> None:
    a, b = first.design, second.design
    other_rows = len(a.kept) == len(b.kept) and a.index.isin(b.index).any() and (a.kept != b.kept).any()
    if len(a.y) != len(b.y) or other_rows:
        raise InputError(
            f"The fits use different rows ({len(a.y):,} and {len(b.y):,}), so they cannot be compared. "
            "Drop the rows that either model lacks a value for, and fit both again."
        )
    if not np.allclose(a.y, b.y, rtol=SAME_RESPONSE, atol=0):
        raise InputError(
            f"The fits have different responses ({a.response} and {b.response}), or other rows, or the rows "
            "in another order, so they cannot be compared."
        )


def _check_likelihoods(first: Fitted, second: Fitted) -> None:
    """Refuse likelihoods that are not of the same data."""
    for fit in (first, second):
        fit.problem.require_maximum("A comparison of likelihoods")
    _check_rows(first, second)
    if first.problem.method != second.problem.method or not first.maximized:
        one, other = first.problem.method.upper(), second.problem.method.upper()
        raise InputError(
            f"A fit by {one} and one by {other} have no maximized "
            'likelihoods to compare. Fit both with method="ml", or both with method="reml".'
        )
    if first.problem.method == "ml":
        return
    if not (_mean_within(first, second) and _mean_within(second, first)):
        raise InputError(
            "REML likelihoods of models with different fixed effects cannot be compared, nor can their AIC. "
            'Use compare(..., test="kenward-roger"), or fit both with method="ml".'
        )
    Q = _span(first)
    volumes = [
        np.linalg.slogdet(Q.T @ fit.design.dense_X("compare")[:, ~fit.system.fixed.aliased])[1]
        for fit in (first, second)
    ]
    if abs(shift := volumes[0] - volumes[1]) > SAME_CODING:
        raise InputError(
            f"The fits code the same fixed effects differently, which alone shifts the REML log-likelihood "
            f"by {abs(shift):.3g}. Use the same contrasts and units in both."
        )


def _why_not_nested(small: Fitted, large: Fitted) -> str | None:
    if small.parameter_count >= large.parameter_count:
        return "the one that should be larger has no more parameters"
    if not _mean_within(small, large):
        return "the larger lacks some of the smaller's fixed effects"
    if not covariance_within(small.problem, large.problem):
        return "the smaller's covariance is not a special case of the larger's"
    return None


def check_comparable(small: Fitted, large: Fitted) -> None:
    """Raise an InputError unless the ratio of the two likelihoods tests `small` within `large`."""
    _check_likelihoods(small, large)
    if cause := _why_not_nested(small, large):
        raise InputError(f"The models are not nested: {cause}.")


def _likelihood_ratio(small: Fitted, large: Fitted, pair: str) -> dict[str, float]:
    if cause := _why_not_nested(small, large):
        message = f"{pair} are not nested: {cause}. They get no test; test=None gives AIC and BIC alone."
        warn(message)
        return {}
    statistic, df = 2 * (large.loglik - small.loglik), large.parameter_count - small.parameter_count
    if statistic < -SEARCH_ERROR:
        message = (
            f"{pair} get no test, since the larger has the lower likelihood: it is at a local optimum, "
            "or its bounds exclude the smaller's estimate."
        )
        warn(message, ConvergenceWarning)
        return {}
    return {"chisq": max(statistic, 0), "df": df, "p": special.chdtrc(df, max(statistic, 0))}


def _exact(small: Fitted, large: Fitted, pair: str, draws: int, seed: int | None) -> dict[str, float]:
    exact_ratio.tested_term(small, large)
    if not (found := _likelihood_ratio(small, large, pair)):
        return {}
    p, error = exact_ratio.p_value(found["chisq"], exact_ratio.null_draws(small, large, draws, seed))
    return found | {"p": p, "p_se": error}


def _f_test(small: Fitted, large: Fitted, ddf: str) -> Test:
    """The test, in the large fit, that its mean is one of the small model's."""
    _check_rows(small, large)
    Q, inner = _span(large), _span(small)
    if inner.shape[1] >= Q.shape[1] or not _mean_within(small, large):
        raise InputError(
            "An F test needs nested fixed effects: all those of one model, and more, in the other."
        )
    first, second = small.problem, large.problem
    if not (covariance_within(first, second) and covariance_within(second, first)):
        raise InputError(
            "An F test is of fixed effects alone, but the models differ in their random effects or residuals."
        )
    beyond = np.linalg.svd(Q.T @ inner)[0][:, inner.shape[1] :].T
    K = beyond @ (Q.T @ large.design.dense_X("compare"))
    value = beyond @ (Q.T @ (large.design.y_less_offset - small.design.y_less_offset))
    return large.estimator.test(Functions(range(len(K)), K), value, large.method(ddf))


def _label(fit: Fitted) -> str:
    names, held = fit.design.parameter_names, fit.problem.fixed
    return ", ".join([fit.design.title, *(f"{names[i]} = {value:g}" for i, value in held.items())])


def compare(fits: Sequence[Fitted], test: str | None, draws: int, seed: int | None) -> pd.DataFrame:
    """The fits from the smallest to the largest, each tested against the one before."""
    if test is not None:
        one_of("test", test, ("likelihood-ratio", "exact", *METHODS))
    draws = positive_count("draws", draws)
    order = sorted(range(len(fits)), key=lambda i: fits[i].parameter_count)
    rows: dict[int, dict[str, object]] = {
        i: {"formula": _label(fits[i]), "parameters": fits[i].parameter_count} for i in order
    }
    for i in order:
        if not fits[i].estimates.converged:
            message = f"Fit {i} did not converge, so the comparison is not to be trusted."
            warn(message, ConvergenceWarning)
        if test not in METHODS:
            rows[i] |= {"loglik": fits[i].loglik, "aic": fits[i].aic, "bic": fits[i].bic}
    for i, j in itertools.pairwise(order):
        if test in METHODS:
            found = _f_test(fits[i], fits[j], test)
            rows[j] |= {"F": found.F, "num_df": found.num_df, "den_df": found.den_df, "p": found.p}
            continue
        _check_likelihoods(fits[i], fits[j])
        if test == "exact":
            rows[j] |= dict.fromkeys(("chisq", "df", "p", "p_se"), np.nan)
            rows[j] |= _exact(fits[i], fits[j], f"Fits {i} and {j}", draws, seed)
        elif test is not None:
            rows[j] |= dict.fromkeys(("chisq", "df", "p"), np.nan)
            rows[j] |= _likelihood_ratio(fits[i], fits[j], f"Fits {i} and {j}")
    return pd.DataFrame(list(rows.values()), index=order)
