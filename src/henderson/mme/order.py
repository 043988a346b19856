"""Choose the order of elimination: the chain of nested terms that leaves the smallest core."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from henderson.design.arrays import Design, Term

MERGED_EFFECTS = 32
ROTATED_NUMBERS = 20_000_000


@dataclass(frozen=True, eq=False)
class Tier:
    """Terms with the same `level` (n,) in each row, and `d` effects for each of their `levels`.

    A single term without `level` is one that a rotation of its effects makes block-diagonal.
    """

    terms: tuple[int, ...]
    level: np.ndarray | None
    levels: int
    d: int


def parent_of(inner: np.ndarray, levels: int, outer: np.ndarray) -> np.ndarray | None:
    """The outer level of each inner one, or None if they do not nest."""
    parent = np.zeros(levels, outer.dtype)
    parent[inner] = outer
    return parent if np.array_equal(parent[inner], outer) else None


def _groupings(terms: tuple[Term, ...]) -> list[Tier]:
    tiers: list[Tier] = []
    for i, term in enumerate(terms):
        if term.level is None or term.kernel is not None:
            continue
        levels, d = term.shape
        for j, tier in enumerate(tiers):
            if (
                tier.levels == levels
                and tier.d + d <= MERGED_EFFECTS
                and np.array_equal(np.asarray(tier.level), term.level)
            ):
                tiers[j] = Tier((*tier.terms, i), term.level, levels, tier.d + d)
                break
        else:
            tiers.append(Tier((i,), term.level, levels, d))
    return sorted(tiers, key=lambda tier: -tier.levels)


def _chain(level: np.ndarray | None, levels: int, candidates: list[Tier]) -> list[Tier]:
    """The run of candidates, each nested in the next and the first around `level`, with most effects."""
    best: list[Tier] = []
    for i, tier in enumerate(candidates):
        assert tier.level is not None
        if _effects(candidates[i:]) <= _effects(best):
            break
        if level is None or parent_of(level, levels, tier.level) is not None:
            best = max(best, [tier, *_chain(tier.level, tier.levels, candidates[i + 1 :])], key=_effects)
    return best


def _effects(chain: list[Tier]) -> int:
    return sum(tier.levels * tier.d for tier in chain)


def choose(design: Design, block: np.ndarray | None) -> list[Tier]:
    """The tiers, innermost first. With a blocked R, a tier's levels must hold whole blocks."""
    candidates = _groupings(design.terms)
    if block is not None:
        return _chain(block, int(block.max()) + 1, candidates)
    chains = [_chain(None, 0, candidates)]
    for i, term in enumerate(design.terms):
        levels, d = term.shape
        general = term.level is None and max(term.Z.shape) * levels <= ROTATED_NUMBERS
        if d == 1 and len(term.positions) == 1 and (general or term.kernel is not None):
            chains.append([Tier((i,), None, levels, 1)])
    return max(chains, key=_effects)
