"""What leaving out each group of rows does to the coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.core.methods import MSE_KINDS
from henderson.design import Design
from henderson.design.alignment import rows_used
from henderson.errors import InputError, suggestion, warn
from henderson.estimation.estimates import Estimates
from henderson.formula.coding import CodedDesign
from henderson.formula.rows import Rows
from henderson.formula.syntax import Atom
from henderson.formula.table import Table
from henderson.inference.fitted import Fitted
from henderson.inference.functions import Functions, coefficients_of

COOK = "cooks_distance"


class Deletions(NamedTuple):
    """The responses that each lack one of the `groups`. `group` (n,) is the number of each row's."""

    y: np.ndarray
    group: np.ndarray
    groups: pd.Index

    @classmethod
    def of(cls, design: Design, given: str | ArrayLike | None) -> Deletions:
        """By the name of a term or of columns, by a label for each row, or else row by row."""
        if given is None:
            return cls(design.y, np.arange(len(design.y)), design.index)
        if isinstance(given, str):
            group, groups = _named(design, given)
            groups = groups.rename(given)
        else:
            group, groups = _combinations(_labels(design, given))
            groups = groups.rename(getattr(given, "name", None))
        if len(groups) < 2:
            raise InputError("All rows are in one group, so leaving it out leaves nothing to fit.")
        return cls(design.y, group, groups)

    def responses(self, part: slice) -> np.ndarray:
        """Some of them, (n, ·), each with NaN in the rows of its group."""
        left_out = np.arange(len(self.groups))[part]
        return np.where(self.group[:, None] == left_out, np.nan, self.y[:, None])


def _combinations(columns: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    atoms = tuple(Atom(name) for name in columns)
    rows = Rows(Table(columns), atoms)
    if not rows.kept.all():
        raise InputError(f"The group is missing in {rows.table.where(np.flatnonzero(~rows.kept)[:1])}.")
    return rows.factor(atoms)


def _labels(design: Design, given: ArrayLike) -> pd.DataFrame:
    if np.ndim(given) != 1:
        raise InputError("group must be the name of a term or a column, or have one label for each row.")
    labels = given if isinstance(given, pd.Series) else pd.Series(given)
    rows = rows_used(design, labels if isinstance(given, pd.Series) else labels.to_numpy(), "group")
    return labels.iloc[rows].set_axis(design.index).to_frame("group")


def _named(design: Design, name: str) -> tuple[np.ndarray, pd.Index]:
    for term in design.terms:
        if term.name != name:
            continue
        if term.level is None or not np.diff(term.Z.indptr).all():
            raise InputError(f"The rows do not each belong to one level of {name!r}. Give a label for each.")
        recorded, group = np.unique(term.level, return_inverse=True)
        return group, term.levels[recorded]
    data = design.source.frame()[design.kept] if isinstance(design, CodedDesign) else pd.DataFrame()
    columns = [name] if name in data else [part.strip() for part in name.split(":")]
    if not set(columns) <= set(data):
        hint = suggestion(name, [*(term.name for term in design.terms), *data])
        raise InputError(
            f"The model has no term or column {name!r}.{hint} For a column that it does not read, "
            f"give the values, as in influence(data[{name!r}])."
        )
    return _combinations(data[columns])


def _mean_squares(fit: Fitted, changes: np.ndarray, estimated: np.ndarray) -> np.ndarray:
    """Δ'M⁻¹Δ / p for the `changes` (m, p) of the coefficients that are `estimated`, with the plain M of b."""
    functions = Functions(np.flatnonzero(estimated), coefficients_of(fit.design).K[estimated])
    span, law = fit.estimator.law(functions, MSE_KINDS["blup"])
    orthogonal = span.unmixing @ changes.T
    return np.asarray(np.mean(orthogonal * np.linalg.solve(law.mse, orthogonal), axis=0))


def check(fit: Fitted) -> None:
    """Refuse a fit whose coefficients cannot be compared with those of refits."""
    if not fit.maximized:
        raise InputError(f'influence refits by "reml" or "ml", but this fit is by {fit.problem.method!r}.')
    if fit.problem.stated or not fit.estimates.converged:
        raise InputError("influence needs a fit that has converged.")
    if not fit.system.layout.p:
        raise InputError("influence measures changes in the fixed effects, and this model has none.")
    if COOK in fit.design.fixed_names:
        raise InputError(f"influence has a column {COOK!r} of its own. Rename that of X.")


def table(fit: Fitted, refits: Estimates, groups: pd.Index) -> pd.DataFrame:
    """Cook's distance as lme4 scales it, and each refit's b less the fit's."""
    estimated = ~fit.system.fixed.aliased
    found = refits.converged[:, None] & ~refits.undetermined & estimated
    changes = np.where(found, refits.b - fit.estimates.b, np.nan)
    distances = _mean_squares(fit, changes[:, estimated], estimated)
    m, p = len(groups), int(estimated.sum())
    if m > p:
        distances *= (m - p) / m
    else:
        warn(
            f"With {m} groups and {p} fixed effects, the factor (groups − effects) / groups of Cook's "
            "distance is not positive, so it is left out."
        )
    return pd.DataFrame(np.column_stack([distances, changes]), groups, [COOK, *fit.design.fixed_names])
