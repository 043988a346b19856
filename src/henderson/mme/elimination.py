"""The `Equations` of the nested and the sparse solver, which eliminate most effects level by level.

The solution is one flat vector: the (d, L) effects of each grouping, innermost first, then those of the Schur
complement.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from henderson.mme import mse
from henderson.mme.absorption import absorb
from henderson.mme.layout import Blocks, Data, Layout
from henderson.mme.schur import DenseSchur, Schur, less_fit
from henderson.mme.sparse_schur import Probes, SparseSchur
from henderson.runtime.linalg import take, times


class EliminatedEquations:
    """The factored equations at given `blocks` of G and R. `data` has y attached."""

    def __init__(self, layout: Layout, data: Data, blocks: Blocks) -> None:
        self.absorbed = absorb(layout, data, blocks)
        self.schur: Schur = (
            SparseSchur(layout, data, blocks, self.absorbed)
            if layout.sparse
            else DenseSchur(layout, data, blocks, self.absorbed)
        )

    def logdet(self, reml: bool) -> Array:
        """log|V|, with log|X'V⁻¹X| for REML."""
        return self.absorbed.logdet + (self.schur.logdet if reml else self.schur.random_logdet())

    def quadratic(self) -> Array:
        """y'Py, the weighted sum of squares of the residuals y − Xb."""
        return self.schur.quadratic()

    def solution(self) -> Array:
        """Every effect: those of the Schur complement, and by back-substitution the absorbed ones."""
        x = self.schur.effects()
        effects, above = [x[:, 0]], None
        for step in reversed(self.absorbed.steps):
            if step.conditional_mean is None:
                break
            residual = step.times(less_fit(x))
            if above is not None:
                above = jnp.broadcast_to(take(above, step.parent), (len(above), *residual.shape[1:]))
                residual = residual - times(step.above, above)
            predicted = times(step.conditional_mean, residual)
            above = predicted if above is None else jnp.concatenate([predicted, above])
            effects.insert(0, predicted.ravel())
        return jnp.concatenate(effects)

    def fixed_mse(self, _: None = None) -> Array:
        """The block of C for b, (p, p)."""
        return self.schur.fixed_covariance()

    def joint_mse(self, Lambda: Array) -> Array:
        """M = Λ'CΛ, (q, q)."""
        return mse.joint(self.absorbed.steps, self.schur, Lambda)

    def each_mse(self, functions: mse.Scattered) -> Array:
        """The diagonal of M alone, (q,)."""
        return mse.diagonal(self.absorbed.steps, self.schur, functions)

    def selected_mse(self, probes: Probes) -> Array:
        """The same for functions within the sparsity of the sparse solver, at the cost of one gradient."""
        assert isinstance(self.schur, SparseSchur)
        return self.schur.selected(probes)
