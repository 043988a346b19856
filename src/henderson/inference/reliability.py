"""How much of a random effect's variance its prediction accounts for."""

from __future__ import annotations

import numpy as np

from henderson.core.methods import METHODS
from henderson.design import Term
from henderson.design.covariance import blocks_at
from henderson.inference.effects import effects_of
from henderson.inference.fitted import Fitted
from henderson.inference.relationships import relationships


def _prior_variances(term: Term, theta: np.ndarray) -> np.ndarray:
    """The diagonal of K ⊗ G, for the term's effects."""
    levels = np.arange(len(term.levels))
    within = np.diagonal(blocks_at(term.structure, theta, term.positions), axis1=1, axis2=2)
    return (relationships(term.kernel, levels, levels)[:, None] * within).ravel()[term.effects]


def reliabilities(fitted: Fitted, name: str | None) -> np.ndarray:
    """1 − M / Var(u) at θ̂, for all effects or those of one term. It is 0 where the variance is."""
    design, theta = fitted.design, fitted.estimates.theta
    M = fitted.estimator.each(effects_of(design, name), METHODS["asymptotic"]).M
    pairs = zip(design.terms, design.components, strict=False)
    prior = np.concatenate(
        [_prior_variances(term, theta[own.theta]) for term, own in pairs if name in (None, term.name)]
    )
    return np.clip(1 - np.divide(M, prior, out=np.ones(len(M)), where=prior > 0), 0, 1)
