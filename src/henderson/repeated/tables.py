"""The tables of a run. Each span of responses is answered where it is: in a thread, or on the cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from henderson.core.methods import Method
from henderson.errors import HendersonWarning, NotEstimableError, collected, warn
from henderson.estimation import diagnoses
from henderson.inference import wald
from henderson.inference.estimator import Estimator
from henderson.inference.functions import Functions
from henderson.inference.hypothesis import Hypothesis
from henderson.repeated import schedule
from henderson.repeated.job import Chunk, Job, Raw
from henderson.repeated.run import Run

# What a span may hold of results.
RESULT_NUMBERS = 2_000_000


class Inquiry(NamedTuple):
    """`ask(estimator, subject)` gives arrays with the responses first and these `shapes` after, or none.

    It uses the `method`, works on so many `numbers` for each response, and may involve `random` effects.
    """

    ask: Callable[[Estimator, Any], Iterable[np.ndarray]]
    shapes: list[tuple[int, ...]]
    method: Method
    numbers: int
    random: bool = False
    subject: object = None


class Asked(NamedTuple):
    """An inquiry into the `usable` ones of some `fitted` responses. Some, by number, have `own_subjects`."""

    inquiry: Inquiry
    fitted: Chunk
    usable: np.ndarray
    own_subjects: dict[int, object]


class Answers(NamedTuple):
    """The `arrays` of a span of responses, and the warnings that they came with."""

    arrays: list[np.ndarray]
    remarks: list[tuple[str, type[HendersonWarning]]]


def _fill(arrays: list[np.ndarray], members: np.ndarray, estimator: Estimator, asked: Asked) -> None:
    """Put in the answers of the responses that share an estimator."""
    inquiry, own_subjects = asked.inquiry, asked.own_subjects
    for array, answer in zip(arrays, inquiry.ask(estimator, inquiry.subject), strict=False):
        array[members] = answer
    for i, j in enumerate(members.tolist() if own_subjects else ()):
        if j in own_subjects:
            answers = inquiry.ask(estimator.only(i, inquiry.method), own_subjects[j])
            for array, answer in zip(arrays, answers, strict=True):
                array[j] = answer[0]


def _answer(job: Job, raw: Raw | None, asked: Asked) -> Answers:
    inquiry, fitted, usable, _ = asked
    singly = inquiry.method.singly
    arrays = [np.full((len(usable), *shape), np.nan) for shape in inquiry.shapes]
    with collected() as remarks:
        for members, estimator in job.estimators(raw, fitted, usable, singly):
            try:
                _fill(arrays, members, estimator, asked)
            except NotEstimableError as error:
                if not singly:
                    raise
                warn(f"Some responses get NaN. {error}")
                for array in arrays:
                    array[members] = np.nan
    return Answers(arrays, remarks)


def infer(run: Run, inquiry: Inquiry, own_subject: Callable[[int], object] | None = None) -> list[np.ndarray]:
    """The arrays (m, *shape) of an inquiry. They are NaN for a response that did not converge, or lacks a Σ.

    `own_subject` gives that of a response with gaps, by its number, or None where the usual one serves.
    """
    problem, responses, usable = run.job.problem, run.responses, run.estimates.converged
    if not inquiry.method.plain:
        usable &= np.isfinite(np.asarray(run.estimates.root)).all(axis=(1, 2))
    each = (inquiry.numbers + len(problem.design.fixed_names) ** 2 + 1) * (len(problem.design.parameters) + 3)
    most = max(1, min(RESULT_NUMBERS // each, run.job.usual_chunk))
    spans = [
        slice(i, min(i + most, len(usable)))
        for i in range(0, len(usable), most)
        if usable[i : i + most].any()
    ]
    own_data = run.job.has_own_rows or responses.weights is not None or responses.covariates is not None
    reads = inquiry.random or inquiry.method.singly or own_data

    def task(span: slice) -> tuple[Raw | None, Asked]:
        own = {}
        if own_subject is not None:
            gapped = np.flatnonzero(
                usable[span] & (run.estimates.nobs[span] < len(problem.design.y))
            ).tolist()
            own = {j: subject for j in gapped if (subject := own_subject(span.start + j)) is not None}
        return responses.columns(span) if reads else None, Asked(inquiry, run.chunk(span), usable[span], own)

    if run.cluster is not None and run.cluster.running:
        answers = run.cluster.map(_answer, map(task, spans))
    else:
        answers = schedule.on_threads(lambda span: _answer(run.job, *task(span)), spans)
    arrays, remarks = [np.full((len(usable), *shape), np.nan) for shape in inquiry.shapes], []
    for span, found in zip(spans, answers, strict=True):
        remarks += found.remarks
        for array, part in zip(arrays, found.arrays, strict=True):
            array[span] = part
    for remark in dict.fromkeys(remarks):
        warn(*remark)
    return arrays


def warn_of_nan(run: Run, missing: np.ndarray) -> None:
    """Name the responses that were fitted, and yet have a result `missing`, (m,)."""
    if (marked := missing & run.estimates.converged).any():
        which = diagnoses.counted(run.responses.names, marked, "of the responses that were fitted")
        warn(
            f"There are NaN for {which}: a function is not estimable on their rows, or their MSE or "
            "observed information is not positive definite."
        )


def table(
    run: Run, functions: Functions, method: Method, hypothesis: Hypothesis, coefficients: bool = False
) -> dict[str, np.ndarray]:
    """The `wald.COLUMNS`, each (m, q). `coefficients` are those of X without its aliased columns."""
    q = functions.size
    hypothesis.for_table(q)
    shown = ~run.job.system.fixed.aliased if coefficients else np.ones(q, bool)

    def ask(estimator: Estimator, _: None) -> list[np.ndarray]:
        known = ~estimator.estimates.undetermined if coefficients else estimator.estimable(functions.K)
        return [
            np.where(known & shown, each, np.nan)
            for each in estimator.table(functions, method, hypothesis).values()
        ]

    inquiry = Inquiry(ask, [(q,)] * len(wald.COLUMNS), method, q, functions.L is not None)
    columns = dict(zip(wald.COLUMNS, infer(run, inquiry), strict=True))
    warn_of_nan(run, np.isnan(columns["estimate"][:, shown]).any(axis=1))
    return columns


def test(run: Run, functions: Functions, value: ArrayLike, method: Method) -> wald.Test:
    """The test of each response."""

    def ask(estimator: Estimator, _: None) -> list[np.ndarray]:
        known = estimator.estimable(functions.K).all(axis=-1)
        if not known.any():
            return []
        found = estimator.test(functions, value, method)
        return [np.where(known, each, np.nan) for each in (found.F, found.scale, found.den_df, found.p)]

    span = wald.Span.of(functions.jointly_in_engine(run.job.system))
    span.reduce(value)
    F, scale, df, p = infer(
        run, Inquiry(ask, [()] * 4, method, len(span.basis) ** 2, functions.L is not None)
    )
    warn_of_nan(run, np.isnan(F))
    return wald.Test(F, scale, len(span.basis), df, p, method.name)
