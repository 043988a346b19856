"""How each solver lays a design out: as dense matrices, in tiers with a dense core, or in sparse rounds."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from henderson.design.arrays import Design
from henderson.design.observations import level_columns
from henderson.design.precision import dense_kernel
from henderson.errors import InputError
from henderson.mme.layout import Base
from henderson.mme.pattern import Pattern
from henderson.mme.prepare import costs
from henderson.mme.prepare import grouping as groupings
from henderson.mme.prepare.graph import Graph
from henderson.mme.prepare.grouping import Grouping
from henderson.mme.prepare.indexing import Indexing
from henderson.mme.prepare.indicators import sparse_basis
from henderson.mme.prepare.order import Tier, coincide, parent_of
from henderson.mme.prepare.products import cross_products, rows_as_base
from henderson.mme.prepare.reduction import Reduction
from henderson.mme.prepare.sizes import bucket, core_bucket
from henderson.mme.prepare.standardize import FixedBasis, TermBasis, fixed_basis

# Padding is dear where each level has a block of more than so many rows.
SMALL_BLOCK = 8
# Fewer such levels than this are not padded at all.
FEW_LEVELS = 64


class Arrays(NamedTuple):
    """The fields of `Data` that depend on the way of elimination."""

    base: Base | None
    within: np.ndarray
    border: np.ndarray | None
    parents: tuple[np.ndarray | None, ...]
    pattern: Pattern | None = None

    @property
    def work(self) -> int:
        """About how many operations the tiers and a dense core take, for one direction of θ."""
        work = len(self.within) ** 3 + (0 if self.border is None else self.border.size * len(self.within))
        if self.base is None:
            return work
        t, m, levels = self.base.columns.shape
        return work + levels * t * (m + 1) * (t + m + 1) + len(self.base.count) * t**3 // 8


class Arrangement(NamedTuple):
    """Which terms are in the `tiers` and which are `crossed`, with the `levels` of each, padding included.

    The `grouping` makes the base of the rows, and the `reduction` does the same to a response. Only a sparse
    core has an `indexing`.
    """

    solver: str
    tiers: list[Tier]
    crossed: list[int]
    levels: dict[int, int]
    fixed: FixedBasis
    grouping: Grouping | None
    reduction: Reduction
    arrays: Arrays
    indexing: Indexing | None = None


@dataclass(frozen=True, eq=False)
class WeightedDesign:
    """A design with the `bases` of its terms, and each row's `block` of R and the root of its weight."""

    design: Design
    bases: list[TermBasis]
    block: np.ndarray | None
    root_weights: np.ndarray | None

    def orthogonal_X(self, rotation: np.ndarray | None = None) -> tuple[FixedBasis, np.ndarray]:
        """The basis of the weighted X, and that X in it."""
        X = self.design.dense_X("this model")
        X = X if self.root_weights is None else X * self.root_weights[:, None]
        fixed = fixed_basis(X, rotation)
        return fixed, (fixed.basis.T @ X.T).T

    def columns(self, tier: Tier) -> np.ndarray:
        """What each row has in the d columns of its level of the tier, (n, d)."""
        return np.hstack([level_columns(self.bases[i].Z, self.design.terms[i].shape[1]) for i in tier.terms])


def as_matrices(rows: WeightedDesign) -> Arrangement:
    """That of the reference solver: the n rows of [Z X] as they are."""
    design, n = rows.design, len(rows.design.y)
    costs.check_reference(design)
    levels = {i: len(term.levels) for i, term in enumerate(design.terms)}
    fixed, X = rows.orthogonal_X()
    Z = _crossed_columns(rows, list(levels), levels)
    W = X if Z is None else np.hstack([Z.toarray(), X])
    grouping = groupings.as_one_block(design.residual, n, blocked=rows.block is not None)
    base = Base(
        W[:, :, None], np.ones((n, 1)), np.ones(1), positions=grouping.positions, known=grouping.known
    )
    reduction = Reduction(design.offset, rows.root_weights, X, grouping.Q, 0 * X, None, Z, False, n, 0)
    arrays = Arrays(base, np.zeros((W.shape[1],) * 2), None, ())
    return Arrangement("reference", [], list(levels), levels, fixed, grouping, reduction, arrays)


