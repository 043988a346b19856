"""`ddf="cr2"`: the bias-reduced cluster-robust covariance of b, with its small-sample df.

With Φ = (X'V⁻¹X)⁻¹, cluster j has the residuals e_j = y_j − X_j b, whose covariance under the model is
V_j − X_j Φ X_j'. A_j is the symmetric matrix that takes that back to V_j, and E_j = A_j V_j⁻¹ X_j Φ. Then

    Var(b) ≈ Σ_j E_j' e_j e_j' E_j

is unbiased if the model holds, and consistent if it does not. For q functions it is taken as a Wishart matrix
with the total variance that it has under the model, and the test is Hotelling's. For one function those are
Satterthwaite's df. In the R package clubSandwich these are "CR2", "Satterthwaite" and "HTZ".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from henderson.core.pivots import Joint
from henderson.design import Design, limits
from henderson.design.blocks import linked_rows
from henderson.design.limits import NUMBERS_AT_ONCE
from henderson.errors import InputError, NotEstimableError, listing, warn
from henderson.inference import wald
from henderson.inference.functions import Functions
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.row_covariance import RowCovariance, cholesky
from henderson.mme import System

# A direction of a cluster's residuals that keeps less than this share of its variance is one that X fits.
FITTED = 1e-9
# A function whose sandwich is expected to have less than this share of its variance has none.
UNSEEN = 1e-9

_SINGULAR = 'ddf="cr2" needs the inverse of the covariance of each cluster, and one is singular in this fit.'


def clusters(design: Design) -> np.ndarray:
    """The level (n,) of the grouping that holds all others; without any, each row is a cluster."""
    n, residual = len(design.y), design.residual
    groupings = {"the rows": np.arange(n)}
    for term in design.terms:
        if term.kernel is not None or term.level is None:
            raise InputError(f'ddf="cr2" needs independent clusters, and {term.name!r} links its levels.')
        groupings[term.name] = term.level
    if residual.block is not None:
        # A term of the same name may link rows that the residual keeps apart, and must not be replaced.
        name = residual.group if residual.group and residual.group not in groupings else "Residual"
        groupings[name] = residual.block
    if residual.known_covariances is not None:
        groupings["known_variance"] = linked_rows(residual.known_covariances)
    levels = {name: np.unique(level, return_inverse=True)[1] for name, level in groupings.items()}
    outermost = min(levels, key=lambda name: levels[name].max())
    cluster = levels[outermost]
    count = cluster.max() + 1
    crossed = [name for name, own in levels.items() if len(np.unique(own * count + cluster)) > own.max() + 1]
    if crossed:
        raise InputError(
            f'ddf="cr2" clusters on the outermost grouping, and there is none: {outermost!r} is crossed '
            f'with {listing(crossed)}, so no clusters are independent. Take ddf="kenward-roger".'
        )
    if count < 2:
        raise InputError(f'ddf="cr2" needs several clusters, and {outermost!r} makes all rows one.')
    if residual.group and count > residual.subjects:
        raise InputError(
            f'ddf="cr2" clusters on a grouping that correlates its rows, and the residual leaves those of '
            f"{residual.group!r} independent. Add (1 | {residual.group}), or give the residual a correlation."
        )
    return cluster


def check_fixed(functions: Functions) -> None:
    """Refuse functions that involve random effects."""
    if functions.random.any():
        raise refusal("a function of random effects")


def refusal(what: str) -> InputError:
    """The error for something that is no function of b."""
    return InputError(
        f'ddf="cr2" is for fixed effects alone, and has no variance for {what}. Take ddf="integrated" or '
        "the default, or leave the random part out."
    )


class Shares(NamedTuple):
    """What each of J clusters adds, in coordinates of b in which Φ = I.

    `scores` (J, p) are E_j'e_j. `own` (J, p, p) is E_j'V_jE_j, and `fitted` (J, p, p) is X_j'E_j.
    """

    scores: np.ndarray
    own: np.ndarray
    fitted: np.ndarray


def _shares(L: np.ndarray, X: np.ndarray, e: np.ndarray) -> Shares:
    """For clusters with V = LL', (B, t, t), their X (B, t, p) and their residuals (B, t)."""
    LT, whitened = np.swapaxes(L, 1, 2), np.linalg.solve(L, X)
    shares, axes = np.linalg.eigh(np.eye(L.shape[1]) - whitened @ np.swapaxes(whitened, 1, 2))
    kept = shares > FITTED
    # A = L (L'(V − XX')L)^-½ L'. The SVD of a root of that middle keeps the digits that V² would lose.
    U, values, _ = np.linalg.svd(LT @ L @ (axes * np.sqrt(np.where(kept, shares, 0))[:, None]))
    inverse = np.divide(1, values, out=np.zeros_like(values), where=kept[:, ::-1])
    E = L @ (U * inverse[:, None]) @ (np.swapaxes(U, 1, 2) @ whitened)
    rooted = LT @ E
    return Shares(np.einsum("btp,bt->bp", E, e), np.swapaxes(rooted, 1, 2) @ rooted, np.swapaxes(X, 1, 2) @ E)


