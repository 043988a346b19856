"""The job of `fit_by`. Its raw columns are the numbers of data sets, since it has the rows of them all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from henderson.cov.linear import Identity
from henderson.design import Design, Residual, subset
from henderson.errors import InputError, NotEstimableError
from henderson.estimation import batch, options, pipeline
from henderson.estimation.estimates import Estimates
from henderson.estimation.problem import Problem
from henderson.formula.coding import CodedDesign
from henderson.formula.data_sets import DataSets
from henderson.inference import batches
from henderson.inference.estimator import Estimator, Single
from henderson.inference.functions import Functions, FunctionsLike, check_estimable, read
from henderson.mme import Partition, System, Systems, joint_system
from henderson.repeated.job import Chunk, Job, Raw
from henderson.repeated.responses import Columnwise, Responses
from henderson.runtime.devices import take
from henderson.runtime.placement import Devices, placed
from henderson.search.space import Space
from henderson.search.status import Status


@dataclass(frozen=True, eq=False)
class JobBy(Job):
    """The `problem` has the design of all the `sets`. Nothing is ever fitted to that."""

    sets: DataSets = field(kw_only=True)

    has_own_rows = True

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:  # type: ignore[override]
        return _remade, (self.problem, self.device, self.sets.design, self.sets.names)

    @property
    def responses(self) -> Responses:
        """The numbers of the data sets, under their names."""
        return Responses(Columnwise(self.sets.names, np.arange(len(self.sets.names)).__getitem__))

    @cached_property
    def regression(self) -> Problem:
        """The problem of X alone, on all rows."""
        design = replace(subset.bare(self.sets.design), terms=(), residual=Residual(Identity(1)))
        return replace(self.problem, systems=Systems(design), start={}, fixed={})

    @property
    def system(self) -> System:
        """One that has the columns of X on all rows."""
        return self.regression.systems.get(batched=True)

    @cached_property
    def _partition(self) -> Partition | None:
        problem, sets = self.problem, self.sets
        if problem.systems.solver not in ("auto", "nested") or not sets.is_coded_alike.any():
            return None
        own_theta = options.unmixed_terms(sets.design, problem.start, problem.fixed)
        joint = joint_system(subset.bare(sets.design), sets.rows, own_theta)
        return None if joint is None else Partition(joint, sets.rows, sets.is_coded_alike)

    @cached_property
    def _spaces(self) -> list[Space]:
        problem = self.problem
        return [
            Space(system, problem.reml, problem.start, problem.fixed, count=problem.starts)
            for system in ([] if self._partition is None else self._partition.systems)
        ]

    @property
    def usual_chunk(self) -> int:
        """The number of data sets that fill the queue of each device once."""
        queues = (batch.queue_length(space.system, self.runner) for space in self._spaces)
        return max(queues, default=batch.ONE_AT_A_TIME) * len(self.runner.devices)

    def require_shared_effects(self) -> None:
        """Refuse functions of u."""
        raise InputError(
            "Each data set has random effects of its own. Take them from its fit, as in "
            "many[name].random_effects()."
        )

    def parse(self, functions: FunctionsLike) -> Functions:
        """Functions of b that all rows together would estimate."""
        parsed = read(self.sets.design, functions)
        if parsed.L is not None:
            self.require_shared_effects()
        check_estimable(self.system, parsed)
        return parsed

    def own_design(self, j: int, estimates: Estimates) -> Design:
        """The design of data set j."""
        return self.sets.alone(j)

    def _batches(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, Space, Partition]]:
        """The places among the `numbers` of those that have each shape."""
        for shape, space in enumerate(self._spaces):
            assert self._partition is not None
            if len(members := np.flatnonzero(self._partition.shape[numbers] == shape)):
                yield members, space, self._partition

    def fit(self, raw: Raw, names: Sequence[object]) -> Chunk:
        """The fits of the data sets with some numbers."""
        numbers = np.asarray(raw[0])
        estimates, nobs = Estimates.blank(self.sets.design, len(numbers)), self.sets.rows.counts[numbers]
        left = nobs > 0
        for members, space, partition in self._batches(numbers):
            reduced = partition.reduce(numbers[members])
            found, unfinished = batch.first_pass(space, reduced, self.problem.information, self.runner)
            estimates.put(members, found)
            left[np.delete(members, unfinished)] = False
        with placed(self.runner.devices[0]):
            for i in np.flatnonzero(left).tolist():
                estimates.put(i, self._alone(int(numbers[i])))
        return Chunk(estimates._replace(nobs=nobs), np.zeros((len(numbers), 1)))

    def _alone(self, j: int) -> Estimates:
        whole = self.sets.design
        unfitted = take(Estimates.blank(whole, 1), 0)
        aliased = unfitted._replace(status=np.array(Status.ALIASED))
        try:
            design = self.sets.alone(j)
        except InputError:
            # A factor that is left with one level is refused.
            return aliased if self.sets.lacks_level(j) else unfitted
        if (design.fixed_names, design.parameter_names) != (whole.fixed_names, whole.parameter_names):
            return aliased
        try:
            return pipeline.one_of_many(self.problem.on(design), design.y, self.system.fixed)
        except NotEstimableError:
            return unfitted

    def estimators(
        self, raw: Raw | None, fitted: Chunk, usable: np.ndarray, singly: bool
    ) -> Iterator[tuple[np.ndarray, Estimator]]:
        """The places of some of the `usable` data sets, with their estimator, until all have had one."""
        assert raw is not None
        numbers, estimates, left = np.asarray(raw[0]), fitted.estimates, usable.copy()
        for members, space, partition in () if singly else self._batches(numbers):
            reduce = partial(lambda each, places: each.reduce(numbers[places]), partition)
            members, estimator = batches.together(
                space.system, members[usable[members]], reduce, True, estimates, self.runner
            )
            if len(members):
                left[members] = False
                yield members, estimator
        for i in np.flatnonzero(left).tolist():
            design = self.sets.alone(int(numbers[i]))
            single = Single(self.problem.on(design), design.y, own_rows=True)
            yield np.array([i]), batches.alone(single, take(estimates, slice(i, i + 1)), self.runner)


def _remade(problem: Problem, device: Devices, design: CodedDesign, names: pd.Index) -> JobBy:
    """On a cluster's worker, which needs the formula too."""
    return JobBy(problem, device, sets=DataSets(design, names))
