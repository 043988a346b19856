"""How far each row is from its fitted value, and how much it draws that value towards itself."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from henderson.checks import one_of
from henderson.core.methods import MSE_KINDS
from henderson.design import chosen_terms
from henderson.errors import NotEstimableError, listing, warn
from henderson.inference.fitted import Fitted
from henderson.inference.functions import Functions
from henderson.inference.predict import as_functions, own_rows
from henderson.inference.row_covariance import RowCovariance, cholesky

KINDS = ("raw", "pearson", "normalized", "studentized")
# A residual that keeps less than this share of its variance keeps only rounding.
FITTED_EXACTLY = 1e-9


def _forward(L: np.ndarray, values: np.ndarray) -> np.ndarray:
    """L⁻¹ values, for lower triangles (B, t, t) and values (B, t), in the shorter of the two loops."""
    count, t = values.shape
    if count < t:
        return np.array([linalg.solve_triangular(*each, lower=True) for each in zip(L, values, strict=True)])
    solved = np.empty_like(values)
    for i in range(t):
        solved[:, i] = (values[:, i] - np.einsum("bj,bj->b", L[:, i, :i], solved[:, :i])) / L[:, i, i]
    return solved


def _pearson(raw: np.ndarray, covariance: RowCovariance) -> np.ndarray:
    variances = covariance.variances()
    if not np.all(variances > 0):
        raise NotEstimableError(
            f"The variance of {np.sum(variances <= 0):,} residuals is estimated as 0, so they cannot be "
            "standardized. Marginal ones, with random=False, have the variance of the random terms too."
        )
    return raw / np.sqrt(variances)


def _normalized(raw: np.ndarray, covariance: RowCovariance) -> np.ndarray:
    singular = "The covariance of these residuals is estimated as singular, so they cannot be normalized."
    advice = 'Normalize the conditional residuals, with random=True, or take kind="pearson".'
    normalized = np.empty_like(raw)
    for rows, V in covariance.blocks(advice):
        normalized[rows] = _forward(cholesky(V, singular), raw[rows])
    return normalized


def _studentized(raw: np.ndarray, fit: Fitted, random: bool | Sequence[str], left: list[int]) -> np.ndarray:
    """The variance of a residual is that of the errors and the terms `left`, less its fitted value's MSE."""
    design, estimator = fit.design, fit.estimator
    # Both are taken where the estimator takes its C.
    whole = RowCovariance(design, fit.system.to_theta @ estimator.derivatives_at, left).variances()
    variances = whole - estimator.each(as_functions(own_rows(design, random)), MSE_KINDS["blup"]).M
    stated = RowCovariance(design, fit.estimates.theta, left).variances()
    if (exact := (variances <= FITTED_EXACTLY * whole) | (stated <= 0)).any():
        warn(
            f"The fit reproduces the row {listing(design.index[exact])} whatever its response, so its "
            "studentized residual is NaN."
        )
    return raw / np.sqrt(np.where(exact, np.nan, variances))


def residuals(fit: Fitted, random: bool | Sequence[str], kind: str) -> pd.Series:
    """y less its fitted value with the `random` terms. The other terms and e give its covariance."""
    design = fit.design
    one_of("kind", kind, KINDS)
    raw = design.y - fit.fitted_values(random).to_numpy()
    if kind == "raw":
        return pd.Series(raw, index=design.index, name="residual")
    fit.check_inference()
    fitted = chosen_terms([term.name for term in design.terms], random)
    left = [i for i in range(len(design.terms)) if i not in fitted]
    if kind == "studentized":
        values = _studentized(raw, fit, random, left)
    else:
        standardize = _pearson if kind == "pearson" else _normalized
        values = standardize(raw, RowCovariance(design, fit.estimates.theta, left))
    return pd.Series(values, index=design.index, name="residual")


def leverage(fit: Fitted, random: bool | Sequence[str]) -> pd.Series:
    """The diagonal of A C W'R⁻¹, where W = [X Z], and A is W with 0 for the terms that are not `random`.

    Its entry i is a'Cb (R⁻¹)ᵢᵢ, with a the row i of A, and b that of R⁻¹W over (R⁻¹)ᵢᵢ. The estimator gives
    variances alone, so a'Cb is taken as a quarter of that of a + b less that of a − b.
    """
    fit.check_inference()
    design, estimator = fit.design, fit.estimator
    rows, whole = own_rows(design, random), own_rows(design, True)
    # The estimator's C is that at `derivatives_at`, and the residual has the same parameters there as in θ.
    whiten = RowCovariance(design, estimator.derivatives_at).whitener(
        "The residual covariance is estimated as singular, and the leverages need its inverse."
    )
    precision = whiten.T @ whiten
    own = precision.diagonal()
    mixing = sparse.diags_array(1 / own) @ precision

    def variances(sign: int) -> np.ndarray:
        X, Z = rows.X + sign * (mixing @ whole.X), sparse.csr_array(rows.Z + sign * (mixing @ whole.Z))
        return estimator.each(Functions(rows.index, X, Z if Z.nnz else None), MSE_KINDS["blup"]).M

    return pd.Series(own * (variances(1) - variances(-1)) / 4, index=design.index, name="leverage")
