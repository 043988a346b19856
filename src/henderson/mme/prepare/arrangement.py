"""How each solver lays a design out: as dense matrices, in nested groupings, or in sparse rounds."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from henderson.design.arrays import Design
from henderson.design.observations import level_columns
from henderson.design.precision import dense_kernel
from henderson.errors import InputError
from henderson.mme.layout import Base
from henderson.mme.prepare import costs
from henderson.mme.prepare import row_blocks as blocking
from henderson.mme.prepare.graph import Graph
from henderson.mme.prepare.indexing import Indexing
from henderson.mme.prepare.indicators import sparse_basis
from henderson.mme.prepare.order import Grouping, coincide, parent_of
from henderson.mme.prepare.products import form_products, rows_as_base
from henderson.mme.prepare.reduction import Reduction
from henderson.mme.prepare.row_blocks import RowBlocks
from henderson.mme.prepare.sizes import bucket, dense_bucket
from henderson.mme.prepare.standardize import FixedBasis, TermBasis, fixed_basis
from henderson.mme.sparsity import Sparsity

# Padding is dear where each level has a block of more than so many rows.
SMALL_BLOCK = 8
# Fewer such levels than this are not padded at all.
FEW_LEVELS = 64


class Arrays(NamedTuple):
    """The fields of `Data` that depend on the way of elimination."""

    base: Base | None
    cross_products: np.ndarray
    group_products: np.ndarray | None
    parents: tuple[np.ndarray | None, ...]
    sparsity: Sparsity | None = None

    @property
    def work(self) -> int:
        """About how many operations the nested solver takes, for one direction of θ."""
        work = len(self.cross_products) ** 3 + (
            0 if self.group_products is None else self.group_products.size * len(self.cross_products)
        )
        if self.base is None:
            return work
        t, m, levels = self.base.columns.shape
        return work + levels * t * (m + 1) * (t + m + 1) + len(self.base.count) * t**3 // 8


class Arrangement(NamedTuple):
    """Which terms are in the `groupings` and which are `crossed`, with the padded `levels` of each.

    The `row_blocks` makes the base of the rows, and the `reduction` does the same to a response. Only the
    sparse solver has an `indexing`.
    """

    solver: str
    groupings: list[Grouping]
    crossed: list[int]
    levels: dict[int, int]
    fixed: FixedBasis
    row_blocks: RowBlocks | None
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

    def columns(self, grouping: Grouping) -> np.ndarray:
        """What each row has in the d columns of its level of the grouping, (n, d)."""
        return np.hstack(
            [level_columns(self.bases[i].Z, self.design.terms[i].shape[1]) for i in grouping.terms]
        )


def as_matrices(rows: WeightedDesign, solver: str, listed: Collection[int] = ()) -> Arrangement:
    """That of the reference or the marginal solver: the n rows of [Z X], without the `listed` terms."""
    design, n = rows.design, len(rows.design.y)
    (costs.check_reference if solver == "reference" else costs.check_marginal)(design)
    levels = {i: len(term.levels) for i, term in enumerate(design.terms)}
    fixed, X = rows.orthogonal_X()
    Z = _crossed_columns(rows, [i for i in levels if i not in listed], levels)
    W = X if Z is None else np.hstack([Z.toarray(), X])
    # The rows go in the order of the largest field's places, whose G then needs no look-up.
    field = max(listed, key=lambda i: design.terms[i].shape[1], default=None)
    order = np.arange(n) if field is None else np.argsort(rows.bases[field].Z.indices, kind="stable")
    row_blocks = blocking.as_one_block(design.residual, order, blocked=rows.block is not None)
    base = Base(
        W[order, :, None], np.ones((n, 1)), np.ones(1), positions=row_blocks.positions, known=row_blocks.known
    )
    reduction = Reduction(design.offset, rows.root_weights, X, row_blocks.Q, 0 * X, None, Z, False, n, 0)
    arrays = Arrays(base, np.zeros((W.shape[1],) * 2), None, ())
    return Arrangement(solver, [], list(levels), levels, fixed, row_blocks, reduction, arrays)


def in_rounds(rows: WeightedDesign, budget: float, reweighted: bool) -> Arrangement | None:
    """That with the sparse solver, unless it costs more than the `budget`. It is always padded."""
    design, n, Zs = rows.design, len(rows.design.y), [basis.Z for basis in rows.bases]
    fixed, indicators, dense_columns = sparse_basis(design.X, rows.root_weights)
    graph, m = Graph.of(design, Zs, rows.block, indicators), dense_columns.shape[1]
    if budget < np.inf and not (
        graph.is_sparse and costs.fits(graph, m) and costs.operations(graph, m) < budget
    ):
        return None
    if not costs.fits(graph, m):
        raise costs.too_large(design, graph, m)

    row_blocks = (
        blocking.by_rows(n, bucket(n)) if rows.block is None else _by_blocks(design, rows.block, True)
    )
    row_blocks = replace(row_blocks, alike=not reweighted)
    indexing = Indexing(graph, [term.shape for term in design.terms], m, pooled=not reweighted)
    Q, t = row_blocks.Q, len(row_blocks.present)
    base = rows_as_base(
        row_blocks, dense_columns, (Q.T @ sparse.hstack([*Zs, indicators], format="csr")).tocoo()
    )
    # y is centred on the orthogonal columns alone.
    X = sparse.hstack(
        [sparse.csc_array((n, fixed.oblique)), indicators[:, fixed.oblique :], dense_columns], "csr"
    )
    reduction = Reduction(
        design.offset, rows.root_weights, X, Q, np.zeros_like(dense_columns), None, None, False, t, 0
    )
    levels = {i: len(term.levels) for i, term in enumerate(design.terms)}
    arrays = Arrays(base, np.zeros((m, m)), None, (), indexing.sparsity(base))
    return Arrangement("sparse", [], list(levels), levels, fixed, row_blocks, reduction, arrays, indexing)


def nested(
    rows: WeightedDesign,
    groupings: list[Grouping],
    padded: bool,
    fixed_rotation: np.ndarray | None,
    reweighted: bool,
) -> Arrangement:
    """That with these groupings and a dense Schur complement. The other arguments are those of a `System`."""
    design, block = rows.design, rows.block
    nested = {i for grouping in groupings for i in grouping.terms}
    crossed = [i for i in range(len(design.terms)) if i not in nested]
    _check_schur(design, crossed)
    levels = _levels(rows, groupings, crossed, padded)

    fixed, X = rows.orthogonal_X(fixed_rotation)
    row_blocks = None if reweighted and block is None else _row_blocks(rows, groupings, levels, padded)
    if reweighted and row_blocks is not None:
        row_blocks = replace(row_blocks, alike=False)

    upper = groupings if row_blocks is None or row_blocks.Z is None else groupings[1:]
    above, a = [rows.columns(grouping) for grouping in upper], sum(grouping.d for grouping in upper)
    first = (np.asarray(upper[0].level), levels[upper[0].terms[0]]) if upper else None
    Z = _crossed_columns(rows, crossed, levels)
    columns = np.vstack([part.T for part in (*above, X)]).T if above else X
    base, cross_products, group_products, X_outside, above_rows = form_products(
        row_blocks, columns, a, first, Z, padded
    )

    Q, t, used = (
        (None, 0, 0)
        if row_blocks is None
        else (row_blocks.Q, len(row_blocks.present), row_blocks.present.sum())
    )
    reduction = Reduction(
        design.offset, rows.root_weights, X, Q, X_outside, above_rows, Z, bool(len(X) > used), t, a
    )
    chain: list[tuple[Any, int]] = [(grouping.level, levels[grouping.terms[0]]) for grouping in groupings]
    if block is not None and row_blocks is not None and row_blocks.Z is None:
        chain.insert(0, (block, row_blocks.present.shape[1]))
    parents = tuple(parent_of(*inner, outer[0]) for inner, outer in itertools.pairwise(chain))
    return Arrangement(
        "nested",
        groupings,
        crossed,
        levels,
        fixed,
        row_blocks,
        reduction,
        Arrays(base, cross_products, group_products, parents),
    )


def _check_schur(design: Design, crossed: list[int]) -> None:
    terms = [design.terms[i] for i in crossed]
    size = sum(term.Z.shape[1] for term in terms) + design.X.shape[1]
    if size > costs.MOST_DENSE_COLUMNS:
        names = "".join(f" and the {term.Z.shape[1]:,} effects of {term.name}" for term in terms)
        raise InputError(
            f"The dense part of this model has {size:,} columns: X{names}. "
            f"The limit is {costs.MOST_DENSE_COLUMNS:,}; terms that are nested do not count towards it."
        )


def _padded_levels(levels: int, d: int, padded: bool) -> int:
    """For blocks of d rows."""
    if not padded or (d > SMALL_BLOCK and levels < FEW_LEVELS):
        return levels
    return bucket(levels) if d <= SMALL_BLOCK else dense_bucket(levels)


def _joins_blocks(grouping: Grouping, block: np.ndarray) -> bool:
    """Whether the first grouping is absorbed together with the blocks of R."""
    return grouping.level is None or coincide(grouping.level, grouping.levels, block)


def _levels(
    rows: WeightedDesign, groupings: list[Grouping], crossed: list[int], padded: bool
) -> dict[int, int]:
    levels: dict[int, int] = {}
    for grouping in groupings:
        d = grouping.d
        if grouping is groupings[0] and rows.block is not None and _joins_blocks(grouping, rows.block):
            d = max(d, int(np.bincount(rows.block).max()))
        levels |= dict.fromkeys(grouping.terms, _padded_levels(grouping.levels, d, padded))
    for i in crossed:
        count, d = rows.design.terms[i].shape
        levels[i] = dense_bucket(count) if padded and d <= SMALL_BLOCK else count
    return levels


def _by_blocks(design: Design, block: np.ndarray, padded: bool) -> RowBlocks:
    sizes = np.bincount(block)
    return blocking.by_blocks(design.residual, block, _padded_levels(len(sizes), int(sizes.max()), padded))


def _row_blocks(
    rows: WeightedDesign, groupings: list[Grouping], levels: dict[int, int], padded: bool
) -> RowBlocks | None:
    """That of the base: the blocks of R, the levels of the first grouping, or both at once."""
    design, block = rows.design, rows.block
    if block is not None and not (groupings and _joins_blocks(groupings[0], block)):
        return _by_blocks(design, block, padded)
    if not groupings:
        return None
    grouping, count = groupings[0], levels[groupings[0].terms[0]]
    terms, Zs = [design.terms[i] for i in grouping.terms], [rows.bases[i].Z for i in grouping.terms]
    if block is not None:
        level: Any = terms[0].level
        row_blocks = blocking.with_columns(
            blocking.by_blocks(design.residual, level, count), rows.columns(grouping)
        )
        if terms[0].kernel is not None:
            row_blocks = blocking.across_blocks(row_blocks, level, dense_kernel(terms[0].kernel))
    elif grouping.level is None:
        kernel = None if terms[0].kernel is None else dense_kernel(terms[0].kernel)
        row_blocks = blocking.by_rotation(Zs[0], kernel, count)
    else:
        row_blocks = blocking.by_levels(Zs, [term.shape[1] for term in terms], grouping.level, count)
    return replace(row_blocks, alike=all(len(term.positions) == 1 for term in terms))


def _crossed_columns(
    rows: WeightedDesign, crossed: list[int], levels: dict[int, int]
) -> sparse.csr_array | None:
    blocks = []
    for i in crossed:
        Z, width = rows.bases[i].Z, levels[i] * rows.design.terms[i].shape[1]
        blocks.append(sparse.csr_array((Z.data, Z.indices, Z.indptr), shape=(Z.shape[0], width)))
    return sparse.hstack(blocks, format="csr") if blocks else None
