"""Choose the order of elimination: the chain of nested terms that leaves the smallest Schur complement."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from henderson.design.arrays import Design, Term
from henderson.design.observations import level_columns

# Terms of one grouping are absorbed together while a level has no more effects than this.
MERGED_EFFECTS = 32
# A general Z is rotated only while it has about this many numbers as a dense matrix.
ROTATED_NUMBERS = 20_000_000
# The dense map that rotates the blocks of R with a kernel may have this many.
ROTATED_BLOCK_NUMBERS = 100_000_000


@dataclass(frozen=True, eq=False)
class Grouping:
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


def _groupings(terms: tuple[Term, ...]) -> list[Grouping]:
    groupings: list[Grouping] = []
    for i, term in enumerate(terms):
        if term.level is None or term.kernel is not None:
            continue
        levels, d = term.shape
        for j, grouping in enumerate(groupings):
            if (
                grouping.levels == levels
                and grouping.d + d <= MERGED_EFFECTS
                and np.array_equal(np.asarray(grouping.level), term.level)
            ):
                groupings[j] = Grouping((*grouping.terms, i), term.level, levels, grouping.d + d)
                break
        else:
            groupings.append(Grouping((i,), term.level, levels, d))
    return sorted(groupings, key=lambda grouping: -grouping.levels)


def _chain(level: np.ndarray | None, levels: int, candidates: list[Grouping]) -> list[Grouping]:
    """The run of candidates, each nested in the next and the first around `level`, with most effects."""
    best: list[Grouping] = []
    for i, grouping in enumerate(candidates):
        assert grouping.level is not None
        if _effects(candidates[i:]) <= _effects(best):
            break
        if level is None or parent_of(level, levels, grouping.level) is not None:
            best = max(
                best, [grouping, *_chain(grouping.level, grouping.levels, candidates[i + 1 :])], key=_effects
            )
    return best


def _effects(chain: list[Grouping]) -> int:
    return sum(grouping.levels * grouping.d for grouping in chain)


def coincide(level: np.ndarray, levels: int, block: np.ndarray) -> bool:
    """Whether the levels that have rows are the blocks."""
    return (
        parent_of(level, levels, block) is not None
        and parent_of(block, int(block.max()) + 1, level) is not None
    )


def _complete(design: Design, term: Term, block: np.ndarray) -> bool:
    """Whether a term's levels are the blocks, and all have the same rows of Z and the same R."""
    residual, n, (levels, d) = design.residual, len(block), term.shape
    if residual.positions is None or residual.weights is not None or residual.known is not None:
        return False
    sizes = np.bincount(block)
    if term.level is None or np.ptp(sizes) or not coincide(term.level, levels, block):
        return False
    order = np.lexsort((*residual.positions.T, block))
    rows = np.hstack([residual.positions, level_columns(term.Z, d)])[order]
    rows = rows.reshape(len(sizes), sizes[0], -1)
    distinct = len(np.unique(residual.positions, axis=0)) == sizes[0]
    return distinct and bool(np.all(rows == rows[0])) and n * sizes[0] * levels <= ROTATED_BLOCK_NUMBERS


def choose(design: Design, block: np.ndarray | None, may_rotate: bool) -> list[Grouping]:
    """The groupings, innermost first. With a blocked R, a grouping's levels must hold whole blocks."""
    chains = [_chain(block, 0 if block is None else int(block.max()) + 1, _groupings(design.terms))]
    for i, term in enumerate(design.terms if may_rotate else ()):
        levels, d = term.shape
        if block is None:
            general = term.level is None and max(term.Z.shape) * levels <= ROTATED_NUMBERS
            rotates = d == 1 and (general or term.kernel is not None)
        else:
            rotates = term.kernel is not None and _complete(design, term, block)
        if rotates and len(term.positions) == 1:
            chains.append([Grouping((i,), None, levels, d)])
    return max(chains, key=_effects)
