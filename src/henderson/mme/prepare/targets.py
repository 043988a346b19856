"""Functions with parts at new positions, as the `Targets` of kriging."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from henderson.mme.kriging import Bins, Points, Targets
from henderson.mme.layout import footprint, schur_size
from henderson.mme.prepare.places import Arranged, solution_starts
from henderson.mme.prepare.sizes import bucket, dense_bucket, pad
from henderson.runtime.devices import power_of_two
from henderson.runtime.linalg import ELEMENTWISE_INVERSE

# The arrays of a run hold about this many numbers each, unless the model's own are larger.
NUMBERS_IN_A_RUN = 500_000


class Unobserved(NamedTuple):
    """What q functions take from the owner of parameters number `part`: its value at `positions` (q, dims),
    times `scale` (q,).

    `group` (q,) is the term's level or the residual's block, or −1 for none of the fit's. The value
    includes that of a `nugget`, or does not.
    """

    part: int
    group: np.ndarray
    positions: np.ndarray
    scale: np.ndarray
    nugget: bool = True

    def rows(self, index: np.ndarray) -> Unobserved:
        """That of some of the functions."""
        return self._replace(
            group=self.group[index], positions=self.positions[index], scale=self.scale[index]
        )


class _Entrance(NamedTuple):
    """How the g groups of a term or of the residual enter the equations: at a `step`, or after all.

    A group has t effects or errors at its `positions` (1 or g, t, dims), which the engine has times `scale`
    (1 or g, t). `levels` (g, L) spreads them over the levels of the step.
    """

    step: int | None
    positions: np.ndarray
    scale: np.ndarray
    levels: sparse.csr_array


def _step_sizes(system: Arranged) -> list[tuple[int, int]]:
    """The effects of a level and the number of levels, for each step. Blocks of R alone have no effects."""
    sizes = [(grouping.d, system.levels[grouping.terms[0]]) for grouping in system.groupings]
    if system.row_blocks is not None and system.row_blocks.Z is None and not system.layout.on_rows:
        sizes.insert(0, (0, system.row_blocks.present.shape[1]))
    return sizes


def _term_entrance(system: Arranged, i: int) -> _Entrance:
    term, levels = system.data.terms[i], sparse.eye_array(system.levels[i], format="csr")
    groupings = [grouping.terms for grouping in system.groupings]
    first = len(_step_sizes(system)) - len(groupings)
    step = next((first + j for j, terms in enumerate(groupings) if i in terms), None)
    if step == 0 and system.row_blocks is not None and system.row_blocks.rotation is not None:
        levels = sparse.csr_array(system.row_blocks.rotation)
    return _Entrance(step, term.positions, term.scale.T, levels)


def _residual_entrance(system: Arranged) -> _Entrance:
    row_blocks, block = system.row_blocks, system.design.residual.block
    assert row_blocks is not None and row_blocks.positions is not None and block is not None
    (t, levels), Q = row_blocks.present.shape, sparse.csr_array(row_blocks.Q)
    slot, level = np.divmod(Q.indices[Q.indptr[:-1]], levels)
    example = np.unique(block, return_index=True)[1]
    # The engine's errors are those of R₀, times the root of the unit.
    scale = np.zeros((len(example), t))
    scale[block, slot] = np.sqrt(system.data.unit)
    rows = Q[example]
    levels_of_blocks = sparse.csr_array(
        (rows.data, rows.indices % levels, rows.indptr), (len(example), levels)
    )
    step = None if system.layout.on_rows else 0
    return _Entrance(step, _of_groups(row_blocks.positions, level[example]), scale, levels_of_blocks)


def _of_groups(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """values[group], where a first axis of 1 serves all."""
    return values if len(values) == 1 else values[group]


def _shares(entrance: _Entrance, new: Unobserved) -> sparse.csr_array:
    """(q, L): how each function's group is spread over the engine's levels."""
    rows = np.flatnonzero(new.group >= 0)
    shape = (len(new.group), entrance.levels.shape[0])
    return sparse.csr_array((np.ones(len(rows)), (rows, new.group[rows])), shape) @ entrance.levels


class _Packing:
    """Bins for the distinct pairs among `keys`, which are level · q + function.

    Where a level has a large block, its pairs share bins, so that the block is not copied for each.
    """

    def __init__(self, keys: np.ndarray, q: int, shared: bool) -> None:
        self._keys, self._q = np.unique(keys), q
        self.level, self.function = np.divmod(self._keys, q)
        _, first, which, counts = np.unique(
            self.level, return_index=True, return_inverse=True, return_counts=True
        )
        # Sizes go by at least q pairs, and are rounded, so that the runs of a long list share a program.
        pairs, slots = max(q, len(self._keys)), 1
        if shared:
            slots = q if len(counts) <= 1 else power_of_two(pairs / len(counts))
        bins_of_level = -(-counts // slots)
        bin_in_level, slot = np.divmod(np.arange(len(self._keys)) - first[which], slots)
        self._bin = (np.cumsum(bins_of_level) - bins_of_level)[which] + bin_in_level
        bins = max(int(bins_of_level.sum()), pairs // slots)
        self.shape = slots, bins if bins in (1, q) else dense_bucket(bins)
        self._place = slot * self.shape[1] + self._bin

    def places(self, function: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Where some of the pairs are, counted row by row."""
        return self._place[np.searchsorted(self._keys, level.astype(np.int64) * self._q + function)]

    def filled(self, values: np.ndarray, places: np.ndarray | None = None, height: int = 1) -> np.ndarray:
        """(height, s, B), with `values` at some `places`, by default those of all pairs."""
        array = np.zeros(height * self.shape[0] * self.shape[1], values.dtype)
        array[self._place if places is None else places] = values
        return array.reshape(height, *self.shape)

    def bins(self, value: np.ndarray, up: np.ndarray) -> Bins:
        """With the coefficients (d, s, B), and the place in the next step of each pair."""
        level = np.zeros(self.shape[1], np.int64)
        level[self._bin] = self.level
        return Bins(level, self.filled(self.function)[0], self.filled(up)[0], value)


