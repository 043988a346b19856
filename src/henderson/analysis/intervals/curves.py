"""The curve of r or r* along ψ: its value at a point, and where it crosses a quantile.

From θ̂, knots are placed outwards on both sides, each found from the one before. r* gives way to r where θ̃
reaches a bound, so the curve may jump, and cross a quantile more than once. A limit is the outermost
crossing: the interval then holds every value that the test accepts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from henderson.analysis.intervals import constrained, rivals
from henderson.analysis.intervals.constrained import Heading, Local, moved, room
from henderson.analysis.intervals.roots import Roots
from henderson.analysis.intervals.surface import Iterates, Surface, dot, joined, put, scaled, some, times

# Knots aim to be this far apart in r, or further out this share of r. One that is several strides off fails.
STRIDE, STRIDE_SHARE, TOO_MANY_STRIDES = 0.8, 0.35, 2.5
MOST_KNOTS, USUAL_REFINEMENTS, MOST_REFINEMENTS = 120, 6, 100
# A stride that fails is cut to this share, until it is shorter than the second.
CUT, SHORTEST = 0.35, 1e-6
# The likelihood has levelled off if so many full strides in a row change it by less than this.
LEVEL_STRIDES, LEVEL = 6, 1e-8
# Where θ̃ is on a bound, the curve is followed this much further, in case r* takes over again.
BEYOND = 0.5
# Within this of r = 0, r* − r is 0/0 to the digits at hand, and is interpolated.
NEAR_ZERO = 0.05
# A limit is found to this error of the statistic. A jump is found to the second, in r.
PRECISION, JUMP_PRECISION = 1e-7, 1e-6
# On a bound, ψ is at the end of its range if no more than this share of the way is left. So it is
# where a coordinate has this many times its size: a share rounds to 1 long before a variance is infinite.
AT_END, FAR_OUT = 1e-3, 1e11
# A root beyond this is given as infinite.
HUGE_ROOT = 1e3


class Knots(NamedTuple):
    """Points `w` of the curves of some lanes. `correction` is r* − r, or NaN where r stands alone."""

    lane: np.ndarray
    w: np.ndarray
    psi: np.ndarray
    r: np.ndarray
    correction: np.ndarray

    @property
    def statistic(self) -> np.ndarray:
        """r*, or r where there is none."""
        return self.r + np.where(np.isnan(self.correction), 0, self.correction)

    def in_order(self) -> Knots:
        """By lane, and then by ψ."""
        return some(self, np.lexsort((self.psi, self.lane)))


def _outermost(
    knots: Knots, marked: np.ndarray, lanes: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Among knots in order: each lane's last `marked` one on its side, and the next. −1 stands for none."""
    places, owner = np.append(np.flatnonzero(marked), -1), np.append(knots.lane, -1)
    first, after = (np.searchsorted(owner[places[:-1]], lanes, end) for end in ("left", "right"))  # type: ignore[call-overload]
    inner = np.where(first < after, places[np.where(side > 0, after - 1, first)], -1)
    return inner, np.where((inner >= 0) & (owner[inner + side] == lanes), inner + side, -1)


