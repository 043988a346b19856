"""The marginal mean along one covariate, with its band, for each level of some factors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from henderson.analysis import means
from henderson.analysis.grid import Grid
from henderson.analysis.margins import sloped_column
from henderson.analysis.means import Contrasts, Request
from henderson.analysis.random_part import random_columns
from henderson.checks import one_of
from henderson.errors import InputError, NotEstimableError, listing
from henderson.formula.coding import formula_coding
from henderson.inference import predict
from henderson.inference.fitted import Fitted
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.independent import Independent
from henderson.runtime.devices import power_of_two

# Points are padded to a power of two, and to at least this many, so that few programs are compiled.
FEWEST_POINTS = 64


class MeanCurve:
    """The means of a `request`, whose factor is the `covariate`. Each of the `cells` of `by` has a line.

    The band is the `interval` of an observation or of the mean. The random terms that the request does not
    name are at new levels for an observation, and with `new_levels` for a mean too. The data reach from `low`
    to `high`.
    """

    def __init__(
        self, fitted: Fitted, request: Request, interval: str, new_levels: bool, ddf: str | None
    ) -> None:
        observation = one_of("interval", interval, ("mean", "observation")) == "observation"
        self.design, self._method, self._observation = fitted.design, fitted.method(ddf), observation
        self._coding = coding = formula_coding(self.design, "An inversion")
        self.design.require_response("An inversion")
        if not isinstance(request.factor, str):
            raise InputError(f"A covariate is given by its name, not by {request.factor!r}.")
        if not isinstance(request.at, Mapping | None):
            raise InputError("at must map columns to values, such as {'batch': 'b2'}.")
        at = dict(request.at or {})
        self._of_errors = self._taken_for_errors(at) if observation else {}
        self._grid = grid = Grid(self.design, means.names_in(self.design, request.by), at)
        self.covariate = sloped_column(grid, request.factor)
        if self.covariate in {*grid.given, *grid.named}:
            raise InputError(f"{self.covariate!r} is what is sought, so it cannot be in at or by.")
        values = coding.columns[self.covariate].values
        self.low, self.high = float(values.min()), float(values.max())
        self._request = request._replace(factor=self.covariate, at=at)
        left_out = [i for i in range(len(coding.random)) if i not in grid.random_part.terms]
        self._new_terms = left_out if observation or new_levels else []
        first = self._means(np.array([self.low]))
        self.cells = first.functions.rows.drop(columns=self.covariate)
        self._estimator = means.with_levels_of(fitted, first).estimator

    def _taken_for_errors(self, at: dict[str, object]) -> dict[str, object]:
        """Take out of `at` the columns that only the variance of an observation reads."""
        coding = self._coding
        read = coding.sources(atom for dimension in coding.residual for atom in dimension.atoms)
        read += [coding.arguments.get(name) or "" for name in ("weights", "known_variance")]
        in_terms = {
            *coding.factors,
            *coding.covariates,
            *coding.sources(coding.offsets),
            *random_columns(coding),
        }
        taken = {name: at.pop(name) for name in read if name in at and name not in in_terms}
        if several := [name for name, value in taken.items() if np.size(value) != 1]:  # type: ignore[arg-type]
            raise InputError(f"at must give one value for {listing(several)}.")
        return {name: np.ravel(value)[0] for name, value in taken.items()}  # type: ignore[call-overload]

    def _means(self, x: np.ndarray) -> Contrasts:
        """By cell, and then by the distinct values x."""
        at = {**(self._request.at or {}), self.covariate: x}
        return means.marginal(self.design, self._request._replace(at=at))

    def _independent(self, rows: pd.DataFrame) -> Independent | None:
        """The variance of the new levels and of the error, for rows that have the covariate and `by`."""
        if not (self._observation or self._new_terms):
            return None
        coding = self._coding
        single = {name: values[0] for name, values in self._grid.values.items() if len(values) == 1}
        frame = rows.assign(
            **{name: value for name, value in (single | self._of_errors).items() if name not in rows}
        )
        atoms = [atom for i in self._new_terms for atom in coding.random[i].atoms]
        arguments = []
        if self._observation:
            atoms += [atom for dimension in coding.residual for atom in dimension.atoms]
            arguments = [
                name for each in ("weights", "known_variance") if (name := coding.arguments.get(each))
            ]
        if lacking := [name for name in (*coding.sources(atoms), *arguments) if name not in frame]:
            raise InputError(f"The variance of the band depends on {listing(lacking)}: give one value in at.")
        errors = coding.residual_rows(frame) if self._observation else None
        if errors is not None and not errors.complete.all():
            raise InputError("at gives the new observation a missing value or a weight of 0.")
        return Independent.of(self.design, len(frame), coding.as_new_levels(frame, self._new_terms), errors)

    def rows_of(self, cell: int) -> np.ndarray:
        """Whether each row of the fit has the levels of the cell, and of the factors in `at`."""
        grid, own = self._grid, np.ones(len(self.design.y), bool)
        kept = {name: grid.values[name] for name in grid.given if name in grid.factors}
        kept |= {name: pd.Index([value]) for name, value in self.cells.iloc[cell].items()}
        for name in kept.keys() & self._coding.columns.keys() & grid.factors.keys():
            codes, levels = self._coding.columns[name].factor()
            own &= levels.isin(kept[name])[codes]
        return own

    def is_defined(self, x: float) -> bool:
        """Whether the formula can be evaluated there, as a logarithm or a spline cannot be everywhere."""
        try:
            self._independent(self._means(np.array([x])).functions.rows)
        except InputError:
            return False
        return True

    def at(self, cell: np.ndarray, x: np.ndarray, hypothesis: Hypothesis) -> dict[str, np.ndarray]:
        """The table of the points x, each on the line of its `cell`."""
        distinct, place = np.unique(x, return_inverse=True)
        found = self._means(distinct)
        chosen = np.resize(cell * len(distinct) + place, max(FEWEST_POINTS, 2 * power_of_two(len(x) - 0.5)))
        functions = found.among(chosen)
        if not self._estimator.estimable(functions.K).all():
            raise NotEstimableError(
                f"The data do not determine the mean along {self.covariate!r}: a cell that it averages over "
                "is "
                "empty, or a term is aliased."
            )
        independent = self._independent(found.functions.rows.iloc[chosen].reset_index(drop=True))
        offset = found.functions.offset[chosen]
        table = predict.columns(self._estimator, functions, independent, self._method, hypothesis, offset)
        return {name: column[: len(x)] for name, column in table.items()}
