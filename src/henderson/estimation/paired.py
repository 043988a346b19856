"""The exact covariance of the MINQE's quadratic forms, away from their prior.

Var(q)_ij = 2 tr(V_i D V_j D), with D = P V(θ) P. No derivative of the likelihood gives that trace, since
each sums over all orders of its factors. But take two copies of the rows, with the covariances V(a) and
V(b), and V(c) between them. The REML information about c at 0 is tr(V_i P(a) V_j P(b)), and D is minus the
derivative of P along θ. The copies are a mixed model too, so the engine does the work.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from henderson.cov.base import Axis, Parameter, Structure
from henderson.design.arrays import Design, Residual
from henderson.mme import Data, Layout, Numbers, Response, System, equations_at
from henderson.runtime.compiled import Program


@dataclass(frozen=True)
class _Paired(Structure):
    """A linear structure on two copies, which alternate in `at`. Its θ is (a, c, b)."""

    single: Structure

    @property
    def count(self) -> int:
        return 3 * self.single.count

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return 3 * self.single.parameters(axes)

    def covariance(self, theta: Array, at: Array) -> Array:
        a, c, b = (self.single.covariance(own, at[::2]) for own in theta.reshape(3, -1))
        return jnp.stack([jnp.stack([a, c], -1), jnp.stack([c, b], -1)], 1).reshape(len(at), len(at))


def _twice(values: Numbers, axis: int = 0) -> Numbers:
    return None if values is None else np.repeat(values, 2, axis)


def _two_copies(system: System) -> Design:
    """The design with each row and each effect twice, in the engine's θ."""
    design, terms = system.design, []
    for term, basis in zip(design.terms, system.bases, strict=True):
        Z = term.Z
        if basis.to_theta is not None:
            Z = Z @ sparse.kron(sparse.eye_array(term.shape[0]), basis.basis)
        paired = replace(
            term,
            Z=sparse.csr_array(sparse.kron(Z, sparse.eye_array(2), format="csr")),
            level=_twice(term.level),
            structure=_Paired(term.structure),
            positions=_twice(term.positions, 1),
            present=_twice(term.present, 1),
        )
        terms.append(paired)
    one = design.residual
    residual = Residual(None, one.axes, None, *map(_twice, (one.positions, one.weights, one.known)))
    if one.known_covariances is not None:
        between = sparse.kron(one.known_covariances, sparse.eye_array(2), format="csr")
        residual = replace(residual, known_covariances=between)
    if one.structure is not None:
        block = np.arange(len(design.y)) if one.block is None else one.block
        residual = replace(residual, structure=_Paired(one.structure), block=_twice(block))
    X = np.kron(design.dense_X("the covariance of a MINQE") @ system.fixed.basis, np.eye(2))
    return replace(design, y=_twice(design.y), offset=None, X=X, terms=tuple(terms), residual=residual)


@Program
def _traces(
    layout: Layout, data: Data, response: Response, places: Array, prior: Array, move: Array, own: Array
) -> Array:
    """tr(V_i D V_j D) for D = `own` · P − dP[`move`]. `places` (3, k, 3k) puts a, c and b into θ."""

    def logdet(c: Array, s: Array, t: Array) -> Array:
        theta = (prior + s * move) @ places[0] + c @ places[1] + (prior + t * move) @ places[2]
        weight = (1 - own * s) * (1 - own * t)
        return weight * equations_at(layout, data, response, theta).logdet(True)

    def row(direction: Array) -> Array:
        def along(s: Array, t: Array) -> Array:
            return jax.jvp(lambda c: jax.grad(logdet)(c, s, t), (0 * prior,), (direction,))[1]

        return jax.jvp(lambda s: jax.jvp(lambda t: along(s, t), (0.0,), (1.0,))[1], (0.0,), (1.0,))[1]

    return -lax.map(row, jnp.eye(len(prior))) / 2


def covariance_of_forms(system: System, prior: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Var(q), (k, k), where `theta` is true. Everything is in the engine's θ."""
    both, eye = System(_two_copies(system)), np.eye(len(prior))
    places = np.concatenate([np.kron(np.eye(3)[:, None], eye[:, own]) for own in system.layout.slices], 2)
    # A known variance has no parameter to move, but it is part of the prior's V, and PVP = P.
    own = np.float64(system.design.residual.known is not None)
    return 2 * _traces(both.layout, both.data, both.response, places, prior, theta - own * prior, own)
