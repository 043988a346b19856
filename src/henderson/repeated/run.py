"""A finished run: the record of all responses, and the way back to them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from henderson.checks import positive_count
from henderson.design.limits import check_memory
from henderson.estimation.estimates import Estimates
from henderson.estimation.sample import Sample
from henderson.repeated import schedule
from henderson.repeated.job import Chunk, Job
from henderson.repeated.responses import Responses
from henderson.runtime.devices import take

if TYPE_CHECKING:
    from distributed import Client


# A chunk is no less than the usual one over this.
SMALLEST_CHUNK = 16


@dataclass(frozen=True, eq=False)
class Run:
    """The `estimates` of all `responses`, with the `checksums` that those had when they were fitted.

    `job` is for this machine, and `cluster` where they were fitted, if that was not here.
    """

    job: Job
    responses: Responses
    estimates: Estimates
    checksums: np.ndarray
    cluster: schedule.Cluster | None = None

    @classmethod
    def of(
        cls, job: Job, responses: Responses, chunk: int | None, client: Client | None, progress: bool | None
    ) -> Run:
        """Fit the responses, `chunk` at a time."""
        # The device of a cluster's workers need not exist here.
        local = job if client is None else replace(job, device=None)
        m, usual = len(responses.names), local.usual_chunk
        check_memory(m * (len(job.problem.held) + 2) ** 2, f"The results of {m:,} fits")
        # Every core gets a share, unless that would leave its lanes half empty.
        share = max(-(-m // schedule.thread_count()), usual // SMALLEST_CHUNK)
        size = min(usual, share) if chunk is None else positive_count("chunk", chunk)
        cluster = None if client is None else schedule.Cluster(client, job)
        estimates = Estimates.blank(job.problem.design, m)
        checksums = np.empty((m, sum(matrix is not None for matrix in responses)))
        for part, fitted in schedule.fit_chunks(job, responses, size, cluster, progress):
            estimates.put(part, fitted.estimates)
            checksums[part] = fitted.checksums
        return cls(local, responses, estimates, checksums, cluster)

    def chunk(self, part: slice) -> Chunk:
        """The record and the checksums of some responses."""
        return Chunk(take(self.estimates, part), self.checksums[part])

    def read(self, part: slice) -> Sample:
        """Some responses again. They must be as they were."""
        return self.job.unchanged(self.responses.columns(part), self.chunk(part))
