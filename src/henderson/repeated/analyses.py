"""Tests of terms and marginal means for a run.

Their functions depend on the rows, so a response with gaps gets those that its single fit would have.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from henderson.analysis import anova, means
from henderson.analysis.means import Contrasts
from henderson.analysis.means_query import MeansQuery
from henderson.core.methods import Method
from henderson.design import Design
from henderson.errors import InputError
from henderson.formula.coding import CodedDesign, formula_coding
from henderson.inference import wald
from henderson.inference.estimator import Estimator
from henderson.inference.hypothesis import Hypothesis
from henderson.repeated import tables
from henderson.repeated.job_by import JobBy
from henderson.repeated.run import Run

Made = TypeVar("Made")


def _coded(run: Run, what: str) -> CodedDesign:
    design = run.job.problem.design
    if run.job.problem.systems.scanned:
        raise InputError(
            f"{what} needs the terms of a formula, and a scanned column is none. Use test() and estimate()."
        )
    formula_coding(design, what)
    assert isinstance(design, CodedDesign)
    return design


def _on_own_rows(run: Run, make: Callable[[Design], Made], always: bool) -> Callable[[int], Made | None]:
    """`make` of the design on a response's rows: `always`, or else only if they leave some of b open."""
    job, estimates = run.job, run.estimates
    always |= isinstance(job, JobBy) and not job.sets.is_rowwise
    # Responses with the same gaps go by the first of them, so that they share what is made.
    first: dict[bytes, int] = {}

    @lru_cache
    def made(j: int) -> Made:
        return make(job.own_design(j, estimates))

    def of(j: int) -> Made | None:
        if not (always or estimates.undetermined[j].any()):
            return None
        return made(j if job.has_own_rows else first.setdefault(estimates.gaps[j], j))

    return of


def anova_table(run: Run, type: int, method: Method) -> tuple[list[str], dict[str, np.ndarray]]:
    """The terms, and the columns (m, terms) of their tests."""
    design = _coded(run, "anova")
    tested = anova.hypotheses(design, type)
    anova.warn_of_empty(tested, type)

    def ask(estimator: Estimator, subject: dict[str, np.ndarray]) -> list[np.ndarray]:
        return list(anova.columns(estimator, subject, method).values())

    # What type 3 tests does not depend on the counts in the cells, but the basis that it is written in may.
    always = type != 3 or method.rule.by_eigenvectors
    inquiry = tables.Inquiry(
        ask, [(len(tested),)] * len(anova.COLUMNS), method, len(design.fixed_names) ** 2, subject=tested
    )
    found = tables.infer(run, inquiry, _on_own_rows(run, lambda own: anova.hypotheses(own, type), always))
    columns = dict(zip(anova.COLUMNS, found, strict=True))
    tables.warn_of_nan(run, np.isnan(columns["F"][:, [len(K) > 0 for K in tested.values()]]).any(axis=1))
    return list(tested), columns


def means_table(
    run: Run, query: MeansQuery, method: Method, hypothesis: Hypothesis
) -> tuple[Contrasts, dict[str, np.ndarray]]:
    """The contrasts that the query gives for the model, and the columns (m, q) of their tables."""
    design, basis = _coded(run, "A marginal mean"), run.job.system.fixed
    request, make, adjust, logged = query
    usual = make(design)
    if usual.functions.L is not None:
        raise InputError("Many fits have no means of a random factor. Take those from a single fit.")
    means.check_estimable(basis, usual)
    index, q = usual.index, usual.K.shape[0]
    hypothesis = hypothesis.for_table(q) if logged is None else logged.taken(hypothesis.for_table(q))

    def placed(own: Design) -> tuple[Contrasts | None, np.ndarray]:
        """Its contrasts, and where each of the model's is among them: −1 if it needs a level that is lost."""
        try:
            contrasts = make(own)
        except InputError:
            return None, np.full(q, -1)
        return contrasts, contrasts.index.to_flat_index().get_indexer(index.to_flat_index())

    def ask(estimator: Estimator, subject: tuple[Contrasts | None, np.ndarray]) -> list[np.ndarray]:
        contrasts, places = subject
        if contrasts is None:
            return [np.full((1, q), np.nan)] * len(wald.COLUMNS)
        # Its rows have the values and margins of the model's rows with their labels.
        rows = np.zeros(len(contrasts.K), np.intp)
        rows[places[places >= 0]] = np.flatnonzero(places >= 0)
        found = means.columns(estimator, contrasts, adjust, method, hypothesis.rows(rows))
        return [np.where(places >= 0, column[:, places], np.nan) for column in found.values()]

    # The mean of a covariate or an offset, and observed margins, are those of the rows that a response has.
    at_means = design.coding.covariates.keys() - (request.at or {}).keys()
    always = bool(at_means) or design.offset is not None or request.weights != "equal"
    inquiry = tables.Inquiry(ask, [(q,)] * len(wald.COLUMNS), method, q, subject=(usual, np.arange(q)))
    columns = dict(
        zip(wald.COLUMNS, tables.infer(run, inquiry, _on_own_rows(run, placed, always)), strict=True)
    )
    tables.warn_of_nan(run, np.isnan(columns["estimate"][:, basis.estimable(usual.K)]).any(axis=1))
    return usual, columns if logged is None else logged.undone(columns)
