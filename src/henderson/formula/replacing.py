"""`Model.replace`: its arguments, checked, and the design that they make."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from henderson.design import Design, Term, limits, subset
from henderson.design.alignment import rows_used
from henderson.design.observations import (
    Observations,
    columns_of,
    width_of,
    with_columns,
    with_known_variance,
)
from henderson.errors import InputError, listing, suggestion
from henderson.formula.coding import CodedDesign
from henderson.formula.known import ASYMMETRY, ZERO_EIGENVALUE
from henderson.formula.rows import real_array
from henderson.formula.terms import spread
from henderson.runtime.concrete import is_traced
from henderson.runtime.triplets import Numbers


def on_rows_used(design: Design, name: str, given: Any, columns: int | None = None) -> Numbers:
    """An argument in float64, on the rows used: (n, columns), or (n,) without `columns`."""
    if sparse.issparse(given):
        limits.check_size(np.prod(given.shape), f"{name} as a dense matrix")
        given = given.toarray()
    if is_traced(given):
        if jnp.iscomplexobj(array := jnp.asarray(given)):
            raise InputError(f"{name} must hold real numbers: they are complex.")
        values: Numbers = array.astype(float)
    else:
        values = real_array(name, given).copy()
        values = values[:, 0] if np.ndim(given) == 1 else values
    if columns == 1 and values.ndim == 1:
        values = values[:, None]
    expected = (len(design.y),) if columns is None else (len(design.y), columns)
    if values.ndim != len(expected) or values.shape[1:] != expected[1:]:
        advice = " Use jax.vmap for several." if values.ndim > len(expected) else ""
        raise InputError(f"{name} has the shape {values.shape}; it must be {expected}.{advice}")
    return values[rows_used(design, given if isinstance(given, pd.Series | pd.DataFrame) else values, name)]


def _of_terms(design: Design, Z: Any) -> dict[str, Numbers]:
    terms = {term.name: term for term in design.terms}
    if not isinstance(Z, Mapping):
        raise InputError(f"Z must be {{term: matrix}}, for any of the terms {listing(terms) or '(none)'}.")
    if unknown := [name for name in Z if name not in terms]:
        hint = suggestion(str(unknown[0]), terms) or f" Its terms are {listing(terms) or 'none'}."
        raise InputError(f"The model has no random term {unknown[0]!r}.{hint}")
    return {name: on_rows_used(design, f"Z[{name!r}]", Z[name], width_of(terms[name])) for name in Z}


def _known(design: Design, given: Any) -> Numbers:
    if design.residual.known is None:
        raise InputError("This model has no known_variance to replace. Make it with one.")
    if design.residual.known_covariances is None:
        return on_rows_used(design, "known_variance", given)
    return on_rows_used(design, "known_variance, which has covariances in this model,", given, len(design.y))


def checked(design: Design, given: Observations) -> Observations:
    """The user's arguments as arrays. The values of those that are not traced are checked too."""
    y, X, Z, weights, known = given
    if weights is not None and design.residual.known is not None:
        raise InputError("Give `weights` or `known_variance`, not both.")
    if isinstance(X, pd.DataFrame) and set(X.columns) == set(design.fixed_names):
        X = X[list(design.fixed_names)]
    new = Observations(
        y=None if y is None else on_rows_used(design, "y", y),
        X=None if X is None else on_rows_used(design, "X", X, len(design.fixed_names)),
        Z=_of_terms(design, Z),
        weights=None if weights is None else on_rows_used(design, "weights", weights),
        known_variance=None if known is None else _known(design, known),
    )
    if new.weights is not None and not is_traced(new.weights):
        _refuse_rows(
            design, ~np.isfinite(new.weights) | (new.weights < 0), "weights is negative or not finite"
        )
    if new.known_variance is not None and not is_traced(new.known_variance):
        variances = new.known_variance if new.known_variance.ndim == 1 else np.diag(new.known_variance)
        least = variances > 0 if design.residual.structure is None else variances >= 0
        _refuse_rows(design, ~(least & np.isfinite(variances)), "known_variance is not a positive number")
    return new


def _refuse_rows(design: Design, marked: np.ndarray, cause: str, advice: str = "") -> None:
    if marked.any():
        raise InputError(f"{cause} in the row {listing(design.index[marked])}.{advice}")


def _check_covariances(known: np.ndarray) -> None:
    if known.ndim == 2:
        deviations = np.sqrt(np.where(np.diag(known) > 0, np.diag(known), 1))
        correlations = known / np.outer(deviations, deviations)
        if not np.abs(correlations - correlations.T).max() <= ASYMMETRY:
            raise InputError("known_variance is not a symmetric matrix of finite numbers.")
        if np.linalg.eigvalsh(correlations)[0] < -ZERO_EIGENVALUE:
            raise InputError("known_variance is not positive semi-definite.")


def _with_spread(term: Term, columns: np.ndarray) -> Term:
    """The term on other columns. Where its starts depend on their sizes, they follow."""
    sizes = np.linalg.norm(columns, axis=1, keepdims=True) if term.level is None else columns
    if len(term.axes) == 1 and term.axes[0].spread is not None and len(term.axes[0].spread) == sizes.shape[1]:
        term = replace(term, axes=(replace(term.axes[0], spread=spread(sizes)),))
    return with_columns(term, columns)


def replaced_design(design: Design, new: Observations) -> Design:
    """The design on these values, which are not traced. It loses its rows of weight 0.

    With another X or Z it is no longer that of a formula, since new rows could not be coded alike.
    """
    new = checked(design, jax.tree.map(np.asarray, new))
    residual = design.residual if new.weights is None else replace(design.residual, weights=new.weights)
    present = np.ones(len(design.y), bool) if residual.weights is None else residual.weights > 0
    for name, values in {"y": new.y, "X": new.X, **{f"Z[{k!r}]": Z for k, Z in new.Z.items()}}.items():
        if values is not None:
            missing = present & ~np.isfinite(values.reshape(len(present), -1)).all(axis=1)
            _refuse_rows(design, missing, f"{name} is not finite", " A weight of 0 takes a row out.")
    if not present.any():
        raise InputError("Every weight is 0, so no rows are left.")
    if new.known_variance is not None:
        _check_covariances(new.known_variance)
        residual = with_known_variance(residual, new.known_variance)

    same_X = new.X is None or (isinstance(design.X, np.ndarray) and np.array_equal(new.X, design.X))
    terms = tuple(
        _with_spread(term, np.nan_to_num(new.Z[term.name]))
        if term.name in new.Z and not np.array_equal(new.Z[term.name], columns_of(term))
        else term
        for term in design.terms
    )
    if not same_X or terms != design.terms:
        design = replace(subset.bare(design), X=design.X if same_X else new.X, terms=terms, formula=None)
    if new.y is not None:
        design = replace(design, y=new.y, response=design.response or "y")
    design = replace(design, residual=residual)
    if present.all():
        return design
    return design.on_rows(present) if isinstance(design, CodedDesign) else subset.on_rows(design, present)
