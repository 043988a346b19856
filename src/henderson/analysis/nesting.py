"""Whether every covariance of y that one model allows is also one of another's.

Names do not tell: (1 | g) lies within a residual cs(visit | g). So V is compared through A'VA, for a few
random columns A. Two different matrices agree on those with probability 0, and nothing is n × n.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Structure
from henderson.design import Design
from henderson.design.covariance import EqualBlocks, ResidualCovariance
from henderson.design.precision import kernel_times
from henderson.estimation.problem import Problem
from henderson.mme import typical_variance
from henderson.runtime.compiled import Program

# Two matrices are the same if their forms differ by this share: far above rounding, far below chance.
TOLERANCE = 1e-7
# The search for a θ that gives those forms must not stop before it has met that.
LEAST_GRADIENT, LEAST_STEP = 1e-15, 1e-13


class Probed(NamedTuple):
    """A term at `positions` (1 or L, d, dims). It adds Σ_l `left`_l' G_l `right`_l (L, d, m) to A'VA."""

    positions: np.ndarray
    left: np.ndarray
    right: np.ndarray


@Program
def _form(
    structures: tuple[Structure, ...],
    thetas: list[Array],
    terms: list[Probed],
    errors: ResidualCovariance,
    blocks: list[EqualBlocks],
    A: Array,
) -> Array:
    total = errors.form(thetas[-1], blocks, A)
    for structure, theta, term in zip(structures, thetas, terms, strict=False):
        G = structure.blocks(theta, term.positions)
        total = total + jnp.einsum("lia,lib->ab", term.left, G @ term.right)
    return total.ravel()


def _forms(design: Design, A: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """θ → the entries of A'V(θ)A."""
    terms = []
    for term in design.terms:
        U = (term.Z.T @ A).reshape(*term.shape, -1)
        terms.append(Probed(term.positions, U, kernel_times(term.kernel, U)))
    structures = tuple(term.structure for term in design.terms)
    slices = [*(component.theta for component in design.components[: len(terms)]), design.residual_theta]
    errors = ResidualCovariance.of(design.residual, len(A))
    blocks = errors.by_size()
    return lambda theta: _form(structures, [theta[own] for own in slices], terms, errors, blocks, A)


def _typical(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """A θ in which every part of V counts, with nothing 0 or equal by chance; and a unit for each entry."""
    system, random, theta = problem.space.system, np.random.default_rng(1), []
    variance = float(typical_variance(system.data, system.response))
    for i, (_, structure, axes, _) in enumerate(system.design.owners):
        share = variance / system.data.unit if i == len(system.design.terms) else variance
        parameters = structure.parameters(axes)
        least = min((abs(p.start) for p in parameters if p.start and p.power == 1), default=1.0)
        for p in parameters:
            start = p.start or 0.5 * (least if p.power else 1) / len(parameters)
            theta.append(np.clip(start * share**p.power * random.uniform(0.8, 1), p.lower, p.upper))
    unit = np.where(np.equal(theta, 0), 1, np.abs(theta))
    return np.array([problem.fixed.get(i, value) for i, value in enumerate(theta)]), unit


def covariance_within(small: Problem, large: Problem) -> bool:
    """Whether some θ of the large model gives the V that a typical θ of the small one does."""
    from scipy.optimize import least_squares

    inner, outer, free = small.design, large.design, ~large.held
    A = np.random.default_rng(0).standard_normal((len(inner.y), 5 + int(np.sqrt(2 * len(free)))))
    # Rows count alike whatever their weights.
    A /= ResidualCovariance.of(inner.residual, len(A)).scale[:, None]
    point, (theta, unit) = _typical(small)[0], _typical(large)
    target, forms = _forms(inner, A)(point), _forms(outer, A)

    def gap(x: np.ndarray) -> np.ndarray:
        trial = theta.copy()
        trial[free] = x * unit[free]
        return (forms(trial) - target) / np.linalg.norm(target)

    start = (theta / unit)[free]
    if large.space.system.layout.linear or not free.any():
        base = gap(0 * start)
        slopes = np.reshape([gap(step) - base for step in np.eye(len(start))], (len(start), len(base))).T
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), np.finfo(float).tiny)
        return bool(np.linalg.norm(base - slopes @ np.linalg.lstsq(slopes, base)[0]) < TOLERANCE)
    shared = dict(zip(inner.parameter_names, point, strict=True))
    named = np.array(
        [shared.get(name, value) for name, value in zip(outer.parameter_names, theta, strict=True)]
    )
    bounds: Any = (np.array([(p.lower, p.upper) for p in outer.parameters]).T / unit)[:, free]
    searches = (
        least_squares(gap, np.clip(x, *bounds), bounds=bounds, gtol=LEAST_GRADIENT, xtol=LEAST_STEP)
        for x in ((named / unit)[free], start, start / 10)
    )
    return any(np.linalg.norm(search.fun) < TOLERANCE for search in searches)
