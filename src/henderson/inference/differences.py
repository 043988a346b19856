"""Many differences between a few functions. One MSE matrix of the few then serves them all."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from henderson.mme import MseParts

Few = TypeVar("Few")

# A difference's MSE is lost in rounding below this share of the two that it is taken from.
RESOLUTION = 1e-14


class Differences(NamedTuple, Generic[Few]):
    """Each of q functions is the difference of the two among the m `few` that `pairs` (q, 2) numbers."""

    few: Few
    pairs: np.ndarray

    def parts(self, joint: MseParts) -> MseParts:
        """The parts of their MSEs, (..., q), from those of the few, (..., m, m)."""
        i, j = self.pairs.T
        parts = MseParts(*(M[..., i, i] - M[..., i, j] + (M[..., j, j] - M[..., j, i]) for M in joint))
        # Clones in a kernel differ by nothing, and rounding must not make that MSE negative.
        least = RESOLUTION * (joint.M[..., i, i] + joint.M[..., j, j])
        resolved = least <= parts.M
        return MseParts(
            np.maximum(parts.M, least),
            parts.slopes * resolved[..., None, :],
            parts.kackar_harville * resolved,
            parts.curvature * resolved,
        )
