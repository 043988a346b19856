"""Many data sets in one frame: the design of them all, and that of each by itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.design.ragged import Ragged
from henderson.errors import InputError, collected, warn
from henderson.formula.build import again, from_formula
from henderson.formula.coding import CodedDesign
from henderson.formula.source import Source, own_argument, vector_of
from henderson.formula.table import Column, Table

# If none of the first so many data sets can be read, the fault is taken to be the formula's.
SAMPLED = 16


@dataclass(frozen=True, eq=False)
class DataSets:
    """The `design` has the rows of all, each with groups of its own. The data sets have these `names`."""

    design: CodedDesign
    names: pd.Index

    @cached_property
    def _given(self) -> np.ndarray:
        """The number of the data set of each row of the frame; for a row of none, the next number."""
        return np.nan_to_num(self.design.source.arguments["within"], nan=len(self.names)).astype(np.intp)

    @cached_property
    def rows(self) -> Ragged:
        """The rows of the design that each has."""
        return Ragged.of(self._given[self.design.kept], len(self.names))

    @cached_property
    def _given_rows(self) -> Ragged:
        return Ragged.of(self._given, len(self.names) + 1)

    def alone(self, j: int) -> CodedDesign:
        """The design that the formula gives for the rows of data set j."""
        return again(self.design, self.design.source.on_rows(self._given_rows.members(j)))

    def lacks_level(self, j: int) -> bool:
        """Whether data set j has no row at some level of a factor of X."""
        coding, rows = self.design.coding, self.rows.members(j)
        return any(
            len(pd.unique(coding.columns[name].values[rows])) < len(levels)
            for name, levels in coding.factors.items()
        )

    @cached_property
    def is_rowwise(self) -> bool:
        """Whether a row is coded alike among any others, as it is not by poly() or center()."""
        coding = self.design.coding
        try:
            for expression in coding.expressions.values():
                expression.require_rowwise(coding.columns)
        except InputError:
            return False
        return not any(any(each.state.values()) for each in coding.expressions.values())

    @cached_property
    def is_coded_alike(self) -> np.ndarray:
        """(m,): whether each has all the visits and strata of the structures, and several of each group."""
        coding, sets = self.design.coding, self.rows

        def distinct(codes: np.ndarray) -> np.ndarray:
            pairs = pd.unique(codes.astype(np.int64) * len(self.names) + sets.owner)
            return np.bincount(pairs % len(self.names), minlength=len(self.names))

        alike = np.full(len(self.names), self.is_rowwise)
        for coded in coding.random:
            if coded.group and coded.term.level is not None:
                alike &= distinct(coded.term.level) > 1
        for dimension in (*coding.residual, *(each for coded in coding.random for each in coded.dimensions)):
            if dimension.levels is not None:
                places = dimension.read(coding.fitted_rows(dimension.atoms))
                alike &= distinct(places) == len(pd.unique(places))
        return alike


def read(formula: str, data: object, by: str, options: Mapping[str, Any]) -> tuple[DataSets, np.ndarray]:
    """The data sets that the column `by` tells apart, and (m,) whether each holds an infinite value.

    The `options` are those of `from_formula`. A data set that the formula refuses is left without rows.
    """
    if not isinstance(by, str):
        raise InputError(f"`by` must be the name of one column, not {type(by).__name__}.")
    table = Table(data)
    column = Column.of(by, table.series(by))
    labelled = np.ones(len(table.index), bool) if column.missing is None else ~column.missing
    if not labelled.any():
        raise InputError(f"The column {by!r} names no data set.")
    if not labelled.all():
        warn(f"{by!r} is missing in {np.sum(~labelled):,} rows, which belong to no data set.")
    column.warn_if_rounded()
    within = np.full(len(labelled), np.nan)
    within[labelled], names = column.take(labelled).factor()
    infinite = np.zeros(len(names), bool)
    try:
        return DataSets(from_formula(formula, table, within=within, **options), names), infinite
    except InputError as error:
        faults = _faults(
            formula, table, Ragged.of(np.nan_to_num(within, nan=len(names)), len(names) + 1), options
        )
        if faults is None:
            raise
        first = error
    for j, is_infinite in faults.items():
        infinite[j] = is_infinite
    within[np.isin(within, list(faults))] = np.nan
    design = from_formula(formula, table, within=within, **options)
    warn(f"{len(faults):,} of the data sets cannot be read. {first}")
    return DataSets(design, names), infinite


def _faults(formula: str, table: Table, rows: Ragged, options: Mapping[str, Any]) -> dict[int, bool] | None:
    """The data sets that cannot be read, each with whether it holds an infinite value; None if none can."""
    given: dict[str, ArrayLike] = {
        name: options[name]
        for name in ("weights", "offset", "known_variance")
        if options.get(name) is not None
    }
    try:
        arguments = {name: own_argument(value) for name, value in given.items()}
    except (TypeError, ValueError):
        return None
    if any(not isinstance(each, str) and each.shape[0] != len(table.index) for each in arguments.values()):
        return None
    columns = {name: vector_of(series) for name, series in table.series_read.items()}
    whole, m = Source(table.index, columns, arguments, {}), len(rows.counts) - 1

    def is_read(*sets: int) -> bool:
        own = np.concatenate([rows.members(j) for j in sets])
        source = whole.on_rows(own)
        try:
            with collected():
                from_formula(
                    formula, source.frame(), within=rows.owner[own], **{**options, **source.arguments}
                )
        except InputError:
            return False
        return True

    good = next((j for j in range(min(SAMPLED, m)) if is_read(j)), None)
    if good is None:
        return None
    # Beside a good one, a data set is not refused for a level that it lacks.
    faulty = (j for j in range(m) if j != good and not is_read(good, j))
    return {
        j: bool(whole.on_rows(rows.members(j)).frame().isin([np.inf, -np.inf]).any(axis=None)) for j in faulty
    }
