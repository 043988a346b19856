"""How a model was fitted, to which responses, and with what result."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from henderson.design import Design
from henderson.design.limits import NUMBERS_AT_ONCE
from henderson.estimation.estimates import Estimates
from henderson.estimation.pipeline import screened
from henderson.estimation.problem import INFORMATION, METHODS, Problem
from henderson.formula.coding import CodedDesign
from henderson.formula.data_sets import DataSets
from henderson.inference.fitted import Fitted
from henderson.mme import Systems
from henderson.repeated.job import Job, checksums
from henderson.repeated.job_by import JobBy
from henderson.repeated.responses import Columnwise, Responses
from henderson.repeated.run import Run
from henderson.report.archive.container import Json, Unknown, ZipReader, ZipWriter, known
from henderson.report.archive.handed_in import HandedIn
from henderson.report.archive.vectors import read_index, write_index
from henderson.runtime.devices import take
from henderson.search.status import Status

# The names in the file. They stay, whatever becomes of those in `Status`.
STATUSES = {
    "converged": Status.CONVERGED,
    "out of steps": Status.OUT_OF_STEPS,
    "stuck": Status.STUCK,
    "pole": Status.POLE,
    "exact fit": Status.EXACT_FIT,
    "bad start": Status.BAD_START,
    "constant": Status.CONSTANT,
    "infinite": Status.INFINITE,
    "not estimable": Status.NOT_ESTIMABLE,
    "aliased": Status.ALIASED,
}
# The members for the matrices of `Responses`, in their order. A scan has only the last.
MATRICES = ("Y", "weights", "S")
# The fields of `Estimates` that every file has, by their names there. Some have been `RENAMED`.
ARRAYS = (
    *("nobs", "loglik", "theta", "b", "on_bound"),
    *("undetermined", "unidentified", "outside", "local", "shortfall", "lossy_ratio"),
    *("axes", "rotated", "working", "anchor"),
)
RENAMED = {"axes": "term_bases", "anchor": "derivatives_at"}


def write_problem(problem: Problem) -> Json:
    """The section "problem"."""
    names = problem.design.parameter_names
    return {
        "method": problem.method,
        "information": problem.information,
        "start": {names[i]: float(value) for i, value in problem.start.items()},
        "fixed": {names[i]: float(value) for i, value in problem.fixed.items()},
        **({} if problem.penalty is None else {"penalty": problem.penalty.matrices.tolist()}),
        **({"stated": True} if problem.stated else {}),
        **({} if problem.starts is None else {"starts": problem.starts}),
    }


def read_problem(reader: ZipReader, section: Json, systems: Systems, given: HandedIn) -> Problem:
    """The problem of that section."""
    known(section, "method", "information", "start", "fixed", "penalty", "stated", "starts")
    for key, choices in (("method", METHODS), ("information", INFORMATION)):
        if section[key] not in choices:
            raise Unknown(section[key])
    names = systems.design.parameter_names
    start, fixed = (
        {names.index(name): float(value) for name, value in section[key].items()}
        for key in ("start", "fixed")
    )
    penalty = (
        given.penalty_of(systems.design, section["penalty"], reader.name) if "penalty" in section else None
    )
    return Problem(
        systems,
        section["method"],
        section["information"],
        start,
        fixed,
        None,
        penalty,
        "stated" in section,
        section.get("starts"),
    )


def _write_estimates(writer: ZipWriter, stem: str, estimates: Estimates) -> Json:
    spelling = {status: name for name, status in STATUSES.items()}
    statuses, codes = np.unique(estimates.status, return_inverse=True)
    section = {
        "statuses": [spelling[Status(status)] for status in statuses],
        "status": writer.array(f"{stem}/status", codes.astype(np.uint8)),
    }
    for name in (*ARRAYS, "root", "history"):
        if (values := getattr(estimates, RENAMED.get(name, name))) is not None:
            section[name] = writer.array(f"{stem}/{name}", values)
    return section


def _read_estimates(reader: ZipReader, section: Json, design: Design, m: int) -> Estimates:
    known(section, "statuses", "status", "root", "history", *ARRAYS)
    if others := set(section["statuses"]) - STATUSES.keys():
        raise Unknown(min(others))
    statuses = np.array([STATUSES[name] for name in section["statuses"]], np.int8)
    fields = {"status": statuses[reader.array(section["status"], "u", (m,))]}
    empty, k = Estimates.blank(design, 0), len(design.parameters)
    for name in ARRAYS:
        field = RENAMED.get(name, name)
        like = getattr(empty, field)
        found = reader.array(section[name], like.dtype.kind, (m, *like.shape[1:]))
        fields[field] = found.astype(like.dtype, copy=False)
    return empty._replace(
        **fields,
        root=reader.floats(section["root"], m, k, k) if "root" in section else None,
        history=reader.floats(section["history"], m, None, k) if "history" in section else None,
        gaps=np.full(m, None),
    )


def write_fitted(writer: ZipWriter, fitted: Fitted) -> Json:
    """The section "fit". Σ is formed now if it was left, so that no later version has to."""
    one = take(fitted.estimates._replace(root=fitted.working_root if fitted.admissible else None), None)
    return {"problem": write_problem(fitted.problem), "estimates": _write_estimates(writer, "fit", one)}


def read_fitted(reader: ZipReader, section: Json, systems: Systems, given: HandedIn) -> Fitted:
    """The fit of that section."""
    problem = read_problem(reader, known(section, "problem", "estimates")["problem"], systems, given)
    return Fitted(problem, take(_read_estimates(reader, section["estimates"], systems.design, 1), 0))


def _chunks(m: int, n: int) -> Iterator[slice]:
    size = max(1, NUMBERS_AT_ONCE // n)
    return (slice(start, min(start + size, m)) for start in range(0, m, size))


def write_run(writer: ZipWriter, run: Run) -> Json:
    """The section "fits". The matrices are read again, and must be as they were."""
    problem, names = run.job.problem, run.responses.names
    n, m = len(problem.design.y), len(names)
    section = {"problem": write_problem(problem), "names": write_index(writer, "fits/names", names)}
    if run.job.has_own_rows:
        return section | {"count": m, "estimates": _write_estimates(writer, "fits", run.estimates)}
    for i, name in enumerate(MATRICES):
        if run.responses[i] is not None:
            section[name] = writer.columns(
                f"fits/{name}", (n, m), (np.asarray(run.read(part)[i]) for part in _chunks(m, n))
            )
    return section | {"estimates": _write_estimates(writer, "fits", run.estimates)}


def _columnwise(names: pd.Index, matrix: np.ndarray | None) -> Columnwise | None:
    return None if matrix is None else Columnwise(names, lambda part: matrix[:, part])


def read_run(reader: ZipReader, section: Json, systems: Systems, given: HandedIn) -> Run:
    """The fits of that section, with their matrices in memory."""
    known(section, "problem", "names", "estimates", "count", *MATRICES)
    job = Job(read_problem(reader, section["problem"], systems.scan if "S" in section else systems, given))
    n, design = len(systems.design.y), systems.design
    if isinstance(design, CodedDesign) and "within" in design.source.arguments:
        return _read_data_sets(reader, section, job.problem, design)
    matrices = [reader.floats(section[name], n, None) if name in section else None for name in MATRICES]
    (m,) = {matrix.shape[1] for matrix in matrices if matrix is not None}
    estimates = _read_estimates(reader, section["estimates"], job.problem.design, m)
    if estimates.root is None or not m or ("S" in section and ("Y" in section or "weights" in section)):
        raise ValueError("its fits are not complete")
    names = read_index(reader, section["names"], m)
    responses, sums = Responses(*(_columnwise(names, matrix) for matrix in matrices)), []
    for part in _chunks(m, n):
        sample = job.sample(responses.columns(part))
        estimates.gaps[part] = screened(job.problem, sample).gaps
        sums.append(checksums(sample))
    return Run(job, responses, estimates, np.concatenate(sums))


def _read_data_sets(reader: ZipReader, section: Json, problem: Problem, design: CodedDesign) -> Run:
    """The fits of `fit_by`, whose model has the rows of all."""
    m = int(section["count"])
    estimates = _read_estimates(reader, section["estimates"], design, m)
    job = JobBy(problem, sets=DataSets(design, read_index(reader, section["names"], m)))
    if estimates.root is None or not np.array_equal(estimates.nobs, job.sets.rows.counts):
        raise ValueError("its fits are not complete")
    return Run(job, job.responses, estimates, np.zeros((m, 1)))
