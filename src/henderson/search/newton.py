"""A safeguarded, projected Newton method, wholly under jit.

A step that lowers the likelihood or leaves the model is damped and tried again. An optimum near a bound
may be a local one, so the search then goes on from further starts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.cov.factor import Factors
from henderson.mme import Data, Expansion, Layout, Numbers, covariances, expand, solution_size
from henderson.search import feasible
from henderson.search.feasible import Box
from henderson.search.status import Status
from henderson.search.step import Caution, propose

# The decrement is about twice the log-likelihood that is left to gain: (distance in standard errors)².
# A search aims for the first. On the average information it converges only linearly, and aims for the second.
EXACT_DECREMENT, AVERAGE_DECREMENT = 1e-15, 1e-9
# A decrement below this that has stopped falling is rounding error.
NOISY_DECREMENT = 1e-7
# A search that ends for any reason within 0.003 standard errors of an optimum has converged.
ACCEPTABLE_DECREMENT = 1e-5
# Nearer than this to a singular R, the information would lose more digits than θ gains.
NEAR_SINGULAR_DECREMENT = 1e-4
# A change in the log-likelihood below this may be lost in its rounding.
LOST_GAIN = 1e-6
# Of two optima that differ by less, the earlier is kept, so that rounding does not choose between them.
TIE = 1e-8
# A later search is cut short within this squared distance of the best optimum, in standard errors.
SAME_OPTIMUM = 0.1
# Each rejection multiplies the damping. At the most, a step is 1e-8 of the gradient: no direction leads up.
DAMPING_GROWTH, MOST_DAMPING = 4, 1e5
# How the reach of a user's unbounded parameters changes after a step that is kept, and after one that is not.
WIDENING, NARROWING = 2, 0.4
# The steps that may follow a rejected one, before the search goes back and damps it.
LONGEST_DETOUR = 3
# Most searches end within this many steps. After them, one that is too slow to overtake the best is given up.
PATIENCE = 30
# So is one that is behind the best by the first, and by the second times its decrement on top of that.
WELL_BEHIND, HOPELESS = 0.5, 100
# A step that leaves the model is cut to these shares, first and afterwards, until the damping is this large.
FIRST_CUT, LATER_CUT, MOST_DAMPING_TO_CUT = 0.9, 0.4, 20
# Information this many times its floor belongs to a variance of 1e-40 of y's: far below its rounding.
COLLAPSED = 1e90
# A variance below this share of its usual size is on its way to a pole, if there is one.
VANISHED = 1e-11

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Plan:
    """The static part of a search, in its own coordinates. Without `effects` it keeps b, but not u.

    `factors` are the factor-analytic matrices, whose starts are read from each response.
    """

    layout: Layout
    reml: bool
    exact: bool
    effects: bool = True
    factors: tuple[Factors, ...] = ()

    def for_layout(self, layout: Layout) -> Plan:
        """The same search, in another layout of the same model."""
        own = replace(
            layout, terms=self.layout.terms, residual=self.layout.residual, penalty=self.layout.penalty
        )
        return replace(self, layout=own, exact=not layout.large)


class Search(NamedTuple):
    """The `starts` (tries, k), of which from `least` to `tries` are used, and the most `steps` from each.

    The search goes on past the least while its best optimum is within `doubt` standard errors of a bound.
    If the first start is `given` by the user and is no model, the search ends there.
    """

    box: Box
    starts: Numbers
    least: Numbers
    tries: Numbers
    steps: Numbers
    doubt: Numbers
    given: Numbers


class Point(NamedTuple):
    """A point with its expansion. `margin` (k,) is in standard errors, and at most 0 on a bound.

    It is `near_singular` if it lies just short of an optimum at which the likelihood cannot be evaluated.
    It is `local` if the search from some start ran into a pole of the likelihood.
    """

    x: Numbers
    expansion: Expansion
    decrement: Numbers
    margin: Numbers
    status: Numbers
    near_singular: Numbers = np.False_
    local: Numbers = np.False_


class State(NamedTuple):
    """The `current` point from this start, the `trial` after it, and the `best` end of all starts.

    `detour` counts the steps that have led to the trial from rejected points.
    """

    current: Point
    best: Point
    trial: Array
    detour: Array
    damping: Array
    radius: Array
    step: Array
    attempt: Array
    done: Numbers


def _select(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _heads_for(best: Point, point: Point, trial: Array) -> Array:
    """Whether a later search is about to find the same optimum again."""
    gap = trial - best.x
    distance = jnp.sum((best.expansion.expected + point.expansion.expected) * gap * gap[:, None])
    return (distance < SAME_OPTIMUM) & (point.expansion.value >= best.expansion.value)


def _lags(search: Search, before: State, point: Point) -> Array:
    """Whether a search has settled well below the best optimum, or is too slow to overtake it."""
    pace = before.current.expansion.value - point.expansion.value
    behind = point.expansion.value - before.best.expansion.value
    settled = (before.step >= 2) & (behind > WELL_BEHIND + HOPELESS * point.decrement)
    return settled | ((before.step > PATIENCE) & (pace * (search.steps - before.step) < behind))


def _at_pole(plan: Plan, box: Box, variance: Array, point: Point) -> Array | bool:
    """Whether the residual has all but vanished in a few directions, which X alone fits.

    Where X spans what Z does not, as the intercept does beside a centred kernel, ML is infinite at σ² = 0 for
    every y. The slope of log|V| in the logarithms of the vanishing variances counts those directions.
    """
    layout = plan.layout
    if plan.reml or layout.residual is None:
        return False
    tiny = (box.power == 1) & (box.lower == 0) & (point.x < VANISHED * box.size * variance)
    directions = jnp.sum(tiny * point.x * point.expansion.slopes[0])
    return tiny[layout.slices[-1]].any() & (directions > 0.5) & (directions < layout.p + 0.5)


def _collapsed(box: Box, variance: Array, x: Array, at: Expansion) -> Array:
    """Whether a variance is far below the rounding of y. Following it on would end in an overflow."""
    beyond = jnp.diag(at.expected) > COLLAPSED * feasible.precision_floor(box, x, variance)
    return jnp.any(beyond & (box.power > 0) & (box.lower < box.upper))


def begin(plan: Plan, data: Data, search: Search) -> State:
    """The state before the first evaluation, on the host or in a program."""
    layout, k, x = plan.layout, plan.layout.count, search.starts[0]
    xp = np if isinstance(x, np.ndarray) else jnp
    solution = xp.zeros(solution_size(layout, data) if plan.effects else layout.p)
    zero, no, infinity = xp.zeros((), int), xp.array(False), xp.full((), np.inf, float)
    nothing = Expansion(infinity, xp.zeros((2, k)), xp.zeros((k, k)), xp.zeros((k, k)), solution)
    point = Point(x, nothing, infinity, xp.zeros(k), zero + int(Status.BAD_START), no, no)
    return State(point, point, x, zero, xp.zeros(()), xp.ones(()), zero, zero, no)


def _evaluate(plan: Plan, data: Data, x: Array) -> tuple[Expansion, Array]:
    """The expansion at x, and whether x is a model at all."""
    at = expand(plan.layout, data, x, plan.reml, plan.exact)
    if not plan.effects:
        at = at._replace(solution=at.solution[len(at.solution) - plan.layout.p :])
    valid = jnp.isfinite(at.value + jnp.sum(at.slopes) + jnp.sum(at.observed))
    if not all(part.definite for part in plan.layout.parts):
        valid &= feasible.semidefinite(plan.layout, covariances(plan.layout, data, x))
    return at, valid


def _with_secant(last: Point, point: Point, moved: Array) -> Array:
    """The average information, mended by BFGS's rule to give the gradient's change over the last step."""
    H, step = point.expansion.observed, point.x - last.x
    change, predicted = point.expansion.gradient - last.expansion.gradient, H @ step
    mended = (
        H + jnp.outer(change, change) / (change @ step) - jnp.outer(predicted, predicted) / (predicted @ step)
    )
    return jnp.where(moved & (change @ step > 0) & jnp.isfinite(mended).all(), mended, H)


def _advance(
    plan: Plan, box: Box, variance: Array, state: State, at: Expansion, valid: Array
) -> tuple[State, Array]:
    """The state with its trial kept or rejected and the next one proposed, and whether it was kept."""
    last, tried = state.current, state.current._replace(x=state.trial, expansion=at)
    slack = jnp.where(last.decrement < LOST_GAIN, LOST_GAIN, 0)
    # A detour must gain something, or it could lead back to where it began for ever.
    slack = jnp.where(state.detour > 0, -TIE, slack)
    accepted = valid & ((state.step == 0) | (at.value <= last.expansion.value + slack))
    damping = jnp.where(accepted, 0, jnp.maximum(1, DAMPING_GROWTH * state.damping))
    radius = jnp.where(
        state.step == 0, 1, jnp.minimum(state.radius * jnp.where(accepted, WIDENING, NARROWING), 1)
    )
    if not (plan.exact or plan.layout.linear):
        tried = tried._replace(expansion=at._replace(observed=_with_secant(last, tried, state.step > 0)))
    origin, caution, detour = _select(accepted, tried, last), Caution(damping, False, radius), state.detour
    if not plan.layout.linear:
        # A straight step falls off a curved ridge, such as variance ∝ range. A few more from where it fell
        # often regain the ridge far ahead, where damped steps would crawl.
        astray = valid & ~accepted & (state.detour < LONGEST_DETOUR)
        origin, caution = _select(astray, (tried, Caution(0 * damping, True, radius)), (origin, caution))
        damping = jnp.where(astray, state.damping, damping)
        detour = jnp.where(astray, state.detour + 1, 0)
    trial, decrement, margin = propose(
        plan.layout, plan.exact, box, variance, origin.x, origin.expansion, caution
    )
    # A damped step would be projected on the same bound again; a shorter one stays inside.
    shorter = last.x + jnp.where(damping > 1, LATER_CUT, FIRST_CUT) * (state.trial - last.x)
    trial = jnp.where(~valid & (damping < MOST_DAMPING_TO_CUT), shorter, trial)
    current = _select(accepted, tried._replace(decrement=decrement, margin=margin), last)
    return state._replace(
        current=current, trial=trial, detour=detour, damping=damping, radius=radius
    ), accepted


def _arrived(plan: Plan, before: State, point: Point) -> Array:
    """Whether a point that was just accepted is as near to an optimum as the search can come."""
    stalled = (before.step > 0) & (before.current.decrement <= point.decrement)
    # Newton's method is slow only where the optimum is at infinity, or V is all but flat.
    crawls = plan.exact & (before.step > PATIENCE) & (point.decrement > before.current.decrement / 2)
    aim = EXACT_DECREMENT if plan.exact else AVERAGE_DECREMENT
    return (point.decrement < aim) | ((stalled | crawls) & (point.decrement < NOISY_DECREMENT))


def _status(point: Point, stuck: Array, pole: Array) -> Array:
    """The status of a search, were it to end at this point."""
    status = jnp.where(stuck, int(Status.STUCK), int(Status.OUT_OF_STEPS))
    near = point.near_singular | (point.decrement < ACCEPTABLE_DECREMENT)
    return jnp.where(pole, int(Status.POLE), jnp.where(near, int(Status.CONVERGED), status))


def _converged(point: Point) -> Array:
    return point.status == int(Status.CONVERGED)


def _beats(end: Point, best: Point) -> Array:
    """Whether the end of a search replaces the best so far. Between equals, one that converged wins."""
    lead = jnp.where(_converged(best), TIE, jnp.where(_converged(end), -LOST_GAIN, 0))
    # A point short of a singular R is known only to within its decrement.
    vague = best.near_singular & (end.near_singular | ~_converged(end))
    lead = jnp.where(vague, 2 * NEAR_SINGULAR_DECREMENT, lead)
    higher = end.expansion.value < best.expansion.value - lead
    # The estimate is the highest maximum, and a pole is none.
    pole_loses = _converged(best) & (end.status == int(Status.POLE))
    maximum_wins = _converged(end) & (best.status == int(Status.POLE))
    return (higher | maximum_wins) & ~pole_loses


def iterate(plan: Plan, data: Data, search: Search, variance: Array, state: State) -> State:
    """Evaluate the trial, and go on from this start or turn to the next. `variance` is that of y."""
    at, valid = _evaluate(plan, data, state.trial)
    if plan.layout.count == 0:
        status = jnp.where(valid, int(Status.CONVERGED), state.current.status)
        return state._replace(best=state.current._replace(expansion=at, status=status), done=jnp.array(True))
    valid &= ~_collapsed(search.box, variance, state.trial, at)
    after, accepted = _advance(plan, search.box, variance, state, at, valid)

    # The ways in which the search from one start ends.
    point = after.current
    arrived = accepted & _arrived(plan, state, point)
    needless = _heads_for(state.best, point, after.trial)
    if not plan.layout.linear:
        needless |= _lags(search, state, point)
    needless &= accepted & _converged(state.best)
    pole = accepted & _at_pole(plan, search.box, variance, point)
    failed = ~valid & (state.step == 0)
    near_singular = ~valid & (state.step > 0) & (state.current.decrement < NEAR_SINGULAR_DECREMENT)
    stuck = after.damping > MOST_DAMPING
    ended = arrived | needless | pole | failed | near_singular | stuck | (state.step + 1 >= search.steps)

    point = point._replace(near_singular=near_singular)
    point = point._replace(status=_status(point, stuck, pole))
    best = _select(ended & ~failed & _beats(point, state.best), point, state.best)
    attempt = state.attempt + ended
    sure = _converged(best) & (attempt >= search.least) & (jnp.min(best.margin) > search.doubt)
    refused = failed & search.given & (state.attempt == 0)
    return after._replace(
        current=point,
        best=best._replace(local=state.best.local | pole),
        trial=jnp.where(ended, search.starts[attempt], after.trial),
        step=jnp.where(ended, 0, state.step + 1),
        attempt=attempt,
        done=ended & (sure | refused | (attempt >= search.tries)),
    )


def minimize(plan: Plan, data: Data, search: Search, variance: Array) -> State:
    """The whole search."""
    return lax.while_loop(
        lambda state: ~state.done,
        lambda state: iterate(plan, data, search, variance, state),
        begin(plan, data, search),
    )


def go_on(plan: Plan, data: Data, search: Search, variance: Array, state: State, to_end: Array) -> State:
    """The search after one more evaluation, or `to_end`."""
    return lax.while_loop(
        lambda carry: ~carry[1].done & (carry[0] | to_end),
        lambda carry: (jnp.array(False), iterate(plan, data, search, variance, carry[1])),
        (jnp.array(True), state),
    )[1]
