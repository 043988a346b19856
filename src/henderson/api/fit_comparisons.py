"""The tests of a fit's terms, and the means and comparisons of its factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from henderson.analysis import anova, means
from henderson.api.result import ModelType, OneResult
from henderson.runtime.concrete import needs_values


class Comparisons(OneResult[ModelType]):
    """The methods of `Fit` for that."""

    def anova(self, type: int = 3, ddf: str | None = None) -> pd.DataFrame:
        """The F test of each fixed term, the same under any contrasts.

        Args:
            type: 1 tests a term after those before it, 2 after all that do not contain it, and 3 after all
                others, with equal weights on the cells.
            ddf: The small-sample method; see the class.

        Returns:
            A row for each term but the intercept: F, num_df, den_df and p.

        Example:
            >>> fit.anova()[["F", "num_df", "den_df"]].round(2)
                      F  num_df  den_df
            Days  45.85       1    17.0
        """
        return anova.anova(self._fitted.estimator, type, self._fitted.method(ddf))

    @needs_values
    def means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        at: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """The estimated marginal means: other factors averaged with equal weights, covariates at their means.

        Args:
            factor: The factor whose levels get a mean, or several for their combinations.
            by: Factors within whose levels that is done.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            at: Values for covariates, or the levels to keep of a factor, by name.

        Returns:
            The table of the means. One that is not estimable is NaN, with a warning.

        Example:
            >>> fit.means("Days", at={"Days": [0, 9]})["estimate"].round(1).tolist()
            [251.4, 345.6]
        """
        contrasts = means.means(self._problem.design, factor, by, at)
        return means.table(self._fitted.estimator, contrasts, "none", self._fitted.method(ddf), level)

    @needs_values
    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        at: Mapping[str, object] | None = None,
        adjust: str | None = "tukey",
    ) -> pd.DataFrame:
        """The differences between the `means`, each less each later one.

        Args:
            factor: As in `means`.
            by: As in `means`. Each of its levels is a family of comparisons of its own.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            at: As in `means`.
            adjust: "tukey", "holm", "bonferroni" or "none". It applies to p and to the intervals; Holm's
                intervals are Bonferroni's.

        Returns:
            The table of the differences.
        """
        adjust, contrasts = (
            means.check_adjustment(adjust),
            means.differences(self._problem.design, factor, by, at),
        )
        return means.table(self._fitted.estimator, contrasts, adjust, self._fitted.method(ddf), level)
