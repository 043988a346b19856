"""The derivative of the columns of a model matrix in one covariate, which any Python may have transformed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from henderson.errors import InputError

# The step, as a share of the covariate's scale. Rounding and truncation then both cost about 1e-11.
STEP = 2.0**-13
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
    for value in np.unique(x):
        at = x == value
        sides = []
        for step in (steps[at][0], -steps[at][0]):
            with suppress(InputError):
                moved = [columns(np.where(at, x + (j + 1) * step, x)) - here for j in range(len(STENCIL))]
                sides.append(
                    sum(c * each[at] for c, each in zip(STENCIL, moved, strict=True)) / (DIVISOR * step)
                )
        if not sides or np.any(np.abs(sides[0] - sides[-1]) > KINK * (typical[at] + np.abs(sides[0]))):
            raise InputError(
                f"The model has a corner or a jump at {name} = {value:g}, and so no slope there. "
                "Give it a value to one side in at."
            )
        slopes[at] = np.mean(sides, axis=0)
    return slopes
