"""The factor-analytic structure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Axis, Parameter, Structure, indices
from henderson.cov.linear import Diagonal


@dataclass(frozen=True)
class FactorAnalytic(Structure):
    """ΛΛ' + D, as in SAS's FA(q): Λ is (size, rank) and 0 above its diagonal, and D is diagonal.

    θ is D's specific variances, then Λ row by row. The sign of a column of Λ is arbitrary.
    """

    size: int
    rank: int

    @property
    def _free(self) -> np.ndarray:
        return np.tri(self.size, self.rank, dtype=bool)

    @property
    def count(self) -> int:
        return self.size + int(self._free.sum())

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        labels, variances = axes[0].labels, Diagonal(self.size).parameters(axes)
        # No column of Λ starts at 0, where the likelihood is stationary in it.
        shares = [p.start / 2 / min(i + 1, self.rank) for i, p in enumerate(variances)]
        loadings = [
            Parameter(f"loading({labels[i]},{k + 1})", math.sqrt(shares[i]), power=0.5)
            for i, k in np.argwhere(self._free)
        ]
        return [replace(p, start=p.start / 2) for p in variances] + loadings

    def covariance(self, theta: Array, at: Array) -> Array:
        place = self.size - 1 + np.cumsum(self._free).reshape(self.size, self.rank)
        Lambda = jnp.where(self._free, theta[place], 0)[indices(at)]
        return Lambda @ Lambda.T + Diagonal(self.size).covariance(theta[: self.size], at)
