"""Starts for a factor-analytic matrix ΛΛ' + Ψ, from the covariance S that a response shows between traits.

Its maxima differ mostly in which specific variances are 0 (Heywood cases). So each candidate begins with
none, one or two of them small, takes the loadings that suit S best, and is ranked by its fit to S. Negating,
reordering or rescaling the traits does just the same to the candidates.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.cov.factor import Factors
from henderson.mme import Blocks, Data, Response, attach, covariances, equations_of
from henderson.runtime.linalg import eigh
from henderson.search.feasible import Box
from henderson.search.newton import Plan

# The most starts, and the most traits for which every pair is a candidate: each costs a few eigenproblems.
MOST_STARTS, MOST_PAIRED = 24, 16
# Steps of the variances before S is read, and of the principal factors after. A start needs no more digits.
PILOT_STEPS, FACTOR_STEPS = 4, 10
# The least share of a variance that a start leaves to a specific variance, and the least that a factor adds
# to them. At 0 the first could make R singular, and the second would be stationary.
SLIGHT = 0.01
# A step of the pilot shrinks a variance by at most this, so that it stays positive.
MOST_SHRINKING = 1e-8


def _small(factors: Factors) -> np.ndarray:
    """(candidates, size): the specific variances that begin small."""
    most = 2 if factors.rank > 1 and factors.size <= MOST_PAIRED else 1
    traits = range(factors.size)
    chosen = [some for count in range(most + 1) for some in combinations(traits, count)]
    return np.array([np.isin(traits, some) for some in chosen])


def count(matrices: Sequence[Factors]) -> int:
    """How many starts are made for these factor-analytic matrices, which is 0 for none."""
    return min(MOST_STARTS, max((len(_small(factors)) for factors in matrices), default=0))


def _principal_factors(rank: int, correlation: Array, psi: Array) -> tuple[Array, Array, Array]:
    """Ψ (size,) and Λ (size, rank) after some steps from `psi`, and their misfit to the `correlation`.

    For a given Ψ, the most likely Λ is Ψ^½ V (Θ − I)^½, with the leading eigenpairs of Ψ^-½ S Ψ^-½ (Lawley).
    """

    def step(psi: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        root = jnp.sqrt(psi)
        values, vectors = eigh(correlation / jnp.outer(root, root))
        leading = jnp.argsort(-values)[:rank]
        excess = jnp.maximum(values[leading] - 1, SLIGHT)
        Lambda = root[:, None] * vectors[:, leading] * jnp.sqrt(excess)
        misfit = jnp.sum(jnp.log(psi) + values) + jnp.sum(jnp.log1p(excess) - excess)
        return jnp.maximum(jnp.diag(correlation) - jnp.sum(Lambda**2, axis=1), SLIGHT), (Lambda, misfit)

    psi, (Lambdas, misfits) = lax.scan(step, psi, length=FACTOR_STEPS)
    return psi, Lambdas[-1], misfits[-1]


def _triangular(Lambda: Array) -> Array:
    """The loadings, turned by Givens rotations until they are 0 above the diagonal."""
    for i, j in combinations(range(Lambda.shape[1]), 2):
        angle = jnp.arctan2(Lambda[i, j], Lambda[i, i])
        cos, sin, left, right = jnp.cos(angle), jnp.sin(angle), Lambda[:, i], Lambda[:, j]
        Lambda = Lambda.at[:, i].set(cos * left + sin * right).at[:, j].set(cos * right - sin * left)
    return Lambda


def _candidates(factors: Factors, S: Array, wanted: Array) -> Array:
    """The matrix's parameters for each candidate, the best first.

    Signs follow the `wanted` loadings, or else the best candidate's. A later search that heads for the
    same optimum is then seen to do so, and is cut short.
    """
    sd = jnp.sqrt(jnp.diag(S))
    fit = partial(_principal_factors, factors.rank, S / jnp.outer(sd, sd))

    def parameters(psi: Array, Lambda: Array) -> Array:
        psi, Lambda = psi * sd**2, Lambda * sd[:, None]
        Lambda *= jnp.where(jnp.sum(Lambda * wanted, axis=0) < 0, -1, 1)
        if factors.relative:
            psi, Lambda = psi[1:] / psi[0], Lambda / jnp.sqrt(psi[0])
        return jnp.append(psi, Lambda[factors.free])

    psis, Lambdas, misfits = lax.map(fit, np.where(_small(factors), SLIGHT, 0.5))
    Lambdas, order = jax.vmap(_triangular)(Lambdas), jnp.argsort(misfits)
    Lambdas *= jnp.where(jnp.sum(Lambdas * Lambdas[order[0]], axis=1, keepdims=True) < 0, -1, 1)
    return jax.vmap(parameters)(psis, Lambdas)[order]


def _along(plan: Plan, data: Data, gradients: Blocks, x: Array) -> Array:
    """(2,): the blocks at x, times each of two gradients in them. Its derivatives are the chain rule's."""
    blocks = covariances(plan.layout, data, x)
    products = jax.tree.map(lambda both, block: (both * block).reshape(2, -1).sum(axis=1), gradients, blocks)
    return jax.tree.reduce(jnp.add, products)


