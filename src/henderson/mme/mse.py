"""M = Λ'CΛ without C.

A function is carried up through the eliminations like a right-hand side. Each adds the conditional variance
of its own share, and hands the conditional mean on to the later effects. What is left at the end meets the
inverse of the Schur complement.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from henderson.mme.absorption import Absorption
from henderson.mme.layout import Numbers
from henderson.mme.schur import Schur
from henderson.runtime.contract import contract
from henderson.runtime.linalg import inner, matmul, sum_by, take, times, transpose


class Touched(NamedTuple):
    """The N (function, level) pairs of a grouping, with their coefficients `value` (d, N).

    `up` is the pair of the next grouping that each leads to, or from the last grouping its function.
    """

    level: Numbers
    function: Numbers
    up: Numbers
    value: Numbers


class Scattered(NamedTuple):
    """q functions that touch few levels each of the `groupings`. `schur` (c, q) has all else."""

    groupings: tuple[Touched, ...]
    schur: Numbers


def _groupings(steps: list[Absorption]) -> list[tuple[Absorption, Array, Array]]:
    return [
        (s, s.conditional_mean, s.conditional_variance)
        for s in steps
        if s.conditional_mean is not None and s.conditional_variance is not None
    ]


def _stored(values: Array, level: Array) -> Array:
    """The same values. Adding 0 to one makes XLA store them, and not recompute each as it is looked up."""
    return values.at[..., level[:2] % values.shape[-1]].add(0.0)


def joint(steps: list[Absorption], solved: Schur, Lambda: Array) -> Array:
    """The MSE matrix (q, q) of the columns of `Lambda`, which are laid out like the solution."""
    q, start, carried, groupings = Lambda.shape[1], 0, None, _groupings(steps)
    M, schur = jnp.zeros((q, q)), Lambda[len(Lambda) - solved.size :]
    for i, (step, conditional_mean, conditional_variance) in enumerate(groupings):
        d, levels = len(conditional_mean), step.schur.shape[2]
        lambdas = jnp.swapaxes(Lambda[start : start + d * levels].reshape(d, levels, q), 1, 2)
        start += d * levels
        lambdas = lambdas if carried is None else lambdas + carried[:d]
        M = M + inner(lambdas, times(conditional_variance, lambdas))
        rows = times(transpose(conditional_mean), lambdas)
        schur = schur - step.transposed_times(rows, solved.size + 1)[:-1]
        if step.parent is not None:
            handed = (0 if carried is None else carried[d:]) - times(transpose(step.above), rows)
            carried = sum_by(handed, step.parent, groupings[i + 1][0].schur.shape[2])
    return M + matmul(schur.T, solved.solve(schur))


def diagonal(steps: list[Absorption], solved: Schur, functions: Scattered) -> Array:
    """The diagonal (q,) alone, at a cost that is linear in the pairs."""
    q, carried = functions.schur.shape[1], None
    M, schur = jnp.zeros(q), functions.schur
    for i, ((step, conditional_mean, conditional_variance), pairs) in enumerate(
        zip(_groupings(steps), functions.groupings, strict=True)
    ):
        d, conditional_mean, conditional_variance = (
            len(conditional_mean),
            _stored(conditional_mean, pairs.level),
            _stored(conditional_variance, pairs.level),
        )
        lambdas = pairs.value[:, None] if carried is None else pairs.value[:, None] + carried[:d]
        each = contract("ijn,ijn->n", take(conditional_variance, pairs.level), lambdas * transpose(lambdas))
        M = M + sum_by(each, pairs.function, q)
        rows = times(transpose(take(conditional_mean, pairs.level)), lambdas)
        schur = schur - step.handed_on(rows, pairs.level, pairs.function[None], (len(schur) + 1, q))[:-1]
        if step.parent is not None:
            handed = times(transpose(take(step.above, pairs.level)), rows)
            handed = -handed if carried is None else carried[d:] - handed
            carried = sum_by(handed, pairs.up, len(functions.groupings[i + 1].level))
    return M + solved.variances(schur)
