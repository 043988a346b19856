"""Intervals and tests of the covariance parameters for a run."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from henderson.analysis.intervals.confint import IntervalQuery
from henderson.analysis.intervals.estimands import Of
from henderson.core.methods import METHODS
from henderson.errors import NotEstimableError, warn
from henderson.estimation import diagnoses
from henderson.inference.estimator import Estimator
from henderson.repeated import tables
from henderson.repeated.run import Run


def table(
    run: Run,
    of: Of,
    method: str,
    alternative: str,
    level: float | None = None,
    value: ArrayLike | None = None,
) -> tuple[list[object], dict[str, np.ndarray]]:
    """The labels of the functions, and the columns (m, q) of their intervals at a `level` or their tests."""
    problem, converged = run.job.problem, run.estimates.converged
    if not converged.any():
        raise NotEstimableError("No fit converged, so there are no intervals or tests.")
    request = IntervalQuery.of(
        problem, run.estimates.theta[converged.argmax()], of, method, alternative, level, value
    )
    q = len(request.estimands.labels)

    def ask(estimator: Estimator, _: None) -> list[np.ndarray]:
        columns, remarks = request.answer(problem, estimator)
        if sentences := request.tell(remarks, " (in some responses)"):
            warn(" ".join(sentences))
        return list(columns.values())

    # Like an inquiry into random effects, it needs the responses themselves.
    shapes: list[tuple[int, ...]] = [(q,)] * len(request.columns)
    numbers = 2 * q * len(problem.held)
    found = tables.infer(run, tables.Inquiry(ask, shapes, METHODS["asymptotic"], numbers, random=True))
    if (lacking := np.isnan(found[-2:]).any(axis=(0, 2)) & converged).any():
        which = diagnoses.counted(run.responses.names, lacking, "of the responses that were fitted")
        warn(f"There are NaN for {which}.")
    return request.estimands.labels, dict(zip(request.columns, found, strict=True))
