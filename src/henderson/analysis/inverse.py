"""Where a curve crosses y, and the set of the covariate's values at which its band holds y.

The curve and the two edges of its band are evaluated at nodes, densely over the data and ever more sparsely
beyond. Each change of sign about y is then found exactly. The set is made of the stretches between the edges'
crossings, so it may have several pieces, and may be unbounded.
"""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.analysis import logarithm
from henderson.analysis.mean_curve import MeanCurve
from henderson.errors import InputError, collected, listing, warn
from henderson.inference.hypothesis import Hypothesis

LINES = ("estimate", "lower", "upper")
# The nodes over the data, and the distances of the others from the data, in its lengths.
INNER_NODES = 257
DISTANCES = 2.0 ** np.arange(-8, 30, 1 / 3)
# The end of the formula's domain is approached by so many halvings.
HALVINGS = 30
# A crossing is found to this share of the data's length. Within the second of the data, it is not beyond
# them.
PRECISION, ROUNDING = 1e-12, 1e-9
# So many rows are named in a warning.
MOST_TOLD = 3


class Solution(NamedTuple):
    """The `crossings` of one line with one y, and the `pieces` (·, 2) of its set, in order."""

    crossings: np.ndarray
    pieces: np.ndarray


def _outwards(curve: MeanCurve, edge: float, side: int, end: float) -> np.ndarray:
    """Nodes from the `edge` of the data towards the `end`, as far as the formula is defined."""
    nodes = edge + side * (curve.high - curve.low) * DISTANCES
    nodes = np.append(
        nodes[side * nodes < side * end], [end] if np.isfinite(end) and side * end > side * edge else []
    )
    if not len(nodes) or curve.is_defined(nodes[-1]):
        return nodes
    count = bisect.bisect(nodes, False, key=lambda x: not curve.is_defined(x))
    found, inside, outside = list(nodes[:count]), nodes[count - 1] if count else edge, nodes[count]
    for _ in range(HALVINGS):
        if curve.is_defined(middle := (inside + outside) / 2):
            found.append(inside := middle)
        else:
            outside = middle
    return np.array(found)


def _nodes(curve: MeanCurve, within: tuple[float, float]) -> np.ndarray:
    """In order. Some are even in the logarithm, for a covariate such as a series of dilutions."""
    parts = [np.linspace(curve.low, curve.high, INNER_NODES)]
    parts += [_outwards(curve, curve.low, -1, within[0]), _outwards(curve, curve.high, 1, within[1])]
    if curve.low > 0:
        parts.append(np.geomspace(curve.low, curve.high, INNER_NODES // 2))
    nodes = np.unique(np.concatenate([*parts, [end for end in within if curve.low < end < curve.high]]))
    return nodes[(within[0] <= nodes) & (nodes <= within[1])]


def _solve(
    curve: MeanCurve, cell: int, nodes: np.ndarray, y: np.ndarray, band: Hypothesis
) -> tuple[list[Solution], bool]:
    """The solution for each y, and whether the line is monotone over the data."""
    from scipy.optimize import elementwise

    def lines(x: np.ndarray) -> np.ndarray:
        table = curve.at(np.full(len(x), cell), x, band)
        return np.array([table[name] for name in LINES])

    def excess(x: np.ndarray, line: np.ndarray, level: np.ndarray) -> np.ndarray:
        return np.asarray(lines(x)[line, np.arange(len(x))] - level)

    values = lines(nodes)
    defined = np.isfinite(values).all(axis=0)
    nodes, values = nodes[defined], values[:, defined]
    if len(nodes) < 2:
        raise InputError(
            f"The model has no interval at the values of {curve.covariate!r} that are looked at."
        )
    above = values > y[:, None, None]
    which, line, left = np.nonzero(above[..., 1:] != above[..., :-1])
    roots, real = np.zeros(len(which)), np.ones(len(which), bool)
    if len(which):
        tolerances = {"xatol": PRECISION * (nodes[left + 1] - nodes[left]).min(), "xrtol": PRECISION}
        found = elementwise.find_root(
            excess, (nodes[left], nodes[left + 1]), args=(line, y[which]), tolerances=tolerances
        )
        # At a pole or a step the sign changes too, but the curve does not pass through y.
        roots, real = found.x, np.abs(found.f_x) < np.abs(values[line, left + 1] - values[line, left]) / 1000
    solutions = []
    for j in range(len(y)):
        edges = np.sort(roots[(which == j) & (line > 0)])
        first_holds, ends = (
            bool(above[j, 2, 0] and not above[j, 1, 0]),
            np.concatenate([[-np.inf], edges, [np.inf]]),
        )
        pieces = np.column_stack([ends[:-1], ends[1:]])[1 - first_holds :: 2]
        solutions.append(Solution(roots[(which == j) & (line == 0) & real], pieces))
    steps = np.diff(values[0, (curve.low <= nodes) & (nodes <= curve.high)])
    noise = ROUNDING * np.abs(steps).sum()
    return solutions, bool(np.all(steps >= -noise) or np.all(steps <= noise))


def _on_measured_branch(curve: MeanCurve, solution: Solution) -> Solution:
    """For a curve that is monotone over the data and crosses y there: without what it does far from them."""
    crossings, pieces = solution
    slack = ROUNDING * (curve.high - curve.low)
    inside = crossings[(curve.low - slack <= crossings) & (crossings <= curve.high + slack)]
    near = pieces[(pieces[:, 1] >= curve.low) & (pieces[:, 0] <= curve.high)]
    if len(inside) != 1:
        return solution
    return Solution(inside, near if np.isfinite(near).all() else pieces)


def _row(curve: MeanCurve, solution: Solution, sides: list[int]) -> tuple[list[float], list[str]]:
    """The estimate and the limits, and what must be said of them."""
    (crossings, pieces), remarks = solution, []
    estimate = crossings[0] if len(crossings) == 1 else np.nan
    if len(crossings) > 1:
        where = " and ".join(f"{each:.6g}" for each in crossings)
        remarks.append(f"the curve crosses y more than once, at {where}; choose a branch with within=")
    elif not len(crossings):
        remarks.append("the curve does not reach y")
    if not len(pieces):
        return [estimate, np.nan, np.nan], remarks
    if len(sides) == 2:
        lower, upper = pieces[0] if len(pieces) == 1 else (-np.inf, np.inf)
    else:
        # A one-sided limit looks from the data onwards, as a shelf life does from the day of manufacture.
        start = np.fmin(curve.low, estimate) if sides == [-1] else np.fmax(curve.high, estimate)
        onwards = pieces[pieces[:, 1] >= start] if sides == [-1] else pieces[pieces[:, 0] <= start]
        onwards = onwards if len(onwards) else pieces
        lower, upper = (onwards[0, 0], np.inf) if sides == [-1] else (-np.inf, onwards[-1, 1])
    asked = np.array([lower if side < 0 else upper for side in sides])
    if len(pieces) > 1 or np.isinf(asked).any():
        shape = "unbounded" if len(pieces) == 1 else f"in {'two' if len(pieces) == 2 else len(pieces)} pieces"
        cause = ", as where the slope is not significant or the range that is looked at ends" * bool(
            np.isinf(pieces).any()
        )
        stretches = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in pieces)
        remarks.append(f"the set that the band allows is {shape}{cause}: {stretches}")
    given, slack = np.append(asked, estimate), ROUNDING * (curve.high - curve.low)
    if np.any(np.isfinite(given) & ((given < curve.low - slack) | (given > curve.high + slack))):
        remarks.append(
            f"the result extrapolates beyond the data, which reach from {curve.low:g} to {curve.high:g}"
        )
    return [estimate, lower, upper], remarks


def _range(within: object) -> tuple[float, float]:
    try:
        low, high = map(float, (-np.inf, np.inf) if within is None else within)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"within must be two numbers, (low, high), not {within!r}.")
    return low, high


