"""A look at a fit: its covariances, its rows, what it explains, and the fits near it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self, cast

import pandas as pd
from numpy.typing import ArrayLike

from henderson.analysis import estimated_covariances, influence, residuals, shares
from henderson.api import update
from henderson.api.result import Frame, ModelType, OneResult
from henderson.estimation import diagnoses
from henderson.repeated.job import Job
from henderson.repeated.responses import Columnwise, Responses
from henderson.repeated.run import Run
from henderson.runtime.concrete import needs_values


class Diagnostics(OneResult[ModelType]):
    """The methods of `Fit` that show what was estimated, and how well that describes the rows.

    All take θ̂ as it is, but for `influence` and `update`, which fit again. What has a value for each row is
    indexed by the rows used.
    """

    @property
    def formula(self) -> str | None:
        """The formula as it was written; None for a model of matrices."""
        return self._problem.design.formula

    @needs_values
    def update(self, formula: str | None = None, data: Frame | None = None, **changes: object) -> Self:
        """Fit again with some things changed. All else is kept, but for the `algorithm`.

        A kernel, a start and a held parameter stay with their term, and go if it goes.

        Args:
            formula: A dot stands for the same side of this fit's, as in ". ~ . + x" or "~ . - (1 | g)".
            data: Other data. They are needed for a new column too: a fit keeps only those that it reads.
            changes: Any other arguments of `hd.fit`. None takes one away. `kernels` and `covariances` are
                added to those of this fit.

        Returns:
            The new fit.

        Example:
            >>> small = fit.update(". ~ . - Days", method="ml")
            >>> small.formula, round(small.loglik, 2)
            ('Reaction ~ 1 + (Days | Subject)', -887.74)
        """
        model = cast(update.Fittable, self._model)
        return cast(Self, update.refit(model, self._problem, formula, data, changes))

    def vcov(self, ddf: str | None = None, *, correlation: bool = False) -> pd.DataFrame:
        """The covariance matrix of the fixed effects. Its diagonal has the squared se of `coefficients`.

        Args:
            ddf: The small-sample method. "satterthwaite" gives (X'V⁻¹X)⁻¹, as lme4 and nlme do.
            correlation: Whether to give the correlations instead.

        Returns:
            A square frame, labelled by the coefficients. An aliased one has NaN.

        Example:
            >>> fit.vcov().round(2)
                       Intercept  Days
            Intercept      46.57 -1.45
            Days           -1.45  2.39
        """
        matrix = estimated_covariances.of_coefficients(self._fitted, ddf)
        return estimated_covariances.as_correlations(matrix) if correlation else matrix

    def covariance(self, term: str, *, correlation: bool = False) -> pd.DataFrame:
        """The estimated covariance matrix of one level of a random term, or of one subject's errors.

        It is what a kernel multiplies. That of the errors is at weight 1, and without any known variances.

        Args:
            term: The name of a random term, or "Residual".
            correlation: Whether to give the correlations instead. Those of a zero variance are NaN.

        Returns:
            A square frame, labelled by the term's columns, or by all the visits or places that occur.

        Example:
            >>> fit.covariance("Subject").round(1)
                       Intercept  Days
            Intercept      612.1   9.6
            Days             9.6  35.1
        """
        matrix = estimated_covariances.of_component(self._fitted, term)
        return estimated_covariances.as_correlations(matrix) if correlation else matrix

    def fitted(self, random: bool | Sequence[str] = True) -> pd.Series:
        """The fitted values.

        Args:
            random: All random terms, none, or those named.

        Returns:
            Xb + Zu and any offset, indexed by the rows used.
        """
        return self._fitted.fitted_values(random)

    def residuals(self, random: bool | Sequence[str] = True, *, kind: str = "raw") -> pd.Series:
        """The response less `fitted(random)`, as it is or standardized.

        Its covariance is taken as R plus ZGZ' of the terms that are not in `random`: R for conditional
        residuals, and V for marginal ones. That does not allow for the estimation of b and u.

        Args:
            random: All random terms, for conditional residuals; none, for marginal ones; or those named.
            kind: "raw"; "pearson" divides each by its standard deviation; "normalized" removes the
                correlations too, by the Cholesky factor of the covariance, with visits in their order.

        Returns:
            A series, indexed by the rows used.

        Example:
            >>> fit.residuals(kind="pearson").round(3).tolist()[:3]
            [-0.16, -0.571, -1.649]
        """
        return residuals.residuals(self._fitted, random, kind)

    def leverage(self, random: bool | Sequence[str] = True) -> pd.Series:
        """The diagonal of the hat matrix: how much each fitted value moves with its own response, at θ̂.

        Args:
            random: The terms in the fitted value, as in `fitted`.

        Returns:
            A series, indexed by the rows used.

        Example:
            >>> round(float(fit.leverage().max()), 4)
            0.2932
        """
        return residuals.leverage(self._fitted, random)

    @needs_values
    def influence(
        self, group: str | ArrayLike | None = None, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Leave out each group of rows in turn, and estimate θ and b again.

        With m groups and p fixed effects, Cook's distance is Δ'(X'V⁻¹X)Δ/p times (m − p)/m, as in lme4.

        Args:
            group: The name of a term or of a column that the model reads, "a:b" for combinations, or a label
                for each row. By default each row is left out alone.
            progress: Forces a bar on or off; by default long runs have one on a terminal and in a notebook.

        Returns:
            A row for each group: `cooks_distance`, and for each coefficient Δ, its estimate without the group
            less that with it. What cannot be estimated without the group is NaN, with a warning.

        Example:
            >>> fit.influence("Subject").nlargest(1, "cooks_distance").round(3)
                     cooks_distance  Intercept   Days
            Subject
            309               0.132      2.726  0.483
        """
        influence.check(self._fitted)
        deletions = influence.Deletions.of(self._problem.design, group)
        problem = replace(self._problem, information="expected")
        responses = Responses(Columnwise(deletions.groups, deletions.responses))
        refits = Run.of(Job(problem), responses, None, None, progress).estimates
        diagnoses.warn_of_many(problem, refits, deletions.groups, "deletions", "Their rows are NaN.")
        return influence.table(self._fitted, refits, deletions.groups)

    def r2(self) -> pd.Series:
        """Nakagawa's R²: the share of the variance of y that the fixed effects explain, or all effects.

        The variances of the random terms and of the errors are averaged over the rows, so slopes, weights and
        kernels count. An offset is taken out of y.

        Returns:
            The "marginal" R², of the fixed effects, and the "conditional" one, with the random terms.

        Example:
            >>> fit.r2().round(3).to_dict()
            {'marginal': 0.279, 'conditional': 0.799}
        """
        return shares.r2(self._fitted)

    def icc(self, random: bool | Sequence[str] = True) -> float:
        """The adjusted intraclass correlation: the random terms' share of the variance that b leaves.

        Args:
            random: All random terms, or those named, whose share it is. Variances are averaged as in `r2`.

        Returns:
            A number from 0 to 1.

        Example:
            >>> round(fit.icc(), 3)
            0.722
        """
        return shares.icc(self._fitted, random)

    def heterogeneity(self) -> pd.Series:
        """How far y scatters beyond its `known_variance`, as in a meta-analysis.

        I² is τ²/(τ² + s²), where τ² is all estimated variance and s² a typical known one, as in metafor.
        In a model that estimates none it is (Q − df)/Q, and at least 0.

        Returns:
            Cochran's "Q" about the fixed effects, its "df" and "p"; "I2", as a proportion; and "H2".

        Example:
            >>> studies = {"y": [0.1, 0.9, 0.4, 1.4], "v": [0.1] * 4, "study": list("abcd")}
            >>> hd.fit("y ~ (1 | study)", studies, known_variance="v").heterogeneity().round(2).to_dict()
            {'Q': 9.8, 'df': 3.0, 'p': 0.02, 'I2': 0.69, 'H2': 3.27}
        """
        return shares.heterogeneity(self._fitted)
