"""The reference solver: the mixed model equations of Witkovský (2012), as dense matrices.

For y = Xb + Zu + e, with Var(u) = G and Var(e) = R, put W = [Z X]. Henderson's equations are

    H (u, b) = W'R⁻¹y,      H = W'R⁻¹W + diag(G⁻¹, 0),      C = H⁻¹.

A variance may be 0, and then G⁻¹ does not exist. The paper's second form puts u = Gv, which multiplies H by
S = diag(G, I):

    HS (v, b) = W'R⁻¹y,     HS = W'R⁻¹W S + diag(I, 0),     C = S (HS)⁻¹.

No derivative is written out. Where G and R are linear in θ, the expected information is −½ the Hessian of
the log-determinants, and Kackar and Harville's term is Ṁ_δ = −½ Σ_ij Σ_ij ∂²M/∂θ_i∂θ_j. Both hold for any
structure once G and R are replaced by their tangents at θ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from henderson.mme.equations import Expansion, MseParts
from henderson.mme.layout import Blocks, Data, Layout, covariances, dense_covariances
from henderson.mme.mse import Scattered
from henderson.runtime.linalg import inverse_and_logdet

Matrices = TypeVar("Matrices")


class DenseEquations:
    """The `Equations` of n rows, with r random and p fixed effects."""

    def __init__(self, layout: Layout, data: Data, blocks: Blocks) -> None:
        assert data.base is not None
        self.W, self.y = data.base.columns[:, :-1, 0], data.base.columns[:, -1, 0]
        self.G, R = dense_covariances(layout, data, blocks)
        self.r = len(self.G)
        # A column of X that depends on the others is set aside, as an effect whose variance is 0.
        aliased = jnp.zeros(layout.p) if data.aliased is None else data.aliased

        if layout.blocked:
            self.R_inverse, self.logdet_R = inverse_and_logdet(R, definite=True)
        else:
            self.R_inverse, self.logdet_R = jnp.diag(1 / jnp.diag(R)), jnp.sum(jnp.log(jnp.diag(R)))
        S = block_diag(self.G, jnp.diag(1 - aliased))
        self.HS = self.W.T @ self.R_inverse @ self.W @ S + jnp.diag(jnp.append(jnp.ones(self.r), aliased))
        HS_inverse, self.logdet_HS = inverse_and_logdet(self.HS)
        self.C = S @ HS_inverse
        self.v_and_b = HS_inverse @ (self.W.T @ (self.R_inverse @ self.y))
        self.u_and_b = S @ self.v_and_b

    def logdet(self, reml: bool) -> Array:
        """log|V| = log|R| + log|I + Z'R⁻¹ZG|. For REML, log|V| + log|X'V⁻¹X| = log|R| + log|HS|."""
        if reml:
            return self.logdet_R + self.logdet_HS
        return self.logdet_R + inverse_and_logdet(self.HS[: self.r, : self.r])[1]

    def quadratic(self) -> Array:
        """y'Py = e'R⁻¹e + v'Gv, with the residuals e = y − Xb − Zu."""
        e, v = self.y - self.W @ self.u_and_b, self.v_and_b[: self.r]
        return e @ self.R_inverse @ e + v @ self.G @ v

    def solution(self) -> Array:
        """The BLUP u, and then the BLUE b."""
        return self.u_and_b

    def fixed_mse(self, _: None = None) -> Array:
        """The block of C for b."""
        return self.C[self.r :, self.r :]

    def joint_mse(self, Lambda: Array) -> Array:
        """M = Λ'CΛ."""
        return Lambda.T @ self.C @ Lambda

    def each_mse(self, functions: Scattered) -> Array:
        """The diagonal of M."""
        return jnp.sum(functions.schur * (self.C @ functions.schur), axis=0)

    def krige(self, Lambda: Array, with_u: Array, with_e: Array, variance: Array) -> tuple[Array, Array]:
        """The BLUPs of q targets λ'(u, b) + ξ, and their MSEs.

        Each ξ has this `variance` (q,), and covariances `with_u` (r, q) and `with_e` (n, q).
        """
        with_y = self.W[:, : self.r] @ with_u + with_e
        to_solution = self.C @ self.W.T @ self.R_inverse
        P = self.R_inverse - self.R_inverse @ self.W @ to_solution
        with_errors = (to_solution @ with_y).at[: self.r].add(-with_u)
        mse = variance + jnp.sum(Lambda * (self.C @ Lambda - 2 * with_errors), axis=0)
        return self.u_and_b @ Lambda + self.y @ P @ with_y, mse - jnp.sum(with_y * (P @ with_y), axis=0)


def _tangent(matrices: Callable[[Array], Matrices], theta: Array) -> Callable[[Array], Matrices]:
    """δ ↦ G(θ) + Σ_i δ_i ∂G/∂θ_i, and the same for R."""
    return lambda delta: jax.tree.map(jnp.add, *jax.jvp(matrices, (theta,), (delta,)))


def expected_information(layout: Layout, data: Data, theta: Array, reml: bool) -> Array:
    """−½ the Hessian of the log-determinants, with G and R on their tangents, (k, k)."""
    tangent = _tangent(partial(covariances, layout, data), theta)
    return (
        -jax.hessian(lambda delta: DenseEquations(layout, data, tangent(delta)).logdet(reml))(0 * theta) / 2
    )


def expand(layout: Layout, data: Data, theta: Array, reml: bool, exact: bool = True) -> Expansion:
    """Minus the log-likelihood, its gradient and both information matrices. They are always exact."""

    def equations(theta: Array) -> DenseEquations:
        return DenseEquations(layout, data, covariances(layout, data, theta))

    def terms(theta: Array) -> Array:
        at = equations(theta)
        return jnp.stack([at.logdet(reml), at.quadratic()])

    def minus_loglik(theta: Array) -> Array:
        return (jnp.sum(terms(theta)) + data.constants[int(reml)]) / 2

    return Expansion(
        value=minus_loglik(theta),
        slopes=jax.jacrev(terms)(theta),
        expected=expected_information(layout, data, theta, reml),
        observed=jax.hessian(minus_loglik)(theta),
        solution=equations(theta).solution(),
    )


def mse_derivatives(
    M: Callable[[Matrices], Array],
    matrices: Callable[[Array], Matrices],
    theta: Array,
    root: Array,
    size: int,
) -> MseParts:
    """M with its derivatives, for Σ = root root'.

    Along the columns of the root, the double sum of Ṁ_δ becomes a single one.
    """
    tangent = _tangent(matrices, theta)

    def along(column: Array) -> tuple[Array, Array]:
        slope = jax.jacfwd(lambda step: M(tangent(step * column)))
        return slope(0.0), jax.jacfwd(slope)(0.0)

    value, (slopes, seconds) = M(matrices(theta)), jax.vmap(along)(root.T)
    return MseParts(value, slopes, -jnp.sum(seconds, axis=0) / 2, jnp.zeros_like(value))
