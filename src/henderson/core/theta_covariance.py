"""Σ, the covariance of θ̂, as a root: Σ = root root'.

It is the inverse of an information matrix. What is held has no variance, and nor has a direction along which
the likelihood is flat, since V does not change along it. The information is that about the search's
coordinates x, and so is the root.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.mme import Expansion, Layout, Numbers
from henderson.runtime import either
from henderson.runtime.either import constant, diagonal, namespace
from henderson.search import feasible
from henderson.search.feasible import Box

# An eigenvalue of the information's correlations below this is rounding error.
SINGULAR = 1e-12
# A parameter takes part in a flat direction if it has more than this share of its squared length.
INVOLVED = 1e-4
# In standard errors: nearer than the first, a parameter is on its bound. Nearer than the second, it is held
# there if the gradient would take it beyond. A gradient below the third presses against nothing.
ON_BOUND, NEAR_BOUND, NO_GRADIENT = 1e-9, 0.05, 1e-4


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of an information matrix that `scale` gives a unit diagonal."""

    scale: Numbers
    values: Numbers
    vectors: Numbers

    @classmethod
    def of(cls, information: Numbers, floor: Numbers, held: Numbers) -> Spectrum:
        """Information below the `floor` (k,) counts as none. Arrays may have a leading axis of responses."""
        xp, information = namespace(information), constant(information)
        informative = (diagonal(information) > floor) & ~held
        scale = informative / xp.sqrt(xp.where(informative, diagonal(information), 1))
        scaled = information * scale[..., None] * scale[..., None, :]
        return cls(scale, *either.eigh(scaled + np.eye(scale.shape[-1]) * held[..., None]))

    def flat(self, below: float = SINGULAR) -> Numbers:
        """(k,): the parameters along which the likelihood is flat."""
        return (self.vectors**2 * (self.values < below)[..., None, :]).sum(axis=-1) > INVOLVED

    def root(self, information: Numbers) -> Numbers:
        """That of the inverse of the `information`, without the flat directions."""
        xp = namespace(self)
        lengths = 1 / xp.sqrt(xp.where(self.values < SINGULAR, np.inf, self.values))
        return either.as_inverse_root(
            self.scale[..., None] * self.vectors * lengths[..., None, :], information
        )


def folded(layout: Layout, box: Box, jacobian: Numbers) -> Numbers:
    """(k,): the parameters of each structure in which some coordinate does not move θ, by ∂θ/∂x.

    A standard deviation of 0 does not move its variance, and in `toep` a variance of 0 makes every
    correlation idle. Yet the data tell of that variance and of every lag, so Σ takes such a structure in θ
    itself.
    """
    idle = ~jacobian.any(axis=-2) & ~box.held
    return idle @ feasible.same_part(layout)


def directions(layout: Layout, box: Box, variance: Numbers, jacobian: Numbers) -> Numbers:
    """The columns of ∂θ/∂x, or those of θ itself where it is `folded`, in about the same units."""
    xp = namespace(jacobian, variance)
    own = xp.diag(xp.where(box.power == 0.5, box.size * xp.sqrt(variance), 1))
    return constant(xp.where(folded(layout, box, jacobian), own, jacobian))


def expected_root(box: Box, x: Numbers, information: Numbers, floor: Numbers) -> Numbers:
    """From the expected information. A parameter on its bound stays in Σ, as in the paper and in pbkrtest."""
    return Spectrum.of(information, floor, box.held | box.run_off(x)).root(information)


def observed_root(layout: Layout, box: Box, variance: Array, x: Array, at: Expansion) -> Array:
    """From the observed information, with what is on a bound held there, as in SAS and lmerTest.

    It is NaN if that information is not positive definite. A bound that only ends a ridge of the likelihood
    holds nothing: every point of the ridge is as good an estimate, and must give the same tests.
    """
    floor = feasible.precision_floor(box, constant(x), variance)
    spectrum = Spectrum.of(at.expected, floor, box.held)
    scale = feasible.standard_errors(layout, jnp.maximum(diagonal(constant(at.expected)), floor))

    face = feasible.project(layout, box, x - scale**2 * at.gradient, scale)
    margin = feasible.project(layout, box, x, scale).margin
    on_bound = (margin < ON_BOUND) | ((margin < NEAR_BOUND) & (face.margin <= 0))
    together = feasible.same_cone(layout)
    ends_ridge = (together @ spectrum.flat()) & ~(together @ (jnp.abs(scale * at.gradient) > NO_GRADIENT))
    bound = on_bound & ~ends_ridge
    face = face._replace(
        basis=jnp.where(bound[:, None], face.basis, np.eye(len(x))),
        weights=jnp.where(bound, face.weights * (together.sum(axis=0) > 1), 1),
    )

    informative = scale * (spectrum.scale > 0)
    both = jnp.stack([at.expected, at.observed], axis=2) * jnp.outer(informative, informative)[:, :, None]
    along_face, N = feasible.restrict(face, both)
    # In the basis B the expected information is I, but for its flat directions, which B leaves out.
    B = constant(Spectrum.of(N[:, :, 0], SINGULAR, np.zeros(len(x), bool)).root(N[:, :, 0]))
    observed = B.T @ N[:, :, 1] @ B + jnp.diag(~B.any(axis=0))
    values, vectors = either.eigh(observed)
    return (
        informative[:, None] * along_face @ B @ either.as_inverse_root(vectors / jnp.sqrt(values), observed)
    )
