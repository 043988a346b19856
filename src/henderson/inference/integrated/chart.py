"""Coordinates z that cover the inside of the parameter space, and have no bounds.

A coordinate x of the search with one bound gets its logarithm, one with two its logit, and one with none an
inverse hyperbolic sine. An unstructured matrix gets the logarithms of its variances, and Fisher's z of its
partial correlations. Tails that fall as a power of x then fall exponentially.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.mme import Layout, Numbers
from henderson.search.feasible import cones

# What rounding leaves of the distance to a bound, so that its logarithm is finite.
NEAREST = 1e-300
# A correlation matrix that is singular to rounding has a Cholesky factor once this is added to its diagonal.
RIDGE = 1e-13


class OpenChart(NamedTuple):
    """x = `origin` + `width` · f(z), each (k,). f is exp where x has `one_bound`, the logistic function where
    it has `two_bounds`, and else sinh. A held x has the width 0.
    """

    origin: Numbers
    width: Numbers
    one_bound: Numbers
    two_bounds: Numbers

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, middle: np.ndarray, size: np.ndarray) -> OpenChart:
        """For a box. A coordinate without bounds is linear within about its `size` of its `middle`."""
        below, above = np.isfinite(lower), np.isfinite(upper)
        origin = np.select([below, above], [lower, upper], middle)
        width = np.select([below & above, below, above], [upper - lower, size, -size], size)
        return cls(origin, width, below ^ above, below & above)

    def point(self, layout: Layout, z: Array) -> Array:
        """The x of z, (k,)."""
        grown = jnp.exp(z)
        unbounded = (grown - 1 / grown) / 2
        unit = jnp.where(self.one_bound, grown, jnp.where(self.two_bounds, grown / (1 + grown), unbounded))
        x = list(self.origin + self.width * unit)
        for own, size in cones(layout):
            x[own] = _covariances(x[own], list(grown[own]), size)
        return jnp.stack(x)

    @np.errstate(divide="ignore", invalid="ignore")
    def place(self, layout: Layout, x: np.ndarray) -> np.ndarray:
        """The z of points x, (N, k)."""
        unit = np.where(self.width == 0, 0.5, (x - self.origin) / self.width)
        logarithm = np.log(np.maximum(unit, NEAREST))
        logit = logarithm - np.log(np.maximum(1 - unit, NEAREST))
        z = np.select([self.one_bound, self.two_bounds], [logarithm, logit], np.arcsinh(unit))
        for own, size in cones(layout):
            off_diagonal = np.not_equal(*np.tril_indices(size))
            z[:, own][:, off_diagonal] = _partial_correlations(x[:, own], size)
        return z


def _covariances(variances: list[Array], grown: list[Array], size: int) -> list[Array]:
    """A lower triangle, from two others: its own diagonal, and exp(z) for the partial correlations."""
    factor, entries = [], []
    for i in range(size):
        first = i * (i + 1) // 2
        row, left = [], jnp.sqrt(variances[first + i])
        for each in grown[first : first + i]:
            cosh = (each + 1 / each) / 2
            row.append(left * (each - cosh) / cosh)
            left = left / cosh
        factor.append([*row, left])
        entries += [sum(a * b for a, b in zip(row, earlier, strict=False)) for earlier in factor[:i]]
        entries.append(variances[first + i])
    return [jnp.asarray(entry) for entry in entries]


def _partial_correlations(triangles: np.ndarray, size: int) -> np.ndarray:
    """Fisher's z below the diagonal, row by row, for the lower triangles of N matrices."""
    G = np.zeros((len(triangles), size, size))
    G[:, *np.tril_indices(size)] = triangles
    sd = np.sqrt(np.maximum(np.einsum("nii->ni", G), NEAREST))
    factor = np.linalg.cholesky(G / sd[:, :, None] / sd[:, None] + RIDGE * np.eye(size))
    from_here = np.sqrt(np.cumsum(factor[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
    rows, columns = np.tril_indices(size, -1)
    return np.arcsinh(factor[:, rows, columns] / from_here[:, rows, columns + 1])
