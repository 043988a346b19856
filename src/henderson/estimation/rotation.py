"""Newton's method, continued in a better basis where the first one loses digits.

If a term's G, or the covariance of b, is huge along one oblique direction and small across it, the small
part drowns in the rounding of the large one. Along their eigenvectors the two stay apart. The sparse solver
divides by σ², so it gives way to the groupings if the model is small enough for them: they reach σ² = 0.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from jax import Array

from henderson.estimation import uncertainty
from henderson.estimation.likelihood import Likelihood
from henderson.mme import (
    Data,
    EliminatedEquations,
    Layout,
    Response,
    System,
    attach,
    bases_by_term,
    covariances,
)
from henderson.runtime.compiled import Program
from henderson.search.digits import LARGE_RATIO, has_vanishing_rows, variance_ratio
from henderson.search.feasible import growth
from henderson.search.newton import LOST_GAIN
from henderson.search.outcome import Outcome
from henderson.search.status import Status

# Where the correlations of the information have an eigenvalue below this, half of the digits are at stake.
ILL_CONDITIONED = 1e-8
# The first rotation is found from rounded numbers; the second puts it right.
ROTATIONS = 2
# A variance that has vanished is put back at the first of these shares of its usual size that is as likely.
BACK = (0.1, 0.03, 0.01, 0.003)


@Program
def _fixed_precision(layout: Layout, data: Data, response: Response, theta: Array) -> Array:
    fixed = slice(-1 - layout.p, -1)
    data = attach(data, response)
    return EliminatedEquations(layout, data, covariances(layout, data, theta)).absorbed.gram()[fixed, fixed]


def _fixed_rotation(system: System, theta: np.ndarray) -> np.ndarray | None:
    """The rotation that takes the basis of X to the eigenvectors of X'V⁻¹X. It is for the nested solver."""
    if system.layout.solver != "nested":
        return None
    vectors = np.linalg.eigh(_fixed_precision(system.layout, system.data, system.response, theta))[1]
    return vectors if system.fixed_rotation is None else system.fixed_rotation @ vectors


def with_fixed_aligned(system: System, theta: np.ndarray) -> System:
    """The system with the same θ̃, and with the basis of X along the eigenvectors of the covariance of b."""
    system, term_bases = system.with_nested_solver or system, bases_by_term(system.design, system.term_bases)
    for _ in range(ROTATIONS):
        system = system.rotated(term_bases, _fixed_rotation(system, theta))
    return system


def _rotated(likelihood: Likelihood, outcome: Outcome) -> tuple[Likelihood, Outcome]:
    system, x = likelihood.system.with_nested_solver or likelihood.system, outcome.point.x.copy()
    term_bases = bases_by_term(system.design, system.term_bases)
    for i, old in term_bases.items():
        if old is not None:
            own, lower = system.layout.slices[i], np.tril_indices(len(old))
            G = np.zeros_like(old)
            G[lower] = x[own]
            values, vectors = np.linalg.eigh(G)
            term_bases[i] = old @ vectors[:, ::-1]
            x[own] = np.diag(np.maximum(values[::-1], 0))[lower]
    system = system.rotated(term_bases, _fixed_rotation(system, outcome.theta))
    rotated = Likelihood(likelihood.space.along(system), likelihood.y)
    return rotated, rotated.resume(x)


def _loses_digits(likelihood: Likelihood, outcome: Outcome) -> bool:
    system = likelihood.system
    if outcome.point.status == Status.BAD_START:
        return False
    if variance_ratio(system.layout, system.data, likelihood.response, outcome.theta) > LARGE_RATIO:
        return True
    if system.layout.sparse and not system.layout.blocked and outcome.point.near_singular:
        return True
    return system.has_combined_columns and bool(
        uncertainty.spectrum(outcome, likelihood.space.held).flat(ILL_CONDITIONED).any()
    )


def _back_along_ridge(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """If the variance of some errors has all but vanished, a point that is as likely and keeps its digits."""
    space, x = likelihood.space, outcome.point.x
    vanishing = partial(
        has_vanishing_rows, space.plan.layout, likelihood.system.data, space.search.box, likelihood.variance
    )
    if outcome.point.status == Status.BAD_START or not vanishing(x).any():
        return outcome
    for share in BACK:
        usual = space.search.box.size * growth(space.search.box, share * likelihood.variance)
        if np.any(vanishing(x) & (usual < 2 * x)):
            break
        # Left free, the search would slide down the ridge again.
        other = likelihood.resume(np.where(vanishing(x), usual, x), held=vanishing(x))
        if other.converged and other.loglik > outcome.loglik - LOST_GAIN:
            free = likelihood.assess(other.point.x)
            return free if free.converged else outcome
    return outcome


def maximize(likelihood: Likelihood) -> tuple[Likelihood, Outcome]:
    """The outcome of Newton's method, and the likelihood in whose basis it is."""
    outcome = _back_along_ridge(likelihood, likelihood.maximize())
    for _ in range(ROTATIONS if _loses_digits(likelihood, outcome) else 0):
        rotated, continued = _rotated(likelihood, outcome)
        if continued.point.status == Status.BAD_START:
            break
        likelihood, outcome = rotated, continued
    return likelihood, outcome
