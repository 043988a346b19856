"""The hypotheses of types I, II and III, and their tests.

They are defined as in SAS, on a matrix W that has a column for every cell of every term, so the user's
contrasts play no part. Fai–Cornelius df depend on the basis of a hypothesis too: it is the one that lmerTest
takes under treatment contrasts.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.core.methods import Method
from henderson.design import Design
from henderson.errors import InputError, listing, warn
from henderson.formula.coding import Coding, formula_coding
from henderson.formula.rows import combine
from henderson.inference.estimator import Estimator
from henderson.inference.functions import Functions
from henderson.mme import ALIASED, fixed_basis

# The share of a column's sum of squares that may lie outside X by rounding alone.
_OUTSIDE = 1e-9

COLUMNS = ("F", "num_df", "den_df", "p")


class Effect(NamedTuple):
    """A term of X, with its `columns` of W in an orthonormal basis of X, (rank, cells).

    As in lmerTest, a basis such as poly(x, 2) counts among the `factors`.
    """

    name: str
    factors: frozenset[str]
    covariates: frozenset[str]
    columns: np.ndarray

    def contains(self, other: Effect) -> bool:
        """Whether it has the other's covariates and no more, and all its factors and more."""
        return self.covariates == other.covariates and self.factors > other.factors


def _cells(
    n: int, codes: dict[str, np.ndarray], reduced: set[str], numbers: list[np.ndarray]
) -> sparse.csc_array:
    """A term's columns of W. Those that treatment contrasts keep come first, the first factor fastest."""
    reference = np.any([np.zeros(n, bool), *(codes[name] == 0 for name in reduced)], axis=0)
    cell = combine([reference.astype(np.intp), *reversed(codes.values())])[0]
    products = [np.ones(n)]
    for values in numbers:
        products = [product * column for column in values.T for product in products]
    return sparse.hstack([sparse.csc_array((product, (np.arange(n), cell))) for product in products], "csc")


def _effects(coding: Coding, Q: np.ndarray, values: dict[str, np.ndarray]) -> list[Effect] | None:
    """The terms, for `values` that are codes (n,) or numbers (n, k). None if W spans more than Q."""
    effects: list[Effect] = []
    for term in coding.fixed_terms:
        codes = {name: values[name] for name in term.variables if values[name].ndim == 1}
        covariates = frozenset(name for name in term.variables if values[name].shape[1:] == (1,))
        factors = frozenset(term.variables) - covariates
        margins = [effect.factors for effect in effects if effect.covariates == covariates]
        reduced = {name for name in codes if any(factors - {name} <= margin for margin in margins)}
        W = _cells(len(Q), codes, reduced, [values[name] for name in term.variables if name not in codes])
        columns = (W.T @ Q).T
        if np.any(np.sum(columns**2, axis=0) < (1 - _OUTSIDE) * W.power(2).sum(axis=0)):
            return None
        effects.append(Effect(term.name, factors, covariates, columns))
    return effects


def _terms(coding: Coding, Q: np.ndarray) -> list[Effect]:
    """The terms of X. A truth value is a factor, unless X lacks a margin that it would bring as one."""
    variables = coding.fixed.variables
    values = {name: coding.fitted_values(name) for name in variables}
    truths = {name: values[name][:, 0].astype(np.intp) for name in variables if variables[name].truth}
    if (effects := _effects(coding, Q, values | truths)) is not None:
        return effects
    if (effects := _effects(coding, Q, values)) is None:
        raise InputError("anova needs contrasts that span all the levels of each factor. Use test() instead.")
    for name, codes in truths.items():
        if (as_factor := _effects(coding, Q, values | {name: codes})) is not None:
            values[name] = codes
            effects = as_factor
    return effects


def _beyond(known: np.ndarray, effects: Iterable[Effect]) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows for what the effects add to the rows `known`, and the columns that added them."""
    rank, size = known.shape
    basis, kept = np.vstack([known, np.zeros((size - rank, size))]), []
    for column in (column for effect in effects for column in effect.columns.T):
        rest = column
        for _ in range(2):
            rest = rest - (basis[:rank] @ rest) @ basis[:rank]
        if rank < size and np.linalg.norm(rest) > ALIASED * np.linalg.norm(column):
            basis[rank], rank = rest / np.linalg.norm(rest), rank + 1
            kept.append(column)
    return basis[len(known) : rank], np.reshape(kept, (len(kept), size)).T


def hypothesis(effects: list[Effect], number: int, type: int) -> np.ndarray:
    """The functions of Q'Xb, one a row, that are 0 if the term has no effect."""
    term = effects[number]
    containing = [effect for effect in effects if effect.contains(term)]
    others = [effect for effect in effects if effect is not term and not effect.contains(term)]
    before = _beyond(np.zeros((0, len(term.columns))), effects[:number] if type == 1 else others)[0]
    own, kept = _beyond(before, [term])
    triangle = own @ kept
    if type == 1 or (type == 2 and containing):
        return own / np.diag(triangle)[:, None]
    if containing:
        # Type III: the coefficients on W are orthogonal to those of the terms that contain this one.
        higher = _beyond(np.vstack([before, own]), containing)[0]
        W = np.hstack([effect.columns for effect in containing])
        orthonormal, R = np.linalg.qr((higher @ W).T)
        own = own - own @ W @ orthonormal @ np.linalg.solve(R.T, higher)
    return np.linalg.solve(np.triu(triangle), own)


def hypotheses(design: Design, type: int) -> dict[str, np.ndarray]:
    """For each term but the intercept, the functions of b that its test takes, one a row. Some have none."""
    if isinstance(type, bool) or type not in (1, 2, 3):
        raise InputError(f"type is {type!r}; it must be 1, 2 or 3.")
    X, coding = design.dense_X("anova"), formula_coding(design, "anova")
    Q = np.linalg.qr(X[:, ~fixed_basis(X).aliased])[0]
    effects, R = _terms(coding, Q), Q.T @ X
    tested = [i for i, effect in enumerate(effects) if effect.factors or effect.covariates]
    return {effects[i].name: hypothesis(effects, i, type if len(tested) > 1 else 1) @ R for i in tested}


def warn_of_empty(tested: dict[str, np.ndarray], type: int) -> None:
    """Name the terms that have no test."""
    if empty := [name for name, K in tested.items() if not len(K)]:
        warn(f"There is no type {type} test of {listing(empty)}: other terms span the same columns.")


def columns(estimator: Estimator, tested: dict[str, np.ndarray], method: Method) -> dict[str, np.ndarray]:
    """The `COLUMNS` of the tests, each (..., terms)."""
    table = {name: np.full((*estimator.derivatives_at.shape[:-1], len(tested)), np.nan) for name in COLUMNS}
    for i, K in enumerate(tested.values()):
        test = estimator.test(Functions(range(len(K)), K), 0, method) if len(K) else None
        for name, values in table.items():
            values[..., i] = getattr(test, name) if test else 0 if name == "num_df" else np.nan
    return table


def anova(estimator: Estimator, type: int, method: Method) -> pd.DataFrame:
    """The F test of each term of a single fit."""
    tested = hypotheses(estimator.system.design, type)
    warn_of_empty(tested, type)
    return pd.DataFrame(columns(estimator, tested, method), index=list(tested)).astype({"num_df": int})
