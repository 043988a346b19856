"""The Schur complement of the equations: the crossed terms and X, once all else has been absorbed.

Let T be the cross-products of their c columns under the covariance that has been absorbed. The Schur
complement of H is T + diag(G⁻¹, 0). To do without G⁻¹, put S = diag(G, I) and E = diag(I, 0), and multiply by
S:

    K = E + T S,      K v = r,      effects = S v.

Then their block of C is S K⁻¹, and log|K| = log|I + Z'V⁻¹ZG| + log|X'V⁻¹X|.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.mme.absorption import Absorbed
from henderson.mme.layout import Blocks, Data, Layout
from henderson.mme.scaling import Scaling, invert_schur, is_symmetrized
from henderson.runtime.linalg import inverse_and_logdet, matmul, stationary

# A matrix, by its product with vectors.
Product: TypeAlias = Callable[[Array], Array]


class Schur(Protocol):
    """All that the rest of the engine asks of the Schur complement, however that is stored and factored."""

    size: int

    @property
    def logdet(self) -> Array:
        """log|K|."""

    def random_logdet(self) -> Array | float:
        """That of the crossed terms alone: log|I + Z'V⁻¹ZG|."""

    def solve(self, r: Array) -> Array:
        """C r, for right-hand sides (c, q)."""

    def effects(self) -> Array:
        """The solution for y, (c, 1)."""

    def quadratic(self) -> Array:
        """y'Py."""

    def fixed_covariance(self) -> Array:
        """The block of C for b: (X'V⁻¹X)⁻¹, (p, p)."""

    def variances(self, functions: Array) -> Array:
        """The diagonal of Λ'CΛ, (q,), for the columns of Λ, (c, q)."""


def less_fit(x: Array) -> Array:
    """(−x, 1): the combination of the columns that is y less its fit."""
    return jnp.concatenate([-x, np.ones((1, 1))])


class Implicit(NamedTuple):
    """K = E + T S by its products with vectors, and by a `solve` through which no derivative passes.

    Derivatives of solutions then take further solves, and never a product of two matrices. `T` has y as its
    last row and column.
    """

    E: Product
    S: Product
    T: Product
    solve: Product
    solve_transposed: Product

    def inverse_times(self, r: Array) -> Array:
        """K⁻¹r, for (c, q)."""
        return lax.custom_linear_solve(
            lambda v: self.E(v) + self.T(jnp.pad(self.S(v), ((0, 1), (0, 0))))[:-1],
            r,
            solve=lambda _, r: self.solve(r),
            transpose_solve=lambda _, r: self.solve_transposed(r),
        )

    def of_response(self, size: int) -> Array:
        """The solution v for y, (c, 1)."""
        return self.inverse_times(self.T(less_fit(jnp.zeros((size, 1))))[:-1])


class DenseSchur:
    """A `Schur` that inverts K. In a large model, its solutions are differentiated as `Implicit` ones."""

    def __init__(self, layout: Layout, data: Data, blocks: Blocks, absorbed: Absorbed) -> None:
        self._layout, self._data, self._absorbed = layout, data, absorbed
        S = Scaling.of(layout, data, blocks)
        self._T, self._S = absorbed.gram(), S.before
        self.size = len(self._T) - 1
        self._E: Array | np.ndarray = (np.arange(self.size) < self.size - layout.p)[:, None]
        if data.aliased is not None:
            self._E = jnp.concatenate([np.ones(self.size - layout.p), data.aliased])[:, None]
        if layout.crossed and data.aliased is None and is_symmetrized(self.size, S):
            self._inverse, self.logdet = invert_schur(jnp.eye(self.size) * self._E, self._T[:-1, :-1], S)
            return
        K = self._S(self._T[:-1, :-1]).T
        if layout.crossed or data.aliased is not None:
            K = K + jnp.eye(self.size) * self._E
        self._inverse, self.logdet = inverse_and_logdet(K, definite=not layout.crossed)

    @cached_property
    def _implicit(self) -> Implicit | None:
        if not self._layout.large or self.size == 0:
            return None
        inverse = lax.stop_gradient(self._inverse)
        return Implicit(
            lambda v: self._E * v,
            self._S,
            self._absorbed.apply,
            lambda r: inverse @ r,
            lambda r: inverse.T @ r,
        )

    def _K_inverse(self, r: Array) -> Array:
        """K⁻¹r, for (c, q)."""
        return matmul(self._inverse, r) if self._implicit is None else self._implicit.inverse_times(r)

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        """v and the effects S v, each (c, 1)."""
        implicit = self._implicit
        v = matmul(self._inverse, self._T[:-1, -1:]) if implicit is None else implicit.of_response(self.size)
        return v, self._S(v)

    def random_logdet(self) -> Array | float:
        """log|I + Z'V⁻¹ZG|."""
        if not self._layout.crossed:
            return 0.0
        covariance = self.fixed_covariance()
        if self._data.aliased is not None:
            covariance = covariance + jnp.diag(self._data.aliased)
        return self.logdet + inverse_and_logdet(covariance)[1]

    def solve(self, r: Array) -> Array:
        """C r, for right-hand sides (c, q)."""
        return self._S(self._K_inverse(r))

    def effects(self) -> Array:
        """The solution for y, (c, 1)."""
        return self._solution[1]

    def quadratic(self) -> Array:
        """y'Py, as the stationary value of (−x, 1)'T(−x, 1) + 2v'u − v'Gv: errors in x count only squared."""
        v, x = (stationary(part) for part in self._solution)
        w = less_fit(x)
        value = self._absorbed.form(w) if self._layout.by_vectors else jnp.sum(w * matmul(self._T, w))
        return value + jnp.sum(self._E * v * (2 * x - self._S(v))) if self._layout.crossed else value

    def fixed_covariance(self) -> Array:
        """The block of C for b: (X'V⁻¹X)⁻¹, (p, p)."""
        first = self.size - self._layout.p
        if self._layout.large:
            block = self._K_inverse(jnp.eye(self.size, self._layout.p, -first))[first:]
        else:
            block = self._inverse[first:, first:]
        return block if self._data.aliased is None else block * (1 - self._data.aliased)[:, None]

    def variances(self, functions: Array) -> Array:
        """The diagonal of Λ'CΛ, (q,), for the columns of Λ, (c, q)."""
        if self.size == 0:
            return jnp.zeros(functions.shape[1])
        return jnp.sum(functions * matmul(self._S(self._inverse), functions), axis=0)
