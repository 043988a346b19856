"""Rules that place nodes for a density on ℝᵈ, given roughly its mean and its covariance.

A rule has *stages*, each finer than the one before. Nothing is random: the same input gives the same nodes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

# Up to this dimension a grid needs fewer nodes than a sample.
MOST_GRID_DIMENSIONS = 2
# A grid is even in u, and lies at BEND · sinh(u / BEND) standard deviations: out to 20, for u up to REACH.
BEND, REACH = 2.0, 6.0
# The steps of the first stage from the middle to the edge, by dimension.
HALF_STEPS = {1: 24, 2: 10}
# A sample is from a t law on these df, whose tails outlast the exponential ones of the weights.
SAMPLER_DF = 7.0
# It is cut into so many runs, whose differences give its error.
RUNS = 16
# Up to this dimension the first stage has the smaller number of points, and beyond it the larger.
FEW_DIMENSIONS, FEW_POINTS, MANY_POINTS = 4, 512, 2048
# Beyond this dimension an ellipsoid has so many entries that the first stage estimates it poorly.
MANY_DIMENSIONS = 8


class Placed(NamedTuple):
    """N nodes `z` (N, d), with the log of the `volume` (N,) that each stands for.

    The norm of `checks` (·, N) times the terms of a sum that should be 0 is an estimate of its error.
    """

    z: np.ndarray
    volume: np.ndarray
    checks: np.ndarray


class Evaluated(NamedTuple):
    """`placed` nodes with the log of the `density` at each, and the engine's `theta` there."""

    placed: Placed
    density: np.ndarray
    theta: np.ndarray

    def weights(self, power: float = 1.0) -> np.ndarray:
        """(N,), with a sum of 1; flattened by a `power` below 1."""
        logarithm = power * (self.density + self.placed.volume)
        weights = np.exp(logarithm - logarithm.max())
        return weights / weights.sum()


class Ellipsoid(NamedTuple):
    """A mean (d,) and the Cholesky factor (d, d) of a covariance."""

    middle: np.ndarray
    axes: np.ndarray

    def standardized(self, z: np.ndarray) -> np.ndarray:
        """The points z (N, d) in its own coordinates."""
        return (z - self.middle) @ np.linalg.inv(self.axes).T


class Cubature(NamedTuple):
    """`place(ellipsoid, mirrors, stage)` for so many `stages`. The ellipsoid adapts at the `pilot`.

    The nodes reach far enough for a p-value down to the `resolution`. If `screened`, they go through
    `screening`.
    """

    place: Callable[[Ellipsoid, np.ndarray, int], Placed]
    pilot: int
    stages: int
    resolution: float
    screened: bool = False


@lru_cache
def _unit_grid(d: int, stage: int) -> Placed:
    half = HALF_STEPS[d] * 2**stage
    steps = np.array(list(itertools.product(range(-half, half + 1), repeat=d)))
    steps = steps[np.sum(steps**2, axis=1) <= half**2]
    u = steps * (REACH / half / BEND)
    # An alternating sum is the difference from the grid with twice the step along that axis. That has at
    # least four times the error, so a third of the difference bounds this grid's.
    return Placed(BEND * np.sinh(u), np.log(np.cosh(u)).sum(axis=1), (1 - 2 * (steps.T % 2)) / 3)


def _grid(ellipsoid: Ellipsoid, _: np.ndarray, stage: int) -> Placed:
    """The trapezoidal rule, whose error falls exponentially with its step. Each stage halves that."""
    unit = _unit_grid(len(ellipsoid.middle), stage)
    return unit._replace(z=ellipsoid.middle + unit.z @ ellipsoid.axes.T)


@lru_cache(maxsize=16)
def _unit_sample(d: int, count: int) -> np.ndarray:
    from scipy.stats import qmc  # It takes half a second to import.

    # The points are multiples of 2⁻³⁰, and half a step keeps them off 0.
    cube = qmc.Sobol(d + 1, seed=0).random(count) + 2.0**-31
    return special.ndtri(cube[:, 1:]) * np.sqrt(SAMPLER_DF / special.chdtri(SAMPLER_DF, cube[:, :1]))


def _sample(ellipsoid: Ellipsoid, mirrors: np.ndarray, stage: int) -> Placed:
    """Importance sampling at Sobol points. Each stage doubles their number.

    A node stands for its `mirrors` images too, so the sample need only cover one of several equal modes.
    """
    d = len(ellipsoid.middle)
    count = int((FEW_POINTS if d <= FEW_DIMENSIONS else MANY_POINTS) * 2.0**stage)
    z = ellipsoid.middle + _unit_sample(d, count) @ ellipsoid.axes.T
    distances = np.array([np.sum(ellipsoid.standardized(z * signs) ** 2, axis=1) for signs in mirrors])
    density = np.logaddexp.reduce(-(SAMPLER_DF + d) / 2 * np.log1p(distances / SAMPLER_DF))
    # Two standard errors of the sum, from the spread of its runs.
    checks = np.repeat(np.eye(RUNS), count // RUNS, axis=1) * 2 * np.sqrt(RUNS / (RUNS - 1))
    return Placed(z, -density, checks)


def for_dimension(d: int) -> Cubature:
    """The rule for d coordinates."""
    if d <= MOST_GRID_DIMENSIONS:
        return Cubature(_grid, pilot=0, stages=4, resolution=1e-9)
    if d <= FEW_DIMENSIONS:
        return Cubature(_sample, pilot=-2, stages=6, resolution=1e-5)
    return Cubature(_sample, pilot=int(d > MANY_DIMENSIONS), stages=6, resolution=1e-5, screened=True)