def _pilot(plan: Plan, data: Data, variances: Array, x: Array) -> tuple[Array, Blocks]:
    """x after some fixed-point steps of its `variances`, and the gradients there in the blocks.

    Those are N, of the log-determinants, and −Q, of y'Py. A variance is at its optimum where Q = N.
    """

    def gradients(x: Array) -> Blocks:
        def terms(blocks: Blocks) -> tuple[Array, Array]:
            equations = equations_of(plan.layout, data, blocks)
            return equations.logdet(plan.reml), equations.quadratic()

        pull = jax.vjp(terms, covariances(plan.layout, data, x))[1]
        return jax.tree.map(lambda *both: jnp.stack(both), pull((1.0, 0.0))[0], pull((0.0, -1.0))[0])

    def step(x: Array, _: None) -> tuple[Array, tuple[Array, Blocks]]:
        both = gradients(x)
        N, Q = jax.jacrev(partial(_along, plan, data, both))(x)
        return x * jnp.where(variances & (N > 0), jnp.fmax(Q / N, MOST_SHRINKING), 1), (x, both)

    return jax.tree.map(lambda steps: steps[-1], lax.scan(step, x, length=PILOT_STEPS)[1])


def _covariance(plan: Plan, data: Data, gradients: Blocks, factors: Factors, x: Array) -> Array:
    """S: the next fixed-point step from Λ = 0, taken off the diagonal as well.

    The matrix is quadratic in the first column of Λ, so the second derivatives there are its N and Q.
    """
    column = factors.places[:, 0]
    both = jax.hessian(lambda loadings: _along(plan, data, gradients, x.at[column].set(loadings)))(x[column])
    N, Q = jnp.diag(both[0]), both[1]
    psi = jnp.append(np.ones(int(factors.relative)), x[factors.specific])
    seen = (N > 0) & (jnp.diag(Q) > 0)
    scale = jnp.sqrt(psi / N)
    return jnp.where(jnp.outer(seen, seen), Q * jnp.outer(scale, scale), jnp.diag(psi))


def propose(plan: Plan, data: Data, box: Box, wanted: Array, response: Response, starts: Array) -> Array:
    """The `starts` (tries, k) with the candidates in them. `wanted` (k,) has the user's values, or 0.

    The first `count` also take the pilot's other variances. The rest keep theirs, beside the best candidate.
    """
    data, x = attach(data, response), starts[0]
    variances = (box.power == 1) & (box.lower == 0)
    for factors in plan.factors:
        x = x.at[factors.places[factors.free]].set(0)
        variances = jnp.asarray(variances).at[factors.specific].set(True)
    x, gradients = _pilot(plan, data, variances, x)
    proposed = starts.at[: count(plan.factors)].set(x)
    for factors in plan.factors:
        S = _covariance(plan, data, gradients, factors, x)
        candidates = _candidates(factors, S, wanted[factors.places] * factors.free)[:MOST_STARTS]
        rows = np.arange(len(starts))
        proposed = proposed.at[:, factors.whole].set(candidates[np.where(rows < len(candidates), rows, 0)])
    # Where the pilot is no model, as with a singular R, neither is the first start; but a later one may be.
    return jnp.where(jnp.isfinite(proposed).all(), proposed, starts)
