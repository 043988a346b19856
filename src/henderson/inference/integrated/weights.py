"""The weight of θ, the restricted likelihood times √det I, as a density in the coordinates of a chart."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.errors import NotEstimableError, listing
from henderson.inference.integrated.at_nodes import at_nodes
from henderson.inference.integrated.chart import OpenChart
from henderson.mme import Data, Layout, Numbers, Response, attach, covariances, equations_of, typical_variance
from henderson.runtime.compiled import Program
from henderson.search import feasible
from henderson.search.space import Space

# The search for a first point inside the space tries these shares of the way from θ̂ to the usual start.
LADDER = 0.5 ** np.arange(1, 33)
# The information about the logarithm of the scale is (n − p)/2. Where it is off by this share, the
# equations have lost their digits, as they do at extreme ratios of variances.
LOST_DIGITS = 1e-2
# Information in z below this is rounding error.
NO_INFORMATION = 1e-11
# Where the data say nothing, a coordinate is first taken to have this precision, about that of log χ²₂.
LEAST_PRECISION = 0.5
# A parameter is named as unidentified if it has more than this share in the flat direction.
NAMED_SHARE = 0.01

_coordinates = Program(feasible.coordinates)


class Integrand(NamedTuple):
    """The `layout` of the search, the coordinates that are `free`, and whether a `scale` moves them all."""

    layout: Layout
    free: tuple[int, ...]
    scale: bool


class Weighed(NamedTuple):
    """At some points: the log of the restricted `likelihood`, the `information` in z, and the engine's θ.

    A scale is integrated out of the likelihood, comes last in the information, and has its best value in θ.
    """

    likelihood: Numbers
    information: Numbers
    theta: Numbers


def _weigh(
    integrand: Integrand,
    data: Data,
    response: Response,
    chart: OpenChart,
    power: Array,
    df: Array,
    rest: Array,
    free: Array,
) -> Weighed:
    """At the z that has the coordinates `free`, and elsewhere those of `rest`."""
    layout, data, count = integrand.layout, attach(data, response), len(integrand.free)

    def point(at: Array) -> Array:
        z = list(rest)
        for i, place in enumerate(integrand.free):
            z[place] = at[i]
        x = chart.point(layout, jnp.stack(z))
        return x * jnp.exp(at[count] * power) if integrand.scale else x

    at = jnp.append(free, 0.0) if integrand.scale else free
    blocks, tangent = jax.linearize(lambda at: covariances(layout, data, point(at)), at)

    def logdet(step: Array) -> Array:
        return equations_of(layout, data, jax.tree.map(jnp.add, blocks, tangent(step))).logdet(True)

    curvature = jax.linearize(jax.grad(logdet), jnp.zeros_like(at))[1]
    directions = np.eye(len(at))
    hessian = lax.map(curvature, directions) if layout.large else jax.vmap(curvature)(directions)
    equations, x = equations_of(layout, data, blocks), point(at)
    squares = equations.quadratic()
    if integrand.scale:
        x = x * jnp.exp(jnp.log(squares / df) * power)
        squares = df * jnp.log(squares)
    likelihood = -(equations.logdet(True) + squares) / 2
    likelihood = jnp.where(feasible.semidefinite(layout, blocks), likelihood, jnp.nan)
    return Weighed(likelihood, -hessian / 2, feasible.natural(layout, x))


def _likelihood(integrand: Integrand, *arguments: Any) -> Numbers:
    """That of `_weigh` alone. The compiler drops the rest."""
    return _weigh(integrand, *arguments).likelihood


def _usual_start(space: Space, variance: float) -> np.ndarray:
    """The first start of the search, clear of every bound."""
    lower, upper, _, power, size, _ = space.search.box
    start = np.clip(space.unit_starts[0] * variance**power, lower, upper)
    inset = np.minimum(size * variance**power, (upper - lower) / 2)
    return np.select([start == lower, start == upper], [start + inset, start - inset], start)


def _has_scale(space: Space) -> bool:
    """Whether every multiple of a V of the model is one too."""
    box, residual = space.search.box, space.system.design.residual
    pinned = space.held & (box.power > 0) & (box.lower != 0)
    scaled = all(part.scaled for part in space.system.layout.parts)
    return scaled and residual.known is None and not pinned.any()


class Weights:
    """Those of a `response` in a `space`, whose estimate is the engine's `theta`.

    They are a density in `dimensions` coordinates, and the laws given those have `df`. `start` (d,) is near
    their mode, and `spread` (d, d) a first guess of their covariance.
    """

    def __init__(self, space: Space, response: Response, theta: np.ndarray) -> None:
        self._space = space
        system, layout, box = space.system, space.plan.layout, space.search.box
        estimate = theta if layout == system.layout else _coordinates(layout, theta)
        estimate = np.clip(estimate, box.lower, box.upper)
        variance = float(typical_variance(system.data, response))
        middle = np.where(box.power > 0, 0, estimate)
        self._chart = OpenChart.of(box.lower, box.upper, middle, box.size * variance**box.power)
        way = _usual_start(space, variance) - estimate
        ladder = self._chart.place(layout, estimate + LADDER[:, None] * way)

        # Any variance can stand for the scale. The last is the residual's, which is seldom near 0.
        variances = np.flatnonzero((box.power > 0) & (box.lower == 0) & ~space.held)
        pivot = variances[-1:] if _has_scale(space) else variances[:0]
        free = np.setdiff1d(np.flatnonzero(~space.held), pivot)
        self._integrand = Integrand(layout, tuple(free.tolist()), bool(len(pivot)))
        self.free, self.dimensions = free, len(free)
        self.df = float(len(system.design.y) - layout.p) if len(pivot) else np.inf
        self._rest = ladder[0]
        self._shared = system.data, response, self._chart, box.power, self.df, self._rest
        if len(pivot):
            x = estimate + LADDER[:, None] * way
            ratio = (x[:1, pivot] / x[:, pivot]) ** (1 / box.power[pivot])
            ladder = self._chart.place(layout, x * ratio**box.power)
        self.start, self.spread = self._first_guess(ladder[:, free])

    def _weighed(self, z: np.ndarray) -> Weighed:
        size = self._space.system.evaluation_size * (self.dimensions + 1)
        return at_nodes(_weigh, self._integrand, *self._shared, nodes=z, size=size)

    def likelihood(self, z: np.ndarray) -> np.ndarray:
        """The log of the weight without √det I, (N,), at the points z (N, d)."""
        size = self._space.system.evaluation_size
        found = np.asarray(at_nodes(_likelihood, self._integrand, *self._shared, nodes=z, size=size))
        return np.where(np.isfinite(found), found, -np.inf)

    @np.errstate(invalid="ignore")
    def _logarithm(self, weighed: Weighed) -> np.ndarray:
        sign, logdet = np.linalg.slogdet(weighed.information)
        found = weighed.likelihood + logdet / 2
        sound = (sign > 0) & np.isfinite(found) & np.isfinite(weighed.theta).all(axis=1)
        if self._integrand.scale:
            sound &= np.abs(weighed.information[:, -1, -1] / (self.df / 2) - 1) < LOST_DIGITS
        return np.where(sound, found, -np.inf)

    def at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the weight (N,), less a constant, and the engine's θ (N, k), at the points z (N, d)."""
        weighed = self._weighed(z)
        return self._logarithm(weighed), weighed.theta

    def _first_guess(self, ladder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighed = self._weighed(ladder)
        logarithm = self._logarithm(weighed)
        self._check_identified(weighed.information[np.isfinite(weighed.likelihood)], logarithm)
        best, d = int(np.argmax(logarithm)), self.dimensions
        precision = weighed.information[best].copy()
        precision[:d, :d] += LEAST_PRECISION * np.eye(d)
        return ladder[best], np.linalg.inv(precision)[:d, :d]

    def _check_identified(self, information: np.ndarray, logarithm: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        if np.isfinite(logarithm).any() and np.any(
            values[:, 0] > NO_INFORMATION * np.maximum(values[:, -1], 1)
        ):
            return
        names = np.array(self._space.system.design.parameter_names)[list(self._integrand.free)]
        flat = names[np.abs(vectors[0, : len(names), 0]) > NAMED_SHARE] if len(vectors) else names
        raise NotEstimableError(
            f'ddf="integrated" cannot weigh θ: the data do not identify {listing(flat)}, so the weight is 0 '
            "everywhere. Simplify the model, or hold a parameter with fixed=."
        )

    @property
    def mirrors(self) -> np.ndarray:
        """(·, d): the changes of sign in z that leave V as it is, which are those of a factor's loadings."""
        box, signs = self._space.search.box, np.ones((1, len(self._rest)))
        for factors in self._space.plan.factors:
            for places, free in zip(factors.places.T, factors.free.T, strict=True):
                own = places[free]
                if np.all(self._chart.origin[own] == 0) and np.all(
                    np.isinf(box.lower[own]) | (box.upper[own] == 0)
                ):
                    flip = np.where(np.isin(np.arange(len(self._rest)), own), -1, 1)
                    signs = np.vstack([signs, signs * flip])
        return signs[:, list(self._integrand.free)]
