"""The fits of one model to many responses."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeAlias

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from henderson.analysis import derived, multiplicity
from henderson.analysis.contrast_weights import Kind
from henderson.analysis.intervals.estimands import Of
from henderson.analysis.means import Request
from henderson.analysis.means_query import MeansQuery
from henderson.api.pickling import pickled, pickled_record, save
from henderson.api.result import ModelType, fit_like, frozen, refuse_change, shallow_copy
from henderson.checks import check_level
from henderson.core import methods
from henderson.estimation.diagnoses import LABELS
from henderson.estimation.problem import Problem
from henderson.inference.effects import effects_of
from henderson.inference.functions import Functions, FunctionsLike, coefficients_of
from henderson.inference.hypothesis import Equivalence, Hypothesis
from henderson.inference.wald import Test
from henderson.mme import in_user_theta
from henderson.repeated import analyses, intervals, members, moderation, tables
from henderson.repeated.run import Run
from henderson.runtime.concrete import needs_values
from henderson.runtime.public import Pickled
from henderson.search.status import Status

# A frame, or with `arrays=True` a dict. To name the dict would make every caller of a frame rule it out.
Tables: TypeAlias = "pd.DataFrame | Any"


def _named(names: Sequence[object]) -> pd.Index:
    """The inner index of a table whose rows have these names."""
    return pd.Index(names, tupleize_cols=False).to_flat_index().rename("name")


@dataclass(frozen=True)
class Tests(Test):
    """The result of `Fits.test`. For the m `responses`, `F`, `scale`, `den_df` and `p` are (m,)."""

    responses: pd.Index = field(repr=False)
    p_adjusted: np.ndarray | None = field(default=None, repr=False)

    def __reduce__(self) -> Pickled:
        return pickled_record(
            "tests", {name: value for name, value in vars(self).items() if value is not None}
        )

    def to_frame(self) -> pd.DataFrame:
        """The tests as a frame.

        Returns:
            A row for each response: F, scale, num_df, den_df, p, and any p_adjusted.
        """
        columns = {name: getattr(self, name) for name in ("F", "scale", "num_df", "den_df", "p")}
        frame = pd.DataFrame(columns, index=self.responses)
        return frame if self.p_adjusted is None else frame.assign(p_adjusted=self.p_adjusted)


class Fits(Generic[ModelType]):
    """The result of `Model.fit_many`, `Model.scan` or `hd.fit_by`. It cannot be changed.

    Arrays have the m responses first. A response whose `status` is not "converged" has NaN throughout.
    Tables, `ddf` and `functions` are those of `Fit`; the tables stand one below the other, indexed by
    response and name. Functions of random effects read Y again, so it must not have changed. With weights
    or in a scan, every table reads its matrices again.

    `many[name]` is the `Fit` of one response.

    With `across`, a table gains the column p_adjusted: for each function, its p adjusted over the responses
    that have one. "bh" controls the false discovery rate, and "holm" the family-wise error rate.

    Example:
        >>> many = fit.model.fit_many(fit.simulate(100, seed=1))
        >>> many.theta.shape, many.coefficients(arrays=True)["p"].shape
        ((100, 4), (100, 2))
    """

    _model: ModelType
    _problem: Problem
    _run: Run

    def __init__(self, model: ModelType, run: Run) -> None:
        vars(self).update(_model=model, _problem=run.job.problem, _run=run)

    __setattr__ = refuse_change
    __copy__ = __deepcopy__ = shallow_copy

    def __reduce__(self) -> Pickled:
        return pickled(self._run)

    def __len__(self) -> int:
        return len(self._run.checksums)

    @needs_values
    def __getitem__(self, name: Hashable) -> Any:
        """The whole `Fit` of one of the `responses`, with no new search. Y must not have changed."""
        fitted = members.fitted(self._run, name)
        return fit_like(self._model, fitted)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.responses)

    def __repr__(self) -> str:
        formula, method = self._problem.design.title, self.method.upper()
        return f"<Fits of {formula} by {method}: {len(self):,} responses, {self.converged.sum():,} converged>"

    def _where_converged(self, values: np.ndarray, known: np.ndarray | bool = True) -> np.ndarray:
        converged = self.converged.reshape(-1, *[1] * (values.ndim - 1))
        return frozen(np.where(converged & known, values, np.nan))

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
    def responses(self) -> pd.Index:
        """The names of the columns of Y, or their numbers."""
        return self._run.responses.names.to_flat_index().rename("response")

    @cached_property
    def theta(self) -> np.ndarray:
        """θ̂, (m, k), in the order of `model.parameter_names`."""
        return self._where_converged(self._run.estimates.theta)

    @cached_property
    def b(self) -> np.ndarray:
        """The fixed effects, (m, p); 0 for an aliased column, NaN for what a response's gaps leave open."""
        return self._where_converged(self._run.estimates.b, ~self._run.estimates.undetermined)

    @cached_property
    def loglik(self) -> np.ndarray:
        """The log-likelihoods, (m,), as SAS and lme4 report them."""
        return self._where_converged(self._run.estimates.loglik)

    @cached_property
    def converged(self) -> np.ndarray:
        """Whether θ̂ is an optimum, inside the parameter space or on its boundary, (m,)."""
        return frozen(self._run.estimates.converged)

    @cached_property
    def boundary(self) -> np.ndarray:
        """Whether a variance is 0, a covariance matrix singular, or another parameter on its bound, (m,)."""
        return frozen(self.converged & self._run.estimates.on_bound.any(axis=1))

    @cached_property
    def status(self) -> np.ndarray:
        """How each fit ended, (m,).

        It is "converged", "not converged", "failed", "constant", "infinite", "not estimable" or "aliased".
        """
        return frozen(np.array([LABELS[status] for status in Status], object)[self._run.estimates.status])

    @property
    def nobs(self) -> np.ndarray:
        """The number of rows that each response has, (m,)."""
        return frozen(self._run.estimates.nobs)

    def to_frame(self) -> pd.DataFrame:
        """How each fit ended.

        Returns:
            A row for each response: θ̂ by name, loglik, nobs, boundary and status.
        """
        frame = pd.DataFrame(
            self.theta, index=self.responses, columns=list(self._problem.design.parameter_names)
        )
        return frame.assign(loglik=self.loglik, nobs=self.nobs, boundary=self.boundary, status=self.status)

    def _method(self, ddf: str | None) -> methods.Method:
        return self._problem.method_of(ddf)

    def _parse(self, functions: FunctionsLike) -> Functions:
        return self._run.job.parse(functions)

    def _present(
        self, table: dict[str, np.ndarray], rows: pd.Index, arrays: bool, across: str | None = None
    ) -> Tables:
        """The columns (m, q) as they are, or as one frame with the q `rows` of each response."""
        if across is not None:
            table = table | {"p_adjusted": multiplicity.across_responses(table["p"], across)}
        if arrays:
            return table
        outer = pd.MultiIndex.from_arrays([self.responses])
        inner = rows if isinstance(rows, pd.MultiIndex) else pd.MultiIndex.from_arrays([rows])
        codes = [np.repeat(outer.codes[0], len(rows)), *(np.tile(each, len(self)) for each in inner.codes)]
        index = pd.MultiIndex([*outer.levels, *inner.levels], codes, names=["response", *rows.names])
        return pd.DataFrame({name: column.ravel() for name, column in table.items()}, index=index, copy=False)

    def _table(
        self,
        functions: Functions,
        ddf: str | None,
        hypothesis: Hypothesis,
        arrays: bool,
        across: str | None,
        of_X: bool = False,
    ) -> Tables:
        table = tables.table(self._run, functions, self._method(ddf), hypothesis, coefficients=of_X)
        return self._present(table, _named(functions.names), arrays, across)

    def coefficients(
        self,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        arrays: bool = False,
        across: str | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Tables:
        """The fixed effects of each response, with their tests and intervals.

        Args:
            ddf: The small-sample method.
            level: The level of the intervals.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.
            alternative: "two-sided", "greater" or "less"; see `Fit`.
            value: What each row is tested against; see `Fit`.
            equivalence: The margins (low, high) of a test of equivalence; see `Fit`.

        Returns:
            The tables of b.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        return self._table(coefficients_of(self._problem.design), ddf, hypothesis, arrays, across, of_X=True)

    def random_effects(
        self,
        term: str | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        arrays: bool = False,
        across: str | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Tables:
        """The EBLUPs of each response, with their prediction intervals.

        Args:
            term: The name of one random term; by default all.
            ddf: The small-sample method.
            level: The level of the intervals.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.
            alternative: "two-sided", "greater" or "less"; see `Fit`.
            value: What each row is tested against; see `Fit`.
            equivalence: The margins (low, high) of a test of equivalence; see `Fit`.

        Returns:
            The tables of u, or of the term's part of it.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        self._run.job.require_shared_effects()
        return self._table(effects_of(self._problem.design, term), ddf, hypothesis, arrays, across)

    @needs_values
    def estimate(
        self,
        functions: FunctionsLike,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        arrays: bool = False,
        across: str | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Tables:
        """Estimate any functions of b and u for each response, each function by itself.

        Args:
            functions: Linear functions of b and u.
            ddf: The small-sample method.
            level: The level of the intervals.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.
            alternative: "two-sided", "greater" or "less"; see `Fit`.
            value: What each row is tested against; see `Fit`.
            equivalence: The margins (low, high) of a test of equivalence; see `Fit`.

        Returns:
            Their tables.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        return self._table(self._parse(functions), ddf, hypothesis, arrays, across)

    @needs_values
    def test(
        self,
        functions: FunctionsLike,
        value: ArrayLike = 0,
        ddf: str | None = None,
        *,
        across: str | None = None,
    ) -> Tests:
        """For each response, the F test that some functions all have their values.

        Args:
            functions: Linear functions of b and u.
            value: One number for all functions, or one for each.
            ddf: The small-sample method.
            across: "bh" or "holm" adds p_adjusted; see the class.

        Returns:
            A test whose fields are arrays, with `to_frame()`.
        """
        test = tables.test(self._run, self._parse(functions), value, self._method(ddf))
        adjusted = None if across is None else multiplicity.across_responses(test.p, across)
        return Tests(**vars(test), responses=self.responses, p_adjusted=adjusted)

    def anova(
        self, type: int = 3, ddf: str | None = None, *, arrays: bool = False, across: str | None = None
    ) -> Tables:
        """For each response, the F test of each fixed term.

        Args:
            type: 1, 2 or 3, as in `Fit.anova`.
            ddf: The small-sample method.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.

        Returns:
            A row for each response and term: F, num_df, den_df and p.
        """
        terms, table = analyses.anova_table(self._run, type, self._method(ddf))
        return self._present(table, _named(terms), arrays, across)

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
        arrays: bool = False,
        across: str | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Tables:
        """The estimated marginal means of each response.

        A response with gaps has its covariates at their means over its own rows, as its single fit has. That
        takes a grid for each such response. Giving the covariates values in `at` is much faster.

        Args:
            factor: As in `Fit.means`.
            by: As in `Fit.means`.
            ddf: The small-sample method.
            level: The level of the intervals.
            at: As in `Fit.means`.
            weights: As in `Fit.means`.
            scale: As in `Fit.means`.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.
            alternative: "two-sided", "greater" or "less"; see `Fit`.
            value: What each row is tested against; see `Fit`.
            equivalence: The margins (low, high) of a test of equivalence; see `Fit`.

        Returns:
            The tables of the means, indexed by response and level. A level that a response lacks has NaN.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        query = MeansQuery.means(self._problem.design, Request(factor, by, at, weights), scale)
        return self._answer(query, ddf, hypothesis, arrays, across)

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
        arrays: bool = False,
        across: str | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Tables:
        """The slopes of each response's `means` in a covariate.

        Args:
            covariate: As in `Fit.trends`.
            by: As in `Fit.trends`.
            ddf: The small-sample method.
            level: The level of the intervals.
            at: As in `Fit.trends`.
            weights: As in `Fit.trends`.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.
            alternative: "two-sided", "greater" or "less"; see `Fit`.
            value: What each row is tested against; see `Fit`.
            equivalence: The margins (low, high) of a test of equivalence; see `Fit`.

        Returns:
            The tables of the slopes, indexed by response and level.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        query = MeansQuery.slopes(Request(by, None, at, weights, None, covariate))
        return self._answer(query, ddf, hypothesis, arrays, across)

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
        trend: str | None = None,
        arrays: bool = False,
        across: str | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Tables:
        """The differences between the `means` of each response.

        Args:
            factor: As in `Fit.pairwise`.
            by: As in `Fit.pairwise`.
            ddf: The small-sample method.
            level: The level of the intervals.
            at: As in `Fit.pairwise`.
            adjust: The adjustment within a response, as in `Fit.pairwise`. `across` starts from its p.
            family: As in `Fit.pairwise`.
            weights: As in `Fit.pairwise`.
            scale: As in `Fit.pairwise`.
            trend: As in `Fit.pairwise`.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.
            alternative: "two-sided", "greater" or "less"; see `Fit`.
            value: What each row is tested against; see `Fit`.
            equivalence: The margins (low, high) of a test of equivalence; see `Fit`.

        Returns:
            The tables of the differences, indexed by response and pair.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        request = Request(factor, by, at, weights, None, trend)
        query = MeansQuery.contrasts(self._problem.design, request, "pairwise", None, adjust, family, scale)
        return self._answer(query, ddf, hypothesis, arrays, across)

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
        trend: str | None = None,
        arrays: bool = False,
        across: str | None = None,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Tables:
        """Contrasts of the `means` of each response.

        The joint law of "dunnett" and "mvt" is integrated anew for each response whose contrasts have other
        correlations. With thousands of those, "holm" is much faster.

        Args:
            factor: As in `Fit.contrasts`.
            kind: As in `Fit.contrasts`.
            by: As in `Fit.contrasts`.
            ddf: The small-sample method.
            level: The level of the intervals.
            at: As in `Fit.contrasts`.
            control: As in `Fit.contrasts`.
            adjust: The adjustment within a response, as in `Fit.contrasts`. `across` starts from its p.
            family: As in `Fit.contrasts`.
            weights: As in `Fit.contrasts`.
            scale: As in `Fit.contrasts`.
            trend: As in `Fit.contrasts`.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.
            alternative: "two-sided", "greater" or "less"; see `Fit`.
            value: What each row is tested against; see `Fit`.
            equivalence: The margins (low, high) of a test of equivalence; see `Fit`.

        Returns:
            The tables of the contrasts, indexed by response and contrast.
        """
        hypothesis = Hypothesis.of(level, alternative, value, equivalence)
        request = Request(factor, by, at, weights, None, trend)
        query = MeansQuery.contrasts(self._problem.design, request, kind, control, adjust, family, scale)
        return self._answer(query, ddf, hypothesis, arrays, across)

    def _answer(
        self, query: MeansQuery, ddf: str | None, hypothesis: Hypothesis, arrays: bool, across: str | None
    ) -> Tables:
        contrasts, table = analyses.means_table(self._run, query, self._method(ddf), hypothesis)
        return self._present(table, contrasts.index, arrays, across)

    def derive(
        self,
        fn: Callable[[Array], object],
        level: float = 0.95,
        *,
        scale: str = "linear",
        arrays: bool = False,
    ) -> Tables:
        """Estimate a function of θ for each response, such as the fractions of its variance.

        Args:
            fn: A function of θ in `jax.numpy`. It returns a number, an array, or {name: number}.
            level: The level of the Wald intervals. With few groups, take those of `confint`.
            scale: That on which they are symmetric, as in `Fit.derive`. An estimate on an edge of its range
                has no interval, and a warning counts those.
            arrays: Whether to give {column: (m, q) array} in place of a frame.

        Returns:
            A row for each response and value: estimate, se, lower and upper.
        """
        design, estimates = self._problem.design, self._run.estimates
        root = in_user_theta(design, estimates.term_bases, np.asarray(estimates.root))
        labels, table = derived.derive_many(
            fn, design.parameter_names, self.theta, root, level, scale, self.boundary
        )
        return self._present(table, labels.rename("name"), arrays)

    @needs_values
    def moderate(self) -> Fits[ModelType]:
        """Borrow variances across the responses by empirical Bayes, as limma's eBayes does.

        The variance of each stratum, such as within and between subjects, is drawn towards a prior that is
        estimated from all responses, and gains that prior's degrees of freedom. Y is read again.

        Returns:
            Fits whose `theta`, `b` and tables are at the moderated variances. They have no `loglik`.

        Example:
            >>> model = hd.Model.from_formula("Reaction ~ Days + (1 | Subject)", sleep)
            >>> many = model.fit_many(fit.simulate(50, seed=1))
            >>> bool((many.moderate().theta.std(axis=0) < many.theta.std(axis=0)).all())
            True
        """
        return type(self)(self._model, moderation.moderated(self._run))

    @needs_values
    def confint(
        self,
        of: Of = None,
        level: float = 0.95,
        *,
        method: str = "modified-profile",
        alternative: str = "two-sided",
        arrays: bool = False,
    ) -> Tables:
        """Confidence intervals for each response's covariance parameters, or for functions of them.

        It reads Y again, so that must not have changed.

        Args:
            of: As in `Fit.confint`.
            level: The confidence level.
            method: As in `Fit.confint`.
            alternative: As in `Fit.confint`.
            arrays: Whether to give {column: (m, q) array} in place of a frame.

        Returns:
            A row for each response and function: estimate, lower and upper.
        """
        labels, table = intervals.table(self._run, of, method, alternative, level=check_level(level))
        return self._present(table, _named(labels), arrays)

    @needs_values
    def test_theta(
        self,
        of: Of,
        value: ArrayLike,
        *,
        method: str = "modified-profile",
        alternative: str = "two-sided",
        arrays: bool = False,
        across: str | None = None,
    ) -> Tables:
        """For each response, the tests that `confint` inverts.

        Args:
            of: As in `Fit.test_theta`.
            value: One number for all functions, or one for each.
            method: As in `Fit.confint`.
            alternative: As in `Fit.test_theta`.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.

        Returns:
            A row for each response and function: estimate, value, statistic and p.
        """
        labels, table = intervals.table(self._run, of, method, alternative, value=value)
        return self._present(table, _named(labels), arrays, across)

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
        save(self._run, path)
