"""θ̃, the maximum of the likelihood on a level set {ψ = value} within the box.

Newton's method runs along the level set, with the Hessian of the Lagrangian, and each step is put back on it.
So every iterate is feasible, and the search is the same for ψ and for any monotone function of ψ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from henderson.analysis.intervals.coordinates import BoxChart
from henderson.analysis.intervals.surface import (
    NEGLIGIBLE,
    ROUNDING,
    Iterates,
    Surface,
    dot,
    put,
    scaled,
    some,
    times,
)

MOST_STEPS, MOST_RETURNS = 100, 60
# A search has arrived if its step promises less log-likelihood than the first. Below the second a gain may be
# lost in rounding, and it takes only a few more steps. One that is stuck below the third is near enough.
ARRIVED, LOST_GAIN, ACCEPTABLE = 1e-13, 1e-7, 1e-5
LAST_STEPS = 4
# A step that fails is cut to this share, until it is shorter than the second.
CUT, SHORTEST = 0.3, 1e-5
# A point is on its level set if it is within so many standard errors of it. Next to a bound, where a ratio
# is steep, it must also be within this share of its distance from the bound.
ON_LEVEL, OF_CLEARANCE = 1e-10, 1e-7
# To stay on its level set, a point may use up this share of the chart's inset.
LEEWAY = 0.99
# A scaled curvature below the first is rounding error. One below minus the second is a way off a saddle.
FLAT, SADDLE = 1e-12, 1e-7
# A score counts as 0 below the root of this, in its standard deviations.
BALANCED = 1e-4


def unit(vectors: np.ndarray) -> np.ndarray:
    """Parts of unit vectors at length 1, or 0 if they are negligible."""
    length = np.sqrt(dot(vectors, vectors))[:, None]
    return np.where(length > NEGLIGIBLE, vectors / length, 0)


def is_balanced(gradient: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(N, k): whether each score is 0 beside its standard deviation.

    In log σ² or in σ, a variance of 0 is on no bound and has no gradient, but it fails this test.
    """
    return np.asarray(gradient**2 < BALANCED * np.einsum("nii->ni", expected))


