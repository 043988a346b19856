"""t and F, with their laws, from estimates and the parts of their MSE. Arrays may have leading axes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from henderson.core.df import Law
from henderson.core.methods import Method
from henderson.mme import MseParts, Numbers
from henderson.runtime import either
from henderson.runtime.either import constant, diagonal, namespace, over
from henderson.runtime.tails import f_survival, t_tails

# An MSE is 0 if it is this small beside its own standard error.
VANISHING = 1e-12
# It is negative, and not 0, if it is below minus this share of its standard error.
NEGATIVE = 1e-8
# An MSE matrix with a unit diagonal is singular if it has an eigenvalue at the rounding of 1.
SINGULAR = 1e-15


class Estimate(NamedTuple):
    """The result of `Model.estimate`. Each is an array with an entry for each function.

    Attributes:
        estimate: The EBLUP.
        se: The root of the method's MSE.
        df: The degrees of freedom; infinite for the normal law.
        t: The statistic of the test that the function is 0.
        p: Its two-sided p-value.
    """

    estimate: Numbers
    se: Numbers
    df: Numbers
    t: Numbers
    p: Numbers


class FTest(NamedTuple):
    """The result of `Model.test`. Each is a scalar array.

    Attributes:
        F: The statistic, already multiplied by `scale`.
        scale: Kenward and Roger's κ; 1 for the other methods.
        num_df: The rank of the functions.
        den_df: The denominator degrees of freedom ν; infinite for a χ² test.
        p: The p-value.
    """

    F: Numbers
    scale: Numbers
    num_df: Numbers
    den_df: Numbers
    p: Numbers


class Joint(NamedTuple):
    """The `mse` (q, q) of q independent functions, with κ and ν. It is `singular` if it has no inverse.

    `N` (k, q, q) is what the method's rule took κ and ν from, if need be by its `fallback`.
    """

    mse: Numbers
    scale: Numbers
    df: Numbers
    singular: Numbers
    N: Numbers
    fallback: Numbers = False

    @classmethod
    def given(cls, mse: np.ndarray, scale: np.ndarray | float, df: np.ndarray | float) -> Joint:
        """For one response, with a κ and a ν that come from no rule."""
        return cls(mse, np.asarray(scale), np.asarray(df), np.array(False), np.zeros((0, *mse.shape)))


def each_law(parts: MseParts, bias: Numbers | None, method: Method, random: Numbers) -> tuple[Numbers, Law]:
    """The standard errors and the laws of q single functions. A negative MSE has no root: it gives NaN."""
    xp = namespace(parts)
    mse, slopes = method.mse(parts, bias, 1), parts.slopes.mT
    noise = either.sqrt(xp.sum(slopes**2, axis=-1))
    negative = mse < -NEGATIVE * noise
    # At a zero variance, what the data say nothing about has M = Ṁ_δ = 0: M̂'s standard error stands in.
    mse = xp.where(mse <= VANISHING * noise, noise * bool(method.kackar_harville), mse)
    M = xp.maximum(mse if method.adjusted_df else parts.M, VANISHING * noise)
    N = over(slopes, M[..., None], 0)
    return xp.where(negative, np.nan, either.sqrt(mse)), method.rule.law(N[..., None, None], random)


@np.errstate(divide="ignore", invalid="ignore")
def t_test(estimate: Numbers, se: Numbers, df: Numbers, scale: Numbers = 1.0) -> Estimate:
    """For estimates whose error times √`scale` / `se` follows a t law."""
    xp = namespace(estimate, se)
    t = estimate * xp.sqrt(scale) / xp.where((estimate == 0) & (se == 0), 1, se)
    return Estimate(estimate, se, df, t, t_tails(t, df))


def joint_law(
    parts: MseParts, bias: Numbers | None, method: Method, mixing: Numbers, random: Numbers
) -> Joint:
    """The law of q independent functions. Those that were given are `mixing` times these."""
    xp = namespace(parts)
    size = constant(diagonal(parts.M + xp.sum(xp.abs(parts.slopes), axis=-3)))
    size = xp.sqrt(xp.where(size > 0, size, 1))
    unit = size[..., None] * size[..., None, :]
    M, slopes, mse = parts.M / unit, parts.slopes / unit[..., None, :, :], method.mse(parts, bias, 2) / unit
    if random is not False and method.kackar_harville:
        # As in `each_law`, the standard error of M̂ stands in along the directions where the MSE vanishes.
        values, vectors = either.eigh(mse)
        null = vectors * (random & (xp.abs(values) <= VANISHING))[..., None, :] @ vectors.mT
        mse = mse + null @ either.symmetric_root(xp.sum(slopes @ slopes, axis=-3)) @ null

    M = mse if method.adjusted_df else M
    values, vectors = either.eigh(M)
    values = xp.maximum(values, SINGULAR)[..., None, :]
    whiten = either.as_inverse_root(vectors / xp.sqrt(values), M)
    if method.rule.by_eigenvectors:
        # M whiten is a root of M, and so the rows of this product are one of the given functions' M.
        whiten = whiten @ either.right_singular_vectors(mixing * size[..., None, :] @ M @ whiten)
    N = whiten.mT[..., None, :, :] @ slopes @ whiten[..., None, :, :]
    scale, df, fallback = method.rule.law(N, random)
    return Joint(mse * unit, scale, df, either.eigh(mse)[0].min(axis=-1) <= SINGULAR, N, fallback)


def f_test(difference: Numbers, law: Joint) -> FTest:
    """The test that independent functions have the values from which their estimates differ so, (..., q)."""
    xp, q = namespace(difference, law), difference.shape[-1]
    mse = xp.where(law.singular[..., None, None], np.eye(q), law.mse)
    F = xp.where(law.singular, np.nan, law.scale / q) * xp.sum(
        difference * either.solve(mse, difference), axis=-1
    )
    return FTest(F, law.scale, q, law.df, f_survival(F, q, law.df))