def in_rounds(rows: WeightedDesign, budget: float, reweighted: bool) -> Arrangement | None:
    """That with a sparse core, unless it costs more than the `budget`. It is always padded."""
    design, n, Zs = rows.design, len(rows.design.y), [basis.Z for basis in rows.bases]
    fixed, indicators, border = sparse_basis(design.X, rows.root_weights)
    graph, m = Graph.of(design, Zs, rows.block, indicators), border.shape[1]
    if budget < np.inf and not (
        graph.is_sparse and costs.fits(graph, m) and costs.operations(graph, m) < budget
    ):
        return None
    if not costs.fits(graph, m):
        raise costs.too_large(design, graph, m)

    grouping = groupings.by_rows(n, bucket(n)) if rows.block is None else _by_blocks(design, rows.block, True)
    grouping = replace(grouping, alike=not reweighted)
    indexing = Indexing(graph, [term.shape for term in design.terms], m, pooled=not reweighted)
    Q, t = grouping.Q, len(grouping.present)
    base = rows_as_base(grouping, border, (Q.T @ sparse.hstack([*Zs, indicators], format="csr")).tocoo())
    # y is centred on the orthogonal columns alone.
    X = sparse.hstack([sparse.csc_array((n, fixed.oblique)), indicators[:, fixed.oblique :], border], "csr")
    reduction = Reduction(
        design.offset, rows.root_weights, X, Q, np.zeros_like(border), None, None, False, t, 0
    )
    levels = {i: len(term.levels) for i, term in enumerate(design.terms)}
    arrays = Arrays(base, np.zeros((m, m)), None, (), indexing.pattern(base))
    return Arrangement("sparse", [], list(levels), levels, fixed, grouping, reduction, arrays, indexing)


def in_tiers(
    rows: WeightedDesign, tiers: list[Tier], padded: bool, fixed_rotation: np.ndarray | None, reweighted: bool
) -> Arrangement:
    """That with these tiers and a dense core. The other arguments are those of a `System`."""
    design, block = rows.design, rows.block
    nested = {i for tier in tiers for i in tier.terms}
    crossed = [i for i in range(len(design.terms)) if i not in nested]
    _check_core(design, crossed)
    levels = _levels(rows, tiers, crossed, padded)

    fixed, X = rows.orthogonal_X(fixed_rotation)
    grouping = None if reweighted and block is None else _grouping(rows, tiers, levels, padded)
    if reweighted and grouping is not None:
        grouping = replace(grouping, alike=False)

    upper = tiers if grouping is None or grouping.Z is None else tiers[1:]
    above, a = [rows.columns(tier) for tier in upper], sum(tier.d for tier in upper)
    first = (np.asarray(upper[0].level), levels[upper[0].terms[0]]) if upper else None
    Z = _crossed_columns(rows, crossed, levels)
    columns = np.vstack([part.T for part in (*above, X)]).T if above else X
    base, within, border, X_outside, above_rows = cross_products(grouping, columns, a, first, Z, padded)

    Q, t, used = (
        (None, 0, 0) if grouping is None else (grouping.Q, len(grouping.present), grouping.present.sum())
    )
    reduction = Reduction(
        design.offset, rows.root_weights, X, Q, X_outside, above_rows, Z, bool(len(X) > used), t, a
    )
    chain: list[tuple[Any, int]] = [(tier.level, levels[tier.terms[0]]) for tier in tiers]
    if block is not None and grouping is not None and grouping.Z is None:
        chain.insert(0, (block, grouping.present.shape[1]))
    parents = tuple(parent_of(*inner, outer[0]) for inner, outer in itertools.pairwise(chain))
    return Arrangement(
        "nested", tiers, crossed, levels, fixed, grouping, reduction, Arrays(base, within, border, parents)
    )


