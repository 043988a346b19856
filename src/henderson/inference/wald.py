"""The core's t and F as tables and tests, with their intervals and warnings.

Arrays may have a leading axis of responses.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from henderson.core import pivots
from henderson.core.methods import Method
from henderson.core.pivots import Joint
from henderson.errors import InputError, warn
from henderson.inference.hypothesis import Hypothesis
from henderson.mme import MseParts, Numbers
from henderson.runtime.tails import t_critical

COLUMNS = ("estimate", "se", "df", "t", "p", "lower", "upper")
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


def table(
    estimate: np.ndarray,
    parts: MseParts,
    bias: np.ndarray | None,
    method: Method,
    hypothesis: Hypothesis,
    random: np.ndarray | bool = False,
) -> dict[str, np.ndarray]:
    """The `COLUMNS` for q single functions, from the parts of their MSEs, (q,)."""
    se, law = pivots.each_law(parts, bias, method, random if np.any(random) else False)
    if np.any(negative := np.isnan(se) & ~np.isnan(parts.M)):
        message = (
            f"The MSE of {method.name} is negative for {negative.sum()} of the functions, which get NaN."
        )
        warn(f'{message} That of ddf="kenward-roger" cannot be.')
    _warn_of_fallback(method, law.fallback)
    return columns(estimate, se, law.df, hypothesis, law.scale)


@np.errstate(invalid="ignore")
def columns(
    estimate: np.ndarray,
    se: np.ndarray,
    df: np.ndarray,
    hypothesis: Hypothesis,
    scale: np.ndarray | float = 1.0,
) -> dict[str, np.ndarray]:
    """The `COLUMNS` of estimates whose error times √`scale` / `se` follows a t law."""

    def beyond(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = pivots.t_test(estimate - value, se, df, scale)
        return found.t, found.p / 2

    reach = t_critical(2 * hypothesis.tail, df) * se / np.sqrt(scale)
    return (
        {"estimate": estimate, "se": se, "df": df}
        | hypothesis.test(beyond)
        | hypothesis.limits(estimate, lambda _: reach)
    )


def joint(
    parts: MseParts, bias: np.ndarray | None, method: Method, mixing: np.ndarray, random: bool = False
) -> Joint:
    """The law of q independent functions. Those that were given are `mixing` times these."""
    law = pivots.joint_law(parts, bias, method, mixing, random)
    _warn_of_fallback(method, law.fallback)
    return law


def test(difference: np.ndarray, law: Joint, method: Method) -> Test:
    """The test that the independent functions, estimated as `difference` from their values, have those."""
    found = pivots.f_test(difference, law)
    F, scale, df, p = (
        each if np.ndim(each) else float(each) for each in (found.F, law.scale, law.df, found.p)
    )
    return Test(F, scale, found.num_df, df, p, method.name)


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

    def holds(self, value: Numbers) -> Numbers:
        """Whether values (q,) of the functions obey the dependencies between them."""
        if self.mixing.shape[0] == self.mixing.shape[1]:
            return True
        allowed = CONSISTENT * np.abs(self.mixing) @ (np.abs(self.unmixing) @ abs(value))
        return (abs(value - self.mixing @ (self.unmixing @ value)) <= allowed).all()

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