class _Targeting:
    """Makes the `Targets` of functions that take values from the same owners of parameters."""

    def __init__(self, system: Arranged, parts: Sequence[int]) -> None:
        self._system, self._sizes = system, _step_sizes(system)
        terms = len(system.design.terms)
        self._entrances = {
            i: _term_entrance(system, i) if i < terms else _residual_entrance(system) for i in parts
        }
        self._heights = [d for d, _ in self._sizes]
        if system.row_blocks is not None and self._heights:
            self._heights[0] = max(self._heights[0], len(system.row_blocks.present))

    def run_length(self) -> int:
        """How many functions are taken together. Each run repeats the elimination, so it grows with that."""
        system = self._system
        # A function holds its rows in each step, and a copy of the step's columns unless it shares a bin.
        columns = schur_size(system.layout, system.data) + 1
        width = sum(height + columns * min(height, ELEMENTWISE_INVERSE) for height in self._heights)
        rotated = bool(system.groupings) and system.groupings[0].level is None
        if system.layout.on_rows:
            width = len(system.design.y)
        if rotated:
            width *= self._sizes[0][1]
        if any(entrance.step is None for entrance in self._entrances.values()):
            # A crossed term meets every level of every step.
            width += sum(
                height * levels for height, (_, levels) in zip(self._heights, self._sizes, strict=True)
            )
        return max(8, max(NUMBERS_IN_A_RUN, 2 * footprint(system.data)) // (width + columns))

    def _packings(self, touched: list[list[tuple[np.ndarray, np.ndarray]]], q: int) -> list[_Packing]:
        """For each step, from the (functions, levels) that start there, and those handed up to it."""
        packings: list[_Packing] = []
        for i, pairs in enumerate(touched):
            if packings:
                pairs = [*pairs, self._handed(packings[-1], i - 1)]
            keys = np.concatenate([level.astype(np.int64) * q + function for function, level in pairs])
            packings.append(_Packing(keys, q, shared=self._heights[i] > ELEMENTWISE_INVERSE))
        return packings

    def _handed(self, packing: _Packing, step: int) -> tuple[np.ndarray, np.ndarray]:
        return packing.function, self._system.data.parents[step][packing.level]

    def targets(self, functions: sparse.csr_array, unobserved: Sequence[Unobserved]) -> Targets:
        """For q functions of the solution, one a row."""
        q, starts = functions.shape[0], solution_starts(self._system)
        starts = [0] * (len(self._sizes) - len(self._system.groupings)) + starts
        own = [functions[:, starts[i] : starts[i + 1]].tocoo() for i in range(len(self._sizes))]
        touched = [
            [(each.row, each.col % levels)] for each, (_, levels) in zip(own, self._sizes, strict=True)
        ]
        shares = {new.part: _shares(self._entrances[new.part], new).tocoo() for new in unobserved}
        for part, share in shares.items():
            if (step := self._entrances[part].step) is not None:
                touched[step].append((share.row, share.col))
        packings, steps = self._packings(touched, q), []
        for i, (packing, entries, (d, levels)) in enumerate(zip(packings, own, self._sizes, strict=True)):
            effect, level = np.divmod(entries.col.astype(np.int64), levels)
            places = effect * np.prod(packing.shape) + packing.places(entries.row, level)
            last = i + 1 == len(packings)
            up = packing.function if last else packings[i + 1].places(*self._handed(packing, i))
            steps.append(packing.bins(packing.filled(entries.data, places, d), up))
        points: list[Points | None] = [None] * len(self._system.layout.parts)
        for new in unobserved:
            points[new.part] = self._points(new, shares[new.part], packings)
        return Targets(tuple(steps), functions[:, starts[-2] :].T.toarray(), tuple(points))

    def _points(self, new: Unobserved, shares: sparse.coo_array, packings: list[_Packing]) -> Points:
        entrance, group = self._entrances[new.part], np.maximum(new.group, 0)
        if entrance.step is None and new.part == len(self._system.design.terms):
            share = shares.T.toarray()
            variance: np.ndarray = np.ones(len(group))
        elif entrance.step is None:
            share = self._related(new.part, shares.T.toarray())
            variance = share[group, np.arange(len(group))]
        else:
            packing = packings[entrance.step]
            share = packing.filled(shares.data, packing.places(shares.row, shares.col))[0]
            variance = np.bincount(shares.row, shares.data**2, len(group))
        return Points(
            at=new.positions,
            group=group,
            fitted=_of_groups(entrance.positions, group),
            scale=_of_groups(entrance.scale, group).T * new.scale,
            weight=np.where(new.group >= 0, variance, 1) * new.scale**2,
            nugget=np.bool_(new.nugget),
            share=share,
        )

    def _related(self, i: int, indicators: np.ndarray) -> np.ndarray:
        """The kernel of a crossed term times the `indicators` (L, q) of its levels."""
        term = self._system.design.terms[i]
        if term.kernel is None:
            return indicators
        return pad(term.kernel @ indicators[: term.shape[0]], len(indicators), axis=0)


def kriging_runs(
    system: Arranged, functions: sparse.csr_array, unobserved: Sequence[Unobserved]
) -> Iterator[tuple[int, Targets]]:
    """Functions of the solution plus what is `unobserved`, in runs of one length, and how many each has.

    The last run is filled up with its last function.
    """
    targeting, count = _Targeting(system, [new.part for new in unobserved]), functions.shape[0]
    most = targeting.run_length()
    runs = -(-count // most)
    length = bucket(count) if bucket(count) <= most else dense_bucket(-(-count // runs))
    for start in range(0, count, length):
        index = np.minimum(np.arange(start, start + length), count - 1)
        targets = targeting.targets(functions[index], [new.rows(index) for new in unobserved])
        yield min(length, count - start), targets
