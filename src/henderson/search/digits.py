"""When the random effects so dwarf the residual that the equations lose their digits."""

from __future__ import annotations

import numpy as np

from henderson.design.reparametrized import mapped
from henderson.mme import Data, Layout, Numbers, Response, typical_variance, unit_of
from henderson.runtime.either import namespace
from henderson.search.feasible import Box, growth

# Ratios of the variance of y to the residual's. Beyond the first, about half of the digits are at stake.
# Beyond the second, fewer than four may be left. Beyond the third, the residual is the rounding of y.
LARGE_RATIO, LOSSY_RATIO, EXACT_RATIO = 1e6, 1e10, 1e15
# The second derivatives of M hold the cube of a variance, which must stay within 10 to ± this.
FURTHEST_DECADE = 290
# One heavy row misleads the search sooner than it costs digits.
HEAVY_ROW = 10
# Below this share of its usual size, dividing by a variance leaves the information too few digits to
# show a ridge.
VANISHING = 2e-2


def unmapped(layout: Layout, theta: Numbers) -> Numbers:
    """The θ of the structures themselves, from the (..., k) of a model that may be reparametrized."""
    if layout.mapping is None:
        return theta
    return (mapped if namespace(theta) is np else mapped.fn)(layout.mapping, theta)


@np.errstate(divide="ignore", invalid="ignore")
def variance_ratio(layout: Layout, data: Data, response: Response, theta: Numbers) -> Numbers:
    """The variance of y over that of the residual; 1 where that is not one number, or may be 0."""
    xp = namespace(response, theta)
    if layout.blocked:
        return xp.ones_like(response.variance)
    residual = 1.0 if layout.residual is None else unmapped(layout, theta)[..., -1]
    may_be_zero = (data.df == 0) & (layout.solver in ("nested", "marginal"))
    return xp.where(may_be_zero, 1, response.variance / (residual * unit_of(data, response)))


def takes_differences(layout: Layout, data: Data, aligned: bool = False) -> bool:
    """Whether a large ratio costs digits. With one grouping it does not, if the basis of X is `aligned`."""
    grouped = len(layout.groupings) > (0 if data.base is None else 1)
    return bool(layout.crossed) or grouped or (layout.p > 1 and not aligned)


@np.errstate(divide="ignore", invalid="ignore")
def is_out_of_range(data: Data, response: Response) -> Numbers:
    """Whether y or the weights are so large or so small that derivatives leave the range of a float."""
    xp = namespace(data.unit, response)
    variance, unit = xp.log10(typical_variance(data, response)), xp.log10(unit_of(data, response))
    decades = xp.maximum(abs(3 * variance), abs(3 * variance - 2 * unit))
    return xp.maximum(decades, abs(2 * variance - 2 * unit)) > FURTHEST_DECADE


def lossy_ratio(
    layout: Layout, data: Data, response: Response, theta: Numbers, aligned: bool = False
) -> Numbers:
    """The largest ratio of variances that costs digits: in any row, or along an eigenvector of a kernel."""
    xp = namespace(data.unit, response, theta)
    ratio = variance_ratio(layout, data, response, theta) if takes_differences(layout, data, aligned) else 1
    of_kernels = abs(unmapped(layout, theta)) @ data.loads / typical_variance(data, response)
    return xp.maximum(xp.maximum(ratio, HEAVY_ROW) * data.inequality, of_kernels)


def has_vanishing_rows(layout: Layout, data: Data, box: Box, variance: Numbers, x: Numbers) -> Numbers:
    """(..., k): the variances of independent errors that are all but 0, if the equations divide by them."""
    base = data.base
    independent = layout.blocked and base is not None and len(base.present) == 1 and base.known is None
    if not independent or not (data.parents or layout.crossed):
        return np.zeros(x.shape, bool)
    of_errors = (np.arange(layout.count) >= layout.slices[-1].start) & (box.power > 0) & (box.lower == 0)
    return of_errors & ~box.held & (x < box.size * growth(box, VANISHING * variance[..., None]))
