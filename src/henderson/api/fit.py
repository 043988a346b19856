"""A fitted model: its estimates, and every table and test that comes from them."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self, cast

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from henderson.analysis import (
    anova,
    derived,
    estimated_covariances,
    influence,
    inverse,
    means,
    residuals,
    shares,
    tolerance,
)
from henderson.analysis.contrast_weights import Kind
from henderson.analysis.intervals import confint as intervals
from henderson.analysis.intervals.estimands import Of
from henderson.analysis.mean_curve import MeanCurve
from henderson.analysis.means import Request
from henderson.analysis.means_query import MeansQuery
from henderson.analysis.profile import Profile, profile
from henderson.analysis.simulate import Simulator
from henderson.api import update
from henderson.api.minqe_result import Minqe
from henderson.api.pickling import pickled, save
from henderson.api.result import Frame, ModelType, frozen, refuse_change, shallow_copy
from henderson.checks import check_level, one_of
from henderson.core.methods import MSE_KINDS, for_likelihood
from henderson.design.reparametrized import by_name
from henderson.errors import InputError
from henderson.estimation import diagnoses
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.minqe import MinqeEquations
from henderson.estimation.problem import MINQES, Problem
from henderson.inference import predict
from henderson.inference.effects import effects_of
from henderson.inference.fitted import Fitted
from henderson.inference.functions import Functions, FunctionsLike, parse
from henderson.inference.hypothesis import Equivalence, Hypothesis
from henderson.inference.region import Region
from henderson.inference.reliability import reliabilities
from henderson.inference.wald import Test
from henderson.repeated.job import Job
from henderson.repeated.responses import Columnwise, Responses
from henderson.repeated.run import Run
from henderson.report.summary import summary
from henderson.runtime.concrete import needs_values
from henderson.runtime.public import Pickled

if TYPE_CHECKING:
    from henderson.api.bootstrap import Bootstrap


class Fit(Generic[ModelType]):
    """The result of `hd.fit` or `Model.fit`. It cannot be changed.

    A *table* has the columns estimate, se, df, t, p, lower and upper. For a function that involves random
    effects, se is that of the prediction error, and the df are at least 1, since near a zero variance the
    formula takes them to 0.

    `ddf` names the small-sample method: "kenward-roger" by default, and "satterthwaite" after ML. The others
    are "kenward-roger-adjusted-df", "kenward-roger-1997", "kenward-roger-2009", "kenward-roger-moments",
    "prasad-rao" and "asymptotic". "cr2" is the cluster-robust sandwich, for fixed effects, and
    "knapp-hartung" is for those of a meta-analysis.

    "integrated" averages over θ, and gives short intervals for random effects with a small variance. Its
    estimate, interval and p are the mean, quantiles and doubled tail of a mixture, so the interval need not
    be symmetric. se and df describe the t law whose 50% and 95% intervals are as long.

    A table's t and p test each row against `value`: one number, or one for each row; by default 0. With
    `alternative="greater"` p is one-sided, `lower` is a one-sided limit and `upper` is infinite; "less" is
    the reverse. `equivalence=(low, high)` gives the t and the larger p of the two one-sided tests against
    those margins, beside the usual interval. With `scale="response"`, values and margins are on that scale.

    `functions` are linear functions of b, or of b and u: a name, {name: coefficient}, a list or a labelled
    dict of those, or a matrix with one function a row and p or p + r columns.

    `means` averages the model over a grid of the other factors, and `trends` gives the slopes of those means.
    `pairwise` and `contrasts` combine either, and adjust for the family. All are such functions too.

    What has a value for each row is indexed by the rows used.

    Example:
        >>> fit = hd.fit("Reaction ~ Days + (Days | Subject)", sleep)
        >>> fit.coefficients()[["estimate", "se", "df"]].round(2)
                   estimate    se    df
        Intercept    251.41  6.82  17.0
        Days          10.47  1.55  17.0
    """

    _model: ModelType
    _problem: Problem
    _fitted: Fitted

    def __init__(self, model: ModelType, fitted: Fitted) -> None:
        vars(self).update(_model=model, _problem=fitted.problem, _fitted=fitted)

    __setattr__ = refuse_change
    __copy__ = __deepcopy__ = shallow_copy

    def __reduce__(self) -> Pickled:
        return pickled(self._fitted)

    def __repr__(self) -> str:
        return f"<Fit of {self._problem.design.title} by {self.method.upper()}: loglik {self.loglik:.4f}>"

    def _repr_html_(self) -> str:
        return summary(self._fitted, None, 0.95).html()

    def _parse(self, functions: FunctionsLike) -> Functions:
        return parse(self._fitted.system, functions)

    @property
    def model(self) -> ModelType:
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The estimator of θ, such as "reml"."""
        return self._problem.method

    @property
    def information(self) -> str:
        """The information that gives the covariance of θ̂: "expected" or "observed"."""
        return self._problem.information

    @property
    def formula(self) -> str | None:
        """The formula as it was written; None for a model of matrices."""
        return self._problem.design.formula

    @property
    def theta(self) -> np.ndarray:
        """θ̂, (k,), in the order of `model.parameter_names`."""
        return frozen(self._fitted.estimates.theta)

    @property
    def parameters(self) -> Any:
        """θ̂ as {name: value}, with the pytree of a `Custom` rebuilt under its term's name or "Residual".

        For a reparametrized model it is φ̂, in the shape of its start.
        """
        return by_name(self._problem.design, self.theta)

    @cached_property
    def theta_cov(self) -> np.ndarray:
        """Σ, the covariance of θ̂, (k, k). With the observed information, what is on a bound is held there."""
        root = self._fitted.theta_root
        return frozen(root @ root.T)

    @property
    def b(self) -> np.ndarray:
        """The fixed effects, (p,), in the order of `model.fixed_names`; 0 for a column that is `aliased`."""
        self._fitted.check_solution()
        return frozen(self._fitted.estimates.b)

    @property
    def u(self) -> np.ndarray:
        """The EBLUPs of the random effects, (r,), in the order of `model.effect_names`."""
        return frozen(self._fitted.estimator.u)

    @property
    def loglik(self) -> float:
        """The REML or ML log-likelihood, as SAS and lme4 report it."""
        return self._fitted.loglik

    @property
    def aic(self) -> float:
        """−2 loglik + 2k. As in lme4, k is the rank of X plus the estimated part of θ, under REML too."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """−2 loglik + k log n, with k as in `aic`."""
        return self._fitted.bic

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._problem.design.y)

    @property
    def dropped(self) -> int:
        """The number of rows left out, for a missing value or a weight of 0."""
        return len(self._problem.design.kept) - self.nobs

    @property
    def converged(self) -> bool:
        """Whether θ̂ is an optimum, inside the parameter space or on its boundary."""
        return bool(self._fitted.estimates.converged)

    @property
    def boundary(self) -> bool:
        """Whether a variance is 0, a covariance matrix singular, or another parameter on its bound."""
        return bool(self._fitted.estimates.on_bound.any())

    @property
    def aliased(self) -> tuple[str, ...]:
        """The names of the columns of X that depend on earlier ones."""
        return self._fitted.aliased

    @property
    def history(self) -> pd.DataFrame | None:
        """The iterates of the fixed-point algorithm, one a row from the start on; None after any other."""
        history, names = self._fitted.estimates.history, list(self._problem.design.parameter_names)
        return None if history is None else pd.DataFrame(history, columns=names, copy=True)

    @cached_property
    def minqe(self) -> Minqe | None:
        """The equations behind a MINQE; None after any other method."""
        if self.method not in MINQES or not len(self.theta):
            return None
        negative = diagnoses.names_of(self._problem.design, self._fitted.estimates.outside)
        # It is pickled through a fit. This one would make a cycle, and its arrays would outlive it.
        return Minqe(MinqeEquations(Likelihood(self._problem.space)), negative, copy.copy(self))

    def summary(self, ddf: str | None = None, level: float = 0.95, *, confint: bool | str = False) -> str:
        """The whole fit: the model, its covariance parameters, its coefficients and any warnings.

        Args:
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            confint: Whether to show intervals for the covariance parameters; or a method of `confint`.

        Returns:
            Text, which shows as tables in a notebook.
        """
        return summary(self._fitted, ddf, level, confint)

    def coefficients(
        self,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> pd.DataFrame:
        """The fixed effects, with their tests and intervals.

        Args:
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            The table of b. An aliased column has NaN, and the others are those of the model without it.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        return self._fitted.coefficients(ddf, hypothesis)

    def random_effects(
        self,
        term: str | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        reliability: bool = False,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> pd.DataFrame:
        """The EBLUPs, with prediction intervals that allow for the estimation of b and θ.

        Args:
            term: The name of one random term, such as "Subject"; by default all.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            reliability: Whether to add the column of that name: 1 − PEV / Var(u), the squared correlation of
                an effect with its prediction. As breeders do, it takes θ̂ as known, whatever the `ddf`.
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            The table of u, or of the term's part of it.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        table = self._fitted.table(effects_of(self._problem.design, term), ddf, hypothesis)
        return table.assign(reliability=reliabilities(self._fitted, term)) if reliability else table

    @needs_values
    def estimate(
        self,
        functions: FunctionsLike,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> pd.DataFrame:
        """Estimate any functions of b and u, each by itself.

        Args:
            functions: Linear functions of b and u; see the class.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            Their table.

        Example:
            >>> own_slope = {"308": {"Days": 1, "Subject[308]:Days": 1}}
            >>> fit.estimate(own_slope)[["estimate", "lower", "upper"]].round(1)
                 estimate  lower  upper
            308      19.7   14.6   24.7
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        return self._fitted.table(self._parse(functions), ddf, hypothesis)

    @needs_values
    def mse(self, functions: FunctionsLike, kind: str = "prasad-rao") -> np.ndarray:
        """The mean squared error of the estimates of some functions.

        Args:
            functions: Linear functions of b and u; see the class.
            kind: "blup" is M, which takes θ as known; "kackar-harville" is M + Ṁ_δ, and "prasad-rao"
                M + 2Ṁ_δ, after ML with Datta and Lahiri's term. "kenward-roger-1997" and "kenward-roger-2009"
                are the matrices of those methods.

        Returns:
            The (q, q) matrix.
        """
        self._fitted.check_inference()
        method = for_likelihood(MSE_KINDS[one_of("kind", kind, MSE_KINDS)], self._problem.reml)
        return self._fitted.estimator.mse(self._parse(functions), method)

    @needs_values
    def test(self, functions: FunctionsLike, value: ArrayLike = 0, ddf: str | None = None) -> Test:
        """The F test that some functions all have their values.

        Args:
            functions: Linear functions of b and u; see the class. Redundant ones reduce to their rank.
            value: One number for all, or one for each.
            ddf: The small-sample method; see the class.

        Returns:
            The test, with `F`, `num_df`, `den_df` and `p`.

        Example:
            >>> test = fit.test("Days", value=10)
            >>> round(test.den_df), round(test.p, 3)
            (17, 0.766)
        """
        return self._fitted.estimator.test(self._parse(functions), value, self._fitted.method(ddf))

    @needs_values
    def region(self, functions: FunctionsLike, ddf: str | None = None, level: float = 0.95) -> Region:
        """The joint confidence or prediction region of some functions.

        Args:
            functions: Linear functions of b and u; see the class.
            ddf: The small-sample method; see the class.
            level: The level of the region.

        Returns:
            The ellipsoid of the values that `test` does not reject.

        Example:
            >>> [250, 10] in fit.region(["Intercept", "Days"])
            True
        """
        return self._fitted.estimator.region(self._parse(functions), self._fitted.method(ddf), level)

    def variance_components(self) -> pd.DataFrame:
        """The covariance parameters.

        Returns:
            θ̂ by name: its estimate, its se, and whether it is on the boundary.
        """
        columns = {
            "estimate": self.theta,
            "se": np.sqrt(np.diag(self.theta_cov)) if self._fitted.admissible else np.nan,
            "boundary": self._fitted.estimates.on_bound,
        }
        return pd.DataFrame(columns, index=list(self._problem.design.parameter_names))

    @needs_values
    def predict(
        self,
        data: Frame | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        random: bool | Sequence[str] = True,
        interval: str = "mean",
        new_levels: bool = False,
        conditional: bool = False,
        content: float | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> pd.DataFrame:
        """Predict x'b + z'u, with any offset, for each row.

        A spatial or serial term is kriged at places and times where the fit has no effect.

        Args:
            data: The rows, in any form that `hd.fit` takes; by default those of the fit.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            random: All random terms, none, or those named.
            interval: "mean", or "observation" to add the variance of a new error. That is independent of
                the fitted errors unless `conditional`. "tolerance" gives the table of the mean, with limits
                that hold a share of new observations with the confidence `level`. The variance of a new
                level, or of a term that `random` leaves out, is then part of their spread.
            new_levels: Whether a level that the fit has not seen is allowed. It gets u = 0 and its prior
                variance.
            conditional: Whether to predict the row's error too, from the fitted errors that `residual=`
                correlates it with: those of the subject's other visits, or of the neighbouring plots. The
                "mean" then leaves out only a nugget and a known variance.
            content: That share, for tolerance limits; by default 0.9.
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            The table of the predictions, indexed as `data` is. A row with a missing value gets NaN.

        Example:
            >>> fit.predict({"Days": [10], "Subject": [308]})[["estimate", "se"]].round(1)
               estimate    se
            0     450.3  16.5
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        one_of("interval", interval, ("mean", "observation", "tolerance"))
        forecast = predict.Forecast(random, interval != "mean", new_levels, conditional)
        method = self._fitted.method(ddf)
        if interval == "tolerance":
            return tolerance.table(self._fitted, data, forecast, method, hypothesis, content)
        if content is not None:
            raise InputError('content is the share that tolerance limits hold: pass interval="tolerance".')
        return predict.predict(self._fitted.estimator, data, forecast, method, hypothesis)

    @needs_values
    def invert(
        self,
        covariate: str,
        y: ArrayLike,
        level: float = 0.95,
        *,
        at: Mapping[str, object] | None = None,
        interval: str = "mean",
        alternative: str = "two-sided",
        by: str | Sequence[str] | None = None,
        new_levels: bool = False,
        within: tuple[float, float] | None = None,
        scale: str = "model",
        ddf: str | None = None,
    ) -> pd.DataFrame:
        """The value of a covariate at which the response is y: a calibration, or a shelf life.

        The curve is that of `means`, and the limits enclose the values at which its interval holds y. Where
        those are no bounded interval, or the curve crosses y twice, a warning says what they are, and the
        limits are infinite. It also warns of a value or a limit beyond the data.

        Args:
            covariate: A numeric column.
            y: A response, or several.
            level: The confidence level.
            at: Values of other variables, as in `means`. It may name a level of a random factor. For an
                "observation" it also gives any weight or known variance, by the name of its column.
            interval: "mean" if y is a true mean, such as a specification; "observation" if it is one new
                measurement. That is from a new level of each random term that `at` and `by` do not name.
            alternative: "two-sided"; "greater" for a lower limit of the covariate alone, as a shelf life is;
                or "less" for an upper one.
            by: Factors whose levels each get a row.
            new_levels: Whether a "mean" too is that of a new level of those terms, such as a future batch.
            within: The range (low, high) to look in, such as one branch of a curve.
            scale: "model", or "response" if y is on the scale of a response such as log(y).
            ddf: The small-sample method; see the class.

        Returns:
            A row for each y, within each level of `by`: estimate, lower and upper.

        Example:
            >>> fit.invert("Days", 300).round(2)
                   estimate  lower  upper
            y
            300.0      4.64   3.08   7.08
        """
        curve = MeanCurve(self._fitted, Request(covariate, by, at), interval, new_levels, ddf)
        return inverse.invert(curve, y, Hypothesis.of(level, alternative), within, scale)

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
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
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
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            The table of the means. One that is not estimable is NaN, with a warning.

        Example:
            >>> fit.means("Days", at={"Days": [0, 9]})["estimate"].round(1).tolist()
            [251.4, 345.6]
            >>> fit.means("Subject")["estimate"].nlargest(2).round(1).to_dict()
            {337: 372.2, 308: 342.2}
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        request = Request(factor, by, at, weights, random)
        return self._answer(MeansQuery.means(self._problem.design, request, scale), ddf, hypothesis)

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
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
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
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            The table of the slopes.

        Example:
            >>> fit.trends("Days", by="Subject")["estimate"].head(2).round(1).to_dict()
            {308: 19.7, 309: 1.8}
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        return self._answer(
            MeansQuery.slopes(Request(by, None, at, weights, random, covariate)), ddf, hypothesis
        )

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
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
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
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            The table of the differences. Its se is the standard error of a difference.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        request = Request(factor, by, at, weights, random, trend)
        query = MeansQuery.contrasts(self._problem.design, request, "pairwise", None, adjust, family, scale)
        return self._answer(query, ddf, hypothesis)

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
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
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
            alternative: "two-sided", "greater" or "less"; see the class.
            value: What each row is tested against; see the class.
            equivalence: The margins (low, high) of a test of equivalence; see the class.

        Returns:
            The table of the contrasts.

        Example:
            >>> fit.contrasts("Days", "control", at={"Days": [0, 1, 9]})["estimate"].round(1).to_dict()
            {'1 - 0': 10.5, '9 - 0': 94.2}
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        request = Request(factor, by, at, weights, random, trend)
        query = MeansQuery.contrasts(self._problem.design, request, kind, control, adjust, family, scale)
        return self._answer(query, ddf, hypothesis)

    def _answer(self, query: MeansQuery, ddf: str | None, hypothesis: Hypothesis) -> pd.DataFrame:
        found = query.make(self._problem.design)
        return means.table(self._fitted, found, query.adjust, ddf, hypothesis, query.logged)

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
        residuals, and V for marginal ones. Only "studentized" allows for the estimation of b and u.

        Args:
            random: All random terms, for conditional residuals; none, for marginal ones; or those named.
            kind: "raw"; "pearson" divides each by its standard deviation; "normalized" removes the
                correlations too, by the Cholesky factor of the covariance, with visits in their order;
                "studentized" divides each by its own standard error at θ̂, so that it has the variance 1.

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
        job = Job(problem)
        refits = Run.of(job, responses, job.chunk_with_gaps, None, progress).estimates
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

    def profile(self, parameters: str | Sequence[str] | None = None, level: float = 0.95) -> Profile:
        """Profile the fit's own likelihood, REML or ML, in covariance parameters.

        Args:
            parameters: Their names; by default all that are estimated. For a parameter `g.cov(x,Intercept)`
                of an unstructured matrix, the name `g.cor(x,Intercept)` gives the correlation.
            level: The level of the intervals.

        Returns:
            The `intervals`, and the `curves` behind them.
        """
        return profile(self._fitted, parameters, check_level(level))

    @needs_values
    def confint(
        self,
        of: Of = None,
        level: float = 0.95,
        *,
        method: str = "modified-profile",
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Confidence intervals for covariance parameters, or for any smooth functions of them.

        The default inverts Skovgaard's modified likelihood root r*, and needs a fit by REML. It stays within
        the function's range, and is the same in any parametrization. A limit that cannot be found is NaN,
        with a warning that says why.

        Args:
            of: By default all of θ that is estimated. Or names, among them `g.cor(x,Intercept)` for the
                correlation in an unstructured matrix. Or a function of θ in `jax.numpy`, as in `derive`.
            level: The confidence level.
            method: "modified-profile"; "profile"; "satterthwaite", for a variance or a standard deviation;
                "mls", for those of a balanced design; "q-profile", beside known variances; or "wald".
            alternative: "two-sided"; "greater" for a lower limit alone; or "less" for an upper one. The other
                end is then that of the function's range.

        Returns:
            A row for each function: estimate, lower and upper.

        Example:
            >>> fit.confint(lambda theta: {"sd of the slopes": theta[2] ** 0.5}).round(2)
                              estimate  lower  upper
            sd of the slopes      5.92   4.02   9.42
        """
        return intervals.confint(self._fitted, of, level, method, alternative)

    @needs_values
    def test_theta(
        self, of: Of, value: ArrayLike, *, method: str = "modified-profile", alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Test values of covariance parameters, or of functions of them: the test that `confint` inverts.

        Args:
            of: Names or a function of θ, as in `confint`. Each is tested by itself.
            value: One number for all, or one for each. It may be an end of the range, as a variance of 0 is.
            method: As in `confint`.
            alternative: "two-sided", "greater" or "less": where the truth is if the value is wrong.

        Returns:
            A row for each function: estimate, value, statistic and p. The statistic is a normal deviate,
            which is r* by default.

        Example:
            >>> fit.test_theta("Subject.var(Days)", 10, alternative="greater")["p"].round(4).item()
            0.0013
        """
        return intervals.test(self._fitted, of, value, method, alternative)

    def derive(
        self, fn: Callable[[Array], object], level: float = 0.95, *, scale: str = "linear"
    ) -> pd.DataFrame:
        """Estimate a function of θ, such as a heritability, with its standard error by the delta method.

        Its Wald intervals need many groups. With few, or near a bound, take those of `confint`.

        Args:
            fn: A function of θ in `jax.numpy`. It returns a number, an array, or {name: number}.
            level: The level of the Wald intervals.
            scale: That on which they are symmetric: "linear", "log", "logit" (for a proportion) or "fisher"
                (for a correlation).

        Returns:
            A row for each value: estimate, se, lower and upper.

        Example:
            >>> fit.derive(lambda theta: {"sd": theta[-1] ** 0.5})[["estimate", "se"]].round(2)
                estimate    se
            sd     25.59  1.51
        """
        names = self._problem.design.parameter_names
        return derived.derive(fn, names, self.theta, self._fitted.theta_root, level, scale, self.boundary)

    def simulate(self, draws: int = 1, seed: int | None = None, *, conditional: bool = False) -> pd.DataFrame:
        """Draw responses from the fitted model.

        Args:
            draws: How many.
            seed: It fixes the draws: draw j is the same however many there are.
            conditional: Whether each has the EBLUPs, in place of new random effects.

        Returns:
            One response a column, indexed by the rows used.
        """
        self._fitted.check_inference()
        self._problem.design.require_response("Fit.simulate")
        return Simulator(
            self._problem.design, self.theta, self.b, seed, self.u if conditional else None
        ).frame(draws)

    def bootstrap(
        self,
        draws: int = 1000,
        seed: int | None = None,
        *,
        chunk: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap[Self]:
        """The parametric bootstrap: the responses of `simulate`, each fitted as this one was.

        Args:
            draws: How many.
            seed: As in `simulate`.
            chunk: How many are drawn and fitted at a time. It changes no result.
            progress: Forces a bar on or off; by default long runs have one on a terminal and in a notebook.

        Returns:
            The fits of the draws, with the intervals and the test that they give.
        """
        # What many responses need is slow to import.
        from henderson.api.bootstrap import bootstrap

        return bootstrap(self, draws, seed, chunk, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `hd.load` opens in this and every later version.

        It holds the columns of the data that the model reads, and of many fits all of Y.

        Args:
            path: The file, in a folder that exists. One that is there is replaced once the new one is whole.

        Example:
            >>> fit.save("sleep.fit")
            >>> hd.load("sleep.fit").loglik == fit.loglik
            True
        """
        save(self._fitted, path)
