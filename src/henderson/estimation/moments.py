"""The variance τ² between studies or laboratories, from Cochran's Q(τ²) = y'Py, for V = V_known + τ² V₁.

At the true τ², Q has the χ² law on n − p df. DerSimonian and Laird equate Q(0) to its expectation, which is
n − p + τ² tr(P₀V₁). Paule and Mandel solve Q(τ²) = n − p. Either estimate is 0 if Q(0) is below n − p.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.errors import InputError
from henderson.estimation.estimates import Estimates
from henderson.estimation.finish import record_one
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.problem import Problem
from henderson.mme import Data, Layout, Response, equations_at
from henderson.runtime.devices import Alone
from henderson.search.status import Status

MOST_STEPS = 200
# Q is met to this share of its value.
PRECISION = 1e-12


def check(problem: Problem, what: str) -> None:
    """Refuse a model that is not of that form."""
    design = problem.design
    known, parameters = design.residual.known, design.parameters
    if known is None:
        cause = "it has no known_variance="
    elif len(parameters) != 1 or problem.fixed:
        cause = f"it estimates {np.sum(~problem.held)} of {len(parameters)} covariance parameters"
    elif not all(each.structure.linear for each in design.components) or parameters[0].lower != 0:
        cause = f"{design.parameter_names[0]} is not a plain variance"
    elif not np.all(known > 0):
        cause = "a known variance is 0"
    else:
        return
    raise InputError(
        f"{what} is for known variances and one more, as in 'y ~ x + (1 | study)' with known_variance=. "
        f"This model is not such: {cause}."
    )


def cochran(layout: Layout, data: Data, response: Response, theta: Array) -> Array:
    """Q, its derivative in τ², tr(PV₁) and tr(PV₁PV₁), at θ = (τ²,)."""

    def parts(step: Array) -> Array:
        equations = equations_at(layout, data, response, theta + step)
        return jnp.stack([equations.quadratic(), equations.logdet(True)])

    slopes, second = jax.jvp(jax.jacfwd(parts), (0.0,), (1.0,))
    return jnp.stack([parts(jnp.zeros(()))[0], *slopes, -second[1]])


def solve(at: Callable[[np.ndarray], np.ndarray], target: np.ndarray) -> np.ndarray:
    """The τ² (m,) at which Q is the `target`, or 0 if Q(0) is below it. `at(τ²)` gives `cochran`, (m, 4).

    1/Q is concave and rises, so from 0 Newton's method on it never oversteps.
    """
    tau2 = np.zeros(len(target))
    for _ in range(MOST_STEPS):
        Q, slope = at(tau2).T[:2]
        # Where V₁ does not reach all rows, Q may stay above the target for ever.
        going = (target * (1 + PRECISION) < Q) & np.isfinite(tau2)
        if not going.any():
            return tau2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            tau2 = np.where(going, tau2 + Q * (Q / target - 1) / np.abs(slope), tau2)
    return np.where(going, np.nan, tau2)


def _estimate(problem: Problem, likelihood: Likelihood) -> tuple[float, float]:
    """τ̂², and its variance at that value."""
    layout, df = likelihood.system.layout, len(problem.design.y) - likelihood.system.layout.p

    def at(tau2: np.ndarray) -> np.ndarray:
        return np.asarray(
            Alone().map(cochran, layout, likelihood.data, likelihood.response, tau2, size=1)[None]
        )

    if problem.method == "paule-mandel":
        tau2 = solve(at, np.array([df]))
        return float(tau2[0]), 2 * df / at(tau2)[0, 2] ** 2
    Q, _, trace, square = at(np.zeros(1))[0]
    found = max((Q - df) / trace, 0.0)
    return found, 2 * (df + 2 * found * trace + found**2 * square) / trace**2


def estimate(problem: Problem, likelihood: Likelihood) -> Estimates:
    """The record of the estimate by the problem's method, with the REML likelihood there."""
    check(problem, f'method="{problem.method}"')
    if problem.start or problem.information != "expected":
        raise InputError(
            f'method="{problem.method}" solves its own equation, and takes no start= or information=.'
        )
    tau2, variance = _estimate(problem, likelihood)
    if not np.isfinite(tau2 + variance):
        raise InputError(
            f"No value of {problem.design.parameter_names[0]} brings Cochran's Q to its expectation."
        )
    outcome = likelihood.assess(np.array([tau2]))
    # The estimate solves its own equation, so the gradient of the likelihood does not judge it.
    point = outcome.point._replace(status=np.array(Status.CONVERGED), margin=np.array([tau2]))
    return record_one(likelihood, outcome._replace(point=point))._replace(
        root=np.full((1, 1, 1), variance**0.5)
    )
