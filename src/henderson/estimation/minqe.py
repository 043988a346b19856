"""MINQE(I) and MINQE(U,I): one linear system at a prior θ, for V = V_known + Σ θ_i V_i.

With P at the prior, q_i = y'P V_i P y is minus the gradient of y'Py, and the matrix is twice the expected
information: that of ML for MINQE(I), that of REML for MINQE(U,I).
"""

from __future__ import annotations

from functools import cached_property

import jax
import numpy as np
from jax import Array

from henderson.errors import InputError
from henderson.estimation import admissible, paired
from henderson.estimation.estimates import Estimates
from henderson.estimation.finish import record_one
from henderson.estimation.likelihood import Likelihood
from henderson.mme import Data, Expansion, Layout, Response, attach, expand
from henderson.runtime.compiled import Program
from henderson.search.newton import Point
from henderson.search.outcome import Outcome
from henderson.search.status import Status

# An eigenvalue of the matrix with a unit diagonal below this is rounding error.
SINGULAR = 1e-11
# So is a diagonal entry below this share of what it would be without X.
ABSORBED = 1e-13
# And an entry of a null vector below this, which would make a parameter that is identified look flat.
NULL_ROUNDING = 1e-9


@Program
def _expand(how: tuple[Layout, bool], data: Data, response: Response, theta: Array) -> Expansion:
    return expand(how[0], attach(data, response), theta, how[1])


def _expansion(likelihood: Likelihood, reml: bool, theta: np.ndarray) -> Expansion:
    system = likelihood.system
    return _expand((system.layout, reml), likelihood.data, likelihood.response, theta)


def _prior(likelihood: Likelihood) -> np.ndarray:
    space, system, design = likelihood.space, likelihood.system, likelihood.system.design
    for name, structure, _, _ in design.components:
        if not structure.linear:
            raise InputError(
                f'MINQE needs a covariance linear in θ, and that of {name!r} is not. Use method="reml".'
            )
    # Only the ratios of the prior count, unless something known sets a scale.
    scaled = design.residual.known is not None or any(space.fixed.values())
    unit = float(likelihood.variance) if scaled else 1.0
    prior = np.array([unit if parameter.lower == 0 else 0.0 for parameter in design.parameters])
    given = {**space.start, **space.fixed}
    prior[list(given)] = list(given.values())
    if (outside := admissible.negative(system, system.from_theta @ prior)).any():
        name = design.parameter_names[outside.argmax()]
        raise InputError(f"The prior is outside the parameter space, at {name}. Give it whole in start=.")
    return prior


def _invert(likelihood: Likelihood, matrix: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse (k, k) that is Moore–Penrose in the user's θ, and the null space in that θ.

    The rank is judged on a unit diagonal, so that it does not depend on the unit of any parameter.
    """
    system, free, diagonal = likelihood.system, ~likelihood.space.held, matrix.diagonal()
    # Where X absorbs a term, REML leaves only rounding of what ML has.
    suspect = likelihood.space.plan.reml and (diagonal * prior**2 < SINGULAR).any()
    whole = 2 * _expansion(likelihood, False, prior).expected.diagonal() if suspect else diagonal
    informative = diagonal > ABSORBED * whole
    scale = 1 / np.sqrt(np.where(informative, diagonal, 1))
    kept = (scale * informative)[free]
    values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)] * np.outer(kept, kept))
    flat, back = values < SINGULAR, np.diag(scale)[:, free]
    null = system.to_theta @ back @ np.where(np.abs(vectors[:, flat]) > NULL_ROUNDING, vectors[:, flat], 0)
    Q, root = np.linalg.qr(null)[0], back @ vectors[:, ~flat] / np.sqrt(values[~flat])
    root = root - system.from_theta @ Q @ (Q.T @ system.to_theta @ root)
    return root @ root.T, null


class MinqeEquations:
    """H θ̂ = q at the user's `prior`, in the engine's θ, where the equations are far better conditioned.

    `forms` is q less what known variances and held parameters contribute, and `theta` the solution. The
    columns of `null` span the directions of the user's θ that the equations leave open.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.system, self.prior = likelihood, likelihood.system, _prior(likelihood)
        self._prior = self.system.from_theta @ self.prior
        self._held = np.where(likelihood.space.held, self._prior, 0)
        at = _expansion(likelihood, likelihood.space.plan.reml, self._prior)
        if not np.isfinite(at.value + at.expected.sum()):
            raise InputError("The covariance of y is singular at the prior. Check start= and fixed=.")
        self.matrix, known = self._moments(at)
        self._taken = known + self.matrix @ self._held
        self.forms = -at.slopes[1] - self._taken
        self._inverse, self.null = _invert(likelihood, self.matrix, self._prior)
        self.theta = self._inverse @ self.forms + self._held

    def _moments(self, at: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """tr(Q V_i Q V_j) and tr(Q V_i Q V_known), for Q = P or V⁻¹. The second follows from QVQ = Q."""
        matrix, known = at.expected + at.expected.T, self.system.design.residual.known is not None
        return matrix, (at.slopes[0] - matrix @ self._prior) * known

    @cached_property
    def _unbiased(self) -> tuple[np.ndarray, np.ndarray]:
        return self._moments(_expansion(self.likelihood, True, self._prior))

    def expectation(self, theta: np.ndarray) -> np.ndarray:
        """E θ̂ where `theta` is true, (k,)."""
        matrix, known = self._unbiased
        return self._inverse @ (matrix @ theta + known - self._taken) + self._held

    def covariance(self, theta: np.ndarray) -> np.ndarray:
        """Var θ̂ where `theta` is true, (k, k)."""
        if np.array_equal(theta, self._prior):
            return 2 * self._inverse @ self._unbiased[0] @ self._inverse
        return self._inverse @ paired.covariance_of_forms(self.system, self._prior, theta) @ self._inverse

    def root(self) -> np.ndarray:
        """A root of the covariance at the estimate."""
        covariance = self.covariance(self.theta)
        scale = np.sqrt(np.abs(covariance.diagonal()))
        divisor = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
        return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def estimate(likelihood: Likelihood) -> Estimates:
    """The record of the MINQE. Where V is not positive definite there, it has no likelihood and no b."""
    system, equations = likelihood.system, MinqeEquations(likelihood)
    theta, k = equations.theta, system.layout.count
    outside = admissible.negative(system, theta)
    at = _expansion(likelihood, likelihood.space.plan.reml, theta)
    if not np.isfinite(at.value) or (outside.any() and not admissible.definite(system, theta)):
        at = jax.tree.map(lambda part: np.full_like(part, np.nan), at)
    # The estimate solves its equations wherever it lies, so it has no gradient or bound to be judged by.
    no = np.array(False)
    point = Point(theta, at, np.array(0.0), np.full(k, np.inf), np.array(Status.CONVERGED), no, no)
    estimates = record_one(likelihood, Outcome(point, theta, np.eye(k), np.zeros(k)))
    return estimates._replace(
        outside=outside[None], unidentified=np.atleast_2d(equations.null.any(axis=1)), root=None
    )
