"""Predictions for the fitted rows or for new ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from henderson.cov.base import Structure
from henderson.design import Design, Residual, chosen_terms
from henderson.design.covariance import ResidualCovariance
from henderson.errors import InputError
from henderson.formula.coding import CodedDesign, NewRows, ResidualRows
from henderson.formula.error_blocks import correlated_errors
from henderson.inference.estimator import Estimator
from henderson.inference.functions import Functions, check_estimable
from henderson.inference.kriged import Kriging, kriged_table
from henderson.inference.methods import Method
from henderson.inference.wald import COLUMNS
from henderson.mme import MseParts, Unobserved
from henderson.runtime.compiled import program


class Forecast(NamedTuple):
    """What is to be predicted: the options of `Fit.predict`. `observation` is its `interval`."""

    random: bool | Sequence[str]
    observation: bool
    new_levels: bool
    conditional: bool


def own_rows(design: Design, random: bool | Sequence[str]) -> NewRows:
    """The rows of the fit, with all random terms, none, or those named."""
    chosen = chosen_terms([term.name for term in design.terms], random)
    used = np.repeat(
        [i in chosen for i in range(len(design.terms))], [len(term.effects) for term in design.terms]
    )
    Z = design.Z if used.all() else design.Z @ sparse.diags_array(used.astype(float))
    return NewRows(design.X, Z, design.offset, design.index, np.ones(len(design.y), bool), ())


def as_functions(rows: NewRows) -> Functions:
    """x'b + z'u for each complete row."""
    return Functions(rows.index[rows.complete], rows.X, rows.Z if rows.Z.count_nonzero() else None)


@program
def _covariance_parts(structure: Structure, theta: Array, root: Array, positions: Array) -> MseParts:
    """The parts of a structure at each set of `positions`, (m, t, dims) → (m, t, t)."""

    def block(theta: Array) -> Array:
        return structure.blocks(theta, positions)

    def along(e: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: jax.jvp(block, (at,), (e,))[1], (theta,), (e,))

    value, (slopes, seconds) = block(theta), jax.vmap(along)(root.T)
    return MseParts(value, slopes, jnp.zeros_like(value), jnp.sum(seconds, axis=0))


def _prior(estimator: Estimator, part: int, method: Method, positions: np.ndarray, z: np.ndarray) -> MseParts:
    """The parts of z'Gz for the rows of z, (m, t), G being a part's structure at their positions."""
    system = estimator.system
    own = system.layout.slices[part]
    root = np.zeros((len(estimator.anchor), 1)) if method.plain else estimator.root
    if part < len(system.bases) and system.bases[part].to_theta is not None:
        z = z @ system.bases[part].basis
    positions = positions[:1] if (positions == positions[0]).all() else positions
    places, place = np.unique(positions, axis=0, return_inverse=True)
    parts = _covariance_parts(system.layout.parts[part], estimator.anchor[own], root[own], places)
    return MseParts(
        *(np.sum(z[:, :, None] * each[..., place, :, :] * z[:, None], axis=(-2, -1)) for each in parts)
    )


def _independent(
    estimator: Estimator, rows: NewRows, errors: ResidualRows | None, method: Method
) -> MseParts:
    """The variance of what the data hold nothing of: the effects of new levels, and a new error.

    Of an error that is kriged, that is the known variance alone.
    """
    system, m = estimator.system, rows.X.shape[0]
    k = 1 if method.plain else max(len(estimator.anchor), 1)
    total = MseParts(np.zeros(m), np.zeros((k, m)), np.zeros(m), np.zeros(m))
    for new in rows.new_levels:
        for sums, each in zip(
            total, _prior(estimator, new.term, method, new.positions, new.values), strict=True
        ):
            sums[..., new.rows] += each
    if errors is None:
        return total
    given = (errors.positions, errors.weights, errors.known)
    positions, weights, known = (None if each is None else each[rows.complete] for each in given)
    R = ResidualCovariance.of(
        Residual(system.layout.residual, positions=positions, weights=weights, known=known), m
    )
    total.M[:] += R.known
    if R.structure is None or errors.block is not None:
        return total
    structured = _prior(estimator, len(system.bases), method, R.positions[:, None], R.scale[:, None])
    return jax.tree.map(np.add, total, structured)


def _at_new_places(design: Design, rows: NewRows) -> list[Unobserved]:
    """The values of the terms where they have no effect, for each complete row."""
    found, m = [], rows.X.shape[0]
    for new in rows.new_places:
        group, positions = np.full(m, -1), np.tile(design.terms[new.term].positions[0, 0], (m, 1))
        group[new.rows], positions[new.rows] = new.level, new.positions
        found.append(Unobserved(new.term, group, positions, (group >= 0).astype(float)))
    return found


def _correlated_error(design: Design, rows: NewRows, errors: ResidualRows, nugget: bool) -> Unobserved:
    """The error of each complete row, less what is known of it."""
    assert errors.block is not None and errors.positions is not None
    scale = np.ones(len(errors.block)) if errors.weights is None else 1 / np.sqrt(errors.weights)
    return Unobserved(len(design.terms), errors.block, errors.positions, scale, nugget).rows(rows.complete)


def _coded(design: Design, data: object, forecast: Forecast) -> tuple[NewRows, ResidualRows | None]:
    """The rows, and their errors if those count. Errors have a `block` if they are to be predicted."""
    correlated = isinstance(design, CodedDesign) and design.coding.correlated_within is not None
    conditional = forecast.conditional and correlated
    if data is None:
        rows, residual = own_rows(design, forecast.random), design.residual
        known = residual.known if forecast.observation else None
        block = residual.block if conditional else None
        errors = ResidualRows(residual.positions, residual.weights, known, rows.complete, block)
        return rows, errors if conditional or forecast.observation else None
    if not isinstance(design, CodedDesign):
        raise InputError("A model given as matrices cannot code new data. Pass the rows [X Z] to estimate().")
    rows = design.coding.encode(data, terms=forecast.random, new_levels=forecast.new_levels, new_places=True)
    if conditional:
        return rows, correlated_errors(design, data, forecast.new_levels, with_known=forecast.observation)
    return rows, design.coding.residual_rows(data) if forecast.observation else None


def predict(
    estimator: Estimator, data: object, forecast: Forecast, method: Method, level: float
) -> pd.DataFrame:
    """A table with a row for each of `data`, or of the fit; NaN where a value that is needed is missing."""
    rows, errors = _coded(estimator.system.design, data, forecast)
    table = np.full((len(rows.index), len(COLUMNS)), np.nan)
    if rows.X.shape[0]:
        table[rows.complete] = _of_complete_rows(estimator, rows, errors, forecast, method, level)
    if errors is not None:
        table[~errors.complete, 1:] = np.nan
    return pd.DataFrame(table, index=rows.index, columns=list(COLUMNS))


def _of_complete_rows(
    estimator: Estimator,
    rows: NewRows,
    errors: ResidualRows | None,
    forecast: Forecast,
    method: Method,
    level: float,
) -> np.ndarray:
    """(n, columns). A row is kriged if it has a part that is correlated with the data, but is no effect."""
    system, functions = estimator.system, as_functions(rows)
    check_estimable(system, functions, "prediction for the row")
    unobserved, kriged = _at_new_places(system.design, rows), np.zeros(rows.X.shape[0], bool)
    for new in rows.new_places:
        kriged[new.rows] = True
    plain = ~kriged
    if errors is not None and errors.block is not None:
        unobserved.append(_correlated_error(system.design, rows, errors, forecast.observation))
        kriged, plain = errors.complete[rows.complete], np.zeros_like(plain)
    extra = _independent(estimator, rows, errors, method) if errors or rows.new_levels else None

    def added(some: np.ndarray) -> tuple[MseParts | None, np.ndarray | None]:
        return jax.tree.map(lambda each: each[..., some], (extra, rows.offset))

    table = np.full((rows.X.shape[0], len(COLUMNS)), np.nan)
    if plain.any():
        columns = estimator.table(_some(functions, plain), method, level, *added(plain))
        table[plain] = np.column_stack([columns[name] for name in COLUMNS])
    if kriged.any():
        kriging = Kriging(system, _some(functions, kriged), [new.rows(kriged) for new in unobserved])
        columns = kriged_table(estimator, kriging, method, level, *added(kriged))
        table[kriged] = np.column_stack([columns[name] for name in COLUMNS])
    return table


def _some(functions: Functions, marked: np.ndarray) -> Functions:
    if marked.all():
        return functions
    L = None if functions.L is None else functions.L[marked]
    return Functions(functions.names[marked], functions.K[marked], L if L is not None and L.nnz else None)