def _check_core(design: Design, crossed: list[int]) -> None:
    terms = [design.terms[i] for i in crossed]
    size = sum(term.Z.shape[1] for term in terms) + design.X.shape[1]
    if size > costs.MOST_CORE_COLUMNS:
        names = "".join(f" and the {term.Z.shape[1]:,} effects of {term.name}" for term in terms)
        raise InputError(
            f"The dense part of this model has {size:,} columns: X{names}. "
            f"The limit is {costs.MOST_CORE_COLUMNS:,}; terms that are nested do not count towards it."
        )


def _padded_levels(levels: int, d: int, padded: bool) -> int:
    """For blocks of d rows."""
    if not padded or (d > SMALL_BLOCK and levels < FEW_LEVELS):
        return levels
    return bucket(levels) if d <= SMALL_BLOCK else core_bucket(levels)


def _joins_blocks(tier: Tier, block: np.ndarray) -> bool:
    """Whether the first tier is absorbed together with the blocks of R."""
    return tier.level is None or coincide(tier.level, tier.levels, block)


def _levels(rows: WeightedDesign, tiers: list[Tier], crossed: list[int], padded: bool) -> dict[int, int]:
    levels: dict[int, int] = {}
    for tier in tiers:
        d = tier.d
        if tier is tiers[0] and rows.block is not None and _joins_blocks(tier, rows.block):
            d = max(d, int(np.bincount(rows.block).max()))
        levels |= dict.fromkeys(tier.terms, _padded_levels(tier.levels, d, padded))
    for i in crossed:
        count, d = rows.design.terms[i].shape
        levels[i] = core_bucket(count) if padded and d <= SMALL_BLOCK else count
    return levels


def _by_blocks(design: Design, block: np.ndarray, padded: bool) -> Grouping:
    sizes = np.bincount(block)
    return groupings.by_blocks(design.residual, block, _padded_levels(len(sizes), int(sizes.max()), padded))


def _grouping(
    rows: WeightedDesign, tiers: list[Tier], levels: dict[int, int], padded: bool
) -> Grouping | None:
    """That of the base: the blocks of R, the levels of the first tier, or both at once."""
    design, block = rows.design, rows.block
    if block is not None and not (tiers and _joins_blocks(tiers[0], block)):
        return _by_blocks(design, block, padded)
    if not tiers:
        return None
    tier, count = tiers[0], levels[tiers[0].terms[0]]
    terms, Zs = [design.terms[i] for i in tier.terms], [rows.bases[i].Z for i in tier.terms]
    if block is not None:
        level: Any = terms[0].level
        grouping = groupings.with_columns(
            groupings.by_blocks(design.residual, level, count), rows.columns(tier)
        )
        if terms[0].kernel is not None:
            grouping = groupings.across_blocks(grouping, level, dense_kernel(terms[0].kernel))
    elif tier.level is None:
        kernel = None if terms[0].kernel is None else dense_kernel(terms[0].kernel)
        grouping = groupings.by_rotation(Zs[0], kernel, count)
    else:
        grouping = groupings.by_levels(Zs, [term.shape[1] for term in terms], tier.level, count)
    return replace(grouping, alike=all(len(term.positions) == 1 for term in terms))


def _crossed_columns(
    rows: WeightedDesign, crossed: list[int], levels: dict[int, int]
) -> sparse.csr_array | None:
    blocks = []
    for i in crossed:
        Z, width = rows.bases[i].Z, levels[i] * rows.design.terms[i].shape[1]
        blocks.append(sparse.csr_array((Z.data, Z.indices, Z.indptr), shape=(Z.shape[0], width)))
    return sparse.hstack(blocks, format="csr") if blocks else None
