"""Where a search starts, for each response.

A table of starts is laid out once, for a response of variance 1. Each response scales it, has its
factor-analytic matrices read from the data, and takes the user's values.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Parameter
from henderson.cov.factor import Factors
from henderson.mme import Data, Layout, Numbers, Response, System, footprint, typical_variance
from henderson.runtime.devices import Each
from henderson.runtime.linalg import eigh
from henderson.search import factor_starts
from henderson.search.feasible import ROUND_TRIP, Box, cones, coordinates, growth, natural, part_of
from henderson.search.newton import Plan

# Each start shares the variance of y out between the first term, each other term, and the residual.
SHARES = np.array([[1, 1, 1], [30, 30, 1], [1e-2, 1e-2, 1], [1, 1e-2, 1e-1]])
# The second and third move each shape up and down by this share of the way to its bound, but less in a box
# that is wider than a correlation's, and than a wide one.
ASIDE, CORRELATION_BOX, WIDE_BOX = 0.6, 2, 3
# Further starts take each shape this share of the way to a bound. On the bound, R may be singular.
LEVELS = np.array([0.995, -0.995, 2 / 3, -2 / 3, 1 / 3, -1 / 3])
# How many more are scattered over the box, for each shape after the first, and at most.
SCATTERED, MOST_SCATTERED = 4, 16
# A shape with one bound moves to this many times nearer to it, or further from it.
OPEN_RANGE = 30
# A variance that a start makes small has this share of its usual size.
SMALL = 1e-2
# The rungs of a ladder of variances, from below the least known variance to the greatest.
RUNGS = 5


class Given(NamedTuple):
    """The user's `values` (tries, k) of θ, NaN where there is none, and the maps to and from the engine's θ.

    `touched` (tries, k) marks every parameter of a structure that has such a value. `wanted` (k,) is the
    first row of the values, with 0 for NaN.
    """

    values: Numbers
    touched: Numbers
    wanted: Numbers
    to_theta: Numbers
    from_theta: Numbers

    @classmethod
    def of(cls, system: System, tries: int, start: Mapping[int, float], fixed: Mapping[int, float]) -> Given:
        """`fixed` goes into every start, and `start` into the first."""
        values = np.full((tries, system.layout.count), np.nan)
        values[0, list(start)] = list(start.values())
        values[:, list(fixed)] = list(fixed.values())
        touched = np.zeros(values.shape, bool)
        for own in system.layout.slices:
            touched[:, own] = ~np.isnan(values[:, own]).all(axis=1, keepdims=True)
        return cls(values, touched, np.nan_to_num(values[0]), system.to_theta, system.from_theta)

    def with_values(self, start: Mapping[int, Numbers], fixed: Mapping[int, Numbers]) -> Given:
        """For other values of the same parameters, which may be traced."""
        values = jnp.asarray(self.values)
        for rows, given in ((0, start), (slice(None), fixed)):
            for i, value in given.items():
                values = values.at[rows, i].set(value)
        return self._replace(values=values, wanted=jnp.nan_to_num(values[0]))


class StartTable:
    """The starts for a response of variance 1, in the coordinates of `layout`, which has these `parameters`.

    A *shape* is a parameter that does not grow with y: a correlation, a range, or any of a `Custom`.
    One whose value is `given` by the user does without its rivals.
    """

    def __init__(
        self, system: System, layout: Layout, parameters: list[Parameter], given: Collection[int]
    ) -> None:
        self.system, self.layout, self.factors = system, layout, Factors.among(parameters)
        self.lower, self.upper, self.reach, self.power, self.usual = (
            np.array([getattr(each, name) for each in parameters], float)
            for name in ("lower", "upper", "reach", "power", "start")
        )
        self.rivals = {i: each.rivals for i, each in enumerate(parameters) if each.rivals and i not in given}
        self.part = part_of(layout)
        self.shape = (self.power == 0) & (self.lower < self.upper)
        self.bounded = self.shape & np.isfinite(self.upper - self.lower)

    def rows(self) -> np.ndarray:
        """(tries, k), in the order in which they are tried."""
        first = self._first()
        # These rows await the other candidates for a factor-analytic matrix.
        reserved = np.tile(first[0], (max(factor_starts.count(self.factors) - 1, 0), 1))
        shapes = [] if self.layout.large else self._shapes(first[0])
        ladders = self._rivals(first[0]), self._ladder(first[0])
        return np.concatenate([first[:1], reserved, *ladders, first[1:], *shapes])

    @property
    def rival_count(self) -> int:
        """How many starts the `rivals` add. All of them are to be tried."""
        return max(map(len, self.rivals.values()), default=0)

    def _rivals(self, first: np.ndarray) -> np.ndarray:
        """The parameters that have rivals take them in turn, all at once."""
        starts = np.tile(first, (self.rival_count, 1))
        for i, rivals in self.rivals.items():
            starts[: len(rivals), i] = rivals
        return starts

    def _first(self) -> np.ndarray:
        """(4, k): those of every model."""
        terms = len(self.layout.terms)
        role = np.where(self.part == terms, 2, np.minimum(self.part, 1))
        total = SHARES @ [terms > 0, max(terms - 1, 0), self.layout.residual is not None]
        shares = SHARES / np.where(total > 0, total, 1)[:, None] / [1, 1, self.system.data.unit]
        starts = self.usual * shares[:, role] ** self.power
        # A correlation or a range may have optima of its own on either side of its start.
        middle, low, high = self.usual[self.bounded], self.lower[self.bounded], self.upper[self.bounded]
        width = high - low
        starts[1, self.bounded] = middle + ASIDE * (high - middle) * np.minimum(1, CORRELATION_BOX / width)
        starts[2, self.bounded] = middle - ASIDE * (middle - low) * np.minimum(1, WIDE_BOX / width)
        # The logarithm of a range has a wide box, and a weak field often has its optimum at a short range.
        starts[3, self.bounded] = np.where(width > WIDE_BOX, (low + middle) / 2, middle)
        return starts

    def _ladder(self, first: np.ndarray) -> np.ndarray:
        """Beside known variances, the precise rows and the others may each have an optimum of their own.

        The variance of y is a weighted one. Times the top rung, it is at least the unweighted one.
        """
        known = self.system.design.residual.known
        if known is None or not (known > 0).any() or not len(first):
            return np.empty((0, len(first)))
        known = known[known > 0]
        rungs = np.geomspace(known.max(), SMALL * known.min(), RUNGS) * np.mean(1 / known)
        parts = np.arange(len(self.layout.parts))
        shares = np.where(self.part == parts[:, None], 1, SMALL)
        return (first * (rungs[:, None, None] * shares) ** self.power).reshape(-1, len(first))

    def _shapes(self, first: np.ndarray) -> list[np.ndarray]:
        """Starts with the shapes spread out. Traits that a structure treats alike are treated alike here."""
        # What is held in an unstructured matrix gives it angles, but no more optima.
        plain = np.array([part.linear and bool(part.cones) for part in self.system.layout.parts], bool)
        shape = self.shape & ~plain[self.part]
        for factors in self.factors:
            shape[factors.whole] = False
        if not shape.any():
            return []
        count = int(shape.sum())
        scattered = _scattered(min(SCATTERED * (count - 1), MOST_SCATTERED), count)
        levels = np.concatenate([np.tile(LEVELS[:, None], count), LEVELS[0] * scattered])
        spread = np.tile(first, (len(levels), 1))
        spread[:, shape] = self._moved(shape, levels)
        starts = [spread]
        # At a variance of 0 a shape has no effect, so a search that comes there early never finds the
        # shape at which a small variance pays. Each scale of a term therefore leads once, at each bound.
        of_term = np.isin(self.part, self.part[shape]) & (self.part < len(self.layout.terms))
        scales = np.flatnonzero(of_term & (self.power > 0) & (self.lower == 0))
        if len(scales):
            starts.append(spread * np.where(of_term, SMALL, 1) ** self.power)
        if 1 < len(scales) <= MOST_SCATTERED:
            others = of_term & (np.arange(len(first)) != scales[:, None])
            starts += [at_bound * np.where(others, SMALL, 1) ** self.power for at_bound in spread[:2]]
        return starts

    @np.errstate(invalid="ignore")
    def _moved(self, shape: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The shapes at `levels` (rows, shapes), which run from −1 at the lower bound to 1 at the upper."""
        usual, lower, upper, reach = (
            each[shape] for each in (self.usual, self.lower, self.upper, self.reach)
        )
        way = np.where(levels > 0, upper, lower) - usual
        # A box of many steps, as for the logarithm of a range, is covered more densely near the usual start.
        step = np.minimum(reach, upper - lower) / 2
        within = usual + step * np.sinh(np.abs(levels) * np.arcsinh(way / step))
        above = lower + (usual - lower + (usual == lower)) * OPEN_RANGE**levels
        below = upper - (upper - usual + (usual == upper)) * OPEN_RANGE**-levels
        anywhere = usual + 2 * levels * np.maximum(np.abs(usual), 1)
        cases = [self.bounded[shape], np.isfinite(lower), np.isfinite(upper)]
        return np.select(cases, [within, above, below], anywhere)


