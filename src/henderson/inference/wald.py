"""Intervals and tests from the parts of an MSE. Arrays may have a leading axis of responses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from henderson.checks import check_level
from henderson.errors import InputError, warn
from henderson.inference.methods import Method
from henderson.mme import MseParts

COLUMNS = ("estimate", "se", "df", "t", "p", "lower", "upper")
# An MSE is 0 if it is this small beside its own standard error.
VANISHING = 1e-12
# It is negative, and not 0, if it is below minus this share of its standard error.
NEGATIVE = 1e-8
# What stands in for an M of exactly 0, whose slopes are 0 too.
TINY = 1e-300
# An MSE matrix with a unit diagonal is singular if it has an eigenvalue at the rounding of 1.
SINGULAR = 1e-15
# SciPy's F and t laws lose their digits beyond these df, where they are χ² and normal to all that is shown.
MOST_F_DF, MOST_T_DF = 1e10, 1e15
# Functions of unit length are dependent if they have a singular value below this share of the largest.
DEPENDENT = 1e-11
# Their values may then contradict each other by this share, which is what rounding to 8 digits does.
CONSISTENT = 1e-8
# Below 2 df the t quantile soars, from 4.3 to 12.7 at 1. A balanced design can have just 2, less rounding.
FEW_DF = 2 - 1e-6


@dataclass(frozen=True)
class Test:
    """A Wald test, as `fit.test` gives it.

    Attributes:
        F: The statistic, already multiplied by `scale`.
        scale: Kenward and Roger's κ; 1 for the other methods.
        num_df: The rank of the functions.
        den_df: The denominator degrees of freedom ν; infinite for a χ² test.
        p: The p-value.
        ddf: The name of the method.
    """

    __test__ = False

    F: Any
    scale: Any
    num_df: int
    den_df: Any
    p: Any
    ddf: str

    def __repr__(self) -> str:
        F, df, p = (
            np.array2string(np.asarray(x), formatter={"all": "{:.5g}".format})
            for x in (self.F, self.den_df, self.p)
        )
        return f"<Test by {self.ddf}: F = {F} on {self.num_df} and {df} df, p = {p}>"


class Joint(NamedTuple):
    """The `mse` (q, q) of q independent functions, with κ and ν. It is `singular` if it has no inverse.

    `N` (k, q, q) is what the method's rule took κ and ν from.
    """

    mse: np.ndarray
    scale: np.ndarray
    df: np.ndarray
    singular: np.ndarray
    N: np.ndarray

    @classmethod
    def given(cls, mse: np.ndarray, scale: np.ndarray | float, df: np.ndarray | float) -> Joint:
        """For one response, with a κ and a ν that come from no rule."""
        return cls(mse, np.asarray(scale), np.asarray(df), np.array(False), np.zeros((0, *mse.shape)))


def f_survival(F: np.ndarray, q: int, df: np.ndarray) -> np.ndarray:
    """P(F_{q,ν} > F), for ν = ∞ too."""
    return np.where(df > MOST_F_DF, special.chdtrc(q, q * F), special.fdtrc(q, np.minimum(df, MOST_F_DF), F))


def t_tails(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """P(|T| > |t|) for T ~ t_ν."""
    return 2 * special.stdtr(np.minimum(df, MOST_T_DF), -np.abs(t))


def t_critical(tails: float | np.ndarray, df: np.ndarray) -> np.ndarray:
    """The t ≥ 0 that has these `t_tails`."""
    return -special.stdtrit(np.minimum(df, MOST_T_DF), tails / 2)


def f_quantile(level: float, q: int, df: np.ndarray) -> np.ndarray:
    """The `level` quantile of F_{q,ν}."""
    return np.where(
        df > MOST_F_DF, special.chdtri(q, 1 - level) / q, special.fdtri(q, np.minimum(df, MOST_F_DF), level)
    )


def warn_of_few_df(method: Method, df: np.ndarray) -> None:
    """For the `df` of functions that involve random effects."""
    if method.advised and np.any(df < FEW_DF):
        warn(
            "Some random effects have fewer than 2 df, as near a variance of 0, and their intervals are "
            'far too long. ddf="integrated" gives short ones.'
        )


def _warn_of_fallback(method: Method, fallback: np.ndarray) -> None:
    if np.any(fallback):
        rule = method.rule.fallback
        message = (
            f"There are too few degrees of freedom for the formula of {method.name}; {rule} are used instead."
        )
        warn(message)


@np.errstate(divide="ignore", invalid="ignore")
def table(
    estimate: np.ndarray,
    parts: MseParts,
    bias: np.ndarray | None,
    method: Method,
    level: float,
    random: np.ndarray | bool = False,
) -> dict[str, np.ndarray]:
    """The `COLUMNS` for q single functions, from the parts of their MSEs, (q,)."""
    check_level(level)
    mse, slopes = method.mse(parts, bias, 1), np.moveaxis(parts.slopes, -2, -1)
    noise = np.sqrt(np.sum(slopes**2, axis=-1))
    if np.any(negative := mse < -NEGATIVE * noise):
        message = (
            f"The MSE of {method.name} is negative for {negative.sum()} of the functions, which get NaN."
        )
        warn(f'{message} That of ddf="kenward-roger" cannot be.')
    # At a zero variance, what the data say nothing about has M = Ṁ_δ = 0: M̂'s standard error stands in.
    mse = np.where(mse <= VANISHING * noise, noise * bool(method.kackar_harville), mse)
    M = mse if method.adjusted_df else parts.M
    N = slopes / np.maximum(M, np.maximum(VANISHING * noise, TINY))[..., None]
    scale, df, fallback = method.rule.law(N[..., None, None], random)
    _warn_of_fallback(method, fallback)
    return columns(estimate, np.sqrt(np.where(negative, np.nan, mse)), df, level, scale)


@np.errstate(divide="ignore", invalid="ignore")
def columns(
    estimate: np.ndarray, se: np.ndarray, df: np.ndarray, level: float, scale: np.ndarray | float = 1.0
) -> dict[str, np.ndarray]:
    """The `COLUMNS` of estimates whose error times √`scale` / `se` follows a t law."""
    t = np.where((estimate == 0) & (se == 0), 0, estimate * np.sqrt(scale) / se)
    half = t_critical(1 - level, df) * se / np.sqrt(scale)
    p = t_tails(t, df)
    return dict(zip(COLUMNS, (estimate, se, df, t, p, estimate - half, estimate + half), strict=True))


def _transposed(A: np.ndarray) -> np.ndarray:
    return np.swapaxes(A, -1, -2)


def _power(A: np.ndarray, power: float, floor: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(A)
    return vectors * np.maximum(values, floor)[..., None, :] ** power @ _transposed(vectors)


def joint(
    parts: MseParts, bias: np.ndarray | None, method: Method, mixing: np.ndarray, random: bool = False
) -> Joint:
    """The law of q independent functions. Those that were given are `mixing` times these."""
    mse = method.mse(parts, bias, 2)
    size = np.diagonal(parts.M + np.sum(np.abs(parts.slopes), axis=-3), axis1=-2, axis2=-1)
    size = np.sqrt(np.where(size > 0, size, 1))
    unit = size[..., None] * size[..., None, :]
    M, slopes, mse = parts.M / unit, parts.slopes / unit[..., None, :, :], mse / unit
    values, vectors = np.linalg.eigh(mse)
    if random and method.kackar_harville:
        # As in `table`, the standard error of M̂ stands in along the directions where the MSE vanishes.
        null = vectors * (np.abs(values) <= VANISHING)[..., None, :] @ _transposed(vectors)
        mse = mse + null @ _power(np.sum(slopes @ slopes, axis=-3), 0.5, 0) @ null
        values = np.linalg.eigvalsh(mse)
    M = mse if method.adjusted_df else M
    whiten = _power(M, -0.5, SINGULAR)
    if method.rule.by_eigenvectors:
        whiten = (
            np.linalg.svd(mixing * size[..., None, :] @ _power(M, 0.5, SINGULAR), full_matrices=False)[2]
            @ whiten
        )
    N = whiten[..., None, :, :] @ slopes @ _transposed(whiten)[..., None, :, :]
    scale, df, fallback = method.rule.law(N, random)
    _warn_of_fallback(method, fallback)
    return Joint(mse * unit, scale, df, values[..., 0] <= SINGULAR, N)


def test(difference: np.ndarray, law: Joint, method: Method) -> Test:
    """The test that the independent functions, estimated as `difference` from their values, have those."""
    q = difference.shape[-1]
    mse = np.where(law.singular[..., None, None], np.eye(q), law.mse)
    distance = np.sum(difference * np.linalg.solve(mse, difference[..., None])[..., 0], axis=-1)
    F = np.where(law.singular, np.nan, law.scale * distance / q)
    fields = F, law.scale, law.df, f_survival(F, q, law.df)
    statistic, scale, df, p = (each if each.ndim else float(each) for each in fields)
    return Test(statistic, scale, q, df, p, method.name)


class Span(NamedTuple):
    """q functions as `mixing` (q, rank) times orthonormal ones, `basis` (rank, ·); `unmixing` inverts it."""

    basis: np.ndarray
    mixing: np.ndarray
    unmixing: np.ndarray

    @classmethod
    def of(cls, functions: np.ndarray) -> Span:
        """For the rows of a matrix."""
        norms = np.linalg.norm(functions, axis=1)
        if not norms.any():
            raise InputError(
                "Every function is 0, as the difference of two clones is: there is nothing to test."
            )
        norms = np.where(norms > 0, norms, 1)
        U, values, Vt = np.linalg.svd(functions / norms[:, None], full_matrices=False)
        rank = int(np.sum(values > DEPENDENT * values[0]))
        U, values = U[:, :rank], values[:rank]
        return cls(Vt[:rank], norms[:, None] * U * values, (U / values).T / norms)

    def holds(self, value: np.ndarray) -> bool:
        """Whether values (q,) of the functions obey the dependencies between them."""
        if self.mixing.shape[0] == self.mixing.shape[1]:
            return True
        allowed = CONSISTENT * np.abs(self.mixing) @ (np.abs(self.unmixing) @ np.abs(value))
        return bool(np.all(np.abs(value - self.mixing @ (self.unmixing @ value)) <= allowed))

    def reduce(self, value: ArrayLike) -> np.ndarray:
        """The values of the orthonormal functions, from one number or q of them."""
        value = as_values(value, len(self.mixing), "value")
        if not self.holds(value):
            raise InputError("Some functions depend on others, and their values contradict each other.")
        return self.unmixing @ value


def as_values(value: ArrayLike, q: int, argument: str) -> np.ndarray:
    """(q,), from one finite number or q of them."""
    try:
        values = np.broadcast_to(np.asarray(value, float), q)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must be one number, or one for each of the {q} functions.") from None
    if not np.isfinite(values).all():
        raise InputError(f"{argument} must be finite.")
    return values
