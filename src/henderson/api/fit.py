"""A fitted model: its estimates, and every table and test that comes from them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from henderson.analysis import derived
from henderson.analysis.profile import Profile, profile
from henderson.analysis.simulate import Simulator
from henderson.api.fit_comparisons import Comparisons
from henderson.api.fit_diagnostics import Diagnostics
from henderson.api.fit_predictions import Predictions
from henderson.api.minqe_result import Minqe
from henderson.api.result import ModelType, frozen
from henderson.checks import check_level, one_of
from henderson.estimation import diagnoses
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.minqe import MinqeEquations
from henderson.inference.effects import effects_of
from henderson.inference.functions import Functions, FunctionsLike, parse
from henderson.inference.methods import MSE_KINDS
from henderson.inference.region import Region
from henderson.inference.reliability import reliabilities
from henderson.inference.wald import Test
from henderson.report.summary import summary
from henderson.runtime.concrete import needs_values

if TYPE_CHECKING:
    from henderson.api.bootstrap import Bootstrap


class Fit(Comparisons[ModelType], Predictions[ModelType], Diagnostics[ModelType]):
    """The result of `hd.fit` or `Model.fit`. It cannot be changed.

    A *table* has the columns estimate, se, df, t, p, lower and upper. For a function that involves random
    effects, se is that of the prediction error, and the df are at least 1, since near a zero variance the
    formula takes them to 0.

    `ddf` names the small-sample method: "kenward-roger" by default, and "satterthwaite" after ML. The others
    are "kenward-roger-adjusted-df", "kenward-roger-1997", "kenward-roger-2009", "kenward-roger-moments",
    "prasad-rao" and "asymptotic". "cr2" is the cluster-robust sandwich, for fixed effects.

    "integrated" averages over θ, and gives short intervals for random effects with a small variance. Its
    estimate, interval and p are the mean, quantiles and doubled tail of a mixture, so the interval need not
    be symmetric. se and df describe the t law whose 50% and 95% intervals are as long.

    `functions` are linear functions of b, or of b and u: a name, {name: coefficient}, a list or a labelled
    dict of those, or a matrix with one function a row and p or p + r columns.

    Example:
        >>> fit = hd.fit("Reaction ~ Days + (Days | Subject)", sleep)
        >>> fit.coefficients()[["estimate", "se", "df"]].round(2)
                   estimate    se    df
        Intercept    251.41  6.82  17.0
        Days          10.47  1.55  17.0
    """

    def __repr__(self) -> str:
        return f"<Fit of {self._problem.design.title} by {self.method.upper()}: loglik {self.loglik:.4f}>"

    def _repr_html_(self) -> str:
        return summary(self._fitted, None, 0.95).html()

    def _parse(self, functions: FunctionsLike) -> Functions:
        return parse(self._fitted.system, functions)

    @property
    def theta(self) -> np.ndarray:
        """θ̂, (k,), in the order of `model.parameter_names`."""
        return frozen(self._fitted.estimates.theta)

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
        if self._fitted.maximized or not len(self.theta):
            return None
        negative = diagnoses.names_of(self._problem.design, self._fitted.estimates.outside)
        # It is pickled through a fit. This one would make a cycle, and its arrays would outlive it.
        return Minqe(MinqeEquations(Likelihood(self._problem.space)), negative, copy.copy(self))

    def summary(self, ddf: str | None = None, level: float = 0.95) -> str:
        """The whole fit: the model, its covariance parameters, its coefficients and any warnings.

        Args:
            ddf: The small-sample method; see the class.
            level: The level of the intervals.

        Returns:
            Text, which shows as tables in a notebook.
        """
        return summary(self._fitted, ddf, level)

    def coefficients(self, ddf: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The fixed effects, with their tests and intervals.

        Args:
            ddf: The small-sample method; see the class.
            level: The level of the intervals.

        Returns:
            The table of b. An aliased column has NaN, and the others are those of the model without it.
        """
        return self._fitted.coefficients(ddf, level)

    def random_effects(
        self,
        term: str | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        reliability: bool = False,
    ) -> pd.DataFrame:
        """The EBLUPs, with prediction intervals that allow for the estimation of b and θ.

        Args:
            term: The name of one random term, such as "Subject"; by default all.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            reliability: Whether to add the column of that name: 1 − PEV / Var(u), the squared correlation of
                an effect with its prediction. As breeders do, it takes θ̂ as known, whatever the `ddf`.

        Returns:
            The table of u, or of the term's part of it.
        """
        table = self._fitted.table(effects_of(self._problem.design, term), ddf, level)
        return table.assign(reliability=reliabilities(self._fitted, term)) if reliability else table

    @needs_values
    def estimate(self, functions: FunctionsLike, ddf: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate any functions of b and u, each by itself.

        Args:
            functions: Linear functions of b and u; see the class.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.

        Returns:
            Their table.

        Example:
            >>> own_slope = {"308": {"Days": 1, "Subject[308]:Days": 1}}
            >>> fit.estimate(own_slope)[["estimate", "lower", "upper"]].round(1)
                 estimate  lower  upper
            308      19.7   14.6   24.7
        """
        return self._fitted.table(self._parse(functions), ddf, level)

    @needs_values
    def mse(self, functions: FunctionsLike, kind: str = "prasad-rao") -> np.ndarray:
        """The mean squared error of the estimates of some functions.

        Args:
            functions: Linear functions of b and u; see the class.
            kind: "blup" is M, which takes θ as known; "kackar-harville" is M + Ṁ_δ, and "prasad-rao"
                M + 2Ṁ_δ. "kenward-roger-1997" and "kenward-roger-2009" are the matrices of those methods.

        Returns:
            The (q, q) matrix.
        """
        self._fitted.check_inference()
        method = MSE_KINDS[one_of("kind", kind, MSE_KINDS)]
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

    def derive(
        self, fn: Callable[[Array], object], level: float = 0.95, *, scale: str = "linear"
    ) -> pd.DataFrame:
        """Estimate a function of θ, such as a heritability, with its standard error by the delta method.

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
        return derived.derive(fn, names, self.theta, self._fitted.theta_root, level, scale)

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
