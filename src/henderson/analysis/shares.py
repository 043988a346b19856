"""Shares of the variance of y: R², the intraclass correlation, and the heterogeneity of a meta-analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from henderson.design import chosen_terms
from henderson.errors import InputError, NotEstimableError
from henderson.inference.fitted import Fitted
from henderson.inference.row_covariance import RowCovariance


def _mean_variances(fit: Fitted) -> tuple[np.ndarray, float]:
    """The variance that each term gives a row, and that of its error, both averaged over the rows."""
    fit.check_inference()
    covariance = RowCovariance(fit.design, fit.estimates.theta, range(len(fit.design.terms)))
    of_terms = np.array([variances.mean() for variances in covariance.term_variances()])
    return of_terms, float(covariance.R.diagonal().mean())


def r2(fit: Fitted) -> pd.Series:
    """Nakagawa and Schielzeth's R², with Johnson's mean variance for random slopes."""
    of_terms, of_errors = _mean_variances(fit)
    fixed = np.var(fit.design.X @ fit.estimates.b, ddof=1)
    explained = pd.Series({"marginal": fixed, "conditional": fixed + of_terms.sum()}, name="r2")
    return explained / (explained["conditional"] + of_errors)


def icc(fit: Fitted, random: bool | Sequence[str]) -> float:
    """The share of the `random` terms in the variance that the fixed effects leave."""
    if not fit.design.terms:
        raise InputError(
            "The ICC is the share of the random terms in the variance, and this model has none. "
            'covariance("Residual", correlation=True) has the correlations of the errors.'
        )
    chosen = chosen_terms([term.name for term in fit.design.terms], random)
    of_terms, of_errors = _mean_variances(fit)
    return float(of_terms[chosen].sum() / (of_terms.sum() + of_errors))


def _cochran(fit: Fitted) -> tuple[float, float]:
    """y'Py and tr P, where P = K⁻¹ − K⁻¹X(X'K⁻¹X)⁻X'K⁻¹ is that of the known covariance K alone."""
    design = fit.design
    known = replace(design.residual, structure=None, block=None, positions=None)
    whiten = RowCovariance(replace(design, residual=known), fit.estimates.theta).whitener(
        "Q and I² weigh the rows by the inverse of known_variance, which is singular or has a 0."
    )
    basis = np.linalg.qr(whiten @ design.dense_X("Q")[:, ~fit.system.fixed.aliased])[0]
    y = whiten @ design.y_less_offset
    Q = np.sum((y - basis @ (basis.T @ y)) ** 2)
    return float(Q), float(whiten.power(2).sum() - np.sum((whiten.T @ basis) ** 2))


def heterogeneity(fit: Fitted) -> pd.Series:
    """Cochran's Q with its test, and Higgins and Thompson's I² and H²."""
    design = fit.design
    if design.residual.known is None:
        raise InputError("Q and I² compare the scatter of y with known_variance, and this model has none.")
    df = len(design.y) - fit.system.layout.p
    if df < 1:
        raise NotEstimableError("Q and I² need more rows than there are fixed effects.")
    Q, trace = _cochran(fit)
    if design.parameters:
        of_terms, of_errors = _mean_variances(fit)
        tau2 = of_terms.sum() + max(of_errors - design.residual.known.mean(), 0)
        typical = df / trace
        H2 = 1 + tau2 / typical
    else:
        H2 = Q / df
    values = {"Q": Q, "df": df, "p": special.chdtrc(df, Q), "I2": 1 - 1 / max(H2, 1), "H2": H2}
    return pd.Series(values, name="heterogeneity")
