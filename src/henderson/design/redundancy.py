"""The parameters of a sum or a product that its own matrix does not determine, on the rows at hand.

They are found in the Jacobian of the matrix, at a θ at which nothing is 0 or equal by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.cov.base import Structure, generic_theta
from henderson.design.arrays import Design
from henderson.runtime.compiled import Program

# The singular value, for columns of length 1, up to which a dependence is exact but for rounding.
DEPENDENT = 1e-11
# The weight in a dependence from which a parameter counts as part of it.
INVOLVED = 1e-6
# Derivatives are taken for about this many entries at a time. The first batch settles most models.
BATCH = 2**12
# Like parts of a sum are nearly dependent near their common start, so a dependence is confirmed far from it.
REACHES = (0.3, 5.0)

_roots: WeakKeyDictionary[Design, dict[tuple[int, float], np.ndarray]] = WeakKeyDictionary()


class Redundancy(NamedTuple):
    """(k,) each: the parameters that no entry of the matrix depends on, and those that act only together.

    Of the latter, `excess` are too many.
    """

    idle: np.ndarray
    confounded: np.ndarray
    excess: int


def redundancy(design: Design, number: int, free: np.ndarray) -> Redundancy:
    """Among the `free` parameters, (k,), of the design's component of this number."""
    known, parameters = _roots.setdefault(design, {}), design.parameters[design.components[number].theta]
    found = []
    for reach in REACHES:
        if (number, reach) not in known:
            known[number, reach] = _jacobian_root(design, number, generic_theta(parameters, reach))
        found.append(_in_root(known[number, reach], free))
        if not found[-1].excess:
            break
    return min(found, key=lambda each: each.excess + each.idle.sum())


def _in_root(root: np.ndarray, free: np.ndarray) -> Redundancy:
    lengths = np.linalg.norm(root, axis=0)
    active, confounded = free & (lengths > 0), np.zeros(len(free), bool)
    _, values, directions = np.linalg.svd(root[:, active] / lengths[active])
    null = directions[values < DEPENDENT]
    confounded[active] = np.linalg.norm(null, axis=0) > INVOLVED
    return Redundancy(free & ~active, confounded, len(null))


def _jacobian_root(design: Design, number: int, theta: np.ndarray) -> np.ndarray:
    """A (k, k) matrix with the null space of the Jacobian at θ."""
    component, k = design.components[number], len(theta)
    random = np.random.default_rng(0)
    root = np.zeros((k, k))
    for count, (at, present) in enumerate(_batches(*_places(design, number), k, random), 1):
        t = at.shape[1]
        # Each random vector rules out at least one false dependence, so k of them are as good as all t.
        probes = np.eye(t) if t <= k else random.normal(size=(t, k))
        slopes = _slopes(component.structure, theta, at, present, probes).reshape(k, -1).T
        if not np.isfinite(slopes).all():
            # A function of the user's is undefined here. The search will say what it finds flat.
            return np.eye(k)
        root = np.asarray(np.linalg.qr(np.vstack([root, slopes]), mode="r"))
        # The rank is dear, so it is taken only after 1, 2, 4, … batches.
        if count.bit_count() == 1 and root.any(axis=0).all() and not _in_root(root, np.ones(k, bool)).excess:
            break
    return root


def _places(design: Design, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions (m, dims) that the rows reach, and the block (m,) within which each is correlated."""
    if number == len(design.terms):
        assert design.residual.positions is not None and design.residual.block is not None
        return design.residual.positions, design.residual.block
    term = design.terms[number]
    level, column = np.divmod(np.unique(term.Z.indices), term.shape[1])
    if term.kernel is not None:
        column = np.unique(column)
        level = np.zeros_like(column)
    return term.positions[level if len(term.positions) > 1 else 0, column], level


def _batches(
    positions: np.ndarray, block: np.ndarray, k: int, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The blocks in a random order, b at a time: their positions (b, t, dims), and `present` (b, t)."""
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    firsts, slots = np.cumsum(sizes) - sizes, np.arange(sizes.max())
    blocks = random.permutation(np.flatnonzero(sizes))
    b = max(1, max(BATCH // k, k) // len(slots) ** 2)
    for start in range(0, len(blocks), b):
        chosen = np.resize(blocks[start : start + b], b)[:, None]
        yield positions[order[firsts[chosen] + np.minimum(slots, sizes[chosen] - 1)]], slots < sizes[chosen]


@Program
def _slopes(structure: Structure, theta: Array, at: Array, present: Array, probes: Array) -> Array:
    """The derivatives of the blocks, times the (t, q) `probes`: (k, b, t, q)."""

    def probed(theta: Array) -> Array:
        blocks = structure.blocks(theta, at)
        return jnp.where(present[:, :, None] & present[:, None], blocks, 0) @ probes

    return lax.map(lambda direction: jax.jvp(probed, (theta,), (direction,))[1], jnp.eye(len(theta)))
