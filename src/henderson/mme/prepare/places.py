"""Where the user's effects are in the engine's solution, and functions of them in the engine's terms."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse

from henderson.design import Design
from henderson.mme.layout import Data, Layout, schur_size
from henderson.mme.mse import Scattered, Touched
from henderson.mme.prepare.order import Grouping
from henderson.mme.prepare.row_blocks import RowBlocks
from henderson.mme.prepare.sizes import bucket, dense_bucket, pad
from henderson.mme.prepare.standardize import FixedBasis, TermBasis

# Beside a Schur complement of more columns than this, the number of functions is rounded up in smaller steps.
LARGE_SCHUR = 256
# Beside a Schur complement of up to so many columns, it is at least this. A small model's tables then share a
# program.
SMALL_SCHUR, FEWEST_FUNCTIONS = 64, 256


class Arranged(Protocol):
    """What a `System` knows of where it has put the effects."""

    design: Design
    padded: bool
    groupings: list[Grouping]
    crossed: list[int]
    levels: dict[int, int]
    fixed: FixedBasis
    bases: list[TermBasis]
    row_blocks: RowBlocks | None
    layout: Layout
    data: Data


def solution_starts(system: Arranged) -> list[int]:
    """Where each grouping and then the Schur complement begin in the solution, and where it ends."""
    sizes = [grouping.d * system.levels[grouping.terms[0]] for grouping in system.groupings]
    return np.cumsum([0, *sizes, schur_size(system.layout, system.data)]).tolist()


def effect_places(system: Arranged) -> dict[int, np.ndarray]:
    """For each term, the place of each effect, (L, d)."""
    start, places = 0, {}
    for i in [*(i for grouping in system.groupings for i in grouping.terms), *system.crossed]:
        (levels, d), padded = system.design.terms[i].shape, system.levels[i]
        own = start + np.arange(padded * d)
        places[i] = (own.reshape(padded, d) if i in system.crossed else own.reshape(d, padded).T)[:levels]
        start += padded * d
    return places


def to_effects(system: Arranged) -> sparse.csr_array:
    """(p + r, length of the solution)."""
    places, length = effect_places(system), solution_starts(system)[-1]
    rotation = None if system.row_blocks is None else system.row_blocks.rotation

    def placed(block: np.ndarray | sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
        block = sparse.csr_array(block)
        return sparse.csr_array((block.data, columns[block.indices], block.indptr), (block.shape[0], length))

    blocks = [placed(system.fixed.basis, np.arange(length - system.layout.p, length))]
    for i, (term, basis) in enumerate(zip(system.design.terms, system.bases, strict=True)):
        if rotation is not None and i in system.groupings[0].terms:
            own = sparse.kron(sparse.csr_array(rotation), sparse.csr_array(basis.basis), format="csr")
        else:
            own = sparse.kron(sparse.eye_array(term.shape[0]), sparse.csr_array(basis.basis), format="csr")
        blocks.append(placed(own if term.present is None else own[term.effects], places[i].ravel()))
    return sparse.vstack(blocks, format="csr")


def scatter(system: Arranged, functions: sparse.csr_array, least: int = 0) -> Scattered:
    """Functions of the solution, one a row, as the pairs of function and level that they touch.

    Every array is padded to `least` at least, so that the runs of a long list share a program.
    """
    starts, entries = solution_starts(system), functions.tocoo()
    parents = system.data.parents[len(system.data.parents) - len(system.groupings) + 1 :]
    counts = [system.levels[grouping.terms[0]] for grouping in system.groupings]
    columns = starts[-1] - starts[-2]

    def size(count: int) -> int:
        # Beside a large Schur complement, each function of padding costs as much as a real one.
        if system.layout.sparse:
            return max(count, least, 1)
        if not system.padded:
            return max(count, 1)
        rounded = dense_bucket if columns > LARGE_SCHUR else bucket
        return rounded(max(count, least, FEWEST_FUNCTIONS if columns <= SMALL_SCHUR else 1))

    groupings: list[Touched] = []
    handed = np.zeros(0, np.int64)
    for i, (grouping, levels) in enumerate(zip(system.groupings, counts, strict=True)):
        own = (entries.col >= starts[i]) & (entries.col < starts[i + 1])
        effect, level = np.divmod(entries.col[own] - starts[i], levels)
        keys = np.concatenate([handed, entries.row[own].astype(np.int64) * levels + level])
        keys, pair = np.unique(keys, return_inverse=True)
        value = np.zeros((grouping.d, size(len(keys))))
        value[effect, pair[len(handed) :]] = entries.data[own]
        if groupings:
            groupings[-1] = groupings[-1]._replace(up=pad(pair[: len(handed)], len(groupings[-1].level)))
        function, level = np.divmod(keys, levels)
        if i < len(parents):
            handed = function * counts[i + 1] + parents[i][level]
        function, level = pad(function, value.shape[1]), pad(level, value.shape[1])
        groupings.append(Touched(level, function, function, value))
    return Scattered(tuple(groupings), pad(functions[:, starts[-2] :].T.toarray(), size(functions.shape[0])))
