"""Equally spaced visits that go on before and after those of the fit, for prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from henderson.design.labels import locate
from henderson.errors import InputError, listing
from henderson.formula.dimensions import Dimension
from henderson.formula.rows import Rows
from henderson.formula.timeline import respelt
from henderson.formula.visits import further_lags


@dataclass(frozen=True, eq=False)
class Lags(Dimension):
    """The visits of a structure that needs no further parameter for a further visit, such as `ar1`.

    A position counts the steps from the first of the `levels`, and may lie outside them. An ordered
    categorical has all its `planned` visits. Some structures reach only so many steps `further`.
    """

    planned: pd.Index | None = None
    further: int | None = None

    def read(self, rows: Rows) -> np.ndarray:
        assert self.levels is not None
        codes, labels = rows.factor(self.atoms)
        visits = self.levels if self.planned is None else self.planned
        labels = respelt(self.name, labels, visits)
        lags = locate(labels, visits, self.name).astype(float)
        if (unknown := lags < 0).any():
            lags[unknown] = further_lags(self.name, labels[unknown], visits)
        if (lost := np.isnan(lags)).any():
            raise InputError(
                f"The fit has no level {listing(labels[lost])} of {self.name!r}, only {listing(visits)}. A "
                "further visit must continue their equal steps, or be a level of the ordered categorical "
                "that was fitted. sp_exp() takes any time."
            )
        lags -= locate(self.levels[:1], visits)[0]
        outside = np.maximum(-lags, lags - (len(self.levels) - 1))
        if self.further is not None and (far := outside > self.further).any():
            raise InputError(
                f"This structure predicts up to {self.further:,} steps before or after the visits of the "
                f"fit, and {listing(labels[far])} of {self.name!r} is further."
            )
        return lags[codes]

    def label(self, position: float) -> str:
        assert self.levels is not None
        if 0 <= position < len(self.levels):
            return super().label(position)
        return f"{super().label(0)} {position:+.0f} steps"
