"""The one table of what can go wrong in a fit, with the words for one response and for many."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from henderson.cov.variance import FURTHEST
from henderson.design import Design
from henderson.errors import (
    ConvergenceWarning,
    HendersonError,
    HendersonWarning,
    InputError,
    NotEstimableError,
    listing,
    warn,
)
from henderson.estimation.estimates import Estimates
from henderson.estimation.problem import LIKELIHOODS, MINQES, Problem
from henderson.mme import System
from henderson.runtime.devices import take
from henderson.search.status import Status

# Of the 16 digits of a float, about two are lost before any is to a ratio of variances.
DIGITS = 14

# What `Fits.status` shows.
LABELS = {
    Status.CONVERGED: "converged",
    **dict.fromkeys((Status.OUT_OF_STEPS, Status.STUCK, Status.POLE, Status.EXACT_FIT), "not converged"),
    Status.BAD_START: "failed",
    Status.CONSTANT: "constant",
    Status.INFINITE: "infinite",
    Status.NOT_ESTIMABLE: "not estimable",
    Status.ALIASED: "aliased",
}


class Diagnosis(NamedTuple):
    """It `applies` to some responses of a record. A single fit raises or warns its `text`, as its `kind` is.

    For many responses, `brief` follows their number. `methods` are those that it is for; None is all.
    """

    applies: Callable[[Estimates], np.ndarray | np.bool_]
    kind: type[HendersonError] | type[HendersonWarning]
    brief: str
    text: Callable[[Design, Estimates], str]
    methods: Sequence[str] | None = None


def names_of(design: Design, chosen: np.ndarray) -> tuple[str, ...]:
    """The names of the parameters that are marked."""
    return tuple(name for name, marked in zip(design.parameter_names, chosen, strict=True) if marked)


def aliased(system: System) -> tuple[str, ...]:
    """The columns of X that depend on earlier ones."""
    marks = zip(system.design.fixed_names, system.fixed.aliased, strict=True)
    return tuple(name for name, marked in marks if marked)


def _has(status: Status) -> Callable[[Estimates], np.ndarray]:
    return lambda estimates: estimates.status == status


def _unconverged(status: Status, brief: str, cause: Callable[[Design], str]) -> Diagnosis:
    def text(design: Design, one: Estimates) -> str:
        why = _FAR_ORIGIN if _overflows(design, one) else cause(design)
        return f"The fit did not converge. {why} Its estimates and tests are not to be trusted."

    return Diagnosis(_has(status), ConvergenceWarning, f"did not converge, {brief}", text)


def _overflows(design: Design, one: Estimates) -> bool:
    """Whether the σ² of a variance function is on its way out of the floating-point numbers."""
    sizes = np.abs(one.theta[design.residual_theta])
    far = np.abs(np.log(sizes[sizes > 0])) > FURTHEST / 2
    return bool(far.any()) and any(axis.covariates for axis in design.residual.axes)


def _still_rising(design: Design) -> str:
    cause = "The likelihood was still rising when the steps ran out."
    if all(component.structure.definite for component in design.components):
        return cause
    return f"{cause} If a matrix of your own turns singular there, give it bounds that say where."


def check_start(design: Design, outside: np.ndarray) -> None:
    """Refuse a start that has parameters `outside` their space."""
    if outside.any():
        raise InputError(f"The start is outside the parameter space, at {names_of(design, outside)[0]}.")


def _bad_start(design: Design, one: Estimates) -> str:
    check_start(design, one.outside)
    return (
        "The likelihood is not finite at the start: the covariance of y is singular or indefinite there. "
        "Check the values in start= and fixed=, and rescale a response beyond 1e±45."
    )


def negative_minqe(design: Design, one: Estimates) -> str:
    """The sentence about a MINQE outside the parameter space."""
    return f"The MINQE of {', '.join(names_of(design, one.outside))} gives a negative variance."


_POLE = (
    "The ML likelihood grows without bound as the residual variance goes to 0, because X fits what the "
    "random effects cannot, as with a centred kernel."
)
_FAR_ORIGIN = (
    "The variance of var_exp(x) is that at x = 0, and of var_power(x) that at x = 1, which is so far from "
    "the data that it overflows. Write var_exp(center(x)), or divide the x of a power by a typical value."
)
_USE_REML = 'method="reml" has no such pole.'
_ALIASED = (
    "X does not have full rank. These columns depend on earlier ones: {}. "
    "Their coefficients are 0, and only estimable functions can be tested."
)
_ALIASED_IN_BRIEF = "X does not have full rank: {} depend on earlier columns and are 0."

_ALIASED_SCAN = "have a scanned column that is constant or depends on the others"

FAILURES = (
    _unconverged(Status.OUT_OF_STEPS, "as the steps ran out", _still_rising),
    _unconverged(
        Status.STUCK,
        "as no step raises the likelihood",
        lambda _: "No step raises the likelihood: the optimum may lie where a matrix stops being definite.",
    ),
    _unconverged(
        Status.POLE,
        "as their ML likelihood has no bound, unlike that of REML",
        lambda _: f"{_POLE} No maximum was found. {_USE_REML}",
    ),
    _unconverged(
        Status.EXACT_FIT,
        "as the fixed and random effects fit them exactly",
        lambda _: "The fixed and random effects fit the response exactly: the likelihood has no maximum.",
    ),
    Diagnosis(_has(Status.BAD_START), InputError, "had no finite likelihood at the start", _bad_start),
    Diagnosis(
        _has(Status.CONSTANT),
        NotEstimableError,
        "are constant, or fitted exactly by the fixed effects",
        lambda design, _: (
            f"The fixed effects fit {design.response} exactly, so no variance can be estimated."
        ),
    ),
    Diagnosis(
        _has(Status.INFINITE),
        InputError,
        "hold an infinite value",
        lambda design, _: f"{design.response} holds an infinite value.",
    ),
    Diagnosis(
        _has(Status.NOT_ESTIMABLE),
        NotEstimableError,
        "have too few rows left to estimate the model",
        lambda design, _: f"{design.response} has too few rows to estimate the model.",
    ),
    Diagnosis(
        _has(Status.ALIASED),
        NotEstimableError,
        _ALIASED_SCAN,
        lambda *_: "The scanned column is constant, or depends on the other columns of X.",
    ),
)

DOUBTS = (
    Diagnosis(
        lambda estimates: estimates.converged & estimates.undetermined.any(axis=-1),
        HendersonWarning,
        "have rows that leave some fixed effects undetermined, which are NaN",
        lambda *_: "The rows leave some fixed effects undetermined, which are NaN.",
        LIKELIHOODS,
    ),
    Diagnosis(
        lambda estimates: estimates.local,
        HendersonWarning,
        "are local maxima of an ML likelihood that has no bound, unlike that of REML",
        lambda *_: f"{_POLE} The estimate is the highest local maximum that was found. {_USE_REML}",
    ),
    Diagnosis(
        lambda estimates: estimates.shortfall > 0,
        HendersonWarning,
        "stop just short of a singular covariance, where standard errors have about three correct digits",
        lambda _, one: (
            "The likelihood is highest where a covariance matrix is singular and the mixed model equations "
            f"do not exist. The estimate stops just short of that, about {one.shortfall:.0e} "
            "below the maximum log-likelihood, and standard errors have about three correct digits."
        ),
    ),
    Diagnosis(
        lambda estimates: estimates.unidentified.any(axis=-1),
        HendersonWarning,
        "do not identify every covariance parameter: other values fit as well",
        lambda design, one: (
            f"The data do not identify {', '.join(names_of(design, one.unidentified))} at this estimate: "
            "other values fit as well, and any standard error that they would change is arbitrary."
        ),
        LIKELIHOODS,
    ),
    Diagnosis(
        lambda estimates: np.isinf(estimates.lossy_ratio),
        HendersonWarning,
        "are too large or too small for their standard errors to have any correct digits",
        lambda design, _: (
            f"{design.response} or its weights are so large or so small that standard errors and df may have "
            "no "
            "correct digits. Rescale them to within 1e±45."
        ),
    ),
    Diagnosis(
        lambda estimates: (estimates.lossy_ratio > 0) & np.isfinite(estimates.lossy_ratio),
        HendersonWarning,
        "have variances so far apart that the results may have few correct digits",
        lambda _, one: (
            f"The random effects have {one.lossy_ratio:.0e} times the residual's variance, in some row or "
            "direction, so the results "
            f"may have as few as {max(0, DIGITS - round(np.log10(one.lossy_ratio)))} correct digits."
        ),
    ),
    Diagnosis(
        lambda estimates: estimates.unidentified.any(axis=-1),
        HendersonWarning,
        "have a singular MINQE matrix",
        lambda design, one: (
            "The MINQE matrix is singular: the data do not identify "
            f"{', '.join(names_of(design, one.unidentified))}. "
            "This is the Moore–Penrose solution; fit.minqe.estimable says which functions are unique."
        ),
        MINQES,
    ),
    Diagnosis(
        lambda estimates: estimates.outside.any(axis=-1),
        HendersonWarning,
        "have a negative variance",
        lambda design, one: (
            f"{negative_minqe(design, one)} It is returned as it is, without standard errors or tests."
        ),
        MINQES,
    ),
    Diagnosis(
        lambda estimates: np.isnan(estimates.loglik),
        HendersonWarning,
        "have a covariance of y that is not positive definite",
        lambda *_: (
            "The covariance of y is not positive definite at the MINQE, so there is no b, u or likelihood."
        ),
        MINQES,
    ),
)


def _found(
    problem: Problem, estimates: Estimates, table: Sequence[Diagnosis]
) -> list[tuple[Diagnosis, np.ndarray]]:
    """The diagnoses that apply, each with the responses that it applies to."""
    fitting = [row for row in table if row.methods is None or problem.method in row.methods]
    return [(row, marked) for row in fitting if (marked := np.asarray(row.applies(estimates))).any()]


def _rank(system: System, wording: str) -> list[str]:
    return [wording.format(listing(aliased(system)))] if system.fixed.aliased.any() else []


def remarks(problem: Problem, one: Estimates) -> list[tuple[str, type[HendersonWarning]]]:
    """The warnings about one response. What a single fit cannot go on from is raised."""
    found = [(text, HendersonWarning) for text in _rank(problem.space.system, _ALIASED)]
    for diagnosis, _ in _found(problem, one, FAILURES + DOUBTS):
        text = diagnosis.text(problem.design, one)
        if issubclass(diagnosis.kind, HendersonError):
            raise diagnosis.kind(text)
        found.append((text, diagnosis.kind))
    return found


def refuse(problem: Problem, status: Status) -> None:
    """Raise what a single fit with this status raises."""
    one = take(Estimates.blank(problem.design, 1), 0)._replace(status=np.array(status))
    if failures := _found(problem, one, FAILURES):
        diagnosis, _ = failures[0]
        raise diagnosis.kind(diagnosis.text(problem.design, one))


def counted(names: pd.Index, marked: np.ndarray, what: str) -> str:
    """Such as "2 are constant ('a', 'b')"."""
    return f"{marked.sum():,} {what} ({listing(names[marked])})"


def warn_of_many(problem: Problem, estimates: Estimates, names: pd.Index, noun: str, fate: str) -> None:
    """One warning for all that the single fits would have refused or warned of. `fate` is that of failures.

    A start that serves no response is refused, as it is in a single fit.
    """
    if (problem.start or problem.fixed) and np.all(estimates.status == Status.BAD_START):
        raise InputError(_bad_start(problem.design, take(estimates, 0)))
    failures, doubts = _found(problem, estimates, FAILURES), _found(problem, estimates, DOUBTS)

    def listed(found: list[tuple[Diagnosis, np.ndarray]]) -> str:
        own = {} if problem.systems.scanned else {_ALIASED_SCAN: "lack a level of a factor"}
        return "; ".join(counted(names, marked, own.get(row.brief, row.brief)) for row, marked in found)

    sentences = [f"Of {len(names):,} {noun}, {listed(failures)}. {fate}"] if failures else []
    if doubts:
        sentences.append(f"Of the {noun} that were fitted, {listed(doubts)}.")
    sentences += _rank(problem.batch_space.system, _ALIASED_IN_BRIEF)
    if sentences:
        unconverged = any(diagnosis.kind is ConvergenceWarning for diagnosis, _ in failures)
        warn(" ".join(sentences), ConvergenceWarning if unconverged else HendersonWarning)
