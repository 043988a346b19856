"""`ddf="knapp-hartung"`: the covariance of b times Q/(n − p), with t and F laws on n − p df.

Q = y'Py is the weighted sum of squares at θ̂. Were the weights right but for a common factor, this would be
the exact inference of weighted least squares. The factor is not kept from falling below 1, as in metafor's
"knha".
"""

from __future__ import annotations

from jax import Array

from henderson.design import Design
from henderson.errors import InputError
from henderson.inference.functions import Functions
from henderson.mme import Data, Layout, Response, equations_at


def refusal(what: str) -> InputError:
    """For something that the method does not cover."""
    return InputError(
        f'ddf="knapp-hartung" is for functions of the fixed effects, not for {what}. Take the default.'
    )


def check(design: Design, functions: Functions) -> None:
    """Refuse a model that is no meta-analysis, and random effects."""
    if design.residual.known is None or len(design.parameters) > 1:
        raise InputError(
            "ddf=\"knapp-hartung\" is for known variances and at most one more, as in 'y ~ x + (1 | study)' "
            "with known_variance=. Take the default for this model."
        )
    if functions.L is not None and functions.random.any():
        raise refusal("random effects")


def squares(layout: Layout, data: Data, response: Response, theta: Array) -> Array:
    """Q."""
    return equations_at(layout, data, response, theta).quadratic()
