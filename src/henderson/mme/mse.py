"""M = Λ'CΛ without C.

A function is carried up through the absorptions like a right-hand side. Each adds λ' spread λ to its
variance and hands −B' gain' λ on to the later effects; what reaches the core meets the core's own C.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from henderson.mme.absorption import Absorption
from henderson.mme.core import Core
from henderson.mme.layout import Numbers
from henderson.runtime.contract import contract
from henderson.runtime.linalg import inner, matmul, sum_by, take, times, transpose


class Touched(NamedTuple):
    """The N (function, level) pairs of a tier, with their coefficients `value` (d, N).

    `up` is the pair of the next tier that each leads to, or from the last tier its function.
    """

    level: Numbers
    function: Numbers
    up: Numbers
    value: Numbers


class Scattered(NamedTuple):
    """q functions that touch few levels each: their `tiers`, and their coefficients in the `core` (c, q)."""

    tiers: tuple[Touched, ...]
    core: Numbers


def _tiers(steps: list[Absorption]) -> list[tuple[Absorption, Array, Array]]:
    return [(s, s.gain, s.spread) for s in steps if s.gain is not None and s.spread is not None]


def _stored(values: Array, level: Array) -> Array:
    """The same values. Adding 0 to one makes XLA store them, and not recompute each as it is looked up."""
    return values.at[..., level[:2] % values.shape[-1]].add(0.0)


def joint(steps: list[Absorption], solved: Core, Lambda: Array) -> Array:
    """The MSE matrix (q, q) of the columns of `Lambda`, which are laid out like the solution."""
    q, start, carried, tiers = Lambda.shape[1], 0, None, _tiers(steps)
    M, core = jnp.zeros((q, q)), Lambda[len(Lambda) - solved.size :]
    for i, (step, gain, spread) in enumerate(tiers):
        d, levels = len(gain), step.core.shape[2]
        lambdas = jnp.swapaxes(Lambda[start : start + d * levels].reshape(d, levels, q), 1, 2)
        start += d * levels
        lambdas = lambdas if carried is None else lambdas + carried[:d]
        M = M + inner(lambdas, times(spread, lambdas))
        rows = times(transpose(gain), lambdas)
        core = core - step.transposed_times(rows, solved.size + 1)[:-1]
        if step.parent is not None:
            handed = (0 if carried is None else carried[d:]) - times(transpose(step.above), rows)
            carried = sum_by(handed, step.parent, tiers[i + 1][0].core.shape[2])
    return M + matmul(core.T, solved.solve(core))


def diagonal(steps: list[Absorption], solved: Core, functions: Scattered) -> Array:
    """The diagonal (q,) alone, at a cost that is linear in the pairs."""
    q, carried = functions.core.shape[1], None
    M, core = jnp.zeros(q), functions.core
    for i, ((step, gain, spread), pairs) in enumerate(zip(_tiers(steps), functions.tiers, strict=True)):
        d, gain, spread = len(gain), _stored(gain, pairs.level), _stored(spread, pairs.level)
        lambdas = pairs.value[:, None] if carried is None else pairs.value[:, None] + carried[:d]
        each = contract("ijn,ijn->n", take(spread, pairs.level), lambdas * transpose(lambdas))
        M = M + sum_by(each, pairs.function, q)
        rows = times(transpose(take(gain, pairs.level)), lambdas)
        core = core - step.handed_on(rows, pairs.level, pairs.function[None], (len(core) + 1, q))[:-1]
        if step.parent is not None:
            handed = times(transpose(take(step.above, pairs.level)), rows)
            handed = -handed if carried is None else carried[d:] - handed
            carried = sum_by(handed, pairs.up, len(functions.tiers[i + 1].level))
    return M + solved.variances(core)
