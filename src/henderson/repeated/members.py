"""One of many fits as a fit of its own: the model on its numbers, with the θ̂ that the run found."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from henderson.design import Design, subset
from henderson.design.observations import NOTHING
from henderson.errors import NotEstimableError, listing
from henderson.estimation import diagnoses, pipeline
from henderson.estimation.sample import Sample
from henderson.formula import replacing
from henderson.formula.build import again
from henderson.formula.coding import CodedDesign
from henderson.inference.fitted import Fitted
from henderson.inference.questions import solve
from henderson.mme import Systems
from henderson.repeated.run import Run
from henderson.runtime.devices import Alone, take
from henderson.search.status import Status


def _number(run: Run, name: Hashable) -> int:
    names = run.responses.names.to_flat_index()
    if not isinstance(name, Hashable) or name not in names:
        raise KeyError(f"There is no fit named {name!r}. The names are {listing(names)}.")
    if not isinstance(j := names.get_loc(name), int | np.integer):
        raise KeyError(f"Several fits are named {name!r}.")
    return int(j)


def _is_as_written(design: Design, systems: Systems) -> TypeGuard[CodedDesign]:
    """Whether its formula gives the design of the systems."""
    return isinstance(design, CodedDesign) and systems.origin is None and design.mapping is None


def _on_rows(systems: Systems, present: np.ndarray) -> Systems:
    """Those of the model without some rows."""
    design = systems.design
    if _is_as_written(design, systems):
        rows = np.flatnonzero(design.kept)[present]
        return Systems(again(design, design.source.on_rows(rows)), solver=systems.solver)
    return Systems(subset.on_rows(subset.bare(design), present), solver=systems.solver)


def _with_response(systems: Systems, one: Sample) -> Systems:
    """As `Model.replace` would give them. A gap is a weight of 0, unless the model can have no weights."""
    present = one.present()
    if systems.design.residual.known is not None and not present.all():
        return _with_response(_on_rows(systems, present), one.on_rows(present))
    original, before = systems.origin or (systems, NOTHING)
    design, rows = systems.design, systems.design.kept[original.design.kept]
    y, weights = np.zeros(len(rows)), np.zeros(len(rows))
    y[rows], weights[rows], _ = one.filled()
    if design.residual.weights is not None:
        weights[rows] *= design.residual.weights
    new = NOTHING._replace(y=y, weights=None if one.weights is None and present.all() else weights).over(
        before
    )
    return original.replaced(replacing.replaced_design(original.design, new), new)


def _with_covariate(scan: Systems, one: Sample) -> Systems:
    """Those of the model with the scanned column in X."""
    design, present = scan.model.design, one.present()
    if not _is_as_written(design, scan.model):
        whole = subset.with_last_column(scan.design, np.asarray(one.covariates))
        return Systems(subset.on_rows(whole, present), solver=scan.solver)
    column = np.full(len(design.kept), np.nan)
    column[design.kept] = one.covariates
    source = replace(design.source, columns={**design.source.columns, subset.SCAN: column})
    return Systems(again(design, source, f" + {subset.SCAN}"), solver=scan.solver)


def _systems(run: Run, j: int) -> Systems:
    job, systems = run.job, run.job.problem.systems
    if job.has_own_rows:
        return Systems(job.own_design(j, run.estimates), solver=systems.solver)
    one = take(run.read(slice(j, j + 1)), 0)
    return _with_covariate(systems, one) if systems.scanned else _with_response(systems, one)


def fitted(run: Run, name: Hashable) -> Fitted:
    """The fit of that name. Its b is solved for anew, in the columns that it has by itself."""
    j = _number(run, name)
    one = take(run.estimates, j)
    if one.status != Status.CONVERGED:
        label = diagnoses.LABELS[Status(int(one.status))]
        raise NotEstimableError(f"There is no fit of {name!r}: its status is {label!r}.")
    problem = replace(run.job.problem, systems=_systems(run, j))
    if problem.design.parameter_names != run.job.problem.design.parameter_names:
        raise NotEstimableError(f"Without its missing rows, the model of {name!r} has other parameters.")
    system = pipeline.system_of(problem, one)
    solution = np.asarray(
        Alone().map(solve, system.layout, system.data, system.response, one.working, size=1)
    )
    b = system.fixed.basis @ (solution[len(solution) - system.layout.p :] + system.response.shift)
    return Fitted(problem, one._replace(b=b, undetermined=np.zeros(len(b), bool), gaps=np.array(None)))
