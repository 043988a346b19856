"""A design made ready for the engine, with the maps between the engine's coordinates and the user's."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from henderson.design.arrays import Design
from henderson.design.covariance import as_weighted_blocks
from henderson.design.precision import dense_kernel
from henderson.errors import InputError
from henderson.mme.layout import Base, Data, Layout, Response, TermData, footprint
from henderson.mme.pattern import Pattern
from henderson.mme.prepare import costs, places
from henderson.mme.prepare import grouping as groupings
from henderson.mme.prepare.graph import Graph
from henderson.mme.prepare.indexing import Indexing
from henderson.mme.prepare.indicators import sparse_basis
from henderson.mme.prepare.order import Tier, choose, coincide, parent_of
from henderson.mme.prepare.products import cross_products, rows_as_base
from henderson.mme.prepare.reduction import Reduction
from henderson.mme.prepare.sizes import bucket, core_bucket, pad
from henderson.mme.prepare.standardize import (
    fixed_basis,
    has_axes,
    level_columns,
    orthogonal_axes,
    term_basis,
    weighted_rows,
)
from henderson.runtime.devices import join, power_of_two, take
from henderson.runtime.linalg import ELEMENTWISE_INVERSE

# Beyond this many operations for a Hessian, the average information is the faster way to the optimum.
LARGE_WORK = 10_000_000
# A sparse core goes further, as it takes seconds to compile a second program for the exact information.
LARGE_SPARSE_WORK = 5e9
# Responses are reduced in blocks of about this many numbers, which stay in the processor's cache.
BLOCK_NUMBERS = 100_000
WIDEST_BLOCK = 256
# The most columns of X whose covariance matrix a sparse core forms for any function of b.
WIDE_X = 64
# Many functions are worth a sparse system that costs up to this many times the dense one.
TWIN_COST = 5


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


class System:
    """The `layout`, `data` and `rows` of a design.

    For one response, sizes are `padded` to a few buckets, so that models share their programs. The engine
    works in θ̃, with θ = `to_theta` θ̃: an unstructured term has G = B G̃ B' for axes B that make its columns
    orthogonal. `axes` gives other ones by the term's number, or None for the term's own θ. Likewise
    `fixed_rotation` turns the orthogonal basis of X.

    A system that is `reweighted` for each response does nothing to the rows that depends on the weights:
    no QR of a level, no rotation of a kernel, and no patterns that groups share.

    The core is sparse if that costs less than the `budget`, which by default is the cost of the tiers. Such a
    system is always padded, and has an `indexing`.
    """

    def __init__(
        self,
        design: Design,
        padded: bool = True,
        axes: Mapping[int, np.ndarray | None] | None = None,
        fixed_rotation: np.ndarray | None = None,
        reweighted: bool = False,
        budget: float | None = None,
    ) -> None:
        self.design, self.padded, self.fixed_rotation = design, padded, fixed_rotation
        self.reweighted, n = reweighted, len(design.y)
        weights, block = as_weighted_blocks(design.residual, n)
        unit = 1.0 if weights is None else 1 / float(np.mean(weights))
        root_weights = None if weights is None else np.sqrt(weights * unit)
        self.bases = []
        for i, term in enumerate(design.terms):
            Z = weighted_rows(term.Z, root_weights)
            along = axes[i] if axes and i in axes else orthogonal_axes(term, Z)
            self.bases.append(term_basis(Z, term.shape[1], along))

        self.tiers = choose(design, block, may_rotate=not reweighted)
        self.indexing: Indexing | None = None
        if budget is None:
            budget = 0 if reweighted else costs.gain_over_tiers(design, self.tiers)
        arrays = self._in_rounds(block, root_weights, budget) if budget > 0 else None
        arrays = arrays or self._in_tiers(block, root_weights)

        p = self.fixed.basis.shape[1]
        constant = n * np.log(2 * np.pi) - (0 if root_weights is None else 2 * np.sum(np.log(root_weights)))
        self.data = Data(
            terms=tuple(self._term_data(i) for i in range(len(design.terms))),
            sizes=tuple(np.zeros((0, self.levels[tier.terms[0]])) for tier in self.tiers),
            df=np.float64(n - (0 if self.grouping is None else self.grouping.present.sum())),
            unit=np.float64(unit),
            constants=np.array([constant, constant - p * np.log(2 * np.pi) + self.fixed.logdet]),
            **arrays._asdict(),
        )
        layout = Layout(
            terms=tuple(term.structure for term in design.terms),
            residual=design.residual.structure,
            blocked=block is not None,
            tiers=tuple(tier.terms for tier in self.tiers),
            crossed=tuple((i, self.levels[i]) for i in self.crossed),
            p=p,
            large=False,
            sparse=self.indexing is not None,
        )
        if self.indexing is None:
            large = arrays.work * layout.count > LARGE_WORK
        else:
            large = (
                costs.operations(self.indexing.graph, len(arrays.within)) * layout.count > LARGE_SPARSE_WORK
            )
        unpooled_batch = not self.padded and (arrays.base is None or arrays.base.moments is None)
        self.layout = replace(layout, large=large, by_vectors=large or unpooled_batch)

    def _in_rounds(
        self, block: np.ndarray | None, root_weights: np.ndarray | None, budget: float
    ) -> Arrays | None:
        """The arrays of a sparse core, unless it costs more than the `budget`."""
        design, n = self.design, len(self.design.y)
        fixed, indicators, border = sparse_basis(design.X, root_weights)
        graph, m = Graph.of(design, [basis.Z for basis in self.bases], block, indicators), border.shape[1]
        if budget < np.inf and not (
            graph.is_sparse and costs.fits(graph, m) and costs.operations(graph, m) < budget
        ):
            return None
        if not costs.fits(graph, m):
            raise costs.too_large(design, graph, m)
        self.padded, self.tiers, self.fixed = True, [], fixed
        self.crossed = list(range(len(design.terms)))
        self.levels = {i: len(term.levels) for i, term in enumerate(design.terms)}
        self.grouping = groupings.by_rows(n, bucket(n)) if block is None else self._group(block)
        self.indexing = Indexing(graph, [term.shape for term in design.terms], m)
        assert self.grouping is not None
        Q, t = self.grouping.Q, len(self.grouping.present)
        nodes = sparse.hstack([*(basis.Z for basis in self.bases), indicators], format="csr")
        base = rows_as_base(self.grouping, border, (Q.T @ nodes).tocoo())
        # y is centred on the orthogonal columns alone.
        X = sparse.hstack(
            [sparse.csc_array((n, fixed.oblique)), indicators[:, fixed.oblique :], border], "csr"
        )
        self.reduction = Reduction(
            design.offset, root_weights, X, Q, np.zeros_like(border), None, None, False, t, 0
        )
        return Arrays(base, np.zeros((m, m)), None, (), self.indexing.pattern(base))

    def _in_tiers(self, block: np.ndarray | None, root_weights: np.ndarray | None) -> Arrays:
        """The arrays of the tiers and a dense core."""
        design, padded = self.design, self.padded
        nested = {i for tier in self.tiers for i in tier.terms}
        self.levels = {i: self._padded_levels(tier.levels, tier.d) for tier in self.tiers for i in tier.terms}
        self.crossed = [i for i in range(len(design.terms)) if i not in nested]
        for i in self.crossed:
            levels, d = design.terms[i].shape
            self.levels[i] = levels if not padded or d > 8 else core_bucket(levels)
        self._check_core()

        X = design.dense_X("this model")
        X = X if root_weights is None else X * root_weights[:, None]
        self.fixed = fixed_basis(X, self.fixed_rotation)
        X = (self.fixed.basis.T @ X.T).T
        self.grouping = grouping = None if self.reweighted and block is None else self._group(block)
        if self.reweighted and grouping is not None:
            self.grouping = grouping = replace(grouping, alike=False)

        bare = grouping is not None and grouping.Z is None
        upper = self.tiers if bare or grouping is None else self.tiers[1:]
        above, a = [self._columns(tier) for tier in upper], sum(tier.d for tier in upper)
        first = (np.asarray(upper[0].level), self.levels[upper[0].terms[0]]) if upper else None
        crossed = self._crossed_columns()
        columns = np.vstack([part.T for part in (*above, X)]).T if above else X
        base, within, border, X_outside, above_rows = cross_products(
            grouping, columns, a, first, crossed, padded
        )

        Q, t, used = (
            (None, 0, 0) if grouping is None else (grouping.Q, len(grouping.present), grouping.present.sum())
        )
        self.reduction = Reduction(
            design.offset, root_weights, X, Q, X_outside, above_rows, crossed, bool(len(X) > used), t, a
        )
        return Arrays(base, within, border, self._parents(block if bare else None))

    def _padded_levels(self, levels: int, d: int) -> int:
        """Padding is dear where each level has a large block."""
        if not self.padded or (d > 8 and levels < 64):
            return levels
        return bucket(levels) if d <= 8 else core_bucket(levels)

    def _check_core(self) -> None:
        terms = [self.design.terms[i] for i in self.crossed]
        size = sum(term.Z.shape[1] for term in terms) + self.design.X.shape[1]
        if size > costs.MOST_CORE_COLUMNS:
            names = "".join(f" and the {term.Z.shape[1]:,} effects of {term.name}" for term in terms)
            raise InputError(
                f"The dense part of this model has {size:,} columns: X{names}. "
                f"The limit is {costs.MOST_CORE_COLUMNS:,}; terms that are nested do not count towards it."
            )

    def _columns(self, tier: Tier) -> np.ndarray:
        """What each row has in the d columns of its level of the tier, (n, d)."""
        return np.hstack([level_columns(self.bases[i].Z, self.design.terms[i].shape[1]) for i in tier.terms])

    def _group(self, block: np.ndarray | None) -> groupings.Grouping | None:
        tier, residual = self.tiers[0] if self.tiers else None, self.design.residual
        if block is not None and (
            tier is None or not (tier.level is None or coincide(tier.level, tier.levels, block))
        ):
            sizes = np.bincount(block)
            return groupings.by_blocks(residual, block, self._padded_levels(len(sizes), int(sizes.max())))
        if tier is None:
            return None
        terms, Zs = [self.design.terms[i] for i in tier.terms], [self.bases[i].Z for i in tier.terms]
        if block is not None:
            level: Any = terms[0].level
            levels = self._padded_levels(tier.levels, max(tier.d, int(np.bincount(block).max())))
            self.levels |= dict.fromkeys(tier.terms, levels)
            grouping = groupings.with_columns(
                groupings.by_blocks(residual, level, levels), self._columns(tier)
            )
            if terms[0].kernel is not None:
                grouping = groupings.across_blocks(grouping, level, dense_kernel(terms[0].kernel))
        elif tier.level is None:
            kernel = None if terms[0].kernel is None else dense_kernel(terms[0].kernel)
            grouping = groupings.by_rotation(Zs[0], kernel, self.levels[tier.terms[0]])
        else:
            grouping = groupings.by_levels(
                Zs, [term.shape[1] for term in terms], tier.level, self.levels[tier.terms[0]]
            )
        return replace(grouping, alike=all(len(term.positions) == 1 for term in terms))

    def _crossed_columns(self) -> sparse.csr_array | None:
        blocks = []
        for i in self.crossed:
            Z, width = self.bases[i].Z, self.levels[i] * self.design.terms[i].shape[1]
            blocks.append(sparse.csr_array((Z.data, Z.indices, Z.indptr), shape=(Z.shape[0], width)))
        return sparse.hstack(blocks, format="csr") if blocks else None

    def _parents(self, block: np.ndarray | None) -> tuple[np.ndarray | None, ...]:
        chain: list[tuple[Any, int]] = [(tier.level, self.levels[tier.terms[0]]) for tier in self.tiers]
        if block is not None and self.grouping is not None:
            chain.insert(0, (block, self.grouping.present.shape[1]))
        return tuple(parent_of(*inner, outer[0]) for inner, outer in itertools.pairwise(chain))

    def _term_data(self, i: int) -> TermData:
        term, levels = self.design.terms[i], self.levels[i]
        positions, scale, kernel = term.positions, self.bases[i].scale[:, None], None
        if len(positions) > 1:
            positions = positions[np.minimum(np.arange(levels), len(positions) - 1)]
        if term.present is not None:
            scale = scale * pad(term.present.T, len(positions))
        in_pattern = self.indexing is not None and not isinstance(term.kernel, np.ndarray)
        if term.kernel is not None and i in self.crossed and not in_pattern:
            kernel = pad(pad(dense_kernel(term.kernel), levels), levels, axis=0)
        return TermData(positions, scale, kernel)

    @np.errstate(over="ignore", invalid="ignore")
    def respond(self, Y: np.ndarray) -> Response:
        """The responses in the rows of Y, (m, n), with the response axis first.

        They go in blocks of one width, so that BLAS rounds each alike however many there are.
        """
        width = 1 if self.padded else power_of_two(min(BLOCK_NUMBERS / Y.shape[1], WIDEST_BLOCK))
        blocks = (np.ascontiguousarray(pad(Y[i : i + width].T, width)) for i in range(0, len(Y), width))
        return take(join([self.reduction.respond(block) for block in blocks]), slice(len(Y)))

    @property
    def has_wide_X(self) -> bool:
        """Whether the whole covariance matrix of b is dear, as it takes a sparse solve for each column."""
        return self.layout.sparse and self.layout.p > WIDE_X

    @cached_property
    def response(self) -> Response:
        """The design's own y."""
        return take(self.respond(self.design.y[None]), 0)

    @cached_property
    def evaluation_size(self) -> int:
        """About how many numbers one evaluation works on. A large block counts as its inverse costs."""
        sides = len(self.data.within), 0 if self.data.base is None else len(self.data.base.present)
        return footprint(self.data) + sum(side**3 for side in sides if side > ELEMENTWISE_INVERSE)

    @cached_property
    def axes(self) -> np.ndarray:
        """The axes B of each unstructured term, row by row in one vector; NaN for one in its own θ."""
        flat = [
            np.full(basis.basis.size, np.nan) if basis.to_theta is None else basis.basis.ravel()
            for term, basis in zip(self.design.terms, self.bases, strict=True)
            if has_axes(term)
        ]
        return np.concatenate([np.zeros(0), *flat])

    def rotated(self, axes: Mapping[int, np.ndarray | None], fixed_rotation: np.ndarray | None) -> System:
        """The system in other bases, with the same way of elimination."""
        return System(
            self.design, self.padded, axes, fixed_rotation, budget=np.inf if self.layout.sparse else 0
        )

    def _twin(self, budget: float) -> System:
        axes = {i: None if each.to_theta is None else each.basis for i, each in enumerate(self.bases)}
        return System(self.design, axes=axes, budget=budget)

    @cached_property
    def dense_twin(self) -> System | None:
        """The system of tiers with the same θ̃, if that is within the limits."""
        if not self.layout.sparse:
            return self
        if not costs.may_be_dense(self.design):
            return None
        try:
            return self._twin(budget=0)
        except InputError:
            return None

    @cached_property
    def sparse_twin(self) -> System | None:
        """The sparse system with the same θ̃, if it costs no more than a few times as much as this one."""
        if self.layout.sparse:
            return self
        budget = TWIN_COST * float(
            costs.INVERSE * len(self.data.within) ** 3 + costs.PAIR * footprint(self.data)
        )
        twin = self._twin(budget)
        return twin if twin.layout.sparse else None

    @cached_property
    def to_theta(self) -> np.ndarray:
        """The matrix (k, k) that takes the engine's θ̃ to the user's θ."""
        matrix = np.eye(self.layout.count)
        for basis, own in zip(self.bases, self.layout.slices, strict=False):
            if basis.to_theta is not None:
                matrix[own, own] = basis.to_theta
        return matrix

    @cached_property
    def from_theta(self) -> np.ndarray:
        """The inverse of `to_theta`."""
        return np.linalg.inv(self.to_theta)

    @cached_property
    def to_effects(self) -> sparse.csr_array:
        """(p + r, length of the solution): (b, u) from the solution, once that has the response's shift."""
        return places.to_effects(self)
