"""One column of the positions of a structure: how it is read from rows, and how it is labelled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from henderson.errors import InputError, warn
from henderson.files.dates import Orders, are_packed_dates
from henderson.formula.columns import known_codes
from henderson.formula.parse import Part
from henderson.formula.rows import Rows
from henderson.formula.syntax import Interaction, written_name
from henderson.formula.timeline import date_label, learn_dates, read_days, respelt


@dataclass(frozen=True, eq=False)
class Dimension:
    """One column of the positions: a coordinate or, with `levels`, the index of a visit or stratum.

    A coordinate that is a date counts days, and has the `date_orders` of day and month that the fit showed.
    A dimension `of_variance` belongs to a variance function, and is no part of a row's place. It is `nonzero`
    if that takes a power of it.
    """

    atoms: Interaction
    levels: pd.Index | None = None
    date_orders: Orders | None = None
    of_variance: bool = False
    nonzero: bool = False

    @classmethod
    def coordinate(cls, atoms: Interaction, rows: Rows) -> Dimension:
        """A column of numbers or of dates, as the rows of a fit have it."""
        column = rows.column(atoms[0])
        if (dates := learn_dates(column, rows)) is not None:
            dates.require_certain()
            return cls(atoms, date_orders=dates.orders)
        if column.levels is None and are_packed_dates(column.values):
            warn(
                f"The coordinate {column.name!r} is taken as numbers, though {column.values[0]:.0f} looks "
                "like a date. For distances in days, write it as year-month-day, such as 2024-01-22."
            )
        return cls(atoms)

    @property
    def name(self) -> str:
        """As written in the formula."""
        return written_name(self.atoms)

    def read(self, rows: Rows) -> np.ndarray:
        """The position of each row, (n,)."""
        if self.levels is not None:
            codes, labels = rows.factor(self.atoms)
            labels = respelt(self.name, labels, self.levels)
            return known_codes(self.name, codes, labels, self.levels).astype(float)
        column = rows.column(self.atoms[0])
        if self.date_orders is not None:
            return read_days(column, rows, self.date_orders)
        values = rows.numbers(column, "The covariate of a variance" if self.of_variance else "A coordinate")
        if self.nonzero:
            rows.refuse(
                values == 0, f"var_power() makes a variance 0 or infinite where {self.name} is 0, as it is"
            )
        return values

    def label(self, position: float) -> str:
        """Such as `visit[V2]`, `date[2024-01-22]` or `x[1.5]`."""
        if self.levels is not None:
            value = self.levels[int(position)]
        elif self.date_orders is not None:
            value = date_label(position)
        else:
            value = repr(float(position)).removesuffix(".0")
        return f"{self.name}[{value}]"


def place_label(dimensions: tuple[Dimension, ...], place: np.ndarray) -> str:
    """Such as `row[3]:col[7]`."""
    return ":".join(dict.fromkeys(d.label(at) for d, at in zip(dimensions, place, strict=True)))


def read_coordinates(part: Part, rows: Rows) -> tuple[tuple[Dimension, ...], np.ndarray]:
    """What the coordinates of a structure stand for, and their values, (n, dims)."""
    if part.intercept or not part.columns or any(len(term) > 1 for term in part.columns):
        raise InputError(f"{part.family}() takes numeric columns, as in {part.family}(x + y).")
    dimensions = tuple(Dimension.coordinate(term, rows) for term in part.columns)
    return dimensions, np.column_stack([dimension.read(rows) for dimension in dimensions])
