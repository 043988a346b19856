"""What is left of a model at a θ that may lie outside the parameter space, as a MINQE may."""

from __future__ import annotations

import numpy as np
from jax import Array

from henderson.core.definite import is_definite
from henderson.mme import Data, Layout, Response, System, attach, covariances
from henderson.runtime.compiled import Program

# A variance that is 0 for the user comes back from the engine's θ with this much rounding.
ZERO_VARIANCE = 1e-14
# An eigenvalue is negative if it is below minus this share of the largest.
ZERO_EIGENVALUE = 1e-12

_covariances = Program(covariances)


def _stack(block: np.ndarray) -> np.ndarray:
    """(levels, d, d)."""
    return np.moveaxis(np.atleast_3d(block), 2, 0)


def negative(system: System, theta: np.ndarray) -> np.ndarray:
    """(k,), at the engine's θ: the variances below 0, and the covariances of any other indefinite matrix."""
    design, blocks = system.design, _covariances(system.layout, system.data, theta)
    variance = np.array([parameter.lower == 0 for parameter in design.parameters], bool)
    rounding = ZERO_VARIANCE * (np.abs(system.to_theta) @ np.abs(theta))
    outside = variance & (system.to_theta @ theta < -rounding)
    for own, block in zip(system.layout.slices, (*blocks.G, blocks.R), strict=False):
        values = np.linalg.eigvalsh(_stack(block))
        if not outside[own].any() and values.min() < -ZERO_EIGENVALUE * values.max():
            outside[own] = ~variance[own]
    return outside


@Program
def _is_definite(layout: Layout, data: Data, response: Response, theta: Array) -> Array:
    return is_definite(layout, attach(data, response), covariances(layout, data, theta))


def definite(system: System, theta: np.ndarray) -> bool:
    """Whether V is positive definite at the engine's θ."""
    return bool(_is_definite(system.layout, system.data, system.response, theta))
