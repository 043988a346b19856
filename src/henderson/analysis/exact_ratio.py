"""The exact null law of the likelihood ratio for one variance (Crainiceanu and Ruppert 2004).

Let V = σ²(I + λ ZZ'), after any weights, and let μ_s be the eigenvalues of Z'(I − X(X'X)⁻X')Z. At λ = 0 the
error contrasts are n − p independent normal variables w_s, and twice the log of the ratio is the supremum of

    m log( Σ w_s² / Σ w_s²/(1 + λμ_s) ) − Σ log(1 + λξ_s)

over λ ≥ 0. Under REML, m = n − p and ξ = μ. Under ML, m = n, and the ξ_s are the eigenvalues of Z'Z; any
further fixed effects of the larger model add their squares to the first sum.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from henderson.design import Design, limits
from henderson.design.covariance import blocks_at
from henderson.design.limits import NUMBERS_AT_ONCE
from henderson.design.precision import dense_kernel
from henderson.errors import InputError
from henderson.inference.fitted import Fitted

# The supremum is taken over 0 and these multiples of 1 / the mean eigenvalue.
RATIOS = np.append(0, np.geomspace(1e-4, 1e7, 400))
# Eigenvalues that differ by less than this share of the largest are equal.
SAME = 1e-9
# A statistic below this is 0 but for the error of the searches.
NO_GAIN = 1e-8


def _free_terms(fit: Fitted) -> list[int] | None:
    """The random terms that are not held at 0, if all else is as the law needs it."""
    design, fixed = fit.design, fit.problem.fixed
    residual = design.residual
    if residual.structure is None or residual.block is not None or residual.known is not None:
        return None
    held = [[i in fixed for i in range(each.theta.start, each.theta.stop)] for each in design.components]
    if any(fixed.values()) or any(any(own) and not all(own) for own in held) or held[-1] != [False]:
        return None
    return [i for i, own in enumerate(held[:-1]) if not all(own)]


def tested_term(small: Fitted, large: Fitted) -> int:
    """The number of the term that the large model adds. Models whose law is not exact are refused."""
    inner, outer = _free_terms(small), _free_terms(large)
    if inner is None or outer is None:
        cause = "the errors must be independent with one estimated variance, and nothing held but at 0"
    elif inner:
        cause = "the smaller model must have no random effects"
    elif (
        len(outer) != 1
        or (structure := large.design.terms[outer[0]].structure).count != 1
        or not structure.linear
    ):
        cause = "the larger model must have one random term, with one variance"
    else:
        return outer[0]
    raise InputError(
        f'The law of test="exact" is not exact here: {cause}. small.bootstrap().test(large) gives a '
        "parametric bootstrap of the ratio."
    )


def _spectra(design: Design, number: int, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """μ and ξ, for an X of full rank."""
    term, weights = design.terms[number], design.residual.weights
    levels, d = term.shape
    limits.check_matrix('The cross-products of Z, which test="exact" needs,', levels * d, levels * d)
    root = np.ones(len(X)) if weights is None else np.sqrt(weights)
    Z, Q = sparse.diags_array(root) @ term.Z, np.linalg.qr(root[:, None] * X)[0]
    values, vectors = np.linalg.eigh(_unit_covariance(design, number))
    L, fitted, gram = vectors * np.sqrt(np.maximum(values, 0)), Z.T @ Q, (Z.T @ Z).toarray()
    mu, xi = (np.linalg.eigvalsh(L.T @ each @ L) for each in (gram - fitted @ fitted.T, gram))
    return mu[mu > SAME * xi[-1]], xi[xi > SAME * xi[-1]]


def _unit_covariance(design: Design, number: int) -> np.ndarray:
    """The covariance of a term's effects at the variance 1."""
    term = design.terms[number]
    levels, d = term.shape
    each = blocks_at(term.structure, np.ones(1), term.positions)
    between = np.eye(levels) if term.kernel is None else dense_kernel(term.kernel)
    return np.asarray((each[:, :, None, :] * between[:, None, :, None]).reshape(levels * d, levels * d))


def null_draws(small: Fitted, large: Fitted, draws: int, seed: int | None) -> np.ndarray:
    """(draws,): twice the log of the ratio, where the small model holds."""
    design, system = large.design, large.system
    mu, xi = _spectra(design, tested_term(small, large), design.dense_X("compare")[:, ~system.fixed.aliased])
    n, p = len(design.y), system.layout.p
    # Equal eigenvalues share one χ² variable, and so do those that are 0.
    first = np.flatnonzero(np.diff(mu, prepend=-np.inf) > SAME * mu[-1])
    counts = np.append(np.diff(first, append=len(mu)), n - p - len(mu))
    ratios = RATIOS / mu.mean()
    shrink = 1 / (1 + np.outer(np.append(mu[first], 0), ratios))
    m, roots = (n - p, mu) if large.problem.reml else (n, xi)
    penalty = np.log1p(np.outer(roots, ratios)).sum(axis=0)

    random, found = np.random.default_rng(seed), np.empty(draws)
    most = max(1, NUMBERS_AT_ONCE // max(shrink.shape))
    for run in (found[start : start + most] for start in range(0, draws, most)):
        squares = 2 * random.standard_gamma(counts / 2, (len(run), len(counts)))
        total = squares.sum(axis=1) + 2 * random.standard_gamma((p - small.system.layout.p) / 2, len(run))
        run[:] = (m * np.log(total[:, None] / (squares @ shrink)) - penalty).max(axis=1)
    return found


def p_value(statistic: float, null: np.ndarray) -> tuple[float, float]:
    """p, which counts the data among the draws and so is never 0, and its Monte Carlo standard error."""
    p = (1 + np.sum(null >= statistic - NO_GAIN)) / (1 + len(null))
    return float(p), float(np.sqrt(p * (1 - p) / len(null)))
