"""The estimated covariance matrices of a fit, labelled: of the coefficients, a term or the errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from henderson.design import Component, Design, limits
from henderson.design.covariance import blocks_at
from henderson.errors import InputError, listing, suggestion
from henderson.formula.coding import formula_coding
from henderson.formula.dimensions import Dimension, place_label
from henderson.inference.fitted import Fitted
from henderson.inference.functions import coefficients_of
from henderson.inference.row_covariance import place_keys


@np.errstate(invalid="ignore", divide="ignore")
def as_correlations(covariances: pd.DataFrame) -> pd.DataFrame:
    """What has no positive variance has NaN."""
    variances = np.diag(covariances)
    sd = np.sqrt(np.where(variances > 0, variances, np.nan))
    correlations = covariances.to_numpy() / np.outer(sd, sd)
    np.fill_diagonal(correlations, sd / sd)
    return pd.DataFrame(correlations, covariances.index, covariances.columns)


def of_coefficients(fit: Fitted, ddf: str | None) -> pd.DataFrame:
    """The method's MSE matrix of b, with NaN for an aliased column."""
    method, names = fit.method(ddf), list(fit.design.fixed_names)
    matrix = fit.estimator.mse(coefficients_of(fit.design), method) if names else np.zeros((0, 0))
    aliased = np.isin(names, fit.aliased)
    return pd.DataFrame(np.where(aliased[:, None] | aliased, np.nan, matrix), names, names)


def _every_place(
    component: Component, positions: np.ndarray, dimensions: tuple[Dimension, ...]
) -> tuple[np.ndarray, Sequence[str]]:
    places = np.unique(positions.reshape(-1, positions.shape[-1]), axis=0)
    advice = "variance_components() has the parameters of its covariance."
    limits.check(
        f"The number of distinct places of {component.name!r}", len(places), limits.BLOCK_SIZE, advice
    )
    places = places[np.lexsort(place_keys(places, component.axes))]
    return places, [place_label(dimensions, at) for at in places]


def _places(design: Design, number: int) -> tuple[np.ndarray, Sequence[str]]:
    """The positions (d, dims) that a component is laid over, and their labels."""
    component = design.components[number]
    name = component.name
    if number < len(design.terms):
        term = design.terms[number]
        if term.present is None:
            return term.positions[0], term.columns
        return _every_place(component, term.positions, formula_coding(design, name).random[number].dimensions)
    if design.residual.positions is None:
        return np.zeros((1, 1)), [name]
    return _every_place(component, design.residual.positions, formula_coding(design, name).residual)


def _independent_errors(design: Design) -> bool:
    """Whether each row is a block of R₀, so that the structure's covariances between places go unused."""
    block = design.residual.block
    return block is None or bool(np.bincount(block).max() == 1)


def of_component(fit: Fitted, name: str) -> pd.DataFrame:
    """The G of one level of a term, or R₀, over all the columns, visits or places that occur."""
    design = fit.design
    names = [component.name for component in design.components]
    if name == "Residual" and design.residual.structure is None:
        raise InputError("The covariance of the errors is known_variance, and nothing of it is estimated.")
    if not isinstance(name, str) or name not in names:
        hint = suggestion(str(name), names) or f" It has {listing(names) or 'none'}."
        raise InputError(f"The model has no covariance named {name!r}.{hint}")
    number = names.index(name)
    component = design.components[number]
    places, labels = _places(design, number)
    matrix = blocks_at(component.structure, fit.estimates.theta[component.theta], places[None])[0]
    if number == len(design.terms) and _independent_errors(design):
        matrix = np.diag(np.diag(matrix))
    return pd.DataFrame(matrix, list(labels), list(labels), copy=True)
