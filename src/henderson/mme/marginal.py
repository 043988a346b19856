"""The marginal solver: one Cholesky factor of V = ZGZ' + R, for a covariance that covers all n rows.

A spatial field has about as many effects as there are rows, so the mixed model equations would be no smaller
than V. What they give has these forms, with Φ = (X'V⁻¹X)⁻¹:

    b = Φ X'V⁻¹y,      u = GZ'a,      a = V⁻¹(y − Xb).

A target w = K'b + L'u has the covariances c = ZGL with y, and the MSE

    M = L'GL − c'V⁻¹c + d'Φd,      d = K − X'V⁻¹c.

Its derivatives are solves with vectors. Those of the likelihood follow from V_i = ∂V/∂θ_i, which JAX gives,
by its rules d log|V| = tr(V⁻¹dV) and dV⁻¹ = −V⁻¹ dV V⁻¹. With Q = P for REML, and V⁻¹ for ML:

    the slopes of the log-determinants and of y'Py      tr(QV_i), and −a'V_i a
    the average information                             A = ½ a'V_i P V_j a
    the expected one                                    I = ½ tr(QV_i QV_j)
    the observed one                                    2A − I + ½ tr((Q − aa') ∂²V/∂θ_i∂θ_j)
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from henderson.mme.derivatives import along
from henderson.mme.equations import Expansion
from henderson.mme.layout import Blocks, Data, Layout, TermData, covariances, dense_R
from henderson.mme.mse import Scattered
from henderson.mme.scaling import Scaling
from henderson.runtime.linalg import inverse_and_logdet, matmul, stationary, sum_by


def _rows_of(matrix: Array, rows: Array | None) -> Array:
    return matrix if rows is None else jnp.asarray(matrix).at[rows].get(mode="promise_in_bounds")


def _between_rows(term: TermData, G: Array) -> Array:
    """ZGZ', (n, n), of a term whose rows touch one effect each."""
    if term.effect is None:
        return G[:, :, 0] * (term.value[:, None] * term.value)
    level, column = jnp.divmod(term.effect, len(G))
    within = G[0, 0, 0] if G.size == 1 else G[column[:, None], column, level[:, None] % G.shape[2]]
    between = (
        level[:, None] == level if term.kernel is None else jnp.asarray(term.kernel)[level[:, None], level]
    )
    return within * between * (term.value[:, None] * term.value)


def _terms(layout: Layout, data: Data) -> Iterator[tuple[int, int, slice, Array | None]]:
    """Each term's number, levels and effects, and its dense Z unless its rows touch one effect each."""
    assert data.base is not None
    columns, start = data.base.columns[:, :, 0], 0
    for i, levels in layout.crossed:
        size, Z = levels * data.terms[i].positions.shape[1], None
        if data.terms[i].value is None:
            Z, columns = columns[:, :size], columns[:, size:]
        yield i, levels, slice(start, start + size), Z
        start += size


def covariance_of_y(layout: Layout, data: Data, blocks: Blocks) -> Array:
    """V, (n, n)."""
    V = dense_R(layout, data, blocks)
    for i, levels, _, Z in _terms(layout, data):
        term, G = data.terms[i], blocks.G[i]
        V += (
            _between_rows(term, G)
            if Z is None
            else matmul(Z, Scaling((G,), (term.kernel,), (levels,), None).before(Z.T))
        )
    return V


class MarginalEquations:
    """The `Equations` of n rows, with r random and p fixed effects."""

    def __init__(self, layout: Layout, data: Data, blocks: Blocks) -> None:
        assert data.base is not None
        self.X, self.y = data.base.columns[:, -1 - layout.p : -1, 0], data.base.columns[:, -1, 0]
        self._terms = [(data.terms[i], own, Z) for i, _, own, Z in _terms(layout, data)]
        self.r = self._terms[-1][1].stop if self._terms else 0
        self._G = Scaling.of(layout, data, blocks)._replace(fixed=None).before
        self.V = covariance_of_y(layout, data, blocks)
        self.V_inverse, self.logdet_V = inverse_and_logdet(self.V, definite=True)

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
        inverse = lax.stop_gradient(self.V_inverse)
        return lax.custom_linear_solve(
            lambda v: matmul(self.V, v), columns, lambda _, v: matmul(inverse, v), symmetric=True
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
        Za = []
        for term, own, Z in self._terms:
            each = term.value * self.a[:, 0] if Z is None else matmul(Z.T, self.a)[:, 0]
            Za.append(each if term.effect is None else sum_by(each, term.effect, own.stop - own.start))
        return self._G(jnp.concatenate([*Za, self.b[:, 0]])[:, None])[:, 0]

    def Q(self, reml: bool) -> Array:
        """P, or for ML V⁻¹, (n, n)."""
        return self.V_inverse - matmul(self.VX, matmul(self.Phi, self.VX.T)) if reml else self.V_inverse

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


def _V(layout: Layout, data: Data, theta: Array) -> Array:
    return covariance_of_y(layout, data, covariances(layout, data, theta))


def _slopes_of_V(layout: Layout, data: Data, theta: Array) -> Array:
    """V_i, (k, n, n)."""
    return jax.vmap(lambda direction: along(partial(_V, layout, data), direction)(theta))(jnp.eye(len(theta)))


def _expected(Q: Array, dV: Array) -> Array:
    products = (dV.reshape(-1, len(Q)) @ Q).reshape(dV.shape)
    return products.reshape(len(dV), -1) @ products.mT.reshape(len(dV), -1).T / 2


def expected_information(layout: Layout, data: Data, theta: Array, reml: bool) -> Array:
    """I, (k, k)."""
    equations = MarginalEquations(layout, data, covariances(layout, data, theta))
    return _expected(equations.Q(reml), _slopes_of_V(layout, data, theta))


def expand(layout: Layout, data: Data, theta: Array, reml: bool, exact: bool = True) -> Expansion:
    """The expansion at θ. The `exact` one takes a product of two n × n matrices for each parameter."""
    at = MarginalEquations(layout, data, covariances(layout, data, theta))
    value = (at.logdet(reml) + at.quadratic() + data.constants[int(reml)]) / 2
    if not len(theta):
        return Expansion(value, jnp.zeros((2, 0)), jnp.zeros((0, 0)), jnp.zeros((0, 0)), at.solution())
    Q, a, dV = at.Q(reml), at.a[:, 0], _slopes_of_V(layout, data, theta)
    moved = (dV.reshape(-1, len(a)) @ a).reshape(len(dV), -1)
    slopes = jnp.stack([dV.reshape(len(dV), -1) @ Q.ravel(), -moved @ a])
    of_X = moved @ at.VX
    average = (moved @ at.V_inverse @ moved.T - of_X @ at.Phi @ of_X.T) / 2
    if not exact:
        return Expansion(value, slopes, average, average, at.solution())
    expected = _expected(Q, dV)
    observed = 2 * average - expected
    if not layout.linear:
        gradient = (Q - jnp.outer(a, a)) / 2
        observed += jax.hessian(lambda theta: jnp.sum(gradient * _V(layout, data, theta)))(theta)
    return Expansion(value, slopes, expected, observed, at.solution())
