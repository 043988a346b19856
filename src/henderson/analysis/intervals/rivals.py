"""Other starts for the search on a level set, where the likelihood may have several maxima.

A total that is far above its estimate is best explained by one large component, and each component may be
that one. A correlation of the wrong sign is best explained by a variance of 0, and that may be either
variance.
"""

from __future__ import annotations

import numpy as np

from henderson.analysis.intervals import constrained
from henderson.analysis.intervals.constrained import Local, unit
from henderson.analysis.intervals.surface import NEGLIGIBLE, Iterates, Surface, put, some

# The best starts of a lane are followed up: at most so many, within so much log-likelihood of its maximum.
MOST_FOLLOWED, PROMISING = 3, 4.0
# A rival wins if it gains more than this.
GAIN = 1e-6


def _starts(surface: Surface, points: Iterates) -> tuple[np.ndarray, Iterates]:
    """Points on the same level sets, and the lane of each.

    In some, one coordinate alone takes ψ there from θ̂. In the others, one coordinate of θ̃ changes ends.
    """
    chart, row, eye = surface.chart, points.row, np.eye(points.w.shape[1], dtype=bool)
    local, lower, upper = Local.at(chart, points), chart.lower[row], chart.upper[row]
    # A parameter of the user's may have no bound to be on, and yet have run off towards a variance of 0.
    run_off = surface.layout.by_user & np.isinf(upper - lower) & ~local.balanced
    involved = (np.abs(local.n) > NEGLIGIBLE) | (run_off & (local.n != 0))
    shared = involved.sum(axis=1, keepdims=True) > 1
    lane, j = np.nonzero(involved & (shared | ~local.stationary[:, None]))
    w, way = chart.estimate[row[lane]], eye[j] * np.sign(local.n[lane])
    w = np.where(eye[j] & run_off[lane], chart.usual[row[lane]], w)
    if not surface.layout.large:
        other_end = np.where(
            points.w - lower > upper - points.w, 0.75 * lower + upper / 4, lower / 4 + 0.75 * upper
        )
        other_end = np.where(chart.scale, np.where(local.down < 0, lower, chart.usual[row]), other_end)
        other_end = np.where(run_off, chart.usual[row], other_end)
        more, j = np.nonzero(np.isfinite(other_end) & ~chart.held & (shared | ~involved))
        lane = np.append(lane, more)
        w = np.vstack([w, np.where(eye[j], other_end[more], points.w[more])])
        way = np.vstack([way, unit(local.n[more] * ~eye[j])])
    own, scale = some(points, lane), local.scale[lane]
    return lane, constrained.onto_level(surface, own, w, way * scale, scale, own.psi)


def best(surface: Surface, points: Iterates) -> tuple[Iterates, np.ndarray]:
    """The highest maxima that are found on the level sets of these, and whether each is another one."""
    found, beaten = some(points, np.arange(len(points.cost))), np.zeros(len(points.cost), bool)
    there = np.flatnonzero(np.isfinite(points.cost))
    lane, starts = _starts(surface, some(points, there))
    lane = there[lane]
    order = np.lexsort((starts.cost, lane))
    rank = np.arange(len(lane)) - np.searchsorted(lane[order], lane[order])
    chosen = order[(rank < MOST_FOLLOWED) & (starts.cost[order] < points.cost[lane[order]] + PROMISING)]
    ends, lane = constrained.maximize(surface, some(starts, chosen)), lane[chosen]
    winners = np.flatnonzero(ends.cost < points.cost[lane] - GAIN)
    winners = winners[np.argsort(ends.cost[winners])]
    winners = winners[np.unique(lane[winners], return_index=True)[1]]
    put(found, lane[winners], some(ends, winners))
    beaten[lane[winners]] = True
    return found, beaten