def _responses(y: ArrayLike) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(y, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError("y must be a finite number, or several.")
    return values


def band_of(hypothesis: Hypothesis) -> Hypothesis:
    """The two-sided band whose edges err as often as the limits may. Its slope decides which edge counts."""
    if hypothesis.tail >= 0.5:
        raise InputError(
            f"A one-sided limit of a covariate needs a level above 0.5, not {hypothesis.level:g}."
        )
    return Hypothesis(1 - 2 * hypothesis.tail)


def invert(
    curve: MeanCurve, y: ArrayLike, hypothesis: Hypothesis, within: object, scale: str
) -> pd.DataFrame:
    """The table of `Fit.invert`."""
    given, band, logged = (
        _responses(y),
        band_of(hypothesis),
        logarithm.for_scale(curve.design, scale, ratios=False),
    )
    levels = given if logged is None else logged.of(given)
    # What the tables would say of nodes far from the answer does not concern it.
    with collected(), np.errstate(all="ignore"):
        nodes = _nodes(curve, _range(within))
        solved = [_solve(curve, cell, nodes, levels, band) for cell in range(len(curve.cells))]
    rows = [
        _row(curve, _on_measured_branch(curve, solution) if monotone else solution, hypothesis.sides)
        for solutions, monotone in solved
        for solution in solutions
    ]
    cell = np.repeat(np.arange(len(curve.cells)), len(given))
    labels = [curve.cells[name].to_numpy()[cell] for name in curve.cells] + [np.tile(given, len(curve.cells))]
    index = pd.MultiIndex.from_arrays(labels, names=[*curve.cells, "y"])
    table = pd.DataFrame(
        [row for row, _ in rows], index if len(labels) > 1 else index.get_level_values(0), list(LINES)
    )
    # The band's own warnings, where it was used.
    if (used := np.isfinite(table.to_numpy())).any():
        curve.at(cell[np.nonzero(used)[0]], table.to_numpy()[used], band)
    told = [
        f"For {curve.covariate!r} at y = {key[-1]:g}{f' in {listing(key[:-1])}' * (len(key) > 1)}, "
        f"{'; and '.join(remarks)}."
        for key, (_, remarks) in zip(index, rows, strict=True)
        if remarks
    ]
    if told:
        more = f" {len(told) - MOST_TOLD:,} more rows have such remarks." * (len(told) > MOST_TOLD)
        warn(" ".join(told[:MOST_TOLD]) + more)
    return table
