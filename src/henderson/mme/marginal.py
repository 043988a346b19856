"""The marginal solver: one Cholesky factor of V = ZGZ' + R, for a covariance that covers all n rows.

A spatial field has about as many effects as there are rows, so the mixed model equations would be no smaller
than V. What they give has these forms, with Φ = (X'V⁻¹X)⁻¹:

    b = Φ X'V⁻¹y,      u = GZ'a,      a = V⁻¹(y − Xb).

A target w = K'b + L'u has the covariances c = ZGL with y, and the MSE

    M = L'GL − c'V⁻¹c + d'Φd,      d = K − X'V⁻¹c.

Only the derivatives of log|V| need the inverse of V as a matrix. Those of all else are solves with vectors.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from henderson.mme.layout import Blocks, Data, Layout, TermData, dense_R
from henderson.mme.mse import Scattered
from henderson.mme.scaling import Scaling
from henderson.runtime.linalg import inverse_and_logdet, matmul, stationary, sum_by


def _between_rows(term: TermData, G: Array, levels: int) -> Array:
    """ZGZ', (n, n), of a term whose rows touch one effect each."""
    level, column = jnp.divmod(term.effect, len(G))
    if G.shape[2] > 1:
        within = G[column[:, None], column, level[:, None]]
    else:
        within = G[0, 0, 0] if len(G) == 1 else _rows_of(_rows_of(G[:, :, 0], column).T, column)
    if term.kernel is not None:
        within = within * _rows_of(_rows_of(term.kernel, level).T, level)
    elif levels > 1:
        within = within * (level[:, None] == level)
    return within * (term.value[:, None] * term.value)


def _rows_of(matrix: Array, rows: Array) -> Array:
    return jnp.asarray(matrix).at[rows].get(mode="promise_in_bounds")


class MarginalEquations:
    """The `Equations` of n rows, with r random and p fixed effects."""

    def __init__(self, layout: Layout, data: Data, blocks: Blocks) -> None:
        assert data.base is not None
        columns, S = data.base.columns[:, :, 0], Scaling.of(layout, data, blocks)._replace(fixed=None)
        self.X, self.y = columns[:, -1 - layout.p : -1], columns[:, -1]
        self.V, self.r, self._G = dense_R(layout, data, blocks), 0, S.before
        # Each term with the places of its effects, and its dense Z unless its rows touch one effect each.
        self._terms: list[tuple[TermData, slice, Array | None]] = []
        for i, levels in layout.crossed:
            term, size, Z = data.terms[i], levels * len(blocks.G[i]), None
            if term.effect is None:
                Z, columns = columns[:, :size], columns[:, size:]
                self.V += matmul(Z, Scaling((blocks.G[i],), (term.kernel,), (levels,), None).before(Z.T))
            else:
                self.V += _between_rows(term, blocks.G[i], levels)
            self._terms.append((term, slice(self.r, self.r + size), Z))
            self.r += size
        inverse, self.logdet_V = inverse_and_logdet(self.V, definite=True)
        self._inverse = lax.stop_gradient(inverse)

        # A column of X that depends on the others is set aside, as one whose coefficient is known.
        aliased = jnp.zeros(layout.p) if data.aliased is None else data.aliased
        self.X = self.X * (1 - aliased)
        weighted = self._solve(jnp.column_stack([self.X, self.y]))
        self.VX = weighted[:, :-1]
        Phi, self.logdet_XVX = inverse_and_logdet(
            matmul(self.X.T, self.VX) + jnp.diag(aliased), definite=True
        )
        self.Phi = Phi * (1 - aliased)
        self.b = matmul(self.Phi, matmul(self.X.T, weighted[:, -1:]))
        self.a = weighted[:, -1:] - matmul(self.VX, self.b)

    def _solve(self, columns: Array) -> Array:
        """V⁻¹ times (n, q)."""
        return lax.custom_linear_solve(
            lambda v: matmul(self.V, v), columns, lambda _, v: matmul(self._inverse, v), symmetric=True
        )

    def _Z(self, effects: Array) -> Array:
        """Z times (r, q)."""
        total = jnp.zeros((len(self.y), effects.shape[1]))
        for term, own, Z in self._terms:
            total += (
                term.value[:, None] * _rows_of(effects[own], term.effect)
                if Z is None
                else matmul(Z, effects[own])
            )
        return total

    def logdet(self, reml: bool) -> Array:
        """log|V|, with log|X'V⁻¹X| for REML."""
        return self.logdet_V + self.logdet_XVX if reml else self.logdet_V

    def quadratic(self) -> Array:
        """y'Py, as the stationary value of 2a'(y − Xb) − a'Va: errors in a and b count only squared."""
        a, b = stationary(self.a), stationary(self.b)
        return jnp.sum(a * (2 * (self.y[:, None] - matmul(self.X, b)) - matmul(self.V, a)))

    def solution(self) -> Array:
        """The BLUP u, and then the BLUE b."""
        Za = [
            sum_by(term.value * self.a[:, 0], term.effect, own.stop - own.start)[:, None]
            if Z is None
            else matmul(Z.T, self.a)
            for term, own, Z in self._terms
        ]
        return self._G(jnp.concatenate([*Za, self.b]))[:, 0]

    def fixed_mse(self, _: None = None) -> Array:
        """Φ."""
        return self.Phi

    def _factors(self, Lambda: Array, further: Array | float = 0.0) -> tuple[Array, Array]:
        """Two matrices whose product is M, for targets that have some `further` covariances with y."""
        L, K = Lambda[: self.r], Lambda[self.r :]
        GL = self._G(L)
        c = self._Z(GL) + further
        d = K - matmul(self.VX.T, c)
        return jnp.concatenate([L, c, d]), jnp.concatenate([GL, -self._solve(c), matmul(self.Phi, d)])

    def joint_mse(self, Lambda: Array) -> Array:
        """M, (q, q)."""
        left, right = self._factors(Lambda)
        return matmul(left.T, right)

    def each_mse(self, functions: Scattered) -> Array:
        """The diagonal of M."""
        return jnp.sum(jnp.multiply(*self._factors(functions.schur)), axis=0)

    def krige(self, Lambda: Array, with_u: Array, with_e: Array, variance: Array) -> tuple[Array, Array]:
        """As in the reference solver."""
        with_y = self._Z(with_u) + with_e
        mse = jnp.sum(jnp.multiply(*self._factors(Lambda, with_y)), axis=0)
        value = self.solution() @ Lambda + self.a[:, 0] @ with_y
        return value, mse + variance + 2 * jnp.sum(Lambda[: self.r] * with_u, axis=0)
