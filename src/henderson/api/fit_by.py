"""`hd.fit_by`: a fit for each study, site or replicate of one frame."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from henderson.api.fits import Fits
from henderson.api.model import Model, model_of, with_solver
from henderson.api.result import Frame
from henderson.api.update import OF_THE_MODEL
from henderson.checks import one_of
from henderson.errors import InputError
from henderson.estimation import diagnoses, pipeline
from henderson.estimation.problem import Problem
from henderson.formula import data_sets
from henderson.mme import SOLVERS, Systems
from henderson.repeated.job_by import JobBy
from henderson.repeated.run import Run
from henderson.runtime.concrete import needs_values
from henderson.search.status import Status

_OF_THE_RUN = ("method", "information", "start", "fixed", "starts", "chunk", "device", "client", "progress")


@needs_values
def fit_by(formula: str, data: Frame, by: str, **options: Any) -> Fits[Model]:
    """Fit one formula to each of many data sets, with the results that `hd.fit` gives on each one's rows.

    Each has its own rows and groups: subject 1 of one data set is not subject 1 of another. One that lacks a
    level of a factor has the status "aliased", since its coefficients would mean something else.

    Args:
        formula: As in `hd.fit`.
        data: The rows of all, in any order, as in `hd.fit`.
        by: The column whose values name the data sets.
        options: Those of the model, as in `hd.fit`: `residual`, `weights`, `known_variance`, `kernels`,
            `covariances`, `offset` and `solver`. Those of `Model.fit_many`: `method`, `information`, `start`,
            `fixed`, `starts`, `chunk`, `device`, `client` and `progress`.

    Returns:
        The fits, in the order of the sorted names. `many[name]` is one data set's `Fit`, with its random
        effects, and `many.model` the model of the first that converged.

    Example:
        >>> halves = sleep.assign(half=sleep["Subject"] > 335)
        >>> hd.fit_by("Reaction ~ Days + (1 | Subject)", halves, "half").nobs.tolist()
        [90, 90]
    """
    if unknown := options.keys() - {*OF_THE_MODEL, *_OF_THE_RUN}:
        raise InputError(f"fit_by has no option {min(unknown)!r}.")
    solver = one_of("solver", options.pop("solver", "auto"), ("auto", *SOLVERS))
    sets, infinite = data_sets.read(
        formula, data, by, {name: options[name] for name in OF_THE_MODEL if name in options}
    )
    sets.design.require_response("fit_by")
    problem = Problem.of(
        Systems(sets.design, solver=solver),
        options.get("method", "reml"),
        options.get("information", "expected"),
        options.get("start"),
        options.get("fixed"),
        options.get("starts"),
    )
    job = JobBy(problem, options.get("device"), sets=sets)
    run = Run.of(job, job.responses, *(options.get(name) for name in ("chunk", "client", "progress")))
    run.estimates.status[infinite] = Status.INFINITE
    if not run.estimates.converged.any():
        _refuse_like_first(job)
    diagnoses.warn_of_many(
        job.regression, run.estimates, sets.names, "data sets", "Their results are NaN; see .status."
    )
    return fits_by(run)


def _refuse_like_first(job: JobBy) -> None:
    """Where nothing could be fitted, the fault may be the model's, and a single fit names it."""
    problem, design = job.problem, job.sets.alone(int(job.sets.rows.counts.argmax()))
    if design.parameter_names == problem.design.parameter_names:
        own = replace(problem, systems=with_solver(design, problem.systems.solver))
        if (status := pipeline.estimate_one(own).status[0]) == Status.BAD_START:
            diagnoses.refuse(own, Status(status))


def fits_by(run: Run) -> Fits[Model]:
    """What the user holds of a run of data sets."""
    job, estimates = run.job, run.estimates
    first = estimates.converged.argmax() if estimates.converged.any() else estimates.nobs.argmax()
    design = job.own_design(int(first), estimates)
    return Fits(model_of(Systems(design, solver=job.problem.systems.solver)), run)
