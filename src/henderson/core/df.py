"""The scale κ and the denominator df ν of the F distribution that a Wald statistic is referred to.

Every rule takes N, (..., k, q, q): the derivatives of M along the columns of a root of Σ, in a basis where
M is the identity. Fai–Cornelius needs that basis to lie along the eigenvectors of the original M.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from henderson.mme import Numbers
from henderson.runtime.either import constant, diagonal, namespace, only_where, over

# κ* is near 1 where the moments match well. It passes this on the way to the pole at ν* = 2.
MOST_SCALE = 2
# An exact case is recognized to this relative precision, which the traces have even at a singular G.
EXACT_CASE = 1e-9
# An A₂ below this gives more than 10¹² df, which is ∞ to every digit shown.
NO_UNCERTAINTY = 1e-12


class Law(NamedTuple):
    """κ and ν. `fallback` marks where the method's own formula has no solution."""

    scale: Numbers
    df: Numbers
    fallback: Numbers


class Rule(NamedTuple):
    """The law `for_fixed` functions, and that `for_random` ones, which involve random effects.

    `fallback` says what is used where the formula has no solution. A rule that goes `by_eigenvectors` needs
    N in their basis. One that takes θ as `known` does not look at N.
    """

    for_fixed: Callable[[Numbers], Law]
    for_random: Callable[[Numbers], Law]
    fallback: str = ""
    by_eigenvectors: bool = False
    known: bool = False

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def law(self, N: Numbers, random: Numbers) -> Law:
        """κ and ν. For `random` functions ν is at least 1: near a zero variance the formulas take it to 0."""
        xp = namespace(N)
        if random is False:
            return self.for_fixed(N)
        scale, df, fallback = self.for_random(N)
        floored = Law(scale, xp.maximum(df, 1), xp.zeros_like(fallback))
        fixed = self.for_fixed(only_where(~xp.asarray(random)[..., None, None, None], N))
        return Law(*(xp.where(random, *both) for both in zip(floored, fixed, strict=True)))


def _unscaled(df: Numbers) -> Law:
    xp = namespace(df)
    return Law(xp.ones_like(df), df, xp.zeros(df.shape, bool))


def traces(N: Numbers) -> tuple[Numbers, Numbers]:
    """Kenward and Roger's A₁ = Σ tr(N_i)² and A₂ = Σ tr(N_i²)."""
    return (diagonal(N).sum(axis=-1) ** 2).sum(axis=-1), (N**2).sum(axis=(-3, -2, -1))


def normal(N: Numbers) -> Law:
    """χ²/q: θ is taken as known."""
    return _unscaled(namespace(N).full(N.shape[:-3], np.inf))


def fai_cornelius(N: Numbers) -> Law:
    """ν = 2E/(E − q), with E = Σ ν_i/(ν_i − 2) and Satterthwaite's ν_i = 2M²/g'Σg along each eigenvector.

    E does not exist if a ν_i is 2 or less; ν is then the smallest ν_i, which continues the formula.
    """
    two_over_df = (diagonal(N) ** 2).sum(axis=-2)
    most = two_over_df.max(axis=-1)
    E_exists = 2 + over(2.0, over(two_over_df, 1 - two_over_df, 0).mean(axis=-1))
    return _unscaled(namespace(N).where(most < 1, E_exists, over(2.0, most)))


def _modified_moments(q: int, A1: Numbers, A2: Numbers) -> tuple[Numbers, Numbers]:
    """The general formula for κ* and ν*."""
    B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
    c1, c2, c3 = (c / (3 * q + 2 * (1 - g)) for c in (g, q - g, q - g + 2))
    q_rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B)
    df = 4 + (q + 2) / (q_rho - 1)
    return df * (1 - A2 / q) / (df - 2), df


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def kenward_roger(N: Numbers) -> Law:
    """κ* and ν*.

    The general formula may be 0/0 in its two exact cases. Where A₁ = qA₂, as for one function or a balanced
    design, they are 1 and 2q/A₂. Where (q + 1)A₁ = 2A₂, they are those of Hotelling's T² on m = 2q/A₁ df.

    The first pair also serves where the formula gives no positive κ and ν, and next to its pole, where κ*
    grows without bound and would make anything significant.
    """
    xp, q, (A1, A2) = namespace(N), N.shape[-1], traces(N)
    if q == 1:
        return _unscaled(over(2.0, A2))
    scale, df = _modified_moments(q, *constant((A1, A2)))
    m = 2 * q / xp.where(A1 > 0, A1, 1)
    hotelling = (xp.abs((q + 1) * A1 - 2 * A2) < EXACT_CASE * A2) & (m > q - 0.5)
    # Where the formula has kept its digits it stays, for its derivative holds beside the exact case too.
    hotelling &= ~(xp.abs(df - (m - q + 1)) + m * xp.abs(scale - df / m) < EXACT_CASE * m)
    scale, df = xp.where(hotelling, (m - q + 1) / m, scale), xp.where(hotelling, m - q + 1, df)
    simple = (q * A2 * (1 - EXACT_CASE) <= A1) | (A2 < NO_UNCERTAINTY)
    solved = ~simple & (df > 0) & (scale > 0) & (scale < MOST_SCALE) & xp.isfinite(df)

    general = solved & ~hotelling
    formula = _modified_moments(q, only_where(general, A1), only_where(general, A2))
    otherwise = xp.where(solved, scale, 1.0), xp.where(solved, df, over(2.0 * q, A2))
    scale, df = (xp.where(general, *both) for both in zip(formula, otherwise, strict=True))
    return Law(scale, df, ~simple & ~solved)


def moments(N: Numbers) -> Law:
    """κ and ν from the unmodified moments. Where no F has so small a variance, only the mean is matched."""
    q, (A1, A2) = N.shape[-1], traces(N)
    E = 1 + A2 / q
    excess = namespace(N).maximum((1 + (A1 + 6 * A2) / (2 * q)) / E**2 - 1, 0)
    df = 4 + over(q + 2.0, excess)
    return Law(1 / (E * (1 - 2 / df)), df, (excess <= 0) & (A2 > NO_UNCERTAINTY))


def _capped(N: Numbers) -> Numbers:
    """N with A₂ at most 2q, the value of ν = 1. Near a zero variance M goes to 0, unlike the MSE."""
    xp, q, A2 = namespace(N), N.shape[-1], traces(N)[1]
    return N * xp.sqrt(2 * q / xp.maximum(A2, 2 * q))[..., None, None, None]


def _kenward_roger_for_random(N: Numbers) -> Law:
    """κ = 1 and ν = 2q/A₂ as soon as κ* is below ½.

    From A₂ = q on, the statistic has no mean to match, and on the way there κ* falls to 0, which would make
    a region of any size.
    """
    xp, q, A2 = namespace(N), N.shape[-1], traces(N)[1]
    scale, df, fallback = kenward_roger(_capped(N))
    plain = (q <= A2) | (scale < 1 / MOST_SCALE)
    return Law(xp.where(plain, 1, scale), xp.where(plain, over(2.0 * q, A2), df), fallback)


def _moments_for_random(N: Numbers) -> Law:
    return moments(_capped(N))


NORMAL = Rule(normal, normal, known=True)
FAI_CORNELIUS = Rule(fai_cornelius, fai_cornelius, by_eigenvectors=True)
KENWARD_ROGER = Rule(kenward_roger, _kenward_roger_for_random, "κ = 1 and ν = 2q/A₂")
MOMENTS = Rule(moments, _moments_for_random, "ν = ∞ and the mean alone")
