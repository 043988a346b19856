"""The derivative of the columns of a model matrix in one covariate, which any Python may have transformed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from henderson.errors import InputError
from henderson.runtime.either import over

# The first step, as a share of the covariate's scale. Rounding and truncation then both cost about 1e-11.
STEP = 2.0**-13
# Where a column bends faster than that scale says, the step shrinks by this factor, up to so many times,
# until two slopes agree to this share.
SHRINKING, MOST_STEPS, AGREEMENT = 8, 16, 1e-8
# The one-sided rule of third order, on the differences from the point itself; and their common divisor.
STENCIL, DIVISOR = (18, -9, 2), 6
# The slopes on the two sides are one if they differ by less than this share of a column's typical slope.
KINK = 1e-5
# That is judged from so many values across the range of the data.
PROBES = 9


def derivative(
    columns: Callable[[np.ndarray], np.ndarray], x: np.ndarray, observed: np.ndarray, name: str
) -> np.ndarray:
    """The slopes (m, k) at `x` (m,) of `columns`, which maps m values of the covariate `name` to (m, k).

    Both sides are taken, or one where the other is undefined, as at the end of a spline.
    """
    lowest, highest = float(observed.min()), float(observed.max())
    span = highest - lowest or abs(highest) or 1.0
    # A positive covariate may be under a logarithm or a root, which bends on the scale of x itself.
    scale = np.minimum(span, np.where((lowest >= 0) & (x > 0), x, span))
    steps = STEP * 2 ** np.floor(np.log2(scale))
    here = columns(x)
    slopes, typical = np.zeros((2, *here.shape))
    for probe in np.linspace(lowest, highest, PROBES):
        with suppress(InputError):
            typical = np.maximum(typical, np.abs(columns(np.full(len(x), probe)) - here) / span)

    def difference(at: np.ndarray, step: float) -> np.ndarray:
        moved = [columns(np.where(at, x + (j + 1) * step, x))[at] - here[at] for j in range(len(STENCIL))]
        return np.tensordot(STENCIL, moved, 1) / (DIVISOR * step)

    for value in np.unique(x):
        at = x == value
        sides = []
        for step in (steps[at][0], -steps[at][0]):
            with suppress(InputError):
                sides.append(_limit(partial(difference, at), step, typical[at], np.abs(here[at]), value))
        if not sides or not np.all(np.abs(sides[0] - sides[-1]) <= KINK * (typical[at] + np.abs(sides[0]))):
            raise InputError(
                f"The model has a corner, a jump or a vertical tangent at {name} = {value:g}, and so no "
                "slope "
                "there. Give it a value to one side in at."
            )
        slopes[at] = np.mean(sides, axis=0)
    return slopes


def _limit(
    difference: Callable[[float], np.ndarray], step: float, typical: np.ndarray, size: np.ndarray, x: float
) -> np.ndarray:
    """The slopes of columns of this `size`, at the step that agrees best with the next; NaN if none does."""
    slope = difference(step)
    best, error = np.full_like(slope, np.nan), np.full_like(slope, np.inf)
    for _ in range(MOST_STEPS):
        step /= SHRINKING
        finer = difference(step)
        rounding = np.finfo(float).eps * (size + abs(x * slope)) / abs(step)
        own = over(np.abs(finer - slope) + rounding, typical + np.abs(slope))
        # A column that the first steps leave as it is does not depend on the covariate here.
        own = np.where((finer == 0) & (slope == 0) & np.isinf(error), 0, own)
        best, error, slope = np.where(own < error, slope, best), np.minimum(own, error), finer
        if np.all(error < AGREEMENT) or x + step / SHRINKING == x:
            break
    return np.where(error < KINK, best, np.nan)
