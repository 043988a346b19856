"""S = diag(G, I), by which the Schur complement is multiplied, and the inverse of Q + T S."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from henderson.mme.layout import Blocks, Data, Layout
from henderson.runtime.contract import contract
from henderson.runtime.linalg import differentiable, eigh, factor, invert, transpose

# A variance of 0 is taken as this in a root of G. Beside the engine's other numbers its effect is far below
# rounding, and neither it nor its inverse leaves the range of a float.
LEAST_VARIANCE = 1e-200
# An eigenvalue of G counts as 0 down to minus this share of the largest.
ROUNDING = 1e-14
# A smaller Schur complement gains less by its symmetric form than that takes to compile.
SYMMETRIC_FROM = 512


class Scaling(NamedTuple):
    """S. Each term has its blocks `G`, perhaps one of the dense `kernels`, and so many `levels`.

    The columns after those of the terms are multiplied by `fixed`, if that is not None.
    """

    G: tuple[Array, ...]
    kernels: tuple[Array | None, ...]
    levels: tuple[int, ...]
    fixed: Array | None

    @classmethod
    def of(cls, layout: Layout, data: Data, blocks: Blocks) -> Scaling:
        """That of the whole Schur complement. An aliased column is an effect whose variance is 0."""
        return cls(
            tuple(blocks.G[term] for term, _ in layout.crossed),
            tuple(data.terms[term].kernel for term, _ in layout.crossed),
            tuple(levels for _, levels in layout.crossed),
            None if data.aliased is None else 1 - data.aliased,
        )

    def constant(self) -> Scaling:
        """The same, without derivatives."""
        return self._replace(G=lax.stop_gradient(self.G))

    def transposed(self) -> Scaling:
        """S', for blocks that are not symmetric."""
        return self._replace(G=tuple(map(transpose, self.G)))

    def _diagonal(self, size: int) -> Array | None:
        """S as a vector, if it is diagonal. A product with a large matrix is then one pass over it."""
        if not self.G or any(len(G) > 1 for G in self.G) or any(each is not None for each in self.kernels):
            return None
        terms = [jnp.broadcast_to(G[0, 0], levels) for G, levels in zip(self.G, self.levels, strict=True)]
        fixed = jnp.broadcast_to(1.0 if self.fixed is None else self.fixed, size - sum(self.levels))
        return jnp.concatenate([*terms, fixed])

    def before(self, v: Array) -> Array:
        """S v, for (c, q)."""
        if (diagonal := self._diagonal(len(v))) is not None:
            return diagonal[:, None] * v
        parts, start = [], 0
        for G, kernel, levels in zip(self.G, self.kernels, self.levels, strict=True):
            stop = start + levels * len(G)
            by_level = v[start:stop].reshape(levels, len(G), v.shape[1])
            if kernel is not None:
                by_level = jnp.tensordot(kernel, by_level, 1)
            parts.append(contract("ijl,ljq->liq", G, by_level).reshape(stop - start, v.shape[1]))
            start = stop
        fixed = v[start:] if self.fixed is None else v[start:] * self.fixed[..., None]
        return jnp.concatenate([*parts, fixed]) if parts else fixed

    def after(self, v: Array) -> Array:
        """v S, for (q, c)."""
        if (diagonal := self._diagonal(v.shape[1])) is not None:
            return v * diagonal
        parts, start = [], 0
        for G, kernel, levels in zip(self.G, self.kernels, self.levels, strict=True):
            stop = start + levels * len(G)
            by_level = v[:, start:stop].reshape(len(v), levels, len(G))
            if kernel is not None:
                by_level = jnp.einsum("qlj,lm->qmj", by_level, kernel)
            parts.append(contract("qlj,jil->qli", by_level, G).reshape(len(v), stop - start))
            start = stop
        return jnp.concatenate(
            [*parts, v[:, start:] if self.fixed is None else v[:, start:] * self.fixed], axis=1
        )


def is_symmetrized(size: int, S: Scaling) -> bool:
    """Whether equations of this size are inverted in a symmetric form, which needs a cheap root of S."""
    plain = all(kernel is None and G.shape[2] == 1 for G, kernel in zip(S.G, S.kernels, strict=True))
    return plain and size >= SYMMETRIC_FROM


def invert_schur(Q: Array, T: Array, S: Scaling) -> tuple[Array, Array]:
    """(Q + T S)⁻¹ and its log-determinant. A symmetric form takes half the work, where S has a root."""
    K = (Q + S.after(T))[:, :, None]
    if not is_symmetrized(len(K), S):
        inverse, logdet = invert(K)
        return inverse[:, :, 0], logdet[0]
    T, spectra = lax.stop_gradient(T), [eigh(G[:, :, 0]) for G in S.constant().G]
    deviations = [jnp.sqrt(jnp.maximum(values, LEAST_VARIANCE)) for values, _ in spectra]

    def roots(power: int) -> Scaling:
        each = zip(spectra, deviations, strict=True)
        return S._replace(
            G=tuple((vectors * deviation**power)[:, :, None] for (_, vectors), deviation in each)
        )

    def by_cholesky() -> tuple[Array, Array]:
        """For S = U U', the matrix U' K U⁻ᵀ = Q + U'T U is symmetric."""
        U = roots(1)
        inverse, logdet = factor((Q + U.transposed().before(U.after(T)))[:, :, None], definite=True)
        return U.before(roots(-1).transposed().after(inverse[:, :, 0])), logdet

    def by_lu() -> tuple[Array, Array]:
        inverse, logdet = factor((Q + S.constant().after(T))[:, :, None], definite=False)
        return inverse[:, :, 0].T, logdet

    semidefinite = jnp.array([values.min() >= -ROUNDING * values.max() for values, _ in spectra]).all()
    # Both give the inverse transposed, which is the order in which the slope of log|K| reads it.
    transposed, logdet = lax.cond(semidefinite, by_cholesky, by_lu)
    inverse, logdet = differentiable(K, transposed.T[:, :, None], logdet)
    return inverse[:, :, 0], logdet[0]
