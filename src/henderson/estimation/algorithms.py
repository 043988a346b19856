"""The ways to estimate θ from one response."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

from henderson.errors import InputError
from henderson.estimation import first_order, fixed_point, minqe, moments, rotation
from henderson.estimation.estimates import Estimates
from henderson.estimation.finish import finish
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.problem import LIKELIHOODS, MOMENTS, Problem

if TYPE_CHECKING:
    import optax

ALGORITHMS = ("newton", "fixed-point", "lbfgs")
Algorithm: TypeAlias = "str | optax.GradientTransformation"


def check(method: str, algorithm: object) -> None:
    """Refuse an algorithm that does not exist, or that the method has no use for."""
    named = isinstance(algorithm, str)
    optimizer = all(callable(getattr(algorithm, part, None)) for part in ("init", "update"))
    if not (algorithm in ALGORITHMS if named else optimizer):
        raise InputError(
            f"algorithm is {algorithm!r}; it must be one of {', '.join(map(repr, ALGORITHMS))}, "
            "or an optax optimizer such as optax.adam(0.1)."
        )
    if method not in LIKELIHOODS and algorithm != "newton":
        raise InputError(f"method={method!r} solves its own equations, so it takes no algorithm.")


def estimate(problem: Problem, likelihood: Likelihood, algorithm: Algorithm) -> Estimates:
    """The record of one response, by the problem's method."""
    history = None
    if problem.method in MOMENTS:
        return moments.estimate(problem, likelihood)
    if not len(problem.held):
        outcome = likelihood.maximize()
    elif problem.method not in LIKELIHOODS:
        return minqe.estimate(likelihood)
    elif algorithm == "fixed-point":
        outcome, iterates = fixed_point.maximize(likelihood)
        history = iterates[None]
    elif algorithm == "newton" or problem.held.all():
        likelihood, outcome = rotation.maximize(likelihood)
    else:
        outcome = first_order.maximize(likelihood, algorithm)
    return finish(likelihood, outcome, problem.information)._replace(history=history)
