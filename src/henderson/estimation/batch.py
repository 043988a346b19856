"""The first pass over responses that share a system: all at once, and final only where all went well."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from henderson.core.theta_covariance import Spectrum, folded, observed_root
from henderson.cov.linear import Identity, Unstructured
from henderson.estimation import finish, rotation
from henderson.estimation.estimates import Estimates
from henderson.mme import ReducedResponses, Response, System, typical_variance
from henderson.runtime.devices import Each, Runner, power_of_two, take
from henderson.search import lanes
from henderson.search.digits import (
    LARGE_RATIO,
    LOSSY_RATIO,
    has_vanishing_rows,
    is_out_of_range,
    lossy_ratio,
    variance_ratio,
)
from henderson.search.outcome import Outcome
from henderson.search.space import Space
from henderson.search.status import Status

# A queue is long enough that its last, half-empty steps cost little, unless Y would outgrow this.
QUEUE_IN_LANES, QUEUE_NUMBERS = 32, 8_000_000
# A response with its own weights has its own copy of X too, and of the cross-products.
REWEIGHTED_COPIES = 16
# Responses that go one at a time are handed out in runs of this many.
ONE_AT_A_TIME = 16
# The test of balance is exact but for rounding, and costs the square of the columns that it checks.
BALANCED, MOST_CHECKED = 1e-12, 1000
# An `unrefined` search loses digits with the square of the variance ratio. Up to this one, eight are left.
UNREFINED_RATIO = 1e4


def queue_length(system: System, runner: Runner) -> int:
    """The number of responses that a device is given at once."""
    most = ONE_AT_A_TIME if system.padded else QUEUE_IN_LANES * runner.lanes(system.evaluation_size)
    copies = REWEIGHTED_COPIES if system.reweighted else 1
    return min(most, power_of_two(QUEUE_NUMBERS / (copies * system.nobs)))


def _skips_refinement(system: System) -> bool:
    """Whether a grouping of several effects stands in for the base. Refining it doubles the cost."""
    data, groupings = system.data, system.layout.groupings
    return data.base is None and any(
        sum(data.terms[i].positions.shape[1] for i in grouping) > 1 for grouping in groupings
    )


def first_pass(
    space: Space, reduced: ReducedResponses, information: str, runner: Runner, first: np.ndarray | None = None
) -> tuple[Estimates, np.ndarray]:
    """The record of the responses, and the numbers of those that are left to be fitted singly.

    A `first` start, in the search's coordinates, takes the place of the usual one.
    """
    responses, m = reduced.responses, len(reduced.sound)
    status = np.where(reduced.sound, finish.screen(space, responses), Status.NOT_ESTIMABLE)
    unsound, searched = np.flatnonzero(~reduced.sound), np.flatnonzero(status == Status.CONVERGED)
    if len(searched) == m:
        estimates, final = _search(space, responses, information, runner, first)
        return estimates, searched[~final]
    estimates = Estimates.blank(space.system.design, m)
    estimates.status[:] = status
    if not len(searched):
        return estimates, unsound
    found, final = _search(space, take(responses, searched), information, runner, first)
    estimates.put(searched, found)
    return estimates, np.union1d(unsound, searched[~final])


def outcomes_of(
    space: Space, responses: Response, runner: Runner, first: np.ndarray | None = None
) -> Outcome:
    """How the search of each response ends."""
    system, search = space.system, space.search
    if responses.own is None and has_one_optimum(space):
        search = search._replace(doubt=np.float64(-np.inf))
    queue = queue_length(system, runner)
    layout = replace(space.plan.layout, unrefined=_skips_refinement(system))
    static = (
        replace(space.plan, layout=layout, exact=True, effects=False),
        min(runner.lanes(system.evaluation_size), queue),
    )
    starts = np.array(space.starts_for(responses, runner)[0])
    if first is not None:
        starts[:, 0] = first
    return runner.run(lanes.drain, static, (runner.resident(system.data), search), (responses, starts), queue)


def _search(
    space: Space, responses: Response, information: str, runner: Runner, first: np.ndarray | None
) -> tuple[Estimates, np.ndarray]:
    """The record, and (m,) whether it is final: the finishing of a single fit would have nothing to do."""
    system, search, layout = space.system, space.search, space.plan.layout
    outcomes = outcomes_of(space, responses, runner, first)
    point, box = outcomes.point, search.box
    # What did not converge may have no finite information, and is fitted anew in any case.
    information_matrix = np.where(outcomes.converged[:, None, None], point.expansion.expected, 0)
    spectrum = Spectrum.of(information_matrix, outcomes.floor, space.held)
    root = outcomes.jacobian @ spectrum.root(information_matrix)
    regular = spectrum.values.min(axis=1) > rotation.ILL_CONDITIONED
    regular &= ~(box.run_off(point.x) | folded(layout, box, outcomes.jacobian)).any(axis=1)
    most = UNREFINED_RATIO if _skips_refinement(system) else LARGE_RATIO
    moderate = variance_ratio(layout, system.data, responses, outcomes.theta) <= most
    # A held variance can dwarf y's, and the residual's with it.
    usual = search.box.size * (LARGE_RATIO * responses.variance[:, None]) ** search.box.power
    moderate &= ~np.any(space.held & (search.box.power > 0) & (np.abs(outcomes.point.x) > usual), axis=1)
    moderate &= lossy_ratio(layout, system.data, responses, outcomes.theta) <= LOSSY_RATIO
    moderate &= ~is_out_of_range(system.data, responses)
    regular &= ~has_vanishing_rows(layout, system.data, box, responses.variance, point.x).any(axis=1)
    final = outcomes.converged & regular & moderate & ~outcomes.point.near_singular & ~outcomes.point.local
    if information == "observed" and final.any() and not space.held.all():
        root[final] = _observed_roots(space, take(responses, final), take(outcomes, final), runner)
    with np.errstate(invalid="ignore", over="ignore"):
        return finish.record(space, responses, outcomes)._replace(root=root), final


def _observed_roots(space: Space, responses: Response, outcomes: Outcome, runner: Runner) -> np.ndarray:
    layout, point = space.plan.layout, outcomes.point
    variance = typical_variance(space.system.data, responses)
    each = Each(variance), Each(point.x), Each(point.expansion._replace(solution=None))
    return outcomes.jacobian @ runner.map(
        observed_root, layout, space.search.box, *each, size=layout.count**2
    )


def has_one_optimum(space: Space) -> bool:
    """Whether the design is so balanced that no response needs a second start.

    Let all groups share one matrix Σ ⪰ σ²I that is otherwise free, and let every V map the span of X into
    itself. The likelihood is then concave in (Σ⁻¹, σ⁻²), and these range over a convex set.
    """
    system = space.system
    layout, base = system.layout, system.data.base
    if base is None or base.pattern is None or len(base.count) > 1 or not base.present.all():
        return False
    if len(layout.terms) != 1 or layout.blocked or layout.residual is None or space.fixed:
        return False
    if space.plan.layout.penalty is not None:
        return False
    structure, B = layout.terms[0], np.asarray(base.columns)
    if len(system.data.terms[0].positions) > 1 or len(B) * layout.p > MOST_CHECKED:
        return False
    if not (type(structure) is Unstructured or (type(structure) is Identity and len(B) == 1)):
        return False
    # X'X = nI, so moving row j of each group to row i stays in the span if the projection loses no length.
    products = np.tensordot(B, B, (2, 2)) / len(system.design.y)
    kept, whole = np.sum(products**2, axis=(1, 3)), np.einsum("jpjp->j", products)
    return bool(np.all(np.abs(kept - whole) < BALANCED))
