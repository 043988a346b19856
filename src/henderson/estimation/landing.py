"""The end of a search other than Newton's, which approaches the boundary and never lands on it."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.estimation.likelihood import Likelihood
from henderson.mme import Layout
from henderson.runtime.compiled import Program
from henderson.search import feasible
from henderson.search.feasible import Box
from henderson.search.outcome import Outcome


@Program
def _projected(layout: Layout, box: Box, x: Array, gradient: Array, precision: Array) -> Array:
    scale = feasible.standard_errors(layout, precision)
    face = feasible.project(layout, box, x - scale**2 * gradient, scale)
    return jnp.where(face.margin <= 0, face.point, x)


def land(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """The outcome with what its gradient presses against a bound put exactly there, if that is an optimum."""
    if not outcome.on_bound.any() or not np.isfinite(outcome.loglik):
        return outcome
    x, at = outcome.point.x, outcome.point.expansion
    precision = at.expected.diagonal().clip(outcome.floor)
    space = likelihood.space
    landed = likelihood.assess(_projected(space.plan.layout, space.search.box, x, at.gradient, precision))
    return landed if landed.converged else outcome
