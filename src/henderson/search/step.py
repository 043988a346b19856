"""One projected Newton step.

An optimum is a zero of x − Π(x − gradient), with Π the projection on the feasible set, and the step is
Newton's for that equation. So a variance lands on exactly 0, a matrix on exactly singular, and either
leaves again if its gradient says so. Far from the optimum the step uses the expected information, which
is exact for a balanced design, and near it the observed one. A large model uses the average information.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.mme import Expansion, Layout
from henderson.runtime.linalg import factor, identity, matmul
from henderson.search import feasible
from henderson.search.feasible import Box, Face

# Added to the unit diagonal of each candidate, so that a flat direction does not make it singular.
RIDGES = np.array([1e-13, 1e-13, 1e-8])
# A detour has this added as well, so that it climbs the side of a ridge and hardly moves along it.
ACROSS = 1e-2
# The observed information serves where the decrement is below this; further out it misleads.
NEAR = 2
# A damping well below this only shortens a step. One above it also turns the step to the gradient.
TURNING = 100
# The penalties on the length of a step that are tried, in log-likelihood at the end of its reach.
LAMBDAS = np.geomspace(1e-7, 1e4, 17)


def _scoring(layout: Layout, exact: bool, box: Box, at: Expansion) -> Array:
    """The expected information, or the nearest thing to it that the average one gives."""
    if exact:
        return at.expected
    # For a variance λ with the optimum λ̂, the ratio of the two slopes is λ̂/λ, and so is average/expected.
    variance = (box.power > 0) & (box.lower >= 0) & (at.slopes[0] > 0) & (at.slopes[1] < 0)
    ratio = jnp.where(variance, -at.slopes[1] / at.slopes[0], 1)
    if not layout.linear:
        # A variance that is too small may be so because of a range. Trusting that ratio, both would leap.
        ratio = jnp.minimum(ratio, 1)
    root = jnp.sqrt(feasible.symmetric_scale(layout, ratio))
    return at.expected / (root[:, None] * root)


# So many unbounded parameters of the user's count as a network.
NETWORK = 8


class Caution(NamedTuple):
    """`damping` shortens a step and turns it to the gradient. A `detour` starts from a rejected point.

    An `unbounded` parameter of the user's moves by at most `radius` times its size, which is at least 1.
    """

    damping: Array
    detour: Array | bool
    radius: Array


def propose(
    layout: Layout, exact: bool, box: Box, variance: Array, x: Array, at: Expansion, caution: Caution
) -> tuple[Array, Array, Array]:
    """The next trial, the decrement, and the margins."""
    floor = feasible.precision_floor(box, x, variance)
    if not feasible.cones(layout):
        return _step(layout, exact, box, floor, x, at, caution)
    # The average information errs along the axes of the slope of y'Py, and is mended along them.
    M, inverse = feasible.align(layout, at.slopes[0], at.slopes[0 if exact else 1], floor)
    expected, observed = (matmul(M.T, matmul(H, M)) for H in (at.expected, at.observed))
    at = at._replace(slopes=matmul(at.slopes, M), expected=expected, observed=observed)
    floor, x = jnp.sum(M**2 * floor[:, None], axis=0), jnp.sum(inverse * x, axis=1)
    trial, decrement, margin = _step(layout, exact, box, floor, x, at, caution)
    return jnp.clip(jnp.sum(M * trial, axis=1), box.lower, box.upper), decrement, margin


def _along_ridges(expected: Array) -> Array:
    """About the projection on the directions in which V does not change, for an information of unit diagonal.

    Where such a ridge is curved, the observed information has a little curvature along it. A Newton step
    would run along the ridge, and end where the ridge does, often at a singular R.
    """
    shares = (
        RIDGES[1]
        * factor(expected[:, :, None] + RIDGES[1] * identity(len(expected)), definite=True)[0][:, :, 0]
    )
    return jnp.nan_to_num(matmul(squared := matmul(shares, shares), squared))


def _solved(face: Face, gap: Array, H: Array) -> tuple[Array, Array]:
    """Newton's move from the `face`'s point for each candidate of H, (k, m), and whether it is definite."""
    R, N = feasible.restrict(face, H)
    inverse, logdet = factor(N, definite=True)
    pull = matmul(R.T, jnp.sum(H * gap[:, None], axis=1) - gap[:, None])
    return matmul(R, jnp.sum(inverse * pull, axis=1)), jnp.isfinite(logdet)


def _unbounded(box: Box) -> Array:
    """(k,): the shapes that have no bound, if they are as many as the weights of a network."""
    free = (box.power == 0) & jnp.isinf(box.lower) & jnp.isinf(box.upper)
    return free & (jnp.sum(free) >= NETWORK)


def _within_reach(face: Face, gap: Array, H: Array, move: Array, lengths: Array) -> Array:
    """The `move` if its step is short enough, and else Levenberg and Marquardt's with the least λ that is.

    A step is too long if some entry of it, times its entry of `lengths`, exceeds 1.
    """
    moves, usable = _solved(face, gap, H[:, :, None] + jnp.diag(lengths**2)[:, :, None] * LAMBDAS)
    moves, usable = jnp.column_stack([move, moves]), jnp.append(True, usable)
    short = usable & (jnp.abs((moves - gap[:, None]) * lengths[:, None]).max(axis=0) <= 1)
    return jnp.where(short.any(), moves[:, jnp.argmax(short)], move)


def _step(
    layout: Layout, exact: bool, box: Box, floor: Array, x: Array, at: Expansion, caution: Caution
) -> tuple[Array, Array, Array]:
    """`propose`, where a diagonal scaling is enough."""
    scoring, eye = _scoring(layout, exact, box, at), identity(len(x))
    diagonal = jnp.sum(scoring * eye[:, :, 0], axis=0)
    precision = jnp.maximum(diagonal, floor)
    lift = (precision - diagonal)[:, None]
    if exact and not layout.linear:
        # Where V is stationary in a parameter, as at a loading of 0 or in cos θ at 0, the expected
        # information vanishes, and only the observed one has the curvature. A variance is never such.
        may_turn = (box.power == 0.5) | jnp.isfinite(box.upper - box.lower)
        precision = jnp.maximum(precision, may_turn * jnp.abs(jnp.diag(at.observed)) / 2)
        lift = jnp.where(np.arange(3) == 0, lift, (precision - diagonal)[:, None])
    scale = feasible.standard_errors(layout, precision)

    # The candidates, best first. The last serves where the information is singular.
    H = jnp.stack([at.observed if exact or not layout.linear else scoring, scoring, scoring], axis=2)
    H = (H + eye * lift) * (scale[:, None] * scale)[:, :, None]
    if exact and not layout.linear:
        # A ridge that would move a held parameter is none.
        free = box.lower < box.upper
        H = H.at[:, :, 0].add(_along_ridges(jnp.where(free[:, None] & free, H[:, :, 1], eye[:, :, 0])))
    damping = caution.damping
    turning = damping**2 / TURNING
    rate = 1 / (1 + damping + turning)
    damped = rate * ((1 + damping) * H + eye * (turning + RIDGES + ACROSS * caution.detour))
    face = feasible.project(layout, box, x - rate * scale**2 * at.gradient, scale)
    gap = (x - face.point) / scale
    moves, usable = _solved(face, gap, damped)
    steps = moves - gap[:, None]
    gains = jnp.abs(jnp.sum(steps * (scale * at.gradient)[:, None], axis=0))
    usable &= jnp.isfinite(gains)
    near = usable[0] & ((jnp.fmin(gains[0], gains[1]) if exact else gains[0]) < NEAR)
    chosen = np.arange(3) == jnp.where(near, 0, jnp.where(usable[1], 1, 2))
    move, step, gain = (jnp.sum(jnp.where(chosen, each, 0), axis=-1) for each in (moves, steps, gains))
    decrement = (gain + jnp.abs(jnp.sum(H[:, :, 2] * step * step[:, None]))) / 2
    if layout.by_user:
        curvature = jnp.where(gain < NEAR * len(x), damped[:, :, 0], damped[:, :, 1])
        move = _within_reach(
            face,
            gap,
            curvature,
            move,
            _unbounded(box) * scale / (caution.radius * jnp.maximum(jnp.abs(x), 1)),
        )

    trial = feasible.project(layout, box, face.point + scale * move, scale).point
    excess = jnp.max(jnp.abs(trial - x) / box.reach)
    trial = jnp.where(excess > 1, x + (trial - x) / excess, trial)
    margin = jnp.minimum(face.margin, jnp.minimum(x - box.lower, box.upper - x) / scale)
    return trial, decrement, jnp.where(box.lower < box.upper, margin, jnp.inf)
