"""The end of a search, and what it says about θ."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.mme import Numbers
from henderson.search import feasible
from henderson.search.feasible import Box
from henderson.search.newton import Plan, Point, State
from henderson.search.status import Status


class Outcome(NamedTuple):
    """The end of a search: the `point` in its coordinates, the engine's `theta` there, and ∂theta/∂x.

    `floor` (k,) is the information that counts as none. Outcomes of many responses have a leading axis.
    """

    point: Point
    theta: Numbers
    jacobian: Numbers
    floor: Numbers
    penalty: Numbers = np.float64(0)

    @property
    def loglik(self) -> Numbers:
        """The log-likelihood at theta, less the `penalty`."""
        return -self.point.expansion.value

    @property
    def converged(self) -> Numbers:
        """Whether theta is an optimum."""
        return self.point.status == int(Status.CONVERGED)

    @property
    def on_bound(self) -> Numbers:
        """(k,): the coordinates on a bound, and all those of a singular matrix."""
        return self.point.margin <= 0


def conclude(plan: Plan, box: Box, variance: Array, state: State) -> Outcome:
    """The outcome of a finished search."""
    x, to_theta = state.best.x, partial(feasible.natural, plan.layout)
    floor, penalty = feasible.precision_floor(box, x, variance), plan.layout.penalty
    value = jnp.zeros(()) if penalty is None else penalty(to_theta(x))
    return Outcome(state.best, to_theta(x), jax.jacfwd(to_theta)(x), floor, value)
