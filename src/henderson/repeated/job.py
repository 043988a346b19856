"""What a thread or a cluster's worker does with a chunk of responses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from henderson.design import Design
from henderson.errors import InputError, listing
from henderson.estimation import batch, pipeline
from henderson.estimation.estimates import Estimates
from henderson.estimation.problem import Problem
from henderson.estimation.routes import rows_of
from henderson.estimation.sample import Sample
from henderson.formula.coding import CodedDesign
from henderson.inference import batches
from henderson.inference.estimator import Estimator
from henderson.inference.functions import Functions, FunctionsLike, parse
from henderson.mme import System
from henderson.repeated.responses import as_numbers
from henderson.runtime.devices import Runner
from henderson.runtime.placement import Devices, choose

# Another machine's sum of the same values differs by less than this share of the largest.
SAME_SUM = 1e-12

# Some columns of Y, of the weights and of the covariates, as `Responses.columns` gives them.
Raw: TypeAlias = Sequence[ArrayLike | None]


class Chunk(NamedTuple):
    """The record of some responses, and their `checksums`."""

    estimates: Estimates
    checksums: np.ndarray


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


@np.errstate(all="ignore")
def _checksum(values: np.ndarray) -> np.ndarray:
    weights = (2 + np.cos(np.arange(values.shape[1]))) / (3 * values.shape[1])
    sums = np.einsum("mn,n->m", values, weights)
    gapped = ~np.isfinite(sums)
    sums[gapped] = np.einsum("mn,n->m", _finite(values[gapped]), weights)
    return sums


def _varying(sample: Sample) -> list[np.ndarray]:
    """The y of a scan is the design's own, and cannot change."""
    return [part for part in sample[sample.covariates is not None :] if part is not None]


def checksums(sample: Sample) -> np.ndarray:
    """(m, matrices): a weighted mean of each column that was given. What is not finite counts as 0."""
    return np.column_stack([_checksum(values) for values in _varying(sample)])


@dataclass(frozen=True, eq=False)
class Job:
    """A `problem`, and the `device` as the user named it: a worker has devices of its own."""

    problem: Problem
    device: Devices = None

    # Whether each fit has rows of its own, and so needs them for any table.
    has_own_rows: ClassVar[bool] = False

    def __reduce__(self) -> tuple[type[Job], tuple[object, ...]]:
        return Job, (self.problem, self.device)

    @cached_property
    def runner(self) -> Runner:
        """The runner on this machine."""
        return Runner(choose(self.device))

    @cached_property
    def _first_start(self) -> np.ndarray | None:
        return pipeline.null_start(self.problem, self.runner)

    @property
    def usual_chunk(self) -> int:
        """The number of responses that fill the queue of each device once."""
        return batch.queue_length(self.problem.batch_space.system, self.runner) * len(self.runner.devices)

    @property
    def chunk_with_gaps(self) -> int:
        """The same for responses that each lack rows of their own."""
        space = self.problem.reweighted_space or self.problem.batch_space
        return batch.queue_length(space.system, self.runner) * len(self.runner.devices)

    @property
    def system(self) -> System:
        """One that has the columns of X on all rows, in which functions are read."""
        return self.problem.batch_space.system

    def require_shared_effects(self) -> None:
        """Refuse functions of u unless all fits have the same random effects, as they have here."""

    def parse(self, functions: FunctionsLike) -> Functions:
        """Functions that all rows together would estimate."""
        return parse(self.system, functions)

    def own_design(self, j: int, estimates: Estimates) -> Design:
        """The design on the rows of the response j."""
        design = self.problem.design
        assert isinstance(design, CodedDesign)
        return design.on_rows(np.asarray(rows_of(estimates.gaps[j], len(design.y))))

    def estimators(
        self, raw: Raw | None, fitted: Chunk, usable: np.ndarray, singly: bool
    ) -> Iterator[tuple[np.ndarray, Estimator]]:
        """As `batches.estimators`. Without the `raw` columns, they know nothing of y."""
        problem, estimates = self.problem, fitted.estimates
        sample = batches.without_values(problem, estimates) if raw is None else self.unchanged(raw, fitted)
        return batches.estimators(problem, estimates, sample, usable, self.runner, singly)

    def sample(self, raw: Raw) -> Sample:
        """The columns as numbers."""
        Y, weights, covariates = (None if part is None else as_numbers(part) for part in raw)
        if Y is None:
            Y = np.broadcast_to(self.problem.design.y, np.asarray(covariates).shape)
        return Sample(Y, weights, covariates)

    def fit(self, raw: Raw, names: Sequence[object]) -> Chunk:
        """The fits of some responses, which have these `names`."""
        sample = self.sample(raw)
        if sample.weights is not None:
            self._check_weights(sample.weights, names)
        return Chunk(
            pipeline.estimate(self.problem, sample, self.runner, self._first_start), checksums(sample)
        )

    def _check_weights(self, weights: np.ndarray, names: Sequence[object]) -> None:
        for cause, marked in (("negative", weights < 0), ("infinite", np.isinf(weights))):
            if marked.any():
                j, row = np.argwhere(marked)[0]
                label = self.problem.design.index[row]
                raise InputError(
                    f"The weight of the response {listing([names[j]])} is {cause} in row {label}."
                )

    def unchanged(self, raw: Raw, fitted: Chunk) -> Sample:
        """The sample, if it is as it was when it was `fitted`."""
        sample = self.sample(raw)
        sizes = np.column_stack([np.abs(_finite(values)).max(axis=1) for values in _varying(sample)])
        same = np.abs(checksums(sample) - fitted.checksums) <= SAME_SUM * sizes
        if not same.all() or np.any(sample.present().sum(axis=1) != fitted.estimates.nobs):
            what = "S" if sample.covariates is not None else "Y" if sample.weights is None else "Y or weights"
            raise InputError(
                f"{what} has changed since it was fitted, and it is needed again here. Fit it anew."
            )
        return sample