class Local(NamedTuple):
    """The quadratic model about N points, in steps of `scale` (N, k), which are about standard errors.

    `g` is the gradient of the cost, `n` the unit normal of the level set, and `W` the Hessian of the
    Lagrangian. `down` ≤ 0 ≤ `up` are the ways to the bounds. What is held or pressed on a bound is not
    `free`. A point is `stationary` on its level set if all else is `balanced`. A coordinate that is not is
    `drawn_in` if its score points to its usual value.
    """

    scale: np.ndarray
    g: np.ndarray
    n: np.ndarray
    W: np.ndarray
    down: np.ndarray
    up: np.ndarray
    free: np.ndarray
    balanced: np.ndarray
    stationary: np.ndarray
    drawn_in: np.ndarray

    @classmethod
    def at(cls, chart: BoxChart, points: Iterates) -> Local:
        """For points that exist."""
        row, w = points.row, points.w
        curvature = np.maximum(
            np.einsum("nii->ni", points.expected), np.abs(np.einsum("nii->ni", points.observed))
        )
        scale = 1 / np.sqrt(np.maximum(curvature, chart.reach(row, w) ** -2.0))
        g, normal = points.gradient * scale, points.normal * scale * ~chart.held
        length = np.maximum(np.sqrt(dot(normal, normal)), np.finfo(float).tiny)
        n, down, up = normal / length[:, None], (chart.lower[row] - w) / scale, (chart.upper[row] - w) / scale
        low, high = down >= 0, up <= 0
        free = ~(low | high)
        for _ in range(w.shape[1] + 1):
            share = dot(n * free, n)
            multiplier = np.where(share > NEGLIGIBLE**2, -dot(n * free, g) / share, 0)
            pull, slack = g + multiplier[:, None] * n, NEGLIGIBLE * np.abs(g)
            free, before = ~((low & (pull >= slack)) | (high & (pull <= -slack)) | chart.held), free
            if (free == before).all():
                break
        W = scaled(points.observed + (multiplier / length)[:, None, None] * points.bending, scale)
        balanced = is_balanced(pull / scale, points.expected)
        drawn_in = free & ~balanced & (pull * (chart.usual[row] - w) < 0)
        return cls(
            scale, g, n, W, down, up, free, balanced, (free & balanced | chart.held).all(axis=1), drawn_in
        )

    def along_level(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The projection TT' on the `free` directions of the level set, and W on those with I on the rest."""
        n, eye = unit(self.n * free), np.eye(free.shape[1])
        P = eye * free[:, None] - n[:, :, None] * n[:, None]
        return P, P @ self.W @ P + eye - P

    def newton(self, free: np.ndarray, g: np.ndarray, off_saddles: bool) -> np.ndarray:
        """Newton's step for the gradient g along the level set. It goes downhill whatever the curvature."""
        P, W = self.along_level(free)
        values, vectors = np.linalg.eigh(np.nan_to_num(W))
        lengths = -times(vectors.mT, times(P, g)) / np.maximum(np.abs(values), FLAT)
        if off_saddles:
            lengths = np.where(
                values < -SADDLE, np.copysign(np.maximum(np.abs(lengths), 1), lengths), lengths
            )
        return times(P, times(vectors, lengths))


def room(step: np.ndarray, down: np.ndarray, up: np.ndarray) -> np.ndarray:
    """(N, k): the multiple of the step at which each coordinate reaches its limit."""
    return np.where(np.abs(step) > FLAT**2, np.where(step > 0, up, down) / step, np.inf)


def moved(chart: BoxChart, points: Iterates, local: Local, step: np.ndarray) -> np.ndarray:
    """The points after a scaled step. What reaches a bound lands on it exactly."""
    lower, upper = chart.lower[points.row], chart.upper[points.row]
    inside = np.where(step >= local.up * (1 - FLAT), upper, points.w + step * local.scale)
    return np.where(step <= local.down * (1 - FLAT), lower, inside)


def _step(chart: BoxChart, points: Iterates, local: Local) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scaled step, the gain that it promises, and the coordinates that it leaves free."""
    reach = chart.reach(points.row, points.w) / local.scale
    down, up = np.maximum(local.down, -reach), np.minimum(local.up, reach)
    step, free, going = np.zeros_like(reach), local.free.copy(), np.arange(len(reach))
    while len(going):
        own = some(local, going)
        way = own.newton(free[going], own.g + times(own.W, step[going]), off_saddles=True)
        rooms = np.where(free[going], room(way, down[going] - step[going], up[going] - step[going]), np.inf)
        share, first = rooms.min(axis=1), rooms.argmin(axis=1)
        step[going] += np.clip(share, 0, 1)[:, None] * way
        going, first = going[share < 1], first[share < 1]
        free[going, first] = False
    return step, np.abs(dot(step, local.g + times(local.W, step) / 2)), free


def onto_level(
    surface: Surface, lanes: Iterates, w: np.ndarray, way: np.ndarray, scale: np.ndarray, value: np.ndarray
) -> Iterates:
    """The points w + τ·`way`, within the box, at which ψ has the `value`, if there are such.

    It is Newton's method in τ, which gives way to bisection where it would leave its bracket.
    """
    chart, row, which = surface.chart, lanes.row, lanes.which
    found, functions = np.full_like(w, np.nan), [np.full_like(part, np.nan) for part in lanes[3:6]]
    tau, short, long = np.zeros(len(w)), np.full(len(w), -np.inf), np.full(len(w), np.inf)
    going = np.flatnonzero(np.isfinite(w + way).all(axis=1))
    for _ in range(MOST_RETURNS):
        if not len(going):
            break
        unclipped = w[going] + tau[going, None] * way[going]
        trial = chart.clip(row[going], unclipped, LEEWAY)
        there = surface.functions(which[going], trial)
        slack = np.minimum(ON_LEVEL * scale[going], OF_CLEARANCE * chart.clearance(row[going], trial))
        gap = value[going] - there[0]
        done = np.abs(gap) <= dot(np.abs(there[1]), slack) + ROUNDING * np.abs(value[going])
        found[going[done]] = trial[done]
        for whole, part in zip(functions, there, strict=True):
            whole[going[done]] = part[done]
        short[going] = np.where(gap > 0, tau[going], short[going])
        long[going] = np.where(gap < 0, tau[going], long[going])
        newton = tau[going] + gap / dot(there[1], way[going] * (trial == unclipped))
        within = (short[going] < newton) & (newton < long[going])
        tau[going] = np.where(within, newton, (short[going] + long[going]) / 2)
        going = going[~done & np.isfinite(tau[going] + gap)]
    return surface.at(row, which, found, functions)


def maximize(surface: Surface, start: Iterates) -> Iterates:
    """The local maxima on the level sets of the points `start`. A search that fails has the cost NaN."""
    chart, N = surface.chart, len(start.cost)
    points, going = some(start, np.arange(N)), np.flatnonzero(np.isfinite(start.cost))
    share, promise, last_steps = np.ones(N), np.full(N, np.inf), np.zeros(N, int)
    for _ in range(MOST_STEPS):
        own = some(points, going)
        local = Local.at(chart, own)
        step, gain, free = _step(chart, own, local)
        if surface.layout.by_user:
            # Far out in a logarithm, Newton's method sees nothing to gain, though the variance should grow.
            asleep = local.drawn_in & (gain < LOST_GAIN)[:, None]
            halfway = asleep * (chart.usual[own.row] - own.w) / local.scale / 2
            waking = asleep.any(axis=1)
            step[waking], gain[waking], last_steps[going[waking]] = halfway[waking], LOST_GAIN / 2, 0
        promise[going] = gain
        last_steps[going] += gain < LOST_GAIN
        on = (gain > ARRIVED) & (last_steps[going] <= LAST_STEPS) & (share[going] > SHORTEST)
        if not on.any():
            break
        going, own, local, free = going[on], some(own, on), some(local, on), free[on]
        back = unit(local.n * free)
        back = np.where(back.any(axis=1, keepdims=True), back, local.n) * local.scale
        w = moved(chart, own, local, step[on] * share[going, None])
        trial = onto_level(surface, own, w, back, local.scale, start.psi[going])
        better = trial.cost <= own.cost + LOST_GAIN * (gain[on] < LOST_GAIN)
        put(points, going[better], some(trial, better))
        share[going] = np.where(better, np.minimum(share[going] / CUT**2, 1), share[going] * CUT)
    points.cost[~(promise < ACCEPTABLE)] = np.nan
    return points


class Heading(NamedTuple):
    """The scaled `way` (N, k) in which θ̃ goes as ψ moves on. It is 0 where the box lets ψ go no further."""

    way: np.ndarray
    local: Local

    @classmethod
    def of(cls, chart: BoxChart, points: Iterates, side: np.ndarray) -> Heading:
        """For maxima on their level sets, and for ψ to fall (`side` −1) or to rise (1)."""
        local = Local.at(chart, points)
        n = side[:, None] * local.n
        able = (np.abs(n) > NEGLIGIBLE) & np.where(n > 0, local.up > 0, local.down < 0)
        # If no free coordinate can move ψ, the one that does so at the least cost leaves its bound.
        cheapest = np.where(able, local.g / n, np.inf).argmin(axis=1)
        free = local.free.copy()
        free[np.arange(len(n)), cheapest] |= able.any(axis=1) & ~(able & free).any(axis=1)
        for _ in range(n.shape[1]):
            across = unit(n * free)
            way = across + local.newton(free, times(local.W, across), off_saddles=False)
            if not (blocked := free & (room(way, local.down, local.up) <= 0)).any():
                break
            free &= ~blocked
        way = np.where((dot(way, n) > 0)[:, None], way, n * able)
        return cls(way * able.any(axis=1, keepdims=True), local)
