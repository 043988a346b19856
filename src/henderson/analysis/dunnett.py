"""Dunnett's law for any correlations: the largest t or |t| of q functions. It draws no random numbers.

All that it needs is the tail of Z = max |Z_i|, for standard normal Z_i with the correlations r_ij. That is
tabulated as its ratio to the tail of one |Z_i|, which runs from 1 to q, so small p-values keep their digits.

Where r_ij = λ_i λ_j, as for independent means of any variances against a control, the Z_i are independent
given one common factor, and the tail is an integral over that.

Otherwise, write Z_j = r_ij Z_i + E_j. At |Z_i| = z, that member is the largest if z is at least

    h_i = max_j max(E_j / (1 − r_ij), −E_j / (1 + r_ij)),

so Z has the density 2φ(z) Σ_i P(h_i ≤ z). h_i is a χ variable times a function of a direction, and only the
direction is averaged over, on fixed Sobol points. Near a product, those give just the departure from it.

With one tail, Z = max Z_i: h_i has only its first term and may be negative, and the density has no factor 2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from henderson.analysis.largest_t import LargestT
from henderson.errors import NotEstimableError

# Where the ratio is tabulated, and for one tail at their negatives too. Beyond the last, p is below 1e-32,
# and the ratio is held.
NODES = 12 * np.linspace(0, 1, 241) ** 2
# Correlations that differ by less are the same, and a variance below it is 0: the rounding of an MSE matrix.
NEGLIGIBLE = 1e-9
# A variance that its factorization misses by more belongs to a matrix that is not semi-definite.
INDEFINITE = 1e-4

# Steps of the least-squares fit of λ. Each about halves the error.
LOADING_STEPS = 200
# A larger λ would need ever finer nodes for the common factor.
MOST_LOADING = 0.995
# Those nodes are this share of the least conditional deviation apart, and end where φ is 1e-18 of its peak.
FACTOR_STEP, FACTOR_REACH = 1 / 6, NODES[-1] + 9
# A product that misses a correlation by more than this shares too little of the Sobol error to remove it.
NEAR_PRODUCT = 0.1

# The Sobol points hold about this many numbers, which takes a few tenths of a second, within these bounds.
SOBOL_NUMBERS, LEAST_POINTS, MOST_POINTS = 2**22, 2**13, 2**19
# They are drawn in blocks of this many, to bound the memory.
BLOCK = 2**12
# Each point serves at most this many members, so that the cost stays bounded in a large family.
MEMBERS_A_POINT = 16
# The values of log h are shared out between these nodes, at a relative cost of about 1e-6.
LOG_THRESHOLDS = np.linspace(-12, 12, 24 * 512 + 1)
# The Gauss–Legendre rule for the density between two nodes.
GAUSS_ORDER = 6


def _nodes(tails: int) -> np.ndarray:
    return NODES if tails == 2 else np.append(-NODES[:0:-1], NODES)


def of_correlation(correlation: np.ndarray, tails: int = 2) -> LargestT:
    """The law for the correlation matrix (q, q), which may be singular."""
    from scipy.interpolate import CubicSpline

    correlation = _standard(correlation, tails)
    q = len(correlation)
    loadings = _loadings(correlation)
    product = np.outer(loadings, loadings)
    np.fill_diagonal(product, 1)
    misfit = np.abs(correlation - product).max()
    if misfit < NEGLIGIBLE:
        tail = _tail_of_product(loadings, tails)
    elif misfit < NEAR_PRODUCT:
        tail = (
            _tail_of_product(loadings, tails)
            * _tail_by_directions(correlation, tails)
            / _tail_by_directions(product, tails)
        )
    else:
        tail = _tail_by_directions(correlation, tails)
    nodes = _nodes(tails)
    log_ratio = CubicSpline(nodes, np.log(tail / special.ndtr(-nodes)))

    def normal_tail(z: np.ndarray) -> np.ndarray:
        ratio = log_ratio(np.clip(z, nodes[0], nodes[-1]))
        return special.log_ndtr(-z) + np.clip(ratio, np.log(tails), np.log(tails * q))

    return LargestT(q, normal_tail, tails)


def _standard(correlation: np.ndarray, tails: int) -> np.ndarray:
    """Without repeats, and in an order that does not depend on the members'; for two tails, in signs too."""
    distinct = ~np.tril((np.abs(correlation) if tails == 2 else correlation) > 1 - NEGLIGIBLE, -1).any(axis=1)
    correlation = correlation[np.ix_(distinct, distinct)]
    order = np.argsort(-np.round(np.sum(correlation**2, axis=1), 6), kind="stable")
    correlation = correlation[np.ix_(order, order)]
    signs = np.where((correlation[0] < -NEGLIGIBLE) & (tails == 2), -1, 1)
    return correlation * np.outer(signs, signs)


def _loadings(correlation: np.ndarray) -> np.ndarray:
    """The λ (q,) whose products are nearest to the correlations."""
    others = correlation - np.eye(len(correlation))
    loadings = np.sqrt(np.abs(others).max(axis=1)) * np.where(correlation[0] < -NEGLIGIBLE, -1, 1)
    for _ in range(LOADING_STEPS):
        best = others @ loadings / np.maximum(loadings @ loadings - loadings**2, NEGLIGIBLE)
        loadings = np.clip((loadings + best) / 2, -MOST_LOADING, MOST_LOADING)
    return loadings


