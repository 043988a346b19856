"""Minus the log-likelihood, and the functions ψ, at any points of the chart."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.analysis.intervals.coordinates import BoxChart, with_matrices
from henderson.analysis.intervals.estimands import FEW, MANY, Estimands
from henderson.estimation.problem import Problem
from henderson.inference.estimator import Estimator
from henderson.mme import Data, Layout, Response, attach, covariances, expand, typical_variance
from henderson.search import feasible
from henderson.search.space import Space

# An infinite bound is approached by these two multiples of a coordinate's size.
FAR, FARTHER = 1e20, 1e40
# A coordinate moves ψ if it does so by more than this share of what the others do.
NEGLIGIBLE = 1e-8
# The corner of the box at which ψ is extreme is found in so many moves, or not at all.
MOST_MOVES = 4
# The relative error of a function's value.
ROUNDING = 4e-15

Record = TypeVar("Record", bound=tuple[Any, ...])


def some(record: Record, index: np.ndarray) -> Record:
    """Some lanes of a named tuple of arrays."""
    return type(record)(*[part[index] for part in record])


def put(record: Record, index: np.ndarray, new: Record) -> None:
    """Replace some lanes."""
    for part, values in zip(record, new, strict=True):
        part[index] = values


def joined(records: Sequence[Record]) -> Record:
    """The lanes of all."""
    return type(records[0])(*map(np.concatenate, zip(*records, strict=True)))


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(N,), from two vectors in each lane."""
    return np.asarray(np.einsum("ni,ni->n", left, right))


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """(N, k), from a matrix and a vector in each lane."""
    return np.asarray(np.einsum("nij,nj->ni", matrix, vector))


