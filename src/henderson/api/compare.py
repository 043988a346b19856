"""`hd.compare`."""

from __future__ import annotations

import pandas as pd

from henderson.analysis import comparison
from henderson.api.fit import Fit
from henderson.api.result import fitted_of
from henderson.errors import InputError


def compare(
    *fits: Fit, test: str | None = "likelihood-ratio", draws: int = 100_000, seed: int | None = 0
) -> pd.DataFrame:
    """Compare fits of the same response, each with the next smaller one.

    If the smaller model has a variance at 0, the edge of its range, the likelihood-ratio p is conservative:
    about twice too large for one variance. `test="exact"` and `small.bootstrap().test(large)` have no such
    bias.

    Args:
        fits: Two or more fits, in any order.
        test: "likelihood-ratio"; None for the criteria alone; or "kenward-roger" or any other `ddf`, for the
            F test of models that differ in their fixed effects alone. That is the way to compare such fits
            under REML. "exact" refers the ratio to its exact null law, for a model without random effects
            against one with a single variance.
        draws: The number of draws from that law.
        seed: Their seed.

    Returns:
        A row for each fit, from the smallest to the largest, indexed by its place in the call. It has the
        formula and the number of parameters, then loglik, aic, bic, chisq, df and p; or for an F test F,
        num_df, den_df and p. The exact test adds p_se, the Monte Carlo standard error of p.

    Example:
        >>> small = hd.fit("Reaction ~ Days + (1 | Subject)", sleep)
        >>> large = hd.fit("Reaction ~ Days + (Days | Subject)", sleep)
        >>> print(round(hd.compare(small, large)["chisq"][1], 2))
        42.84
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare takes two or more fits, as in compare(small, large).")
    return comparison.compare([fitted_of(fit, "compare") for fit in fits], test, draws, seed)