def _tail_of_product(loadings: np.ndarray, tails: int) -> np.ndarray:
    """P(Z > z) at the nodes, for Z_i = λ_i x + √(1 − λ_i²) e_i, by the midpoint rule in x."""
    sizes, counts = np.unique((np.abs(loadings) if tails == 2 else loadings).round(12), return_counts=True)
    deviations = np.sqrt(1 - sizes**2)
    step = FACTOR_STEP * deviations.min()
    x, z = np.arange(step / 2, FACTOR_REACH, step), _nodes(tails)[:, None]
    x = x if tails == 2 else np.append(-x, x)
    log_inside = np.zeros((len(z), len(x)))
    for size, deviation, count in zip(sizes, deviations, counts, strict=True):
        outside = sum(special.ndtr((sign * size * x - z) / deviation) for sign in (1, -1)[:tails])
        with np.errstate(divide="ignore"):
            log_inside += count * np.log1p(-np.minimum(outside, 1))
    density = np.exp(-(x**2) / 2)
    return -np.expm1(log_inside) @ density / density.sum()


def _root(correlation: np.ndarray) -> np.ndarray:
    """(q, rank): the Cholesky factor without its columns of zeros. Unlike eigenvectors, it is continuous."""
    root = np.zeros_like(correlation)
    for j in range(len(root)):
        rest = correlation[j:, j] - root[j:, :j] @ root[j, :j]
        if rest[0] > NEGLIGIBLE:
            root[j:, j] = rest / np.sqrt(rest[0])
    lengths = np.linalg.norm(root, axis=1)
    if np.abs(lengths - 1).max() > INDEFINITE:
        raise NotEstimableError(
            "The MSE matrix of these contrasts is not positive semi-definite, so they have no joint law. "
            'Use adjust="holm", or ddf="kenward-roger".'
        )
    return root[:, np.diagonal(root) > 0] / lengths[:, None]


def _thresholds(root: np.ndarray, tails: int) -> Iterator[np.ndarray]:
    """h_i on directions of unit length, in blocks. Each member has the same number of them."""
    from scipy.stats import qmc

    q, rank = root.shape
    correlation = root @ root.T - np.eye(q)
    points = int(np.clip(2 ** int(math.log2(SOBOL_NUMBERS / q)), LEAST_POINTS, MOST_POINTS))
    turns = 2 ** math.ceil(math.log2(max(q / MEMBERS_A_POINT, 1)))
    block = min(BLOCK, points // turns)
    sobol = qmc.Sobol(rank, bits=64, seed=0)
    for turn in range(points // block):
        normal = special.ndtri(sobol.random(block).T)
        Z, squares = root @ normal, np.sum(normal**2, axis=0)
        for i in range(turn % turns, q, turns):
            r = correlation[i, :, None]
            E = Z - r * Z[i]
            h = np.max([np.delete(E / (sign - r), i, axis=0).max(axis=0) for sign in (1, -1)[:tails]], axis=0)
            yield h / np.sqrt(np.maximum(squares - Z[i] ** 2, NEGLIGIBLE**2))


def _tail_by_directions(correlation: np.ndarray, tails: int) -> np.ndarray:
    """P(Z > z) at the nodes, for any correlations without repeats."""
    from scipy.interpolate import CubicSpline

    root, size, nodes = _root(correlation), len(LOG_THRESHOLDS), _nodes(tails)
    # The shares of each |h|: first of the positive h, and then of the negative.
    shares = np.zeros(2 * (size + 1))
    for h in _thresholds(root, tails):
        place = np.interp(np.log(np.maximum(np.abs(h), NEGLIGIBLE)), LOG_THRESHOLDS[[0, -1]], [0, size - 1])
        place += (size + 1) * (h < -NEGLIGIBLE)
        below = place.astype(np.intp)
        shares += np.bincount(below, below + 1 - place, len(shares))
        shares += np.bincount(below + 1, place - below, len(shares))
    positive, negative = shares.reshape(2, -1)[:, :size] * len(root) / shares.sum()
    used = np.flatnonzero(positive + negative)
    within = special.chdtr(max(root.shape[1] - 1, 1), (NODES[:, None] / np.exp(LOG_THRESHOLDS[used])) ** 2)
    # Σ_i P(h_i ≤ z), at the nodes from 0 up and at their negatives.
    up, down = within @ positive[used] + negative.sum(), (1 - within) @ negative[used]

    abscissas, weights = np.polynomial.legendre.leggauss(GAUSS_ORDER)
    halves = np.diff(nodes) / 2
    z = nodes[:-1, None] + halves[:, None] * (1 + abscissas)
    largest = np.where(z > 0, CubicSpline(NODES, up)(np.abs(z)), CubicSpline(NODES, down)(np.abs(z)))
    density = tails * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * largest
    beyond = tails * special.ndtr(-NODES[-1]) * up[-1]
    tail = np.cumsum(np.append(halves * (density @ weights), beyond)[::-1])[::-1]
    # The total misses 1 by the error of the rare small h_i, which the far tail does not share.
    return tail - (tail[0] - 1) * (tail / tail[0]) ** 2