def _scattered(count: int, dims: int) -> np.ndarray:
    """Evenly spread points in (−1, 1), (count, dims): multiples of the powers of a root of xᵈ⁺¹ = x + 1."""
    root = np.abs(np.roots([1, *np.zeros(dims - 1), -1, -1])).max()
    return 2 * ((0.5 + np.outer(1 + np.arange(count), root ** -(1.0 + np.arange(dims)))) % 1) - 1


def for_responses(
    plan: Plan,
    data: Data,
    box: Box,
    table: Numbers,
    given: Given | None,
    responses: Response,
    apply: Callable[..., Any],
) -> tuple[Numbers, Numbers]:
    """The starts (..., tries, k) of the responses, and what puts a user's start outside, (..., k).

    `apply` is the `map` of a runner. Most models need none of its programs.
    """
    starts = table * growth(box, typical_variance(data, responses)[..., None, None])
    if plan.factors:
        wanted = np.zeros(plan.layout.count) if given is None else given.wanted
        each = Each(responses), Each(starts)
        starts = apply(factor_starts.propose, plan, data, box, wanted, *each, size=footprint(data))
    if given is None:
        return starts, np.zeros(starts[..., 0, :].shape, bool)
    return apply(with_given, plan.layout, box, given, Each(starts), size=table.size)


