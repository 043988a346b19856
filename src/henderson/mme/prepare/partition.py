"""The arrays of many data sets that each have their own rows and groups, in a few padded shapes.

One system is made of the rows of all. Since no group has rows of two data sets, its arrays fall apart along
their axis of levels. Only the Schur complement is shared, so each data set's is formed from its own rows, and
its crossed terms number their levels from 0. The bases of X and of the terms stay those of all rows.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from scipy import sparse

from henderson.design.arrays import Design, Term
from henderson.design.covariance import as_weighted_blocks
from henderson.design.ragged import Ragged
from henderson.mme.layout import Base, Data, OwnData, Response, TermData
from henderson.mme.prepare.order import choose
from henderson.mme.prepare.reweighting import LEAST_PIVOT, MOST_INEQUALITY, ReducedResponses, centre, pivots
from henderson.mme.prepare.system import System
from henderson.runtime.devices import take

# Data sets whose crossed terms have more columns are fitted one at a time.
MOST_CROSSED = 64
# So is one whose mean weight is further than this factor from that of all: the starts would not suit it.
OTHER_WEIGHTS = 100
# The rows of data sets are taken in blocks of about this many numbers.
BLOCK_NUMBERS = 500_000
# A shape serves the data sets that have down to this share of its groups, and all with so few.
SMALLEST_SHARE, FEW_GROUPS = 0.4, 8


def _rounded(count: int) -> int:
    """Up to one of 8, 10, 12, 14, 16, 20, …, so that like studies share their programs."""
    step = 2 ** max(int(count).bit_length() - 3, 0)
    return int(-(-count // step) * step)


def _renumbered(term: Term, rows: Ragged) -> Term:
    """The term with the levels of each data set numbered from 0."""
    assert term.level is not None
    levels, d = rows.grouped(term.level), term.shape[1]
    count = _rounded(levels.counts.max())
    columns = levels.place[term.Z.indices // d] * d + term.Z.indices % d
    Z = sparse.csr_array((term.Z.data, columns, term.Z.indptr), (term.Z.shape[0], count * d))
    return replace(
        term, levels=term.levels[np.arange(count) % len(term.levels)], Z=Z, level=levels.place[term.level]
    )


def joint_system(design: Design, rows: Ragged, own_theta: Collection[int]) -> System | None:
    """That of all data sets, if they can be taken apart again. `rows` has the rows of each."""
    if design.residual.known_covariances is not None or not design.parameters:
        return None
    if any(term.level is None or term.kernel is not None for term in design.terms):
        return None
    groupings = choose(design, as_weighted_blocks(design.residual, len(design.y))[1], may_rotate=False)
    nested = {i for grouping in groupings for i in grouping.terms}
    terms = [term if i in nested else _renumbered(term, rows) for i, term in enumerate(design.terms)]
    crossed = [term for i, term in enumerate(terms) if i not in nested]
    if sum(term.Z.shape[1] for term in crossed) > MOST_CROSSED or any(len(t.positions) > 1 for t in crossed):
        return None
    stacked = replace(design, terms=tuple(terms))
    system = System(stacked, False, dict.fromkeys(own_theta), solver="nested", groupings=groupings)
    if (base := system.data.base) is not None and base.pattern is not None:
        system.data = system.data._replace(base=_without_patterns(base))
    return system


def _without_patterns(base: Base) -> Base:
    """The base with a covariance matrix for each of its groups."""
    own_places = base.positions is not None and len(base.positions) > 1
    return Base(
        base.columns,
        base.present[:, base.pattern],
        np.ones(base.columns.shape[-1]),
        Z=None if base.Z is None else base.Z[:, :, base.pattern],
        positions=base.positions[base.pattern] if own_places else base.positions,
    )


class Partition:
    """Takes the `joint_system` apart. Each data set has the number of its `shape`, or −1 if it has none.

    Only those that are `wanted`, and lose no digits in the joint bases, have one. `systems` are by shape.
    """

    def __init__(self, joint: System, rows: Ragged, wanted: np.ndarray) -> None:
        self._joint, self._rows, base = joint, rows, joint.data.base
        levels = [np.asarray(grouping.level) for grouping in joint.groupings]
        if base is not None and base.Z is None:
            levels.insert(0, joint.reduction.Q.tocsr().indices % base.present.shape[1])
        # The groups of each step of the elimination.
        self._steps = [rows.grouped(level) for level in levels]
        sound = self._sum_rows(np.flatnonzero(wanted & (rows.counts > joint.layout.p)))

        self.shape = np.full(len(sound), -1)
        self.systems: list[System] = []
        self._sizes: list[list[int]] = []
        groups = self._steps[0].counts if self._steps else np.ones(len(sound))
        while sound.any():
            most = groups[sound].max()
            members = np.flatnonzero(sound & ((groups >= SMALLEST_SHARE * most) | (most <= FEW_GROUPS)))
            sound[members] = False
            sizes = [_rounded(step.counts[members].max()) for step in self._steps]
            system = joint.standing_for(self._template(members[:1], sizes), int(rows.counts[members].min()))
            if not system.layout.large:
                self.shape[members] = len(self.systems)
                self.systems.append(system)
                self._sizes.append(sizes)

    def _blocks(self, sets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some of the `sets` at a time, of like sizes, with their `padded` rows."""
        counts, width = self._rows.counts, len(self._joint.data.cross_products) + 1
        sets = sets[np.argsort(-counts[sets], kind="stable")]
        while len(sets):
            size = counts[sets[0]]
            block, sets = np.split(sets, [max(1, BLOCK_NUMBERS // (size * width))])
            yield block, *self._rows.padded(block, size)

    @np.errstate(all="ignore")
    def _sum_rows(self, sets: np.ndarray) -> np.ndarray:
        """Form all that is a sum over the rows of each of the `sets`, and tell which are sound, (m,)."""
        joint, rows, reduction, p = self._joint, self._rows, self._joint.reduction, self._joint.layout.p
        m, c = len(rows.counts), len(joint.data.cross_products)
        root_weights = np.ones(joint.nobs) if reduction.root_weights is None else reduction.root_weights
        y, sound = joint.design.y_less_offset * root_weights, np.zeros(m, bool)
        self._shift, self._squares, self._gram = np.zeros((m, p)), np.zeros(m), np.zeros((m, c + 1, c + 1))
        for block, index, real in self._blocks(sets):
            columns = np.concatenate([reduction.X[index], y[index, None]], 2).swapaxes(1, 2) * real[:, None]
            gram = columns[:, :p] @ columns[:, :p].swapaxes(1, 2) / rows.counts[block, None, None]
            sound[block] = np.all(pivots(gram) > LEAST_PIVOT, axis=1)
            self._shift[block], self._squares[block] = centre(columns, np.tile(~sound[block, None], p))
            y[index[real]] = columns[:, p][real]
        sound &= np.isfinite(self._squares)
        products, outside = reduction.split((y * sound[rows.owner])[:, None])
        self._base_y, self._group_y, _ = take(products, 0)
        for block, index, real in self._blocks(sets if reduction.outside else sets[:0]):
            columns = [reduction.X_outside[index], outside[index]]
            if reduction.crossed is not None:
                columns.insert(0, reduction.crossed[index.ravel()].toarray().reshape(*index.shape, -1))
            left = np.concatenate(columns, axis=2) * real[:, :, None]
            self._gram[block] = left.swapaxes(1, 2) @ left

        weights, largest = root_weights**2, np.zeros(m)
        np.maximum.at(largest, rows.owner, weights)
        logdet = np.bincount(rows.owner, np.log(weights), m)
        constant = rows.counts * np.log(2 * np.pi) - logdet
        self._constants = np.column_stack([constant, constant - p * np.log(2 * np.pi) + joint.fixed.logdet])
        sound &= np.abs(np.log(np.bincount(rows.owner, weights, m) / rows.counts)) < np.log(OTHER_WEIGHTS)
        return sound & (largest < MOST_INEQUALITY * np.exp(logdet / rows.counts))

    def _template(self, one: np.ndarray, sizes: list[int]) -> Data:
        """The data of `one` data set."""
        own = take(self._responses(one, sizes), 0).own
        assert own is not None
        data, groupings = own.put_into(self._joint.data), len(self._joint.groupings)
        if data.base is not None:
            data = data._replace(base=data.base._replace(count=np.ones(sizes[0])))
        return data._replace(sizes=tuple(np.zeros((0, size)) for size in sizes[len(sizes) - groupings :]))

    def reduce(self, sets: np.ndarray) -> ReducedResponses:
        """Some data sets of one shape."""
        responses = self._responses(sets, self._sizes[self.shape[sets[0]]])
        return ReducedResponses(responses, np.ones(len(sets), bool), {})

    def _responses(self, sets: np.ndarray, sizes: list[int]) -> Response:
        joint, nobs = self._joint, self._rows.counts[sets]
        data, base = joint.data, joint.data.base
        levels = [step.padded(sets, size) for step, size in zip(self._steps, sizes, strict=True)]

        def cut(step: int, array: np.ndarray | None, padding: bool = False) -> np.ndarray | None:
            """(sets, …, size) from (…, all levels). Each is filled up with zeros, or repeats as `padding`."""
            if array is None:
                return None
            index, real = levels[step]
            return np.moveaxis(array[..., index] if padding else array[..., index] * real, -2, 0)

        def term_data(i: int, term: TermData) -> TermData:
            if len(term.positions) == 1:
                return jax.tree.map(lambda each: np.broadcast_to(each, (len(sets), *each.shape)), term)
            step = next(s for s, each in enumerate(joint.groupings[::-1], 1) if i in each.terms)
            return TermData(term.positions[levels[-step][0]], cut(-step, term.scale, padding=True), None)

        above, gram = int(base is not None), self._gram[sets]
        own = OwnData(
            cross_products=gram[:, :-1, :-1],
            group_products=cut(above, data.group_products),
            constants=self._constants[sets],
            df=nobs.astype(float),
            parents=tuple(
                self._steps[i + 1].place[parent[levels[i][0]]] for i, parent in enumerate(data.parents)
            ),
        )
        if any(len(term.positions) > 1 for term in data.terms):
            own = own._replace(terms=tuple(term_data(i, term) for i, term in enumerate(data.terms)))
        if base is not None:
            columns, present = np.asarray(cut(0, base.columns)), np.asarray(cut(0, base.present))
            if joint.reduction.outside:
                # The crossed terms' own products still hold what the base takes of them.
                crossed = columns[:, :, joint.reduction.a : columns.shape[2] - joint.layout.p]
                c = crossed.shape[2]
                gram[:, :c, :c] -= np.einsum("mtil,mtjl->mij", crossed, crossed)
            own_places = base.positions is not None and len(base.positions) > 1
            own = own._replace(
                df=nobs - present.sum(axis=(1, 2)),
                columns=columns,
                present=present,
                Z=cut(0, base.Z),
                positions=base.positions[levels[0][0]] if own_places else None,
                known=jax.tree.map(partial(cut, 0, padding=True), base.known),
            )
        variance = self._squares[sets] / (nobs - joint.layout.p)
        return Response(
            cut(0, self._base_y), cut(above, self._group_y), gram[:, -1], self._shift[sets], variance, own
        )
