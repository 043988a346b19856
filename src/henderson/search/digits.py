"""When the random effects so dwarf the residual that the equations lose their digits."""

from __future__ import annotations

import numpy as np

from henderson.mme import Data, Layout, Numbers, Response, unit_of
from henderson.runtime.either import namespace

# Ratios of the variance of y to the residual's. Beyond the first, about half of the digits are at stake.
# Beyond the second, fewer than four may be left. Beyond the third, the residual is the rounding of y.
LARGE_RATIO, LOSSY_RATIO, EXACT_RATIO = 1e6, 1e10, 1e15


@np.errstate(divide="ignore", invalid="ignore")
def variance_ratio(layout: Layout, data: Data, response: Response, theta: Numbers) -> Numbers:
    """The variance of y over that of the residual; 1 where that is not one number, or may be 0."""
    xp = namespace(response, theta)
    if layout.blocked or layout.residual is None:
        return xp.ones_like(response.variance)
    may_be_zero = (data.df == 0) & (layout.solver == "nested")
    return xp.where(may_be_zero, 1, response.variance / (theta[..., -1] * unit_of(data, response)))


def takes_differences(layout: Layout, data: Data, aligned: bool = False) -> bool:
    """Whether a large ratio costs digits. With one grouping it does not, if the basis of X is `aligned`."""
    grouped = len(layout.groupings) > (0 if data.base is None else 1)
    return bool(layout.crossed) or grouped or (layout.p > 1 and not aligned)
