"""Intervals and tests of the covariance parameters for a run."""

from __future__ import annotations

import numpy as np

from henderson.analysis.intervals.tables import Request
from henderson.core.methods import METHODS
from henderson.errors import NotEstimableError, warn
from henderson.estimation import diagnoses
from henderson.inference.estimator import Estimator
from henderson.repeated import tables
from henderson.repeated.run import Run


def first_estimate(run: Run) -> np.ndarray:
    """A θ̂ at which to check the user's function."""
    if not run.estimates.converged.any():
        raise NotEstimableError("No fit converged, so there are no intervals or tests.")
    return np.asarray(run.estimates.theta[run.estimates.converged.argmax()])


def table(run: Run, request: Request) -> dict[str, np.ndarray]:
    """The columns of the request, each (m, q)."""
    problem, q = run.job.problem, len(request.targets.labels)

    def ask(estimator: Estimator, _: None) -> list[np.ndarray]:
        columns, remarks = request.answer(problem, estimator, problem.batch_space)
        if sentences := request.tell(remarks, " (in some responses)"):
            warn(" ".join(sentences))
        return list(columns.values())

    # Like an inquiry into random effects, it needs the responses themselves.
    shapes, numbers = [(q,)] * len(request.columns), 2 * q * len(problem.held)
    found = tables.infer(run, tables.Inquiry(ask, shapes, METHODS["asymptotic"], numbers, random=True))
    if (lacking := np.isnan(found[-2:]).any(axis=(0, 2)) & run.estimates.converged).any():
        warn(f"There are NaN for {diagnoses.counted(run.responses.names, lacking, 'of the responses that were fitted')}.")
    return dict(zip(request.columns, found, strict=True))
