"""What is left of a model at a θ that may lie outside the parameter space, as a MINQE may."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.mme import Blocks, Data, Layout, Response, System, attach, covariances, equations_of
from henderson.runtime.compiled import Program

# The walk in `definite` takes at most so many strides, each this share of the longest that is safe.
MOST_STRIDES, STRIDE = 500, 0.9
# At this curvature one stride covers the whole way, so a smaller one need not be divided by.
LEAST_CURVATURE = 0.5
# A variance that is 0 for the user comes back from the engine's θ with this much rounding.
ZERO_VARIANCE = 1e-14
# An eigenvalue is negative if it is below minus this share of the largest.
ZERO_EIGENVALUE = 1e-12
# A curvature of log|V| beyond this is that of a V that is singular to rounding.
SINGULAR_CURVATURE = 1e16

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


def _absolute(block: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(_stack(block))
    return np.einsum("lij,lj,lkj->ikl", vectors, np.abs(values), vectors).reshape(np.shape(block))


@Program
def _curvature(layout: Layout, data: Data, response: Response, near: Blocks, far: Blocks, s: Array) -> Array:
    """tr(V⁻¹V̇V⁻¹V̇) at the share s of the way from `near` to `far`."""

    def logdet(s: Array) -> Array:
        blocks = jax.tree.map(lambda a, b: a + s * (b - a), near, far)
        return equations_of(layout, attach(data, response), blocks).logdet(False)

    return jnp.abs(jax.jacfwd(jax.jacfwd(logdet))(s))


def definite(system: System, theta: np.ndarray) -> bool:
    """Whether V is positive definite at the engine's θ.

    A determinant does not tell, since negative eigenvalues may pair up. But from a definite V, a stride
    along V̇ shorter than tr(V⁻¹V̇V⁻¹V̇)^-½ stays definite, so walk to θ from the absolute value of each block.
    """
    far = _covariances(system.layout, system.data, theta)
    near, s = jax.tree.map(_absolute, far), np.float64(0)
    for _ in range(MOST_STRIDES):
        curvature = _curvature(system.layout, system.data, system.response, near, far, s)
        if not curvature < SINGULAR_CURVATURE:
            return False
        s = s + STRIDE / np.sqrt(max(curvature, LEAST_CURVATURE))
        if s >= 1:
            return True
    return False
