"""Predictions for the fitted rows or for new ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.core.methods import Method
from henderson.design import Design, chosen_terms
from henderson.errors import InputError
from henderson.formula.coding import CodedDesign
from henderson.formula.error_blocks import correlated_errors
from henderson.formula.new_rows import NewLevels, NewRows, ResidualRows
from henderson.inference import sandwich
from henderson.inference.estimator import Estimator
from henderson.inference.functions import Functions, check_estimable
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.independent import Independent
from henderson.inference.kriged import Kriging, kriged_moments, kriged_table
from henderson.inference.wald import COLUMNS
from henderson.mme import Unobserved


class Forecast(NamedTuple):
    """What is to be predicted: the options of `Fit.predict`. `observation` is its `interval`.

    With `others_new`, a term that is not among the `random` ones is at a new level.
    """

    random: bool | Sequence[str]
    observation: bool
    new_levels: bool
    conditional: bool
    others_new: bool = False


def own_rows(design: Design, random: bool | Sequence[str]) -> NewRows:
    """The rows of the fit, with all random terms, none, or those named."""
    chosen = chosen_terms([term.name for term in design.terms], random)
    used = np.repeat(
        [i in chosen for i in range(len(design.terms))], [len(term.effects) for term in design.terms]
    )
    Z = design.Z if used.all() else design.Z @ sparse.diags_array(used.astype(float))
    return NewRows(design.X, Z, design.offset, design.index, np.ones(len(design.y), bool), ())


def as_functions(rows: NewRows) -> Functions:
    """x'b + z'u for each complete row."""
    return Functions(rows.index[rows.complete], rows.X, rows.Z if rows.Z.count_nonzero() else None)


def _at_new_places(design: Design, rows: NewRows) -> list[Unobserved]:
    """The values of the terms where they have no effect, for each complete row."""
    found, m = [], rows.X.shape[0]
    for new in rows.new_places:
        group, positions = np.full(m, -1), np.tile(design.terms[new.term].positions[0, 0], (m, 1))
        group[new.rows], positions[new.rows] = new.level, new.positions
        found.append(Unobserved(new.term, group, positions, (group >= 0).astype(float)))
    return found


def _correlated_error(design: Design, rows: NewRows, errors: ResidualRows, nugget: bool) -> Unobserved:
    """The error of each complete row, less what is known of it."""
    assert errors.block is not None and errors.positions is not None
    scale = np.ones(len(errors.block)) if errors.weights is None else 1 / np.sqrt(errors.weights)
    return Unobserved(len(design.terms), errors.block, errors.positions, scale, nugget).rows(rows.complete)


def _own_as_new_levels(design: Design, random: bool | Sequence[str]) -> tuple[NewLevels, ...]:
    """The rows of the fit, at new levels of the terms that are not `random`."""
    chosen = chosen_terms([term.name for term in design.terms], random)
    others = {i: term for i, term in enumerate(design.terms) if i not in chosen}
    if isinstance(design, CodedDesign):
        return tuple(design.coding.as_new_levels(design.coding.frame, list(others)))
    every = np.arange(len(design.y))
    return tuple(
        NewLevels(i, every, np.sqrt(term.Z.power(2).sum(axis=1))[:, None], term.positions)
        for i, term in others.items()
    )


def coded_rows(design: Design, data: object, forecast: Forecast) -> tuple[NewRows, ResidualRows | None]:
    """The rows, and their errors if those count. Errors have a `block` if they are to be predicted."""
    correlated = isinstance(design, CodedDesign) and design.coding.correlated_within is not None
    conditional = forecast.conditional and correlated
    if data is None:
        rows, residual = own_rows(design, forecast.random), design.residual
        if forecast.others_new:
            rows = replace(rows, new_levels=_own_as_new_levels(design, forecast.random))
        known = residual.known if forecast.observation else None
        block = residual.block if conditional else None
        errors = ResidualRows(residual.positions, residual.weights, known, rows.complete, block)
        return rows, errors if conditional or forecast.observation else None
    if not isinstance(design, CodedDesign):
        raise InputError("A model given as matrices cannot code new data. Pass the rows [X Z] to estimate().")
    rows = design.coding.encode(
        data,
        terms=forecast.random,
        new_levels=forecast.new_levels,
        new_places=True,
        others_new=forecast.others_new,
    )
    if conditional:
        return rows, correlated_errors(design, data, forecast.new_levels, with_known=forecast.observation)
    return rows, design.coding.residual_rows(data) if forecast.observation else None


def predict(
    estimator: Estimator, data: object, forecast: Forecast, method: Method, hypothesis: Hypothesis
) -> pd.DataFrame:
    """A table with a row for each of `data`, or of the fit; NaN where a value that is needed is missing."""
    return of_rows(
        estimator, *coded_rows(estimator.system.design, data, forecast), forecast, method, hypothesis
    )


def of_rows(
    estimator: Estimator,
    rows: NewRows,
    errors: ResidualRows | None,
    forecast: Forecast,
    method: Method,
    hypothesis: Hypothesis,
) -> pd.DataFrame:
    """The same, for rows that are coded."""
    hypothesis = hypothesis.for_table(len(rows.index)).rows(rows.complete)
    table = np.full((len(rows.index), len(COLUMNS)), np.nan)
    if rows.X.shape[0]:
        table[rows.complete] = _of_complete_rows(estimator, rows, errors, forecast, method, hypothesis)
    if errors is not None:
        table[~errors.complete, 1:] = np.nan
    return pd.DataFrame(table, index=rows.index, columns=list(COLUMNS))


def _of_complete_rows(
    estimator: Estimator,
    rows: NewRows,
    errors: ResidualRows | None,
    forecast: Forecast,
    method: Method,
    hypothesis: Hypothesis,
) -> np.ndarray:
    """(n, columns). A row is kriged if it has a part that is correlated with the data, but is no effect."""
    system, functions = estimator.system, as_functions(rows)
    check_estimable(system, functions, "prediction for the row")
    unobserved, kriged = _at_new_places(system.design, rows), np.zeros(rows.X.shape[0], bool)
    for new in rows.new_places:
        kriged[new.rows] = True
    plain = ~kriged
    if errors is not None and errors.block is not None:
        unobserved.append(_correlated_error(system.design, rows, errors, forecast.observation))
        kriged, plain = errors.complete[rows.complete], np.zeros_like(plain)
    errors = None if errors is None else errors.rows(rows.complete)
    independent = (
        Independent.of(system.design, len(kriged), rows.new_levels, errors)
        if errors or rows.new_levels
        else None
    )
    table = np.full((rows.X.shape[0], len(COLUMNS)), np.nan)
    for marked in (each for each in (plain, kriged) if each.any()):
        some, offset = _some(functions, marked), None if rows.offset is None else rows.offset[marked]
        targets = (
            Kriging(system, some, [new.rows(marked) for new in unobserved]) if marked is kriged else some
        )
        added = None if independent is None else independent.among(np.flatnonzero(marked))
        found = columns(estimator, targets, added, method, hypothesis.rows(marked), offset)
        table[marked] = np.column_stack([found[name] for name in COLUMNS])
    return table


def columns(
    estimator: Estimator,
    targets: Functions | Kriging,
    independent: Independent | None,
    method: Method,
    hypothesis: Hypothesis,
    offset: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """The table of some targets, each plus its offset and what is `independent` of the data."""
    if method.robust and (independent is not None or isinstance(targets, Kriging)):
        raise sandwich.refusal("a new observation, level or place")
    if method.averaged:
        return _averaged(estimator, targets, independent, hypothesis, offset)
    added = None if independent is None else independent.parts(estimator, method)
    if isinstance(targets, Kriging):
        return kriged_table(estimator, targets, method, hypothesis, added, offset)
    return estimator.table(targets, method, hypothesis, added, offset)


def _averaged(
    estimator: Estimator,
    targets: Functions | Kriging,
    independent: Independent | None,
    hypothesis: Hypothesis,
    offset: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """What is `independent` has its own variance at each θ."""
    rows = np.arange((targets.functions if isinstance(targets, Kriging) else targets).size)

    def moments(theta: np.ndarray, run: slice) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(targets, Kriging):
            means, variances = kriged_moments(estimator, targets, theta, run)
        else:
            means, variances = estimator.averaged.moments(targets, theta, run)
        if independent is None:
            return means, variances
        return means, variances + independent.among(rows[run]).at(estimator.system, theta)

    return estimator.averaged.table_of(moments, hypothesis, np.zeros(len(rows)) if offset is None else offset)


def _some(functions: Functions, marked: np.ndarray) -> Functions:
    if marked.all():
        return functions
    L = None if functions.L is None else functions.L[marked]
    return Functions(functions.names[marked], functions.K[marked], L if L is not None and L.nnz else None)
