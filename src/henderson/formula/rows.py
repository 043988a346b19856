"""The rows that a model can use: one mask over every column that it reads."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.design import limits
from henderson.design.labels import compound_levels
from henderson.errors import HendersonError, InputError
from henderson.files import stray_cell
from henderson.formula.syntax import Atom, Interaction
from henderson.formula.table import Column, Table, renumber

if TYPE_CHECKING:
    from henderson.formula.expressions import Expression, Value


class Rows:
    """The complete rows of a table, for some atoms and some arguments such as `weights`.

    `whole` has the columns on all rows, `columns` on those `kept`. `expressions` holds the state of each
    transformation: it is filled by the rows of a fit, and handed on to new rows with the `fitted` columns.
    """

    def __init__(
        self,
        table: Table,
        atoms: Iterable[Atom],
        arguments: Mapping[str, object] | None = None,
        expressions: Mapping[str, Expression] | None = None,
        fitted: Mapping[str, Column] | None = None,
    ) -> None:
        self.table = table
        self._fitted = fitted
        self.expressions = dict(expressions or {})
        names = dict.fromkeys(name for atom in atoms for name in self.sources(atom))
        self.whole = {name: Column.of(name, table.series(name)) for name in names}
        self._given = {k: table.vector(k, v) for k, v in (arguments or {}).items() if v is not None}
        self._gaps = {c.name: c.missing for c in (*self.whole.values(), *self._given.values())}
        self.kept = np.ones(len(table.index), bool)
        for gaps in self._gaps.values():
            if gaps is not None:
                self.kept &= ~gaps
        self._select()

    def _select(self) -> None:
        self.count = int(np.count_nonzero(self.kept))
        rows = slice(None) if self.count == len(self.kept) else self.kept
        self.index = self.table.index if isinstance(rows, slice) else self.table.index[rows]
        self.columns = {name: column.take(rows) for name, column in self.whole.items()}
        self._arguments = {name: column.take(rows) for name, column in self._given.items()}
        for column in (*self.columns.values(), *self._arguments.values()):
            if column.values.dtype.kind == "f":
                self.refuse(np.isinf(column.values), f"{column.name!r} is infinite")

    def drop(self, rows: np.ndarray) -> None:
        """Leave out some more of the kept rows."""
        if rows.any():
            self.kept[self.kept] = ~rows
            self._select()

    def require_any(self) -> None:
        """Refuse to go on with no rows."""
        if self.count:
            return
        if not len(self.kept):
            raise InputError("The data have no rows.")
        causes = [
            f"{name!r} is missing in {gaps.sum()}" for name, gaps in self._gaps.items() if gaps is not None
        ]
        raise InputError(f"No rows are left of {len(self.kept)}: {', '.join(causes) or 'every weight is 0'}.")

    def refuse(self, rows: np.ndarray, what: str) -> None:
        """Raise if any of the kept `rows` is marked, and name the first."""
        if rows.any():
            more = f" and {rows.sum() - 1:,} more" if rows.sum() > 1 else ""
            raise InputError(f"{what} in {self.where(int(rows.argmax()))}{more}.")

    def where(self, *rows: int) -> str:
        """Some of the kept rows, for a message, such as "row 3" or "lines 5 and 7"."""
        return self.table.where(np.flatnonzero(self.kept)[list(rows)])

    def sources(self, atom: Atom) -> tuple[str, ...]:
        """The columns that an atom reads."""
        if atom.code is None:
            return (atom.name,)
        if atom.name not in self.expressions:
            from henderson.formula.expressions import Expression

            self.expressions[atom.name] = Expression.of(atom.name, atom.code, self.table.names)
        return self.expressions[atom.name].sources

    def evaluate(self, atom: Atom) -> tuple[Column, Value | None]:
        """The values of an atom and, for an expression, all that it gave.

        A value that is missing or infinite on the kept rows is an error, not one more gap.
        """
        if atom.code is None:
            return self.columns[atom.name], None
        expression = self.expressions[atom.name]
        limits.check_matrix(atom.name, self.count, expression.width)
        columns = [self.columns[name] for name in expression.sources]
        if self._fitted is not None:
            columns = [column.like(self._fitted[column.name]) for column in columns]
        try:
            value = expression.evaluate(columns)
        except Exception as error:
            for name in expression.sources:
                self.refuse_stray(name)
            if isinstance(error, HendersonError):
                raise
            raise InputError(f"Cannot evaluate {atom.name}: {type(error).__name__}: {error}") from error
        values = value.column.values
        if len(values) != self.count:
            raise InputError(f"{atom.name} must give one value for each row.")
        bad = ~np.isfinite(values) if value.column.levels is None else values < 0
        self.refuse(
            bad if bad.ndim == 1 else np.asarray(bad.any(axis=1)), f"{atom.name} is undefined or infinite"
        )
        return value.column, value

    def column(self, atom: Atom) -> Column:
        """An atom that is one column."""
        column = self.evaluate(atom)[0]
        if column.values.ndim > 1:
            raise InputError(f"{atom.name} has several columns where one is needed.")
        return column

    def numbers(self, column: Column, role: str) -> np.ndarray:
        """A column as float64, in memory of its own."""
        if column.levels is None or not self.count:
            return column.values.astype(float)
        self.refuse_stray(column.name)
        example = str(column.levels[column.values[0]])
        raise InputError(f"{role} must be numeric, but {column.name!r} holds labels such as {example!r}.")

    def argument(self, name: str) -> np.ndarray | None:
        """An argument's numbers on the kept rows, if it was given."""
        return self.numbers(self._arguments[name], name) if name in self._arguments else None

    def refuse_stray(self, name: str) -> None:
        """Refuse a column of numbers that one stray word has turned into text."""
        column = self.columns.get(name)
        if column is None or column.levels is None or column.categorical:
            return
        # Most factors have no level that begins like a number, and need no second pass over the rows.
        if not any(str(level).lstrip(" +-.")[:1].isdigit() for level in column.levels.tolist()):
            return
        if stray := stray_cell(self.table.series(name).reset_index(drop=True)):
            place = self.table.where(np.array([stray[0]]))
            raise InputError(
                f"Column {name!r} holds numbers, but {place} has {stray[1]!r}. "
                f"Mend that cell, or write C({name}) if the column is a factor."
            )

    def groups(self, atoms: Interaction) -> tuple[np.ndarray, pd.Index]:
        """`factor`, but where the rows are `within` several data sets, each has groups of its own."""
        codes, levels = self.factor(atoms)
        if "within" not in self._arguments:
            return codes, levels
        codes, example = combine([self._arguments["within"].values.astype(np.intp), own := codes])
        return codes, levels[own[example]]

    def factor(self, atoms: Interaction) -> tuple[np.ndarray, pd.Index]:
        """The codes and levels of `a` or of `a:b`, whose levels are the combinations that occur."""
        if not atoms:
            return np.zeros(self.count, np.intp), pd.Index(["all"])
        columns = [self.column(atom) for atom in atoms]
        for column in columns:
            column.warn_if_rounded()
        factors = [column.factor() for column in columns]
        if len(factors) == 1:
            return factors[0]
        codes, example = combine([codes for codes, _ in factors])
        return codes, compound_levels([(part[example], levels) for part, levels in factors])


def real_array(name: str, values: ArrayLike) -> np.ndarray:
    """A dense argument as float64 with two axes, and NaN for what is missing or masked."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from None
    return np.asarray(array[:, None] if array.ndim == 1 else array)


def combine(codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the combinations that occur, in lexical order, and a row that has each of them."""
    combined = np.zeros(len(codes[0]), np.intp)
    for part in codes:
        combined, distinct = renumber(combined * (part.max(initial=0) + 1) + part)
    example = np.empty(len(distinct), np.intp)
    example[combined] = np.arange(len(combined))
    return combined, example
