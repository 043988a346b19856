"""One direction of Σ that needs no differentiating.

If G and R are linear in θ and have no known part, then M(cθ) = c M(θ). Along θ itself the slope of M is M,
and every second derivative is 0. A root of Σ can be turned until θ is its first column, so the engine is left
with k − 1 directions. That pays where each takes seconds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from henderson.mme import MseParts, System

# θ counts as a combination of the root's columns if each entry is met to this share of its standard error.
ROUNDING = 1e-9


class WithoutScale(NamedTuple):
    """root @ `turn` has the first column `step` · θ, and then the `others`, (k, k − 1)."""

    turn: np.ndarray
    step: float
    others: np.ndarray

    @classmethod
    def of(cls, system: System, theta: np.ndarray, root: np.ndarray) -> WithoutScale | None:
        """For one response. It is None if it does not pay or does not hold, as with a held variance."""
        layout, known = system.layout, system.design.residual.known
        if not (layout.large and layout.linear and known is None and theta.ndim == 1 and len(theta) > 1):
            return None
        errors = np.linalg.norm(root, axis=1)
        unit = np.where(errors > 0, errors, 1)
        z = np.linalg.lstsq(root / unit[:, None], theta / unit)[0]
        if np.any(np.abs(root @ z - theta) > ROUNDING * errors):
            return None
        turn = np.linalg.qr(z[:, None], mode="complete")[0]
        return cls(turn, float(1 / (turn[:, 0] @ z)), root @ turn[:, 1:])

    def restored(self, parts: MseParts) -> MseParts:
        """The parts along the root itself, from those along the `others`."""
        slopes = np.concatenate([self.step * parts.M[None], parts.slopes])
        return parts._replace(slopes=np.tensordot(self.turn, slopes, 1))
