"""Σ, the covariance of θ̂, as a root. Arrays may have a leading axis of responses."""

from __future__ import annotations

import numpy as np
from jax import Array

from henderson.estimation.likelihood import Likelihood
from henderson.estimation.newton import restricted_covariance
from henderson.estimation.outcome import Outcome
from henderson.mme import Data, Layout, Response, attach, expand
from henderson.runtime.compiled import Program

# An eigenvalue of the information's correlations below this is rounding error.
SINGULAR = 1e-12
# A parameter takes part in a flat direction if it has more than this share of its squared length.
INVOLVED = 1e-4
# How far from a fold of the coordinates the information is taken: the root of the machine's precision.
OFF_THE_FOLD = 1e-8

_restricted_covariance = Program(restricted_covariance)


@Program
def _expected(how: tuple[Layout, bool], data: Data, response: Response, theta: Array) -> Array:
    return expand(how[0], attach(data, response), theta, how[1]).expected


def _vanished(outcome: Outcome, held: np.ndarray) -> np.ndarray:
    """(k,): the variances of 0 that the search has by their roots, so that no coordinate moves them."""
    moves, moved = outcome.jacobian.any(axis=-2), outcome.jacobian.any(axis=-1)
    return (outcome.point.x == 0) & (outcome.theta == 0) & outcome.on_bound & ~moves & ~moved & ~held


def _spectrum(outcome: Outcome, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scale, eigenvalues and eigenvectors of the expected information, with a unit diagonal."""
    information = outcome.point.expansion.expected
    diagonal = np.diagonal(information, axis1=-2, axis2=-1)
    informative = (diagonal > outcome.floor) & ~held
    scale = informative / np.sqrt(np.where(informative, diagonal, 1))
    scaled = information * scale[..., None] * scale[..., None, :] + np.diag(held)
    return scale, *np.linalg.eigh(scaled)


def unidentified(outcome: Outcome, held: np.ndarray, below: float = SINGULAR) -> np.ndarray:
    """(k,): the parameters along which the likelihood is flat."""
    _, values, vectors = _spectrum(outcome, held)
    return np.sum(vectors**2 * (values < below)[..., None, :], axis=-1) > INVOLVED


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def regular_roots(outcomes: Outcome, held: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The `expected_root` of m outcomes, and whether each has no eigenvalue below `least`, as it must.

    It inverts Cholesky's factor for all responses at once: a call of LAPACK for each would cost as much
    as a fit. The squared norm of that inverse is at least 1 over the smallest eigenvalue.
    """
    A = np.moveaxis(outcomes.point.expansion.expected, 0, -1)
    diagonal, k = np.einsum("iim->im", A), len(held)
    scale = np.where(held[:, None], 0, 1 / np.sqrt(diagonal))
    A = np.ascontiguousarray(A * scale * scale[:, None] + np.diag(held)[:, :, None])
    U = np.repeat(np.eye(k)[:, :, None], A.shape[2], axis=2)
    for j in range(k):
        pivot = np.sqrt(A[j, j])
        row = A[j, j + 1 :] / pivot
        U[:, j] /= pivot
        U[:, j + 1 :] -= U[:, j, None] * row
        A[j + 1 :, j + 1 :] -= row[:, None] * row
    informative = (diagonal > outcomes.floor.T) | held[:, None]
    regular = informative.all(axis=0) & (np.einsum("ijm,ijm->m", U, U) * least < 1)
    regular &= ~_vanished(outcomes, held).any(axis=-1)
    return outcomes.jacobian @ np.moveaxis(scale[:, None] * U, -1, 0), regular


def expected_root(outcome: Outcome, held: np.ndarray) -> np.ndarray:
    """(k, k), from the expected information. A parameter on its bound stays in; flat directions do not."""
    scale, values, vectors = _spectrum(outcome, held)
    spread = 1 / np.sqrt(np.where(values < SINGULAR, np.inf, values))
    return outcome.jacobian @ (scale[..., None] * vectors * spread[..., None, :])


def observed_root(outcome: Outcome, held: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(k, k), from the `restricted_covariance`, less the directions in which the likelihood is flat.

    It is NaN where that covariance is.
    """
    definite = np.isfinite(covariance).all(axis=(-2, -1), keepdims=True)
    covariance = np.where(definite, covariance, 0)
    scale, values, vectors = _spectrum(outcome, held)
    known = vectors * (values >= SINGULAR)[..., None, :]
    inward = np.swapaxes(known, -1, -2) / np.where(scale > 0, scale, np.inf)[..., None, :]
    variances, axes = np.linalg.eigh(inward @ covariance @ np.swapaxes(inward, -1, -2))
    scale = scale * (np.diagonal(covariance, axis1=-2, axis2=-1) > 0)
    root = scale[..., None] * known @ axes * np.sqrt(np.maximum(variances, 0))[..., None, :]
    return np.where(definite, outcome.jacobian @ root, np.nan)


def with_exact_information(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """The outcome with both information matrices, which the search of a large model goes without."""
    return outcome if likelihood.space.plan.exact else likelihood.assess(outcome.point.x, exact=True)


def unfolded(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """The outcome, with the information in any direction that θ has and the search's coordinates lose."""
    return _by_variances(likelihood, _off_the_fold(likelihood, outcome))


def _by_variances(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """The outcome with the variance itself as the coordinate, wherever a standard deviation is 0.

    That variance then moves its own diagonal entry, and stays in Σ as a variance of 0 does in `diag`.
    """
    system, space = likelihood.system, likelihood.space
    vanished, box = _vanished(outcome, space.held), space.search.box
    if not vanished.any():
        return outcome
    # In these units the floor of the information holds as before.
    jacobian = outcome.jacobian + np.diag(vanished * box.size * likelihood.variance**box.power)
    information = _expected((system.layout, space.plan.reml), system.data, likelihood.response, outcome.theta)
    expansion = outcome.point.expansion._replace(expected=jacobian.T @ information @ jacobian)
    return outcome._replace(point=outcome.point._replace(expansion=expansion), jacobian=jacobian)


def _off_the_fold(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """The outcome, or one just inside if a coordinate on its bound makes others idle.

    In `toep`, a variance of 0 or a partial autocorrelation of ±1 makes the later ones idle, though the data
    tell of every lag.
    """
    space, x = likelihood.space, outcome.point.x
    box = space.search.box
    idle = (box.power == 0) & ~outcome.jacobian.any(axis=0)
    folded = np.zeros(len(x), bool)
    for own in space.plan.layout.slices:
        folded[own] = idle[own].any()
    edge = folded & ((x == box.lower) | (x == box.upper)) & ~space.held & ~_vanished(outcome, space.held)
    if not edge.any():
        return outcome
    inward = np.where(box.power == 0, -x, box.size * likelihood.variance**box.power)
    return likelihood.assess(x + OFF_THE_FOLD * edge * inward, exact=True)


def root(likelihood: Likelihood, outcome: Outcome, information: str) -> np.ndarray:
    """The root of Σ for one response, in the engine's θ, from an outcome with exact information."""
    space = likelihood.space
    if space.held.all():
        return np.zeros((len(space.held),) * 2)
    if information == "expected":
        return expected_root(unfolded(likelihood, outcome), space.held | space.run_off(outcome.point.x))
    point = outcome.point
    at = point.expansion._replace(solution=None)
    covariance = _restricted_covariance(space.plan.layout, space.search.box, likelihood.variance, point.x, at)
    return observed_root(outcome, space.held, covariance)
