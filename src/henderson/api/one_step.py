"""`hd.fit`: from a formula and data to the fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from henderson.api.fit import Fit
from henderson.api.model import Matrix, Model
from henderson.api.result import Frame
from henderson.api.update import OF_THE_FIT
from henderson.cov import Custom
from henderson.design.precision import Precision
from henderson.errors import InputError
from henderson.runtime.concrete import needs_values


@needs_values
def fit(
    formula: str,
    data: Frame,
    *,
    residual: str | None = None,
    weights: str | ArrayLike | None = None,
    known_variance: str | Matrix | None = None,
    kernels: Mapping[str, pd.DataFrame | Precision | None] | None = None,
    covariances: Mapping[str, Custom] | None = None,
    offset: str | ArrayLike | None = None,
    solver: str = "auto",
    **options: Any,
) -> Fit[Model]:
    """Fit a linear mixed model, in one step: `Model.from_formula(formula, data, …).fit(**options)`.

    Rows with a missing value or a weight of 0 are dropped and counted.

    Args:
        formula: As in lme4, such as "y ~ x + (x | g)". It is code: take none that you do not trust.
        data: A pandas, polars or Arrow frame, a dict of columns, or the path of a file.
        residual: A covariance structure for e, such as "ar1(visit | subject)"; by default σ²I.
        weights: Prior weights, as a column's name or an array: Var(e_i) is divided by them.
        known_variance: Known variances of e, likewise; or its (n, n) covariance, dense or sparse, whose
            blocks may be in any order. They replace σ²I, unless there is a `residual`.
        kernels: {term: K}, where K relates its levels: a labelled matrix, `Pedigree` or `Precision`.
        covariances: {name: hd.cov.Custom}, for structures of your own that the formula calls.
        offset: A known part of the mean, as a column's name or an array.
        solver: "auto", "reference", "nested", "sparse" or "marginal", as in `Model.from_formula`.
        options: Those of `Model.fit`: `method` ("reml" by default), `information`, `algorithm`, `start`,
            `fixed`, `device`, `penalty` and `starts`.

    Returns:
        The fit, whose `summary()` shows it whole.

    Example:
        >>> fit = hd.fit("Reaction ~ Days + (Days | Subject)", sleep)
        >>> round(fit.loglik, 2)
        -871.81
    """
    if unknown := options.keys() - OF_THE_FIT:
        name = min(unknown)
        hint = f" It belongs to the tables, as in fit.summary({name}=…)." if name in ("ddf", "level") else ""
        raise InputError(f"fit has no option {name!r}.{hint}")
    model = Model.from_formula(
        formula, data, residual, weights, known_variance, kernels, covariances, offset=offset, solver=solver
    )
    return model.fit(**options)
