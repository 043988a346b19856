"""The mixed model equations at one θ: their solution, and the likelihood.

The solution is one flat vector: the (d, L) effects of each tier, innermost first, then those of the core.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from henderson.mme.absorption import absorb
from henderson.mme.core import Core, DenseCore, less_fit
from henderson.mme.layout import Blocks, Data, Layout, Response, attach, covariances
from henderson.mme.sparse_core import SparseCore
from henderson.runtime.linalg import take, times


class Equations:
    """The factored equations at given `blocks` of G and R. `data` has y attached."""

    def __init__(self, layout: Layout, data: Data, blocks: Blocks) -> None:
        self.layout, self.data = layout, data
        self.absorbed = absorb(layout, data, blocks)
        self.core: Core = (
            SparseCore(layout, data, blocks, self.absorbed)
            if layout.sparse
            else DenseCore(layout, data, blocks, self.absorbed)
        )

    def logdet(self, reml: bool) -> Array:
        """log|V|, with log|X'V⁻¹X| for REML."""
        return self.absorbed.logdet + (self.core.logdet if reml else self.core.random_logdet())

    def quadratic(self) -> Array:
        """y'Py, the weighted sum of squares of the residuals y − Xb."""
        return self.core.quadratic()

    def loglik(self, reml: bool) -> Array:
        """The log-likelihood, as SAS and lme4 report it."""
        return -(self.logdet(reml) + self.quadratic() + self.data.constants[int(reml)]) / 2

    def solution(self) -> Array:
        """Every effect: those of the core, and from them the absorbed ones, by back-substitution."""
        x = self.core.effects()
        effects, above = [x[:, 0]], None
        for step in reversed(self.absorbed.steps):
            if step.gain is None:
                break
            residual = step.times(less_fit(x))
            if above is not None:
                above = jnp.broadcast_to(take(above, step.parent), (len(above), *residual.shape[1:]))
                residual = residual - times(step.above, above)
            predicted = times(step.gain, residual)
            above = predicted if above is None else jnp.concatenate([predicted, above])
            effects.insert(0, predicted.ravel())
        return jnp.concatenate(effects)


def equations_at(layout: Layout, data: Data, response: Response, theta: Array) -> Equations:
    """The equations of a response at the engine's θ. Under jit, only what is asked of them is computed."""
    data = attach(data, response)
    return Equations(layout, data, covariances(layout, data, theta))
