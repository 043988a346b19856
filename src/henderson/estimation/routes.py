"""Which responses can be taken together, and in which system. Fits and their tables go by the same routes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from henderson.design import subset
from henderson.errors import NotEstimableError
from henderson.estimation.problem import Problem
from henderson.estimation.sample import Sample
from henderson.mme import ReducedResponses
from henderson.search.space import Space

# Compiling for one pattern of gaps takes as long as about this many single fits.
COMMON = 256


def rows_of(gaps: bytes | None, n: int) -> slice | np.ndarray:
    """The index of the rows that a response has, from its `Estimates.gaps`."""
    return slice(None) if gaps is None else np.unpackbits(np.frombuffer(gaps, np.uint8), count=n) == 0


def gaps_of(present: np.ndarray) -> np.ndarray:
    """`Estimates.gaps` (m,), from whether each response has each row, (m, n)."""
    packed, gaps = np.packbits(~present, axis=1), np.full(len(present), None)
    for j in np.flatnonzero(packed.any(axis=1)).tolist():
        gaps[j] = packed[j].tobytes()
    return gaps


class Route(NamedTuple):
    """Some responses, by their numbers, with the `problem` on some `rows` that has all of theirs.

    They are taken together in a `space`, or one at a time if that is None.
    """

    members: np.ndarray
    problem: Problem
    rows: slice | np.ndarray
    space: Space | None

    @property
    def own_data(self) -> bool:
        """Whether the responses of the batch differ in more than y."""
        return self.space is not None and (self.space.system.reweighted or self.problem.systems.scanned)

    def reduce(self, sample: Sample) -> ReducedResponses:
        """What each of the sample, on the route's rows, brings to the equations of the batch."""
        assert self.space is not None
        if self.space.system.reweighted:
            return self.problem.reweighting.reduce(*sample.filled())
        if sample.covariates is not None:
            return self.problem.scanning.reduce(sample.covariates)
        return ReducedResponses(self.space.system.respond(sample.y), np.ones(len(sample.y), bool), {})

    def alone(self, one: Sample) -> tuple[Problem, np.ndarray]:
        """The problem of one response by itself, and its y. `one` is on the route's rows."""
        design, present = self.problem.design, one.present()
        if not present.all():
            design, one = subset.on_rows(design, present), one.on_rows(present)
        if one.weights is not None:
            design = subset.with_weights(design, one.weights)
        if one.covariates is not None:
            design = subset.with_last_column(design, one.covariates)
        return self.problem if design is self.problem.design else self.problem.on(design), one.y


def _together(problem: Problem) -> Space | None:
    return None if problem.batch_space.system.padded else problem.batch_space


def plan(problem: Problem, members: np.ndarray, gaps: np.ndarray, weighted: bool) -> Iterator[Route]:
    """The routes of the `members`, given the `gaps` of all. Those whose rows estimate nothing have none.

    A response's route depends on the others only where a large model has many with the same gaps.
    """
    usual = np.equal(gaps[members], None) & (not weighted)  # type: ignore[call-overload]
    if usual.any():
        yield Route(members[usual], problem, slice(None), _together(problem))
    others = members[~usual]
    if not len(others):
        return
    if weighted or problem.reweighted_space is not None:
        yield Route(others, problem, slice(None), problem.reweighted_space)
        return
    by_gaps: dict[bytes, list[int]] = {}
    for j in others.tolist():
        by_gaps.setdefault(gaps[j], []).append(j)
    for pattern, sharing in by_gaps.items():
        rows = np.asarray(rows_of(pattern, len(problem.design.y)))
        own = problem.on(subset.on_rows(problem.design, rows), problem.systems.scanned)
        try:
            space = _together(own) if len(sharing) >= max(COMMON, len(members) / 3) else None
        except NotEstimableError:
            continue
        yield Route(np.array(sharing), own, rows, space)
