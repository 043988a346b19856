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

from henderson.checks import check_level
from henderson.core.methods import Method
from henderson.cov.base import Structure
from henderson.design import Design, Residual, chosen_terms
from henderson.design.covariance import ResidualCovariance
from henderson.errors import InputError
from henderson.formula.coding import CodedDesign
from henderson.formula.error_blocks import correlated_errors
from henderson.formula.new_rows import NewRows, ResidualRows
from henderson.inference import sandwich
from henderson.inference.estimator import Estimator
from henderson.inference.functions import Functions, check_estimable
from henderson.inference.integrated.at_nodes import at_nodes
from henderson.inference.kriged import Kriging, kriged_moments, kriged_table
from henderson.inference.wald import COLUMNS
from henderson.mme import Layout, MseParts, System, Unobserved
from henderson.runtime.compiled import Program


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


@Program
def _covariance_parts(structure: Structure, theta: Array, root: Array, positions: Array) -> MseParts:
    """The parts of a structure at each set of `positions`, (m, t, dims) → (m, t, t)."""

    def block(theta: Array) -> Array:
        return structure.blocks(theta, positions)

    def along(e: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: jax.jvp(block, (at,), (e,))[1], (theta,), (e,))

    value, (slopes, seconds) = block(theta), jax.vmap(along)(root.T)
    return MseParts(value, slopes, jnp.zeros_like(value), jnp.sum(seconds, axis=0))


class _Prior(NamedTuple):
    """Some `rows` have the variance z'Gz, for z (m, t) and a `part`'s structure G at `places[place]`."""

    part: int
    rows: np.ndarray
    z: np.ndarray
    places: np.ndarray
    place: np.ndarray

    @classmethod
    def of(cls, system: System, part: int, rows: np.ndarray, positions: np.ndarray, z: np.ndarray) -> _Prior:
        """In the engine's basis."""
        if part < len(system.bases) and system.bases[part].to_theta is not None:
            z = z @ system.bases[part].basis
        positions = positions[:1] if (positions == positions[0]).all() else positions
        return cls(part, rows, z, *np.unique(positions, axis=0, return_inverse=True))

    def form(self, G: np.ndarray) -> np.ndarray:
        """(..., m), from matrices (..., places, t, t)."""
        return np.einsum("mi,...mij,mj->...m", self.z, G[..., self.place.ravel(), :, :], self.z)


class _Independent(NamedTuple):
    """The variance of what the data hold nothing of: the effects of new levels, and a new error.

    It is that of some `priors`, and what is `known`, (m,). Of an error that is kriged, it is that alone.
    """

    priors: list[_Prior]
    known: np.ndarray

    @classmethod
    def of(cls, system: System, rows: NewRows, errors: ResidualRows | None) -> _Independent:
        """For the complete rows."""
        m = rows.X.shape[0]
        priors = [_Prior.of(system, new.term, new.rows, new.positions, new.values) for new in rows.new_levels]
        if errors is None:
            return cls(priors, np.zeros(m))
        given = (errors.positions, errors.weights, errors.known)
        positions, weights, known = (None if each is None else each[rows.complete] for each in given)
        R = ResidualCovariance.of(
            Residual(system.layout.residual, positions=positions, weights=weights, known=known), m
        )
        if R.structure is not None and errors.block is None:
            priors.append(
                _Prior.of(system, len(system.bases), np.arange(m), R.positions[:, None], R.scale[:, None])
            )
        return cls(priors, R.known)

    def parts(self, estimator: Estimator, method: Method) -> MseParts:
        """At θ̂."""
        layout, m = estimator.system.layout, len(self.known)
        root = np.zeros((len(estimator.derivatives_at), 1)) if method.plain else estimator.root
        total = MseParts(self.known.copy(), np.zeros((max(root.shape[1], 1), m)), np.zeros(m), np.zeros(m))
        for prior in self.priors:
            own = layout.slices[prior.part]
            parts = _covariance_parts(
                layout.parts[prior.part], estimator.derivatives_at[own], root[own], prior.places
            )
            for sums, each in zip(total, parts, strict=True):
                sums[..., prior.rows] += prior.form(np.asarray(each))
        return total._replace(curvature=2 * estimator.ml_bias @ total.slopes) if method.after_ml else total

    def at(self, layout: Layout, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(N, rows), at N values of the engine's θ, for the rows with these numbers."""
        total = np.tile(self.known[rows], (len(theta), 1))
        for prior in self.priors:
            _, asked, own = np.intersect1d(rows, prior.rows, return_indices=True)
            if len(own):
                used, place = np.unique(
                    np.broadcast_to(prior.place.ravel(), len(prior.z))[own], return_inverse=True
                )
                places, nodes = prior.places[used], theta[:, layout.slices[prior.part]]
                G = at_nodes(_blocks, layout.parts[prior.part], places, nodes=nodes, size=places.size)
                total[:, asked] += prior._replace(z=prior.z[own], place=place).form(np.asarray(G))
        return total


def _blocks(structure: Structure, positions: Array, theta: Array) -> Array:
    return structure.blocks(theta, positions)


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
    independent = _Independent.of(system, rows, errors) if errors or rows.new_levels else None
    if method.robust and (independent is not None or kriged.any()):
        raise sandwich.refusal("a new observation, level or place")
    extra = None if independent is None or method.averaged else independent.parts(estimator, method)
    table = np.full((rows.X.shape[0], len(COLUMNS)), np.nan)
    for marked in (each for each in (plain, kriged) if each.any()):
        some, offset = _some(functions, marked), None if rows.offset is None else rows.offset[marked]
        kriging = (
            Kriging(system, some, [new.rows(marked) for new in unobserved]) if marked is kriged else None
        )
        added = jax.tree.map(lambda each, marked=marked: each[..., marked], extra)
        if method.averaged:
            columns = _averaged(
                estimator, kriging or some, independent, np.flatnonzero(marked), level, offset
            )
        elif kriging is None:
            columns = estimator.table(some, method, level, added, offset)
        else:
            columns = kriged_table(estimator, kriging, method, level, added, offset)
        table[marked] = np.column_stack([columns[name] for name in COLUMNS])
    return table


def _averaged(
    estimator: Estimator,
    targets: Functions | Kriging,
    independent: _Independent | None,
    rows: np.ndarray,
    level: float,
    offset: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """The table of the `rows` with these numbers. What is `independent` has its own variance at each θ."""

    def moments(theta: np.ndarray, run: slice) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(targets, Kriging):
            means, variances = kriged_moments(estimator, targets, theta, run)
        else:
            means, variances = estimator.averaged.moments(targets, theta, run)
        if independent is None:
            return means, variances
        return means, variances + independent.at(estimator.system.layout, theta, rows[run])

    levels = np.full(len(rows), check_level(level))
    return estimator.averaged.table_of(moments, levels, np.zeros(len(rows)) if offset is None else offset)


def _some(functions: Functions, marked: np.ndarray) -> Functions:
    if marked.all():
        return functions
    L = None if functions.L is None else functions.L[marked]
    return Functions(functions.names[marked], functions.K[marked], L if L is not None and L.nnz else None)
