"""What a fit learnt about its data, and new rows coded the same way."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.design import Design, chosen_terms, subset
from henderson.errors import InputError
from henderson.formula.columns import Columns, FixedTerm
from henderson.formula.dimensions import Dimension
from henderson.formula.new_rows import (
    NewLevels,
    NewPlaces,
    NewRows,
    ResidualRows,
    at_new_level,
    encode_term,
    refuse_places,
)
from henderson.formula.rows import Rows
from henderson.formula.source import Source
from henderson.formula.syntax import Atom, Interaction
from henderson.formula.table import Column, Table
from henderson.formula.terms import TermCoding

if TYPE_CHECKING:
    from henderson.formula.expressions import Expression


def total_offset(rows: Rows, atoms: Iterable[Atom]) -> np.ndarray | None:
    """The argument `offset` plus each offset(…) of the formula."""
    total = rows.argument("offset")
    for atom in atoms:
        part = rows.numbers(rows.column(atom), "An offset")
        total = part if total is None else total + part
    return total


@dataclass(frozen=True, eq=False)
class Coding:
    """The levels, contrasts and transformations of a fit.

    `arguments` maps each of weights, offset and known_variance that was given to its column, or to None if
    it was an array. `columns` holds the columns that the formula and the residual read, on the rows kept.
    Errors are correlated within the levels of `correlated_within`; it is None if they are independent.
    """

    fixed: Columns
    offsets: tuple[Atom, ...]
    random: tuple[TermCoding, ...]
    residual: tuple[Dimension, ...]
    arguments: dict[str, str | None]
    expressions: dict[str, Expression]
    columns: dict[str, Column]
    correlated_within: Interaction | None = None

    @property
    def fixed_terms(self) -> tuple[FixedTerm, ...]:
        """The terms of X in order, the intercept among them."""
        return self.fixed.terms

    @cached_property
    def frame(self) -> pd.DataFrame:
        """`columns` as a frame, with the rows numbered from 0."""
        return pd.DataFrame({name: column.series() for name, column in self.columns.items()})

    def sources(self, atoms: Iterable[Atom]) -> list[str]:
        """The columns that the atoms read, each once."""
        read = [self.expressions[atom.name].sources if atom.code else [atom.name] for atom in atoms]
        return list(dict.fromkeys(name for names in read for name in names))

    def fitted_values(self, name: str) -> np.ndarray:
        """A variable of X on the rows of the fit: the codes of a factor, (n,), or else its values, (n, k)."""
        variable = self.fixed.variables[name]
        return variable.read(self.fitted_rows([variable.atom]))

    def fitted_offset(self) -> np.ndarray | None:
        """The sum of the formula's offsets on the rows of the fit, (n,)."""
        return total_offset(self.fitted_rows(self.offsets), self.offsets)

    def fitted_classes(self, name: str) -> np.ndarray:
        """For a factor or a truth value of X, the place of each row of the fit among its classes, (n,)."""
        return self.fitted_values(name).astype(np.intp).ravel()

    @cached_property
    def factors(self) -> dict[str, pd.Index]:
        """The columns of the data that X takes as factors, each with its levels.

        They hold labels or truth values, or are numbers with a level for each value, as in `C(dose)`.
        """
        factors = {}
        for variable in self.fixed.variables.values():
            for name in variable.sources:
                column = self.columns[name]
                if column.levels is not None or column.values.dtype == bool:
                    factors[name] = column.factor()[1]
                elif variable.levels is not None and len(variable.sources) == 1:
                    values = column.factor()[1]
                    if len(values) == len(variable.levels):
                        factors[name] = values
        return factors

    @cached_property
    def covariates(self) -> dict[str, float]:
        """The other columns that X reads, each with its mean on the rows kept."""
        names = [name for variable in self.fixed.variables.values() for name in variable.sources]
        return {
            name: float(self.columns[name].values.mean(dtype=float))
            for name in names
            if name not in self.factors
        }

    def fixed_part(
        self, points: pd.DataFrame, classes: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """X and the formula's offset at m complete points.

        The variables in `classes` are not evaluated: each is set to its classes with those codes, (m,).
        """
        evaluated = {name: v for name, v in self.fixed.variables.items() if name not in classes}
        rows = self.read(points, [*(variable.atom for variable in evaluated.values()), *self.offsets], {})
        values = {name: variable.read(rows) for name, variable in evaluated.items()}
        for name, codes in classes.items():
            values[name] = codes[:, None].astype(float) if self.fixed.variables[name].truth else codes
        return self.fixed.assemble(values, rows), total_offset(rows, self.offsets)

    def encode(
        self,
        data: object,
        *,
        terms: bool | Sequence[str] = True,
        new_levels: bool = False,
        new_places: bool = False,
        others_new: bool = False,
        offset: object = None,
    ) -> NewRows:
        """New rows, with all random `terms`, none, or those named. Only their columns are needed.

        `new_levels` and `new_places` are errors unless the caller allows them, and so accounts for them.
        With `others_new`, the terms that are left out count as new levels.
        `offset` takes the place of the fit's argument, and is needed if that was an array.
        """
        chosen = chosen_terms([coded.term.name for coded in self.random], terms)
        atoms = [*self.fixed.atoms, *self.offsets]
        for i, coded in enumerate(self.random):
            atoms += [*coded.atoms, *coded.group] if i in chosen else coded.atoms * others_new
        rows = self.read(data, atoms, {"offset": offset})
        blocks = [sparse.csr_array((rows.count, 0))]
        levels: tuple[NewLevels, ...] = ()
        places: tuple[NewPlaces, ...] = ()
        for i, coded in enumerate(self.random):
            if i in chosen and rows.count:
                Z, unseen, elsewhere = encode_term(i, coded, rows, new_levels)
                if not new_places:
                    refuse_places(coded, elsewhere)
                blocks.append(Z if coded.term.present is None else Z[:, coded.term.effects])
                levels += (unseen,) if len(unseen.rows) else ()
                places += (elsewhere,) if len(elsewhere.rows) else ()
            else:
                blocks.append(sparse.csr_array((rows.count, len(coded.term.effects))))
                levels += (at_new_level(i, coded, rows),) if others_new and rows.count else ()
        total = total_offset(rows, self.offsets) if rows.count else None
        Z = sparse.hstack(blocks, format="csr")
        return NewRows(self.fixed.matrix(rows), Z, total, rows.table.index, rows.kept, levels, places)

    def as_new_levels(self, data: object, terms: Sequence[int]) -> list[NewLevels]:
        """Complete rows, each at a new level of the terms with these numbers."""
        rows = self.read(data, [atom for i in terms for atom in self.random[i].atoms], {})
        return [at_new_level(i, self.random[i], rows) for i in terms]

    def residual_rows(self, data: object, *, with_known: bool = True) -> ResidualRows:
        """What the variance of a new observation depends on, with or without its known variance."""
        atoms = [atom for dimension in self.residual for atom in dimension.atoms]
        rows = self.read(
            data, atoms, dict.fromkeys(["weights", "known_variance"] if with_known else ["weights"])
        )
        weights, known = rows.argument("weights"), rows.argument("known_variance")
        if weights is not None:
            rows.refuse(weights < 0, "The weight is negative")
            rows.drop(weights == 0)
        if known is not None:
            rows.refuse(known < 0, "The known variance is negative")

        def filled(values: np.ndarray | None, filler: float) -> np.ndarray | None:
            if values is None:
                return None
            full = np.full((len(rows.kept), *values.shape[1:]), filler)
            full[rows.kept] = values
            return full

        positions = np.column_stack([d.read(rows) for d in self.residual]) if self.residual else None
        weights, known = rows.argument("weights"), rows.argument("known_variance")
        return ResidualRows(filled(positions, 0.0), filled(weights, 1.0), filled(known, 0.0), rows.kept)

    def fitted_rows(self, atoms: Iterable[Atom]) -> Rows:
        """The rows of the fit, for some of its atoms."""
        return Rows(Table(self.frame), atoms, None, self.expressions)

    def read(self, data: object, atoms: Sequence[Atom], given: Mapping[str, object]) -> Rows:
        """New rows, for some atoms and arguments. One that is `given` as None is the fit's column."""
        arguments = {}
        for name, value in given.items():
            arguments[name] = self.arguments.get(name) if value is None else value
            if arguments[name] is None and name in self.arguments:
                raise InputError(
                    f"The fit took {name} as an array, so new rows have none. Fit with a column's name."
                )
        for atom in atoms:
            if atom.code is not None:
                self.expressions[atom.name].require_rowwise(self.columns)
        return Rows(Table(data), atoms, arguments, self.expressions, self.columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedDesign(Design):
    """The design of a formula, with the `coding` that takes new rows to its columns, and its `source`."""

    coding: Coding
    source: Source

    def on_rows(self, rows: np.ndarray) -> CodedDesign:
        """The design on the marked rows, (n,), with the covariates and the cells that those have."""
        columns = {name: column.take(rows) for name, column in self.coding.columns.items()}
        return replace(
            self,
            **vars(subset.on_rows(subset.bare(self), rows)),
            coding=replace(self.coding, columns=columns),
        )


def formula_coding(design: Design, what: str) -> Coding:
    """The coding of a design, which `what` cannot do without."""
    if not isinstance(design, CodedDesign):
        raise InputError(f"{what} needs the terms of a formula. With matrices, use test() and estimate().")
    return design.coding