def scaled(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Each matrix with its rows and its columns multiplied by `scale` (N, k)."""
    return matrix * scale[:, :, None] * scale[:, None]


class Iterates(NamedTuple):
    """N points `w` (N, k), each for the response `row` and the function `which`.

    `psi` has the gradient `normal` and the Hessian `bending`. `cost` is minus the log-likelihood, with its
    `gradient` and its `expected` and `observed` information. It is NaN where there is no point.
    """

    row: np.ndarray
    which: np.ndarray
    w: np.ndarray
    psi: np.ndarray
    normal: np.ndarray
    bending: np.ndarray
    cost: np.ndarray
    gradient: np.ndarray
    expected: np.ndarray
    observed: np.ndarray


def engine_point(layout: Layout, from_theta: Array, w: Array) -> Array:
    """w → the coordinates of the search."""
    return from_theta @ with_matrices(layout, w) if feasible.cones(layout) else w


def _expand(how: tuple[Layout, bool], data: Data, response: Response, from_theta: Array, w: Array) -> Array:
    """The last four fields of `Iterates`, in one vector."""
    (layout, reml), data = how, attach(data, response)
    point = partial(engine_point, layout, from_theta)
    at, J = expand(layout, data, point(w), reml), jax.jacfwd(point)(w)
    observed = J.T @ at.observed @ J + jax.hessian(lambda w: at.gradient @ point(w))(w)
    valid = feasible.semidefinite(layout, covariances(layout, data, point(w)))
    parts = jnp.where(valid, at.value, jnp.nan), at.gradient @ J, J.T @ at.expected @ J, observed
    return jnp.concatenate([part.ravel() for part in parts])


def _coordinates(layout: Layout, _: Data, __: Response, theta: Array) -> Array:
    return feasible.coordinates(layout, theta)


class Surface:
    """For the m responses of an `estimator` of a `problem`. Lanes go by response, and then by function."""

    def __init__(self, problem: Problem, estimator: Estimator, estimands: Estimands) -> None:
        system = estimator.system
        self.estimator, self.estimands = estimator, estimands
        self.space = Space(system, problem.reml, {}, problem.fixed)
        self.layout, self.theta = self.space.plan.layout, np.atleast_2d(estimator.estimates.theta)
        m, q, x = len(self.theta), len(estimands.labels), self.theta
        if self.layout != system.layout:
            x = estimator.on_responses(_coordinates, self.layout, np.arange(m), x)
        variance = np.atleast_1d(typical_variance(system.data, estimator.responses))
        self.chart = BoxChart.of(self.space, x, variance)
        self.row, self.which = np.divmod(np.arange(m * q), q)

    def functions(self, which: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`psi`, `normal` and `bending`."""
        return self.estimands.derivatives(self.layout, which, w, FEW if len(self.theta) == 1 else MANY)

    def likelihood(self, row: np.ndarray, w: np.ndarray, reml: bool) -> tuple[np.ndarray, ...]:
        """`cost`, `gradient`, `expected` and `observed`."""
        (N, k), there = w.shape, np.isfinite(w).all(axis=1)
        found = np.full((N, 1 + k + 2 * k * k), np.nan)
        if there.any():
            found[there] = self.estimator.on_responses(
                _expand, (self.layout, reml), row[there], w[there], shared=(self.space.system.from_theta,)
            )
        found[~np.isfinite(found).all(axis=1)] = np.nan
        matrices = found[:, 1 + k :].reshape(N, 2, k, k)
        return found[:, 0], found[:, 1 : 1 + k], matrices[:, 0], matrices[:, 1]

    def at(
        self, row: np.ndarray, which: np.ndarray, w: np.ndarray, functions: Sequence[np.ndarray] = ()
    ) -> Iterates:
        """The points w, whose `functions` may be known. There is none where ψ has no derivatives."""
        psi, normal, bending = functions or self.functions(which, w)
        smooth = np.isfinite(psi + normal.sum(axis=1) + bending.sum(axis=(1, 2)))
        likelihood = self.likelihood(row, np.where(smooth[:, None], w, np.nan), self.space.plan.reml)
        return Iterates(row.copy(), which.copy(), w.copy(), psi, normal, bending, *likelihood)

    @cached_property
    def estimate(self) -> np.ndarray:
        """ψ(θ̂) of each lane."""
        return self.estimands.at(self.theta).ravel()

    def range_end(self, lanes: np.ndarray, side: np.ndarray | int) -> np.ndarray:
        """The least (side −1) or the greatest (1) value of each lane's function, or else infinity.

        Each coordinate goes to the bound that the gradient points to, until none of them would turn back.
        """
        chart, row, which = self.chart, self.row[lanes], self.which[lanes]
        side, w, size = np.broadcast_to(side, lanes.shape), chart.usual[row], chart.size[row]
        heading = np.zeros(w.shape)
        for _ in range(MOST_MOVES):
            value, normal, _ = self.functions(which, w)
            pull = side[:, None] * normal * chart.reach(row, w) * ~chart.held
            moves = np.abs(pull) > NEGLIGIBLE * np.abs(pull).max(axis=1, keepdims=True)
            heading, before = np.where(moves, np.sign(pull), heading), heading
            if (settled := (heading == before).all(axis=1)).all():
                break
            w = chart.clip(
                row, np.where(heading != 0, chart.usual[row] + heading * size / NEGLIGIBLE**0.5, w)
            )
        bound = np.where(heading > 0, chart.bounds[1], np.where(heading < 0, chart.bounds[0], w))
        far, farther = (
            self.functions(which, np.where(np.isinf(bound), heading * size * distance, bound))[0]
            for distance in (FAR, FARTHER)
        )
        tending = np.where(np.abs(farther) > np.abs(far), np.sign(farther) * np.inf, 0)
        end = np.where(np.isclose(far, farther, rtol=NEGLIGIBLE, atol=0), farther, tending)
        # A function such as a correlation is 0/0 in the corner itself.
        end = np.where(np.isnan(farther), np.round(value, 8), end)
        end = np.where(np.isclose(end, np.round(end), rtol=ROUNDING, atol=0), np.round(end), end)
        beyond = ~(side * (end - self.estimate[lanes]) < -NEGLIGIBLE * np.abs(end))
        return np.where(settled & beyond & ~np.isnan(end), end + 0.0, side * np.inf)
