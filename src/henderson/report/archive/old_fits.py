"""The estimates of the first release as today's record, and its other results as a saved file has them.

The model that is made again must have the release's likelihood at the release's estimate.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from jax import Array

from henderson.analysis.comparison import SEARCH_ERROR
from henderson.cov.compose import runs_of
from henderson.design import Design
from henderson.errors import InputError
from henderson.estimation import options
from henderson.estimation.estimates import Estimates
from henderson.estimation.likelihood import INSET_SHARE, INSET_STANDARD_ERRORS
from henderson.estimation.problem import Problem
from henderson.inference.fitted import Fitted
from henderson.mme import Data, Layout, Response, Systems, attach, covariances, loglik
from henderson.report.archive.old_models import changed
from henderson.report.archive.standins import StandIn
from henderson.report.archive.subjects import Record
from henderson.runtime.compiled import Program
from henderson.runtime.devices import take
from henderson.search.status import Status

_STATUSES = {0: Status.CONVERGED, 1: Status.OUT_OF_STEPS, 2: Status.STUCK, 4: Status.POLE}
_RECORDS = {"Test": "test", "Tests": "tests", "Profile": "profile", "BootstrapTest": "bootstrap test"}


def record(old: StandIn) -> Record | None:
    """That of a result which holds no model."""
    fields = vars(old)
    if old.kind == "Document":
        return Record("summary", {"text": old.text, "html": fields["_html"]})
    if old.kind == "Region":
        span, law = fields["_span"], fields["_law"]
        shown = {name: fields[name] for name in ("names", "center", "level", "ddf")}
        maps = {"mixing": span.mixing, "unmixing": span.unmixing}
        return Record("region", {**shown, **maps, "mse": law.mse, "scale": law.scale, "den_df": law.df})
    return Record(_RECORDS[old.kind], fields) if old.kind in _RECORDS else None


def held_in(minqe: StandIn) -> list[int]:
    """The parameters that a `Minqe` held: neither its inverse nor its null space moves them."""
    fields = vars(minqe)
    return np.flatnonzero(~fields["_inverse"].any(axis=1) & ~fields["_null"].any(axis=1)).tolist()


def fitted_again(old: StandIn, systems: Systems, name: str) -> Fitted:
    """What stands behind a `Fit` of the release, with no search."""
    estimate, design = vars(old)["_estimate"], systems.design
    problem = Problem(systems, old.method, old.information, estimate.problem.start, estimate.problem.fixed)
    fitted = Fitted(problem, _estimates(estimate, design))
    if len(fitted.estimates.theta) != len(design.parameters):
        fitted = _without_aliased_scales(fitted, name)
    # On the way to a pole the likelihood is mostly rounding.
    if np.isfinite(fitted.loglik) and int(fitted.estimates.status) not in (Status.POLE, Status.EXACT_FIT):
        _check_likelihood(fitted, name)
    return fitted


@Program
def _loglik(how: tuple[Layout, bool], data: Data, response: Response, theta: Array) -> Array:
    return loglik(how[0], attach(data, response), covariances(how[0], data, theta), how[1])


def _check_likelihood(fitted: Fitted, name: str) -> None:
    system, estimates = fitted.system, fitted.estimates
    how = system.layout, fitted.problem.reml
    now = float(_loglik(how, system.data, system.response, estimates.working))
    # A fit that has lost digits, and said so, has lost them from its likelihood too.
    lost = estimates.nobs * np.finfo(float).eps * estimates.lossy_ratio
    if not abs(now - fitted.loglik) <= SEARCH_ERROR + lost:
        raise changed(name, f"its log-likelihood of {fitted.loglik:.4f} is now {now:.4f}")


def _derivatives_at(old: StandIn) -> np.ndarray:
    """Next to a singular R, the release took its derivatives a small step towards its start."""
    outcome, search, system = old.outcome, old.problem.search, old.problem.system
    if not outcome.point.barred:
        return outcome.theta
    variance = system.response.variance or system.data.unit
    way = search.starts[0] * variance ** (search.box.power * search.scaled) - outcome.point.x
    standard_errors = np.sqrt(abs(way @ outcome.point.expansion.expected @ way))
    return outcome.theta + outcome.jacobian @ way * min(INSET_SHARE, INSET_STANDARD_ERRORS / standard_errors)


def _theta_and_bases(old: StandIn, design: Design) -> tuple[np.ndarray, np.ndarray]:
    system, working = old.problem.system, old.outcome.theta
    theta, term_bases = working.copy(), [np.zeros(0)]
    runs = runs_of(len(options.all_names(component)) for component in design.components)
    for term, basis, own in zip(system.design.terms, system.bases, runs, strict=False):
        if basis.to_theta is not None:
            theta[own] = basis.to_theta @ working[own]
        if term.structure.kind == "Unstructured" and len(basis.basis) > 1:
            term_bases.append(basis.basis.ravel() * (np.nan if basis.to_theta is None else 1))
    theta[list(old.problem.fixed)] = list(old.problem.fixed.values())
    return theta, np.concatenate(term_bases)


def _estimates(old: StandIn, design: Design) -> Estimates:
    """In the release's θ. It kept some doubts only as the words of its warnings."""
    system, point, working = old.problem.system, old.outcome.point, old.outcome.theta
    names, said = system.design.parameter_names, " ".join(old.warnings)
    theta, term_bases = _theta_and_bases(old, design)
    solution, shift = point.expansion.solution, system.response.shift
    status = Status.EXACT_FIT if "fit the response exactly" in said else _STATUSES[int(point.status)]
    converged = status == Status.CONVERGED
    flat = "".join(re.findall(r"do not identify (.*?)(?: at this estimate|\. This is the Moore)", said))
    lossy = "times the residual's variance" in said
    return take(Estimates.blank(design, 1), 0)._replace(
        status=np.array(status, np.int8),
        loglik=np.array(-point.expansion.value),
        theta=theta,
        b=system.fixed.basis @ (solution[len(solution) - len(shift) :] + shift),
        on_bound=np.asarray(point.margin <= 0),
        unidentified=np.array([f", {each}, " in f", {flat}, " for each in names], bool),
        outside=np.array([old.minqe is not None and each in old.minqe.negative for each in names], bool),
        local=np.array(converged and point.local, bool),
        shortfall=np.array(2 * point.decrement if converged and point.barred else 0.0),
        lossy_ratio=np.array(system.response.variance / (working[-1] * system.data.unit) if lossy else 0.0),
        term_bases=term_bases,
        rotated=np.array(bool(system.turns)),
        working=working,
        derivatives_at=_derivatives_at(old),
        root=None,
        history=old.history,
    )