class Curves:
    """Those of r* in the lanes that are `modified`, and of r in the others.

    Where θ̂ is on a bound, they are only `shifted`. If `thorough`, rival maxima are sought at every knot.
    `gain` is the most log-likelihood that any point of a lane had above θ̂.
    """

    def __init__(self, surface: Surface, roots: Roots, modified: np.ndarray) -> None:
        self.surface, self.roots, self.modified = surface, roots, modified & roots.inside
        self.shifted = modified & ~roots.inside
        self.thorough, self.gain = np.zeros(len(modified), bool), np.zeros(len(modified))

    def _maximum(self, lanes: np.ndarray, start: Iterates) -> Iterates:
        points = constrained.maximize(self.surface, start)
        if (thorough := self.thorough[lanes]).any():
            put(points, thorough, rivals.best(self.surface, some(points, thorough))[0])
        np.fmax.at(self.gain, lanes, self.roots.least[lanes] - points.cost)
        return points

    def _knots(self, lanes: np.ndarray, points: Iterates) -> Knots:
        r = self.roots.r(lanes, points)
        correction = self.roots.correction(lanes, points, np.where(self.modified[lanes], r, np.nan))
        if (near := self.modified[lanes] & (np.abs(r) < NEAR_ZERO)).any():
            stationary = Local.at(self.surface.chart, some(points, near)).stationary
            correction[near] = np.where(stationary, self._interpolated(lanes[near], r[near]), np.nan)
        if (shifted := self.shifted[lanes] & np.isfinite(r)).any():
            correction[shifted] = self.roots.shift(some(points, shifted), r[shifted])
        return Knots(lanes, points.w, points.psi, r, correction)

    def _interpolated(self, lanes: np.ndarray, r: np.ndarray) -> np.ndarray:
        """r* − r near r = 0, from a point on either side. Beside a bound, one of them must serve."""
        both, side = np.tile(lanes, 2), np.repeat([-1, 1], len(lanes))
        top = some(self.roots.top, both)
        w = self._ahead(top, np.zeros(len(both)), side, np.full(len(both), NEAR_ZERO))
        points = constrained.maximize(self.surface, self.surface.at(top.row, top.which, w))
        at = self.roots.r(both, points)
        found = self.roots.correction(both, points, np.where(np.abs(at) > NEAR_ZERO / 5, at, np.nan))
        (left, right), (r_left, r_right) = found.reshape(2, -1), at.reshape(2, -1)
        line = left + (right - left) * (r - r_left) / (r_right - r_left)
        return np.where(np.isnan(line), np.fmax(left, right), line)

    def _ahead(
        self, points: Iterates, height: np.ndarray, side: np.ndarray, stride: np.ndarray
    ) -> np.ndarray:
        """About where θ̃ is once |r| has risen from `height` by the `stride`; NaN at the end of ψ's range."""
        chart = self.surface.chart
        way, local = Heading.of(chart, points, side)
        slope, rise = np.maximum(dot(local.g, way), 0), stride * (height + stride / 2)
        expected = dot(way, times(scaled(points.expected, local.scale), way))
        least = np.where(height > NEAR_ZERO, (slope / height) ** 2, expected / 4)
        curvature = np.maximum(dot(way, times(local.W, way)), least)
        length = 2 * rise / (slope + np.sqrt(slope**2 + 2 * curvature * rise))
        reach = chart.reach(points.row, points.w) / local.scale * np.minimum(stride / STRIDE, 1)[:, None]
        step = way * np.fmin(length, room(way, -reach, reach).min(axis=1))[:, None]
        # If the bounds would turn the step against ψ, it ends at the first of them.
        turned = side * dot(local.n, np.clip(step, local.down, local.up)) <= 0
        step *= np.where(turned, np.minimum(room(step, local.down, local.up).min(axis=1), 1), 1)[:, None]
        return np.where(way.any(axis=1, keepdims=True), moved(chart, points, local, step), np.nan)

    def _at_end(self, lanes: np.ndarray, side: np.ndarray, points: Iterates) -> np.ndarray:
        """Whether ψ is as good as at the end of its range: θ̃ is on the bound that leads there, or far out."""
        chart, there = self.surface.chart, np.zeros(len(lanes), bool)
        leading = np.abs(points.normal * chart.reach(points.row, points.w) * ~chart.held).argmax(axis=1)
        on_bound = chart.clearance(points.row, points.w) <= 2 * chart.inset[points.row]
        far_out = (np.abs(points.w) > FAR_OUT * chart.size[points.row]).any(axis=1)
        near = on_bound[np.arange(len(lanes)), leading] | far_out
        # A user's logarithm of a variance has no bound, and further out its derivatives would underflow.
        if (own := near | self.surface.layout.by_user).any():
            end, share = (
                self.surface.range_end(lanes[own], side[own]),
                np.where(near[own], AT_END, 1 / FAR_OUT),
            )
            there[own] = np.abs(points.psi[own] - end) < share * np.abs(self.roots.top.psi[lanes[own]] - end)
        return there

    def march(
        self,
        lanes: np.ndarray,
        side: np.ndarray,
        enough: Callable[[np.ndarray, Knots], np.ndarray],
        stride: float = STRIDE,
    ) -> tuple[Knots, np.ndarray]:
        """Knots from θ̂ outwards, in order, until the newest of each march is `enough`.

        Also, for each march, whether it came to the end of ψ's range. The knots at θ̂ have no correction yet.
        """
        surface, N = self.surface, len(lanes)
        points, once = some(self.roots.top, lanes), np.unique(lanes)
        top = some(self.roots.top, once)
        knots = [Knots(once, top.w, top.psi, np.zeros(len(once)), np.full(len(once), np.nan))]
        height, share, level, ended = np.zeros(N), np.ones(N), np.zeros(N, int), np.zeros(N, bool)
        going = np.flatnonzero(np.isfinite(points.cost))
        for _ in range(MOST_KNOTS):
            if not len(going):
                break
            own, full = some(points, going), stride * np.maximum(1, STRIDE_SHARE * height[going] / STRIDE)
            w = self._ahead(own, height[going], side[going], share[going] * full)
            ended[going] = np.isnan(w).any(axis=1)
            start, most = surface.at(own.row, own.which, w), height[going] + TOO_MANY_STRIDES * full
            hopeless = np.abs(self.roots.r(lanes[going], start)) > 2 * most
            start.cost[hopeless | ~(side[going] * (start.psi - own.psi) > 0)] = np.nan
            found = self._maximum(lanes[going], start)
            good = np.abs(self.roots.r(lanes[going], found)) < most
            kept, found = going[good], some(found, good)
            knots.append(self._knots(lanes[kept], found))
            flat = (np.abs(found.cost - own.cost[good]) < LEVEL) & (share[kept] == 1)
            level[kept], height[kept] = flat * (level[kept] + 1), np.abs(knots[-1].r)
            put(points, kept, found)
            share[going] = np.where(good, np.minimum(2 * share[going], 1), CUT * share[going])
            ended |= level >= LEVEL_STRIDES
            ended[kept] |= self._at_end(lanes[kept], side[kept], found)
            stops = ended | (share < SHORTEST)
            stops[kept] |= enough(kept, knots[-1])
            going = going[~stops[going]]
        return joined(knots).in_order(), ended

    def with_top(self, knots: Knots, places: np.ndarray) -> None:
        """Put in the correction of those of the knots at `places` that are θ̂."""
        lanes = knots.lane[places]
        own = places[(places >= 0) & self.modified[lanes] & (knots.psi[places] == self.roots.top.psi[lanes])]
        if len(own):
            knots.correction[own] = self._interpolated(knots.lane[own], np.zeros(len(own)))

    def _at(self, inner: Knots, outer: Knots, w: np.ndarray, value: np.ndarray) -> Iterates:
        """The points at which ψ has the `value`, from w on the line between two knots."""
        top = some(self.roots.top, inner.lane)
        way = (outer.w - inner.w) * np.sign(outer.psi - inner.psi)[:, None]
        return constrained.onto_level(self.surface, top, w, way, np.abs(way), value)

    def _crossing(self, inner: Knots, outer: Knots, quantile: np.ndarray, plain: bool = False) -> Knots:
        """The knots between these at which the statistic, or if `plain` r, is the quantile.

        It is Anderson and Björck's false position, along the line from one θ̃ to the other.
        """

        def gap(knots: Knots, own: np.ndarray) -> np.ndarray:
            return (knots.r if plain else knots.statistic) - quantile[own]

        going = np.arange(len(quantile))
        old, new = some(inner, going), some(outer, going)
        old_gap, new_gap = gap(old, going), gap(new, going)
        for refinement in range(MOST_REFINEMENTS):
            narrow = (np.abs(old.r - new.r) < JUMP_PRECISION) & np.isclose(
                old.psi, new.psi, JUMP_PRECISION, 0
            )
            going = going[(np.abs(new_gap[going]) > PRECISION) & ~narrow[going]]
            if not len(going):
                return new
            a, b = some(old, going), some(new, going)
            share = old_gap[going] / (old_gap[going] - new_gap[going])
            # Across a jump or along a plateau, only bisection makes headway.
            jumps = np.abs(gap(a, going) - gap(b, going)) > 4 * np.abs(a.r - b.r)
            share = np.where(jumps | (refinement >= USUAL_REFINEMENTS and refinement % 2 == 1), 0.5, share)
            w = a.w + share[:, None] * (b.w - a.w)
            value = self.surface.functions(self.surface.which[a.lane], w)[0]
            value = np.where((value - a.psi) * (b.psi - value) > 0, value, a.psi + share * (b.psi - a.psi))
            found = self._knots(a.lane, self._maximum(a.lane, self._at(a, b, w, value)))
            found_gap = gap(found, going)
            same_side, shrink = found_gap * new_gap[going] > 0, 1 - found_gap / new_gap[going]
            old_gap[going] = np.where(
                same_side, old_gap[going] * np.where(shrink > 0, shrink, 0.5), new_gap[going]
            )
            put(old, going[~same_side], some(b, ~same_side))
            put(new, going, found)
            new_gap[going] = found_gap
        new.r[going] = np.nan
        return new

    def scan(self, lanes: np.ndarray, height: float, stride: float = STRIDE) -> tuple[Knots, np.ndarray]:
        """Knots on both sides, until r and r* are beyond ±`height`; and which sides `ended`, (2, lanes)."""
        side = np.repeat([-1, 1], len(lanes))

        def enough(marches: np.ndarray, knots: Knots) -> np.ndarray:
            margin = BEYOND * (self.modified[knots.lane] & np.isnan(knots.correction))
            return (np.abs(knots.r) > height + margin) & (-side[marches] * knots.statistic > height)

        knots, ended = self.march(np.tile(lanes, 2), side, enough, stride)
        return knots, ended.reshape(2, -1)

    def _limits(self, lanes: np.ndarray, sides: list[int], z: float) -> tuple[np.ndarray, Knots]:
        """The limits (sides, lanes), and the knots that they rest on."""
        knots, ended = self.scan(lanes, abs(z))
        lane, side = np.tile(lanes, len(sides)), np.repeat(sides, len(lanes))

        def bracket(plain: bool) -> tuple[np.ndarray, ...]:
            statistic = knots.r if plain else knots.statistic
            each = [
                _outermost(knots, s * statistic >= -z - PRECISION, lanes, np.full(len(lanes), s))
                for s in sides
            ]
            return tuple(np.concatenate(part) for part in zip(*each, strict=True))

        # Where r stands alone on one side of its own crossing, that crossing may be the outermost.
        inner, outer = bracket(plain=True)
        alone = np.isnan(knots.correction[inner] + knots.correction[outer])
        if len(own := np.flatnonzero((outer >= 0) & alone & self.modified[lane])):
            more = self._crossing(
                some(knots, inner[own]), some(knots, outer[own]), -side[own] * z, plain=True
            )
            knots = joined([knots, some(more, np.isfinite(more.r))]).in_order()
        self.with_top(knots, np.concatenate(bracket(plain=False)))
        inner, outer = bracket(plain=False)

        limits, crosses = np.full(len(lane), np.nan), outer >= 0
        found = self._crossing(some(knots, outer[crosses]), some(knots, inner[crosses]), -side[crosses] * z)
        limits[crosses] = np.where(np.isfinite(found.r), found.psi, np.nan)
        # If no value is accepted, as at a level below ½, the limit is the other end of the range.
        end = np.where(inner >= 0, side, -side)
        if (reached := ~crosses & ended[(end + 1) // 2, np.tile(np.arange(len(lanes)), len(sides))]).any():
            limits[reached] = self.surface.range_end(lane[reached], end[reached])
        return limits.reshape(len(sides), -1), some(found, np.isfinite(found.r))

    def limits(self, lanes: np.ndarray, sides: list[int], z: float) -> np.ndarray:
        """(sides, lanes): the lower (−1) or upper (1) limits, at which the statistic is z or −z; or NaN.

        A lane is done again, thoroughly, if its search failed or a rival maximum beats one at a limit.
        """
        limits, found = self._limits(lanes, sides, z)
        surface, failed = self.surface, lanes[np.isnan(limits).any(axis=0)]
        beaten = rivals.best(
            surface, surface.at(surface.row[found.lane], surface.which[found.lane], found.w)
        )[1]
        if len(again := np.union1d(found.lane[beaten], failed)):
            self.thorough[again] = True
            limits[:, np.searchsorted(lanes, again)] = self._limits(again, sides, z)[0]
        return limits

    def statistic(self, lanes: np.ndarray, value: np.ndarray) -> np.ndarray:
        """(lanes,): that for a `value` within the range of each lane's function; NaN if the search fails."""
        side = np.where(value > self.roots.top.psi[lanes], 1, -1)

        def enough(marches: np.ndarray, knots: Knots) -> np.ndarray:
            return (side[marches] * (knots.psi - value[marches]) >= 0) | (np.abs(knots.r) > HUGE_ROOT)

        knots, ended = self.march(lanes, side, enough)
        place = np.searchsorted(lanes, knots.lane)
        inner, outer = _outermost(knots, side[place] * (value[place] - knots.psi) >= 0, lanes, side)
        a, b = some(knots, inner), some(knots, np.where(outer >= 0, outer, inner))
        # Beyond the last knot of a march that ended, the likelihood is what it is there.
        value = np.where(outer >= 0, value, np.where(ended, a.psi, np.nan))
        share = np.nan_to_num((value - a.psi) / (b.psi - a.psi))
        self.thorough[lanes] = True
        start = self._at(a._replace(lane=lanes), b, a.w + share[:, None] * (b.w - a.w), value)
        found = self._knots(lanes, self._maximum(lanes, start)).statistic
        return np.where((outer < 0) & (np.abs(a.r) > HUGE_ROOT), -side * np.inf, found)
