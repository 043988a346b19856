"""Coordinates w in which the parameter space is a box.

They are those of the search, but for unstructured matrices. Such a matrix has its standard deviations on the
diagonal, and its partial correlations below. A correlation is then smooth even where a variance goes to 0.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.mme import Layout
from henderson.search import feasible
from henderson.search.space import STEPS_ACROSS, Space

# Points keep this share of a variance's size from its bound, where a root or a ratio has no derivative.
INSET = 1e-11
# The sparse solver divides by σ², and loses its digits below this share.
SPARSE_INSET = 1e-5
# A step may add this many times its size to a parameter that has no bound.
GROWTH = 3


def _is_angle(size: int) -> np.ndarray:
    """(size, size): the partial correlations that are given by their arcsines. The last needs no cosine."""
    angle = np.tri(size, k=-1, dtype=bool)
    angle[-1, -2] = False
    return angle


def _triangle(w: Array, size: int) -> Array:
    """The lower triangle of the matrix with the coordinates w."""
    lower, angle = np.tril_indices(size), _is_angle(size)
    if size == 2:
        return jnp.stack([w[0] ** 2, w[0] * w[1] * w[2], w[2] ** 2])
    W = jnp.zeros((size, size)).at[lower].set(w)
    sines = jnp.where(angle, jnp.sin(W), jnp.tril(W, -1)) + np.eye(size)
    cosines = jnp.where(angle, jnp.cos(W), 1)
    L = sines * jnp.cumprod(jnp.column_stack([jnp.ones(size), cosines[:, :-1]]), axis=1)
    return (jnp.where(np.eye(size, dtype=bool), 1, L @ L.T) * jnp.outer(jnp.diag(W), jnp.diag(W)))[lower]


def with_matrices(layout: Layout, w: Array) -> Array:
    """w → the coordinates of the search, with each unstructured matrix in the user's basis."""
    for own, size in feasible.cones(layout):
        w = w.at[own].set(_triangle(w[own], size))
    return w


def theta_at(layout: Layout, w: Array) -> Array:
    """w → the user's θ."""
    return feasible.natural(layout, with_matrices(layout, w))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.clip(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0), -1, 1)


def _of_triangles(triangles: np.ndarray, size: int) -> np.ndarray:
    """The inverse of `_triangle`, for m matrices. What a singular matrix leaves open is 0."""
    rows, columns = np.tril_indices(size)
    G, angle = np.zeros((len(triangles), size, size)), _is_angle(size)
    G[:, rows, columns] = triangles
    W, L = np.zeros_like(G), np.zeros_like(G)
    for i in range(size):
        W[:, i, i] = left = np.sqrt(np.maximum(G[:, i, i], 0))
        for j in range(i):
            sine = _ratio(G[:, i, j] - np.sum(L[:, i] * L[:, j], axis=1), left * L[:, j, j])
            W[:, i, j] = np.arcsin(sine) if angle[i, j] else sine
            L[:, i, j], left = left * sine, left * np.sqrt(1 - sine**2)
        L[:, i, i] = left
    return W[:, rows, columns]


class BoxChart(NamedTuple):
    """The box for m responses; each array is (m, k), but those that are alike for all are (k,).

    `bounds` (2, k) are those of the space, and infinite where a bound only ends the search. Points stay
    between `lower` and `upper`, an `inset` inside them. `estimate` is θ̂, `usual` a point in no way special,
    and `size` the usual size of each coordinate. A step is at most `longest`. A `scale` grows with y.
    """

    bounds: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inset: np.ndarray
    estimate: np.ndarray
    usual: np.ndarray
    size: np.ndarray
    longest: np.ndarray
    scale: np.ndarray
    held: np.ndarray

    @classmethod
    def of(cls, space: Space, x: np.ndarray, variance: np.ndarray) -> BoxChart:
        """For responses of this `variance` (m,), whose estimates `with_matrices` are x."""
        box, layout = space.search.box, space.plan.layout
        growth = variance[:, None] ** box.power
        low, high, power, longest = (np.array(each) for each in (box.lower, box.upper, box.power, box.reach))
        w, usual, size = x.copy(), space.unit_starts[0] * growth, box.size * growth
        share = np.where(power == 0.5, np.sqrt(INSET), INSET)
        for own, d in feasible.cones(layout):
            diagonal, angle = np.equal(*np.tril_indices(d)), _is_angle(d)[np.tril_indices(d)]
            w[:, own], edge = _of_triangles(x[:, own], d), np.where(angle, np.pi / 2, 1)
            variances = (size[:, own] * diagonal) @ space.system.to_theta[own, own].T
            size[:, own] = np.sqrt(np.where(diagonal, variances, 1))
            usual[:, own] = _of_triangles(variances, d)
            low[own], high[own] = np.where(diagonal, 0, -edge), np.where(diagonal, np.inf, edge)
            power[own], longest[own] = diagonal / 2, np.where(diagonal, np.inf, 2 * edge)
            share[own] = np.where(diagonal | angle, np.sqrt(INSET), INSET)
        if layout.sparse and layout.linear and layout.residual is not None and not layout.blocked:
            share[-1] = SPARSE_INSET

        # The least variance that is not 0 sets the scale on which the others are near 0.
        scale = (power > 0) & (low == 0)
        relative = np.where(scale & (w > 0), np.abs(w / size) ** (1 / np.where(scale, power, 1)), 1)
        least = np.maximum(relative.min(axis=1, initial=1), INSET)[:, None]
        inset = share * np.minimum(size * least**power, high - low)
        longest = np.where(np.isfinite(high - low), np.maximum(longest, (high - low) / STEPS_ACROSS), longest)
        bounds = np.where(box.cut_off & ~box.held, np.array([[-np.inf], [np.inf]]), [low, high])
        lower, upper = low + inset, high - inset
        w, usual = np.clip(w, lower, upper), np.clip(usual, lower, upper)
        return cls(bounds, lower, upper, inset, w, usual, size, longest, scale, box.held)

    def clip(self, rows: np.ndarray, w: np.ndarray, leeway: float = 0.0) -> np.ndarray:
        """The nearest points within the boxes of the responses `rows`, widened by a share of the inset."""
        more = leeway * self.inset[rows]
        return np.minimum(np.maximum(w, self.lower[rows] - more), self.upper[rows] + more)

    def clearance(self, rows: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The distance from w to the nearer bound."""
        return np.minimum(w - self.lower[rows], self.upper[rows] - w) + self.inset[rows]

    def reach(self, rows: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The longest step from w in each coordinate."""
        return np.minimum(self.longest, GROWTH * np.maximum(np.abs(w), self.size[rows]))