def _without_aliased_scales(fitted: Fitted, name: str) -> Fitted:
    """The release left redundant scales in some products. Their values move to the scales that are kept."""
    design, problem, old = fitted.design, fitted.problem, fitted.estimates
    before = [each for component in design.components for each in options.all_names(component)]
    places = [before.index(each) for each in design.parameter_names]
    try:
        moved = options.by_number(design, "theta", old.theta)
    except InputError as error:
        raise changed(name, "a product had redundant scales, whose values the others cannot take") from error
    theta = np.array([moved[i] for i in range(len(places))])
    multipliers = np.divide(theta, old.theta[places], out=np.ones(len(theta)), where=theta != 0)
    touched = np.zeros(len(theta), bool)
    for component in design.components:
        touched[component.theta] = len(options.all_names(component)) > component.structure.count
    fixed = {places.index(i): value for i, value in problem.fixed.items() if i in places}
    redundant = set(range(len(before))) - set(places)
    holds_a_part = touched[list(fixed)].any() or redundant & problem.fixed.keys()
    # While a redundant scale was free, it could make up for one that was held.
    if holds_a_part and not redundant <= problem.fixed.keys():
        raise changed(name, "it held a part of a product that had redundant scales")
    start = {places.index(i): value for i, value in problem.start.items() if i in places}
    estimates = old._replace(
        theta=theta,
        working=old.working[places] * multipliers,
        derivatives_at=old.derivatives_at[places] * multipliers,
        on_bound=old.on_bound[places],
        outside=old.outside[places],
        unidentified=old.unidentified[places] & ~touched,
        history=None,
    )
    return Fitted(replace(problem, start=start, fixed={i: float(theta[i]) for i in fixed}), estimates)
