"""The `ddf` methods: each is a choice of MSE matrix and of reference distribution.

A new method is a row of `METHODS`. No other code knows a method by its name or by its rule.
"""

from __future__ import annotations

from typing import NamedTuple

from henderson.checks import one_of
from henderson.core import df
from henderson.core.df import Rule
from henderson.errors import InputError
from henderson.mme import Bias, Layout, MseParts, Numbers


class Method(NamedTuple):
    """The MSE is M + `kackar_harville` · Ṁ_δ, less ½ dM[S] if `curved`, with the bias of θ̂ if `unbiased`.

    The `rule` measures the derivatives of M against M itself, or against that MSE if `adjusted_df`. One that
    is `averaged` over θ, `robust` or `rescaled` has no such parts: see `integrated`, `sandwich` and
    `knapp_hartung`. A user is `advised` of another method where it gives a random effect too few df.
    `after_ml`, the MSE allows for the bias of θ̂, by Datta and Lahiri's term.
    """

    name: str
    rule: Rule
    kackar_harville: int = 0
    needs_reml: bool = False
    curved: bool = False
    unbiased: bool = False
    adjusted_df: bool = False
    averaged: bool = False
    robust: bool = False
    rescaled: bool = False
    advised: bool = False
    after_ml: bool = False

    @property
    def singly(self) -> bool:
        """Whether it takes one response at a time, with its values."""
        return self.averaged or self.robust or self.rescaled

    @property
    def plain(self) -> bool:
        """Whether it needs M alone, and not Σ."""
        return self.rule.known and not self.kackar_harville

    def further(self, layout: Layout) -> Bias:
        """The bias of M that it allows for beside Ṁ_δ."""
        if self.after_ml and layout.p:
            return Bias.ML
        return Bias.CURVED if self.curved and not layout.linear else Bias.NONE

    def mse(self, parts: MseParts, bias: Numbers | None, axes: int) -> Numbers:
        """The MSE, whose last `axes` axes are those of the functions. `bias` is (..., k), if `unbiased`."""
        mse = (
            parts.M
            + self.kackar_harville * parts.kackar_harville
            - (self.curved or self.after_ml) * parts.curvature / 2
        )
        if self.unbiased and bias is not None:
            mse = mse + (bias[(..., *[None] * axes)] * parts.slopes).sum(axis=-1 - axes) / 4
        return mse


METHODS = {
    method.name: method
    for method in (
        Method("asymptotic", df.NORMAL),
        Method("satterthwaite", df.FAI_CORNELIUS),
        Method("prasad-rao", df.NORMAL, 2),
        Method("kenward-roger", df.KENWARD_ROGER, 2, needs_reml=True, advised=True),
        Method("kenward-roger-adjusted-df", df.KENWARD_ROGER, 2, needs_reml=True, adjusted_df=True),
        Method("kenward-roger-moments", df.MOMENTS, 2, needs_reml=True),
        Method("kenward-roger-1997", df.KENWARD_ROGER, 2, needs_reml=True, curved=True),
        Method("kenward-roger-2009", df.KENWARD_ROGER, 2, needs_reml=True, curved=True, unbiased=True),
        Method("integrated", df.NORMAL, averaged=True),
        Method("cr2", df.NORMAL, robust=True),
        Method("knapp-hartung", df.NORMAL, rescaled=True),
    )
}


# The kinds of `Fit.mse`, each with a method that has that matrix.
MSE_KINDS = {
    "blup": METHODS["asymptotic"],
    "kackar-harville": METHODS["prasad-rao"]._replace(kackar_harville=1),
    **{name: METHODS[name] for name in ("prasad-rao", "kenward-roger-1997", "kenward-roger-2009")},
}


def for_likelihood(method: Method, reml: bool) -> Method:
    """The method after REML or after ML, whose θ̂ is biased."""
    return method._replace(after_ml=method == METHODS["prasad-rao"] and not reml)


def choose(ddf: str | None, reml: bool) -> Method:
    """The method of that name, or the default."""
    if ddf is None:
        return METHODS["kenward-roger" if reml else "satterthwaite"]
    if METHODS[one_of("ddf", ddf, METHODS)].needs_reml and not reml:
        raise InputError(
            'Kenward–Roger is defined for REML. Fit with method="reml", or use ddf="satterthwaite".'
        )
    return for_likelihood(METHODS[ddf], reml)
