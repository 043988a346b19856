"""The tests of terms, the means and the comparisons of many fits."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from henderson.analysis.contrast_weights import Kind
from henderson.analysis.means import Request
from henderson.analysis.means_query import MeansQuery
from henderson.api.result import ModelType, Result
from henderson.inference.methods import Method
from henderson.repeated import analyses
from henderson.repeated.run import Run
from henderson.runtime.concrete import needs_values

# A frame, or with `arrays=True` a dict. To name the dict would make every caller of a frame rule it out.
Tables: TypeAlias = "pd.DataFrame | Any"


def named(names: Sequence[object]) -> pd.Index:
    """The inner index of a table whose rows have these names."""
    return pd.Index(names, tupleize_cols=False).to_flat_index().rename("name")


class ManyComparisons(Result[ModelType]):
    """The methods of `Fits` that test terms, and that estimate and compare the means of fixed factors."""

    _run: Run

    @abc.abstractmethod
    def _method(self, ddf: str | None) -> Method:
        """The df method of that name, or the default."""

    @abc.abstractmethod
    def _present(
        self, table: dict[str, np.ndarray], rows: pd.Index, arrays: bool, across: str | None
    ) -> Tables:
        """The columns (m, q) as they are, or as one frame."""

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
        return self._present(table, named(terms), arrays, across)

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

        Returns:
            The tables of the means, indexed by response and level. A level that a response lacks has NaN.
        """
        query = MeansQuery.means(self._problem.design, Request(factor, by, at, weights), scale)
        return self._answer(query, ddf, level, arrays, across)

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

        Returns:
            The tables of the slopes, indexed by response and level.
        """
        query = MeansQuery.slopes(Request(by, None, at, weights, None, covariate))
        return self._answer(query, ddf, level, arrays, across)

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

        Returns:
            The tables of the differences, indexed by response and pair.
        """
        request = Request(factor, by, at, weights, None, trend)
        query = MeansQuery.contrasts(self._problem.design, request, "pairwise", None, adjust, family, scale)
        return self._answer(query, ddf, level, arrays, across)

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

        Returns:
            The tables of the contrasts, indexed by response and contrast.
        """
        request = Request(factor, by, at, weights, None, trend)
        query = MeansQuery.contrasts(self._problem.design, request, kind, control, adjust, family, scale)
        return self._answer(query, ddf, level, arrays, across)

    def _answer(
        self, query: MeansQuery, ddf: str | None, level: float, arrays: bool, across: str | None
    ) -> Tables:
        contrasts, table = analyses.means_table(self._run, query, self._method(ddf), level)
        return self._present(table, contrasts.index, arrays, across)
