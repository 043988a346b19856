"""What the user must be told about the end of a search."""

from __future__ import annotations

import warnings

import numpy as np

from henderson.design.table import listing
from henderson.errors import ConvergenceWarning, HendersonWarning, InputError
from henderson.estimation import uncertainty
from henderson.estimation.newton import Status
from henderson.estimation.problem import Outcome, Problem
from henderson.mme.system import System

LARGEST_RATIO = 1e10


def aliased(system: System) -> tuple[str, ...]:
    """The columns of X that depend on earlier ones."""
    return tuple(
        name for name, gone in zip(system.design.fixed_names, system.fixed.aliased, strict=True) if gone
    )


def _names(problem: Problem, chosen: np.ndarray) -> str:
    return ", ".join(
        name for name, one in zip(problem.system.design.parameter_names, chosen, strict=True) if one
    )


def _variance_ratio(problem: Problem, outcome: Outcome) -> float:
    """The variance of y over that of the residual."""
    system = problem.system
    if system.layout.blocked or system.layout.residual is None or system.data.df == 0:
        return 1.0
    return float(system.response.variance / (outcome.theta[-1] * system.data.unit))


def failure(problem: Problem, outcome: Outcome) -> str | None:
    """Why the search did not converge."""
    if outcome.point.status == Status.BAD_START:
        raise InputError(
            "The likelihood is not finite at the start: the covariance of y is singular or indefinite there. "
            "Check the values in start= and fixed=."
        )
    if outcome.converged:
        return None
    if _variance_ratio(problem, outcome) > 1e20:
        cause = "The fixed and random effects fit the response exactly, so the likelihood has no maximum."
    elif outcome.point.status == Status.STUCK:
        cause = "No step raises the likelihood: the optimum may lie where a covariance matrix stops being definite."
    else:
        cause = "The likelihood was still rising when the steps ran out."
    return f"The fit did not converge. {cause} Its estimates and tests are not to be trusted."


def remarks(problem: Problem, outcome: Outcome) -> list[tuple[str, type[HendersonWarning]]]:
    """Each warning about a fit, with its class."""
    found: list[tuple[str, type[HendersonWarning]]] = []
    system = problem.system
    if system.fixed.aliased.any():
        text = f"X does not have full rank: {listing(aliased(system))} depend on earlier columns and are set to 0."
        found.append((f"{text} Only estimable functions can be tested.", HendersonWarning))
    if cause := failure(problem, outcome):
        return [*found, (cause, ConvergenceWarning)]
    if len(problem.held) and uncertainty.unidentified(outcome, problem.held).any():
        flat = uncertainty.unidentified(uncertainty.exact(problem, outcome), problem.held)
        if flat.any():
            text = f"The data do not identify {_names(problem, flat)} at this estimate: other values fit as well."
            found.append((text, HendersonWarning))
    ratio = _variance_ratio(problem, outcome)
    if ratio > LARGEST_RATIO and (system.layout.crossed or len(system.layout.tiers) > 1):
        text = f"The random effects have {ratio:.0e} times the residual's variance, so the results may have"
        found.append(
            (f"{text} as few as {max(0, 14 - round(np.log10(ratio)))} correct digits.", HendersonWarning)
        )
    return found


def warn(found: list[tuple[str, type[HendersonWarning]]]) -> None:
    """Issue the warnings."""
    for text, category in found:
        warnings.warn(text, category, stacklevel=4)
