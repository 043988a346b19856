"""The checked arguments of `means`, `trends`, `pairwise` and `contrasts`, for one fit or many."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from henderson.analysis import logarithm
from henderson.analysis.contrast_weights import Kind
from henderson.analysis.logarithm import Logarithm
from henderson.analysis.means import Contrasts, Request, check_adjustment, compared, marginal
from henderson.design import Design
from henderson.errors import InputError


class MeansQuery(NamedTuple):
    """A table: `make` gives its functions for a design, such as that on the rows of one response.

    It is adjusted by `adjust`, and then taken back from the scale of a response that is `logged`.
    """

    request: Request
    make: Callable[[Design], Contrasts]
    adjust: str = "none"
    logged: Logarithm | None = None

    @classmethod
    def means(cls, design: Design, request: Request, scale: str) -> MeansQuery:
        """The marginal means."""
        logged = logarithm.for_scale(design, scale, ratios=False)
        return cls(request, partial(marginal, request=request), logged=logged)

    @classmethod
    def slopes(cls, request: Request) -> MeansQuery:
        """Their slopes in the request's `trend`."""
        if not isinstance(request.trend, str):
            raise InputError(f"A covariate is given by its name, not by {request.trend!r}.")
        return cls(request, partial(marginal, request=request))

    @classmethod
    def contrasts(
        cls,
        design: Design,
        request: Request,
        kind: Kind | Sequence[Kind],
        control: object,
        adjust: str | None,
        family: str,
        scale: str,
    ) -> MeansQuery:
        """The contrasts of either."""
        adjust = check_adjustment(adjust, kind)
        logged = logarithm.for_scale(design, scale, ratios=True)
        ratios = logged is not None
        if ratios and request.trend is not None:
            raise InputError('Slopes are compared on the scale of the model: leave out scale="response".')
        make = partial(compared, request=request, kind=kind, control=control, family=family, ratios=ratios)
        return cls(request, make, adjust, logged)