class Sandwich:
    """For the response `y` of a `system`, at the estimates `theta` and `b`."""

    def __init__(self, system: System, y: np.ndarray, theta: np.ndarray, b: np.ndarray) -> None:
        design = system.design
        self._system, self._b = system, b
        cluster, X = clusters(design), design.dense_X('ddf="cr2"')
        limits.check_size((int(cluster.max()) + 1) * system.layout.p**2, 'With so many columns, ddf="cr2"')
        covariance = RowCovariance(design, theta, range(len(design.terms)))
        blocks = [(rows, cholesky(V, _SINGULAR)) for rows, V in covariance.blocks(within=cluster)]
        e = y - X @ b - (0 if design.offset is None else design.offset)
        X = X @ system.fixed.basis
        whitened = np.vstack([np.concatenate(np.linalg.solve(L, X[rows])) for rows, L in blocks])
        self._root = np.linalg.inv(np.linalg.qr(whitened, mode="r"))
        X = X @ self._root
        each = [_shares(L, X[rows], e[rows]) for rows, L in blocks]
        self._shares = Shares(*map(np.concatenate, zip(*each, strict=True)))
        fitted = self._shares.fitted
        self._expected = self._shares.own.sum(axis=0) - np.einsum(
            "jab,jac->bc", fitted, fitted, optimize=True
        )

    def _whitened(self, functions: Functions) -> np.ndarray:
        check_fixed(functions)
        return functions.K @ self._system.fixed.basis @ self._root

    def _unseen(self, C: np.ndarray) -> np.ndarray:
        """Which of the whitened functions (q, p) have no sandwich. The user is told of any."""
        unseen = np.sum(C @ self._expected * C, axis=1) < UNSEEN * np.sum(C**2, axis=1)
        if unseen.any():
            warn(
                f'ddf="cr2" has no variance for {unseen.sum()} of the functions, which get NaN: each rests '
                "on single clusters, whose residuals say nothing of it."
            )
        return unseen

    def mse(self, functions: Functions) -> np.ndarray:
        """The covariance matrix of the estimates, (q, q)."""
        C = self._whitened(functions)
        scores = np.where(self._unseen(C), np.nan, self._shares.scores @ C.T)
        return scores.T @ scores

    def _wishart_df(self, C: np.ndarray) -> np.ndarray:
        """For sets of q functions, (·, q, p), whose sandwich has the expectation I.

        The scores of clusters j and k have the covariance P_jk = δ_jk S_j − T_j'T_k, and the total variance
        of the sandwich is Σ_jk tr(P_jk²) + tr(P_jk)².
        """
        q, CT = C.shape[1], np.swapaxes(C, 1, 2)[:, None]
        T = self._shares.fitted @ CT
        shared = np.swapaxes(T, -1, -2) @ T

        def total(P: np.ndarray) -> np.ndarray:
            return np.einsum("mjst,mjts->m", P, P) + np.sum(np.einsum("mjss->mj", P) ** 2, axis=1)

        variance = total(C[:, None] @ self._shares.own @ CT - shared) - total(shared)
        if T.shape[1] <= T.shape[2]:
            variance += sum(total(np.swapaxes(T[:, [j]], -1, -2) @ T) for j in range(T.shape[1]))
        else:
            # With more clusters than columns, the sum over pairs is that over the moments of T.
            moments = np.einsum("mjas,mjbt->masbt", T, T, optimize=True)
            variance += np.einsum("masbt,masbt->m", moments, moments + np.swapaxes(moments, 2, 4))
        return q * (q + 1) / variance

    @np.errstate(divide="ignore", invalid="ignore")
    def table(
        self, functions: Functions, hypothesis: Hypothesis, offset: np.ndarray | float
    ) -> dict[str, np.ndarray]:
        """The `wald.COLUMNS` of functions of b."""
        C = self._whitened(functions)
        expected, modelled = np.sum(C @ self._expected * C, axis=1), np.sum(C**2, axis=1)
        runs = -(-len(C) * self._shares.own.size // NUMBERS_AT_ONCE)
        scaled = np.array_split((C / np.sqrt(expected)[:, None])[:, None], max(1, min(runs, len(C))))
        df = np.where(modelled > 0, np.concatenate([self._wishart_df(run) for run in scaled]), np.inf)
        se = np.sqrt(np.sum(C @ (self._shares.scores.T @ self._shares.scores) * C, axis=1).clip(0))
        se, df = np.where(self._unseen(C), np.nan, [se, df])
        return wald.columns(functions.K @ self._b + offset, se, df, hypothesis)

    def law(self, matrix: np.ndarray) -> Joint:
        """That of independent functions of the engine's b."""
        C, q = matrix @ self._root, len(matrix)
        orthonormal = np.linalg.qr(C.T)[0].T
        shares, axes = np.linalg.eigh(orthonormal @ self._expected @ orthonormal.T)
        scores = self._shares.scores @ C.T
        df = (
            self._wishart_df(((axes / np.sqrt(shares)).T @ orthonormal)[None])[0] if shares[0] > UNSEEN else 0
        )
        if df <= q - 1 or np.linalg.matrix_rank(self._shares.scores @ orthonormal.T, rtol=UNSEEN) < q:
            raise NotEstimableError(
                f'The {len(scores):,} clusters are too few for ddf="cr2" to test {q} functions jointly, or '
                'some combination of them rests on single clusters. Take ddf="kenward-roger".'
            )
        return Joint.given(scores.T @ scores, (df - q + 1) / df, df - q + 1)
