"""The fits of one model to many responses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from henderson.analysis import derived, multiplicity
from henderson.api.fits_comparisons import ManyComparisons, Tables, named
from henderson.api.pickling import pickled_record
from henderson.api.result import ModelType, frozen
from henderson.estimation.diagnoses import LABELS
from henderson.estimation.estimates import Status
from henderson.inference import methods
from henderson.inference.effects import effects_of
from henderson.inference.functions import Functions, FunctionsLike, coefficients_of, parse
from henderson.inference.wald import Test
from henderson.mme import in_user_theta
from henderson.repeated import tables
from henderson.repeated.run import Run
from henderson.runtime.concrete import needs_values
from henderson.runtime.public import Pickled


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


class Fits(ManyComparisons[ModelType]):
    """The result of `Model.fit_many` or `Model.scan`. It cannot be changed.

    Arrays have the m responses first. A response whose `status` is not "converged" has NaN throughout.
    Tables, `ddf` and `functions` are those of `Fit`; the tables stand one below the other, indexed by
    response and name. Functions of random effects read Y again, so it must not have changed. With weights
    or in a scan, every table reads its matrices again.

    With `across`, a table gains the column p_adjusted: for each function, its p adjusted over the responses
    that have one. "bh" controls the false discovery rate, and "holm" the family-wise error rate.

    Example:
        >>> many = fit.model.fit_many(fit.simulate(100, seed=1))
        >>> many.theta.shape, many.coefficients(arrays=True)["p"].shape
        ((100, 4), (100, 2))
    """

    def __init__(self, model: ModelType, run: Run) -> None:
        super().__init__(model, run.job.problem, _run=run)

    def _subject(self) -> Run:
        return self._run

    def __len__(self) -> int:
        return len(self._run.checksums)

    def __repr__(self) -> str:
        formula, method = self._problem.design.title, self.method.upper()
        return f"<Fits of {formula} by {method}: {len(self):,} responses, {self.converged.sum():,} converged>"

    def _where_converged(self, values: np.ndarray, known: np.ndarray | bool = True) -> np.ndarray:
        converged = self.converged.reshape(-1, *[1] * (values.ndim - 1))
        return frozen(np.where(converged & known, values, np.nan))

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
        return methods.choose(ddf, self._problem.reml)

    def _parse(self, functions: FunctionsLike) -> Functions:
        return parse(self._problem.batch_space.system, functions)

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
        level: float,
        arrays: bool,
        across: str | None,
        of_X: bool = False,
    ) -> Tables:
        table = tables.table(self._run, functions, self._method(ddf), level, coefficients=of_X)
        return self._present(table, named(functions.names), arrays, across)

    def coefficients(
        self, ddf: str | None = None, level: float = 0.95, *, arrays: bool = False, across: str | None = None
    ) -> Tables:
        """The fixed effects of each response, with their tests and intervals.

        Args:
            ddf: The small-sample method.
            level: The level of the intervals.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.

        Returns:
            The tables of b.
        """
        return self._table(coefficients_of(self._problem.design), ddf, level, arrays, across, of_X=True)

    def random_effects(
        self,
        term: str | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        arrays: bool = False,
        across: str | None = None,
    ) -> Tables:
        """The EBLUPs of each response, with their prediction intervals.

        Args:
            term: The name of one random term; by default all.
            ddf: The small-sample method.
            level: The level of the intervals.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.

        Returns:
            The tables of u, or of the term's part of it.
        """
        return self._table(effects_of(self._problem.design, term), ddf, level, arrays, across)

    @needs_values
    def estimate(
        self,
        functions: FunctionsLike,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        arrays: bool = False,
        across: str | None = None,
    ) -> Tables:
        """Estimate any functions of b and u for each response, each function by itself.

        Args:
            functions: Linear functions of b and u.
            ddf: The small-sample method.
            level: The level of the intervals.
            arrays: Whether to give {column: (m, q) array} in place of a frame.
            across: "bh" or "holm" adds p_adjusted; see the class.

        Returns:
            Their tables.
        """
        return self._table(self._parse(functions), ddf, level, arrays, across)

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
            level: The level of the Wald intervals.
            scale: That on which they are symmetric, as in `Fit.derive`. An estimate on an edge of its range
                has no interval, and a warning counts those.
            arrays: Whether to give {column: (m, q) array} in place of a frame.

        Returns:
            A row for each response and value: estimate, se, lower and upper.
        """
        design, estimates = self._problem.design, self._run.estimates
        root = in_user_theta(design, estimates.axes, np.asarray(estimates.root))
        labels, table = derived.derive_many(fn, design.parameter_names, self.theta, root, level, scale)
        return self._present(table, labels.rename("name"), arrays)
