"""The summary of a fit, in the order of lme4's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from henderson.analysis.intervals import confint as intervals
from henderson.checks import check_level
from henderson.core.methods import Method, choose
from henderson.cov.linear import Unstructured
from henderson.design import Design
from henderson.design.precision import Kernel, SparseKernel
from henderson.design.reparametrized import mapped
from henderson.errors import NotEstimableError, collected
from henderson.inference.fitted import Fitted
from henderson.inference.hypothesis import Hypothesis
from henderson.report.covariances import covariance_notes, covariance_sections, groups
from henderson.report.document import Document, Section
from henderson.report.numbers import aligned


def _kind_of(kernel: Kernel) -> str:
    """Of the sparse ones, only a pedigree comes with its variances."""
    if not isinstance(kernel, SparseKernel):
        return "a kernel"
    return "a precision" if kernel.variances is None else "a pedigree"


def beside_the_formula(design: Design) -> str:
    """What else the model was given."""
    given = {
        "weights": design.residual.weights,
        "offset": design.offset,
        "known variances": design.residual.known,
    }
    related = [f"{_kind_of(term.kernel)} for {term.name}" for term in design.terms if term.kernel is not None]
    return ", ".join([*(name for name, values in given.items() if values is not None), *related])


def _heading(fit: Fitted, method: Method) -> Section:
    design = fit.design
    left_out = len(design.kept) - len(design.y)
    dropped = f" ({left_out:,} dropped for a missing value or a zero weight)" if left_out else ""
    criterion = {"reml": "REML criterion", "ml": "deviance"}.get(fit.problem.method)
    criterion = criterion if np.isfinite(fit.loglik) else None
    penalized, stated = fit.problem.penalty is not None, fit.problem.stated
    inference = f"{method.name} df, {'penalized ' * penalized}{fit.problem.information} information"
    if method.singly:
        how = "averaged over the covariance parameters" if method.averaged else "cluster-robust"
        inference = method.name if method.rescaled else f"{method.name}, {how}"
    rows = {
        "Formula": design.title,
        "With": beside_the_formula(design),
        "Inference": inference if fit.admissible else "",
        "Rows": f"{len(design.y):,}{dropped}",
        "Groups": groups(design),
        "Likelihood": f"log-likelihood {fit.loglik:.2f}, {criterion} {-2 * fit.loglik:.2f}"
        if criterion
        else "",
        "Criteria": f"AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
        if criterion and not (penalized or stated)
        else "",
    }
    failure = "" if fit.estimates.converged else " (NOT CONVERGED)"
    how = "at a stated θ, as if fit by" if stated else "fit by penalized" if penalized else "fit by"
    title = f"Linear mixed model {how} {fit.problem.method.upper()}{failure}"
    return Section(title, [[f"{name}:", text] for name, text in rows.items() if text], labels=2)


def _coefficients(fit: Fitted, ddf: str | None, level: float) -> tuple[Section, list[str]]:
    """The table, and what must be said about it."""
    names = fit.design.fixed_names
    try:
        with collected() as caught:
            table = fit.coefficients(ddf, Hypothesis.of(level))
    except NotEstimableError as error:
        b = fit.estimates.b if np.isfinite(fit.loglik) else np.zeros(0)
        rows = [[name, estimate] for name, estimate in zip(names, aligned(b), strict=False)]
        return Section("Fixed effects", rows, ["", "Estimate"]), [f"There are no tests. {error}"]
    shown = np.reshape(aligned(table[["estimate", "se", "lower", "upper"]].to_numpy().ravel()), (-1, 4))
    rows = [
        [name, "aliased"]
        if name in fit.aliased
        else [name, estimate, se, f"{df:.1f}", f"{t:.2f}", f"{p:.3g}" if p else "<1e-300", lower, upper]
        for name, (estimate, se, lower, upper), (df, t, p) in zip(
            names, shown.tolist(), table[["df", "t", "p"]].to_numpy(), strict=True
        )
    ]
    header = ["", "Estimate", "Std.Error", "df", "t", "p", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]
    return Section("Fixed effects", rows, header), [text for text, _ in caught]


def _intervals(fit: Fitted, method: str, level: float) -> tuple[Section, list[str]]:
    """The table of `confint`, and what must be said about it."""
    with collected() as caught:
        table = intervals.confint(fit, None, level, method)
    rows = [[str(name), *aligned(row)] for name, row in zip(table.index, table.to_numpy(), strict=True)]
    header = ["", "Estimate", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]
    return Section(f"Intervals for the covariance parameters ({method})", rows, header), [
        text for text, _ in caught
    ]


def _notes(fit: Fitted) -> Iterator[str]:
    names = np.array(fit.design.parameter_names, object)
    yield from fit.warnings
    for name, structure, _, own in fit.design.components:
        if len(on_bound := names[own][fit.estimates.on_bound[own]]):
            matrix = isinstance(structure, Unstructured) and structure.size > 1
            cause = (
                f"the covariance matrix of {name} is singular"
                if matrix
                else f"{', '.join(on_bound)} is on a bound"
            )
            yield f"Boundary fit: {cause}."
    yield from covariance_notes(fit.design.unmapped)
    if fit.problem.penalty is not None:
        yield "The likelihood is without the penalty. The covariance of θ̂ is from the penalized information."
    if held := fit.problem.fixed:
        yield f"Held, not estimated: {', '.join(f'{names[i]} = {value:g}' for i, value in held.items())}."


def _covariances(fit: Fitted) -> list[Section]:
    """Those of a reparametrized model are followed by its own parameters."""
    design, theta = fit.design, fit.estimates.theta
    if design.mapping is None:
        return covariance_sections(design, theta)
    rows = [[name, f"{value:.5g}"] for name, value in zip(design.parameter_names, theta, strict=True)]
    own = Section("Parameters", rows, ["Name", "Estimate"])
    return [*covariance_sections(design.unmapped, mapped(design.mapping, theta)), own]


def summary(fit: Fitted, ddf: str | None, level: float, confint: bool | str = False) -> Document:
    """The model, its covariance parameters, its coefficients, and all that a reader must know of them."""
    heading = _heading(fit, choose(ddf, fit.problem.reml))
    coefficients, remarks = _coefficients(fit, ddf, check_level(level))
    covariances = _covariances(fit)
    if confint:
        section, more = _intervals(fit, confint if isinstance(confint, str) else intervals.DEFAULT, level)
        covariances, remarks = [*covariances, section], [*more, *remarks]
    notes = Section("Notes", [[note] for note in dict.fromkeys([*_notes(fit), *remarks])])
    return Document.of([heading, *covariances, coefficients, notes])
