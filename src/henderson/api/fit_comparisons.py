"""The tests of a fit's terms, and the means and comparisons of its factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from henderson.analysis import anova, means
from henderson.analysis.contrast_weights import Kind
from henderson.analysis.means import Request
from henderson.analysis.means_query import MeansQuery
from henderson.api.result import ModelType, OneResult
from henderson.runtime.concrete import needs_values


class Comparisons(OneResult[ModelType]):
    """The methods of `Fit` that test its terms, and that estimate and compare the means of its factors.

    `means` averages the model over a grid of the other factors, and `trends` gives the slopes of those means.
    `pairwise` and `contrasts` combine either, and adjust for the family. All are linear functions of b, or
    of b and u if a random factor is named, so they have the table and the `ddf` methods of `estimate`.
    """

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
        weights: str = "equal",
        scale: str = "model",
        random: bool | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """The estimated marginal means: averaged over the other factors, with covariates at their means.

        Args:
            factor: The factor whose levels get a mean, or several for their combinations. A random factor
                gets predicted means.
            by: Factors within whose levels that is done.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            at: Values for covariates, or the levels to keep of a factor, by name.
            weights: "equal" on the levels of the other factors, or "proportional" to their rows in the data.
            scale: "model", or "response" for the geometric means of a response such as log(y).
            random: The random terms that enter: their names, True or False. By default, those that involve
                a random factor which is named here, and are grouped by named or fixed factors alone.

        Returns:
            The table of the means. One that is not estimable is NaN, with a warning.

        Example:
            >>> fit.means("Days", at={"Days": [0, 9]})["estimate"].round(1).tolist()
            [251.4, 345.6]
            >>> fit.means("Subject")["estimate"].nlargest(2).round(1).to_dict()
            {337: 372.2, 308: 342.2}
        """
        request = Request(factor, by, at, weights, random)
        return self._answer(MeansQuery.means(self._problem.design, request, scale), ddf, level)

    @needs_values
    def trends(
        self,
        covariate: str,
        by: str | Sequence[str] | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        at: Mapping[str, object] | None = None,
        weights: str = "equal",
        random: bool | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """The slopes of the `means` in a covariate. `pairwise` and `contrasts` compare them, with `trend`.

        Args:
            covariate: A numeric column. A curve's slope is taken at its mean, or at its values in `at`.
            by: Factors whose levels each get a slope. The covariate can be one of them.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            at: As in `means`.
            weights: As in `means`.
            random: As in `means`.

        Returns:
            The table of the slopes.

        Example:
            >>> fit.trends("Days", by="Subject")["estimate"].head(2).round(1).to_dict()
            {308: 19.7, 309: 1.8}
        """
        return self._answer(MeansQuery.slopes(Request(by, None, at, weights, random, covariate)), ddf, level)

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
        family: str = "by",
        weights: str = "equal",
        scale: str = "model",
        random: bool | Sequence[str] | None = None,
        trend: str | None = None,
    ) -> pd.DataFrame:
        """The differences between the `means`, each less each later one.

        Args:
            factor: As in `means`.
            by: As in `means`.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            at: As in `means`.
            adjust: "tukey", or another of those in `contrasts`. Across the levels of `by` the studentized
                range does not hold, and "tukey" is "mvt".
            family: As in `contrasts`.
            weights: As in `means`.
            scale: As in `contrasts`.
            random: As in `means`.
            trend: As in `contrasts`.

        Returns:
            The table of the differences. Its se is the standard error of a difference.
        """
        request = Request(factor, by, at, weights, random, trend)
        query = MeansQuery.contrasts(self._problem.design, request, "pairwise", None, adjust, family, scale)
        return self._answer(query, ddf, level)

    @needs_values
    def contrasts(
        self,
        factor: str | Sequence[str],
        kind: Kind | Sequence[Kind],
        by: str | Sequence[str] | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        at: Mapping[str, object] | None = None,
        control: object = None,
        adjust: str | None = "auto",
        family: str = "by",
        weights: str = "equal",
        scale: str = "model",
        random: bool | Sequence[str] | None = None,
        trend: str | None = None,
    ) -> pd.DataFrame:
        """Contrasts of the `means`.

        Args:
            factor: As in `means`.
            kind: "control", "poly", "consecutive" or "pairwise". Or your own weights: a vector in the order
                of the means, {level: weight}, or several as the rows of a matrix or as {label: weights}.
                A list with a kind for each factor gives their products, such as differences of differences.
            by: As in `means`.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            at: As in `means`.
            control: The level that "control" compares with, if not the first. A list has one for each factor.
            adjust: "dunnett" or "mvt", which both take the joint t law of the family; "tukey", "holm",
                "bonferroni" or "none". It applies to p and to the intervals; Holm's intervals are
                Bonferroni's. "auto" is Tukey's for "pairwise", the joint law for "control" and
                "consecutive", and else none.
            family: "by" adjusts within each level of `by`, and "all" across them.
            weights: As in `means`.
            scale: "model", or "response" for the ratios of the means of a response such as log(y).
            random: As in `means`.
            trend: A covariate, to compare its `trends` in place of the means.

        Returns:
            The table of the contrasts.

        Example:
            >>> fit.contrasts("Days", "control", at={"Days": [0, 1, 9]})["estimate"].round(1).to_dict()
            {'1 - 0': 10.5, '9 - 0': 94.2}
        """
        request = Request(factor, by, at, weights, random, trend)
        query = MeansQuery.contrasts(self._problem.design, request, kind, control, adjust, family, scale)
        return self._answer(query, ddf, level)

    def _answer(self, query: MeansQuery, ddf: str | None, level: float) -> pd.DataFrame:
        found = query.make(self._problem.design)
        return means.table(self._fitted, found, query.adjust, ddf, level, query.logged)