def _with_values(layout: Layout, box: Box, given: Given, starts: Array) -> Array:
    def placed(starts: Array) -> Array:
        theta = jax.vmap(partial(natural, layout))(starts) @ given.to_theta.T
        theta = jnp.where(jnp.isnan(given.values), theta, given.values)
        return jax.vmap(partial(coordinates, layout))(theta @ given.from_theta.T)

    # The shapes go in first. A variance function's σ² must follow its exponent, to leave the rows their size.
    shapes = placed(starts)
    shaped = jnp.where(~jnp.isnan(given.values) & (box.power == 0) & jnp.isfinite(shapes), shapes, starts)
    return jnp.where(given.touched, placed(shaped), starts)


def with_given(layout: Layout, box: Box, given: Given, starts: Array) -> tuple[Array, Array]:
    """The starts with the user's values, and the parameters (k,) that put the first outside the space.

    That start is then NaN, so that the search refuses it.
    """
    starts = _with_values(layout, box, given, starts)
    outside = _outside(layout, box, starts[0]) & given.touched[0]
    starts = jnp.clip(starts, box.lower, box.upper)
    return starts.at[0].multiply(jnp.where(outside, jnp.nan, 1)), outside


def holding(layout: Layout, box: Box, given: Given, table: Array) -> Box:
    """The box with what is held at its value. That is a coordinate of its own, alike in every start."""
    last = given._replace(values=given.values[-1:], touched=given.touched[-1:])
    x = _with_values(layout, box, last, table[-1:])[0]
    held = ~jnp.isnan(given.values[-1])
    return box._replace(lower=jnp.where(held, x, box.lower), upper=jnp.where(held, x, box.upper))


def _outside(layout: Layout, box: Box, x: Array) -> Array:
    slack = ROUND_TRIP * jnp.abs(x)
    outside = ~((box.lower - slack <= x) & (x <= box.upper + slack)) & (box.lower < box.upper)
    for own, size in cones(layout):
        lower = jnp.zeros((size, size)).at[np.tril_indices(size)].set(x[own])
        values = eigh(lower + jnp.tril(lower, -1).T)[0]
        outside = outside.at[own].max(values.min() < -ROUND_TRIP * values.max())
    return outside
