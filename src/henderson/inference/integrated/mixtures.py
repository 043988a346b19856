"""Mixtures of t laws: the quantiles of single functions, and the ellipsoid of several."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from henderson.inference.integrated.posterior import WeightedNodes
from henderson.runtime.tails import MOST_F_DF, MOST_T_DF, f_quantile

# SciPy's t law would take most of the time. Linear interpolation in so many cells has 8 digits of it.
CELLS = 2**15
# A tail below this would keep fewer than 6 of them, and is left to SciPy.
FAR_TAIL = 1e-4
# Newton's method ends with a step this small beside the spread of the law, which leaves its square.
LAST_STEP, MOST_STEPS = 1e-5, 200
# What stands in for a scale of 0.
POINT = 1e-150
# The df that a law is matched by are read from a table of 1/df, down to df = ¼.
INVERSE_DF = np.linspace(0, 2, 2001) ** 2
# Beyond these df, the digits of the quantiles do not tell a t law from the normal.
MOST_MATCHED_DF = 1e7
# The shape of an ellipsoid is iterated until it changes by less than this.
SAME_SHAPE = 1e-9


class Quantile(NamedTuple):
    """Its `value` and an estimate of its numerical `error`."""

    value: np.ndarray
    error: np.ndarray


@lru_cache(maxsize=32)
def _t_table(df: float) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function, and its rise in each cell, on an even grid of t/(1 + |t|)."""
    s = np.linspace(-1, 0, CELLS // 2 + 1)[1:]
    lower = special.stdtr(min(df, MOST_T_DF), s / (1 + s))
    values = np.concatenate([[0], lower, 1 - lower[-2::-1], [1, 1]])
    return values[:-1], np.diff(values)


def _t_law(t: np.ndarray, df: float) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function and the density."""
    values, rises = _t_table(df)
    shrink = 1 / (1 + np.abs(t))
    place = (t * shrink + 1) * (CELLS / 2)
    cell = place.astype(np.intp)
    rise = rises.take(cell, mode="clip")
    return values.take(cell, mode="clip") + (place - cell) * rise, rise * shrink**2 * (CELLS / 2)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _solve(
    law: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    nodes: WeightedNodes,
    share: np.ndarray,
    each: np.ndarray,
    start: np.ndarray,
    spread: np.ndarray,
) -> Quantile:
    """Where q mixtures reach a small `share`, between the quantiles (q, N) that `each` node has.

    `law` gives the nodes' distribution functions and densities, each (q, N). Newton's method is on the
    logarithm, and gives way to bisection where it would leave the bracket.
    """
    low, high = each.min(axis=1), each.max(axis=1)
    x = np.clip(start, low, high)
    for _ in range(MOST_STEPS):
        below, densities = law(x)
        reached, density = below @ nodes.weights, densities @ nodes.weights
        low, high = np.where(reached < share, x, low), np.where(reached < share, high, x)
        newton = x + np.log(share / reached) * reached / density
        following = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        step, x = np.abs(following - x), following
        if np.all(step <= LAST_STEP * spread):
            break
    misses = (below - reached[:, None]) @ (nodes.checks * nodes.weights).T
    return Quantile(x, np.nan_to_num(np.linalg.norm(misses, axis=1) / density))


class Mixture:
    """The laws of q functions, which at each of the `nodes` are t on `df` with these `means` and `squares`
    of their scale, each (N, q).
    """

    def __init__(self, nodes: WeightedNodes, df: float, means: np.ndarray, squares: np.ndarray) -> None:
        self._nodes, self._df = nodes, min(df, MOST_T_DF)
        self.mean = nodes.weights @ means
        self._offsets = np.ascontiguousarray((means - self.mean).T)
        self._scales = np.ascontiguousarray(np.sqrt(np.maximum(squares, POINT**2)).T)
        self._spread = np.exp(np.log(self._offsets**2 + self._scales**2) @ nodes.weights / 2)
        self.certain = ~np.any(squares > 0, axis=0)

    def reach(self, tail: np.ndarray | float, side: int) -> Quantile:
        """The distance from the mean, below it for the `side` −1 and above for 1, that leaves this `tail`."""
        tail, offsets = np.broadcast_to(tail, self.mean.shape), -side * self._offsets
        t = special.stdtrit(self._df, tail)

        def law(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            below, density = _t_law((x[:, None] - offsets) / self._scales, self._df)
            return below, density / self._scales

        each = offsets + t[:, None] * self._scales
        found = _solve(law, self._nodes, tail, each, t * self._spread, self._spread)
        return Quantile(np.where(self.certain, 0, -found.value), found.error)

    def tail(self, value: np.ndarray | float) -> np.ndarray:
        """The probability beyond a value, on its side of the mean."""
        t = (self._offsets + (self.mean - value)[:, None]) / self._scales
        t *= np.where(self.mean > value, -1, 1)[:, None]
        tail = _t_law(t, self._df)[0] @ self._nodes.weights
        far = tail < FAR_TAIL
        tail[far] = special.stdtr(self._df, t[far]) @ self._nodes.weights
        return tail


@lru_cache
def _ratios(q: int, inner: float, outer: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(f_quantile(outer, q, 1 / INVERSE_DF) / f_quantile(inner, q, 1 / INVERSE_DF))


@np.errstate(divide="ignore", invalid="ignore")
def matched(q: int, radii: dict[float, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the df of the q-variate t law that has these two `radii`, by their levels.

    Where not even a normal law has tails so light, the df are ∞, and the outer radius alone is matched.
    """
    (inner, small), (outer, large) = sorted(radii.items())
    df = 1 / np.interp(
        2 * np.log(np.where(small > 0, large / small, 1)), _ratios(q, inner, outer), INVERSE_DF
    )
    df = np.where(df > MOST_MATCHED_DF, np.inf, df)
    return large / np.sqrt(q * f_quantile(outer, q, df)), df


class JointMixture:
    """The law of q functions with the `means` (N, q) and the matrices `M` (N, q, q) at the `nodes`.

    Its ellipsoids lie about its `mean`, and have the `shape` (q, q) of Tyler's average of the nodes' second
    moments: that exists even where the mixture has no variance. At each node, the squared distance in that
    shape is taken as the multiple of an F variable that Satterthwaite's two moments give.
    """

    def __init__(self, nodes: WeightedNodes, df: float, means: np.ndarray, M: np.ndarray) -> None:
        self._nodes, self._df = nodes, min(df, MOST_F_DF)
        self.mean = nodes.weights @ means
        offsets = means - self.mean
        self.shape = _tyler(nodes.weights, M + offsets[:, :, None] * offsets[:, None])
        whiten = np.linalg.inv(np.linalg.cholesky(self.shape))
        offsets, M = offsets @ whiten.T, whiten @ M @ whiten.T
        self._sizes = np.maximum(np.einsum("nii->n", M) + np.sum(offsets**2, axis=1), POINT)
        variances = np.einsum("nij,nij->n", M, M) + 2 * np.einsum("ni,nij,nj->n", offsets, M, offsets)
        self._ranks = self._sizes**2 / np.maximum(variances, self._sizes**2 / MOST_F_DF)

    def _beyond(self, square: np.ndarray) -> np.ndarray:
        return np.asarray(special.fdtrc(self._ranks, self._df, square / self._sizes))

    def p(self, point: np.ndarray) -> float:
        """The probability outside the ellipsoid through a point."""
        difference = point - self.mean
        return float(self._beyond(difference @ np.linalg.solve(self.shape, difference)) @ self._nodes.weights)

    def radius(self, level: float) -> Quantile:
        """That of the ellipsoid which holds this probability."""
        a, b, q = self._ranks / 2, self._df / 2, len(self.mean)
        constant = special.betaln(a, b)

        def law(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """In x = −log radius, whose lower tail is the outside."""
            square = np.exp(-2 * x[:, None])
            odds = a / b * square / self._sizes
            return self._beyond(square), 2 * np.exp(a * np.log(odds) - (a + b) * np.log1p(odds) - constant)

        start = -np.log(q * f_quantile(level, q, np.array([self._df]))) / 2
        bracket = np.log([[POINT, 1 / POINT]]) / 4
        x, error = _solve(law, self._nodes, np.array([1 - level]), bracket, start, np.ones(1))
        return Quantile(np.exp(-x[0]), np.exp(-x[0]) * error[0])


def _tyler(weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The S that is a multiple of the mean of B / tr(S⁻¹B) over the `moments` B, in their typical size."""
    q, flat = moments.shape[1], moments.reshape(len(moments), -1)
    shape = moments[weights.argmax()]
    for _ in range(MOST_STEPS):
        inverse = np.linalg.inv(shape)
        sizes = np.maximum(flat @ inverse.ravel() / q, POINT)
        before, shape = shape, (weights / sizes @ flat).reshape(q, q)
        if np.abs(np.trace(np.linalg.matrix_power(inverse @ (shape - before), 2))) < SAME_SHAPE**2:
            break
    return shape * np.exp(weights @ np.log(sizes))
