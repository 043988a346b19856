"""The power of a test, from the p-values of simulated responses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.design import Design
from henderson.errors import InputError, NotEstimableError, suggestion
from henderson.estimation.options import by_number


@dataclass(frozen=True)
class Power:
    """The result of `Model.power`.

    Attributes:
        power: The share of the tests that reject.
        se: Its Monte Carlo standard error.
        draws: The number of simulated responses.
        failed: How many of them could not be fitted or tested. They are left out of `power`.
        alpha: The size of the test.
        ddf: The name of its small-sample method.
        seed: The seed of the draws, also if none was given.
    """

    power: float
    se: float
    draws: int
    failed: int
    alpha: float
    ddf: str
    seed: int

    @classmethod
    def of(cls, p: np.ndarray, alpha: float, ddf: str, seed: int) -> Power:
        """From the p of each draw, which is NaN where it failed."""
        tested = p[~np.isnan(p)]
        if not len(tested):
            raise NotEstimableError(f"None of the {len(p):,} draws could be fitted and tested.")
        power = float(np.mean(tested <= alpha))
        se = float(np.sqrt(power * (1 - power) / len(tested)))
        return cls(power, se, len(p), len(p) - len(tested), alpha, ddf, seed)


def whole_theta(design: Design, theta: ArrayLike | Mapping[str, float]) -> np.ndarray:
    """θ, (k,), from all its values in order or by name."""
    values = by_number(design, "theta", theta)
    if lacking := [name for i, name in enumerate(design.parameter_names) if i not in values]:
        raise InputError(f"theta needs a value for every parameter, and lacks {', '.join(lacking)}.")
    return np.array([values[i] for i in range(len(values))], float)


def whole_b(design: Design, b: ArrayLike | Mapping[str, float]) -> np.ndarray:
    """b, (p,), from all its values in order, or from those that are not 0 by name."""
    names = design.fixed_names
    given: object = b.to_dict() if isinstance(b, pd.Series) and not isinstance(b.index, pd.RangeIndex) else b
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            name = unknown[0]
            hint = suggestion(str(name), names) or f" The columns are {', '.join(names)}."
            raise InputError(f"b names {name!r}, which is not a column of X.{hint}")
        given = [given.get(name, 0) for name in names]
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise InputError(f"b needs {{name: value}}, or a finite number for each of {', '.join(names)}.")
    return values
