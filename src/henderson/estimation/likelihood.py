"""The likelihood of one response: its starts, and Newton's method on it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from jax import Array

from henderson.core import folds
from henderson.estimation import drivers
from henderson.mme import Data, Layout, Response, attach, expected_information, typical_variance
from henderson.runtime.compiled import Program
from henderson.runtime.devices import Alone, take
from henderson.search import feasible, newton
from henderson.search.newton import Plan, Search
from henderson.search.outcome import Outcome, conclude
from henderson.search.space import Space

# How far from a singular R derivatives are taken: this share of the way to the start, or these standard
# errors if that is nearer. It balances the digits lost to rounding against those lost to the distance.
INSET_SHARE, INSET_STANDARD_ERRORS = 3e-5, 1e-2

# No information reaches this.
IDLE_FLOOR = 1e300

_coordinates, _beside = Program(feasible.coordinates), Program(folds.beside)
_conclude = Program(conclude)


@Program
def _expected(how: tuple[Layout, bool], data: Data, response: Response, x: Array) -> Array:
    layout, reml = how
    return expected_information(layout, attach(data, response), x, reml)


class Likelihood:
    """That of the response `y` (n,), by default the design's own, over a `space`.

    Points x are in the coordinates of the search.
    """

    def __init__(self, space: Space, y: np.ndarray | None = None) -> None:
        self.space, self.system, self.y = space, space.system, y
        self.response = self.system.response if y is None else take(self.system.respond(y[None]), 0)
        self.data = self.system.data_on(space.device)
        self.variance = typical_variance(self.system.data, self.response)

    @cached_property
    def _placed(self) -> tuple[np.ndarray, np.ndarray]:
        return self.space.starts_for(self.response, Alone())

    @property
    def starts(self) -> np.ndarray:
        """(tries, k): where searches begin."""
        return self._placed[0][: self.space.search.tries]

    @property
    def outside(self) -> np.ndarray:
        """(k,): the parameters that put the user's start outside the parameter space."""
        return self._placed[1]

    def maximize(self) -> Outcome:
        """Newton's method from the starts."""
        return self._run(self.space.plan, self.space.search._replace(starts=self._placed[0]))

    def resume(self, x: np.ndarray, held: np.ndarray | bool = False) -> Outcome:
        """Newton's method from x alone. The coordinates that are `held` stay as they are."""
        search, box = self._from(x), self.space.search.box
        box = box._replace(lower=np.where(held, x, box.lower), upper=np.where(held, x, box.upper))
        return self._run(self.space.plan, search._replace(box=box))

    def assess(self, x: np.ndarray, exact: bool = False) -> Outcome:
        """The outcome of a search that ends at x; if `exact`, with both information matrices in any model."""
        plan = replace(self.space.plan, exact=True) if exact else self.space.plan
        return self._run(plan, self._from(x)._replace(steps=np.int64(1)))

    def expected(self, layout: Layout, x: np.ndarray) -> np.ndarray:
        """The expected information about the parameters x of a `layout`: the search's, or the system's."""
        return _expected((layout, self.space.plan.reml), self.data, self.response, x)

    def expected_at(self, x: np.ndarray) -> Outcome:
        """An outcome at x for its expected information, which a large model's search goes without."""
        plan = self.space.plan
        if plan.exact:
            return self.assess(x)
        state = newton.begin(plan, self.data, self._from(x))
        expansion = state.best.expansion._replace(expected=self.expected(plan.layout, x))
        state = state._replace(best=state.best._replace(expansion=expansion))
        return _conclude(plan, self.space.search.box, self.variance, state)

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        """The x of the engine's θ."""
        layout = self.space.plan.layout
        return theta if layout == self.system.layout else _coordinates(layout, theta)

    def inside(self, outcome: Outcome) -> Outcome:
        """Where to take derivatives: at the outcome, or next to a singular R a little further inside.

        Second derivatives lose their digits there, though the likelihood keeps its own.
        """
        if not outcome.point.near_singular:
            return self._beside_folds(outcome)
        x = outcome.point.x
        way = self.starts[0] - x
        standard_errors = np.sqrt(abs(way @ outcome.point.expansion.expected @ way))
        return self.assess(x + way * min(INSET_SHARE, INSET_STANDARD_ERRORS / standard_errors))

    def _beside_folds(self, outcome: Outcome) -> Outcome:
        """The outcome, or that just beside it where a scale of the user's is 0: see `core.folds`."""
        layout, point = self.space.plan.layout, outcome.point
        if not layout.by_user or np.all(self.space.held | (point.expansion.expected.diagonal() != 0)):
            return outcome
        x, idle = _beside(layout, self.data, self.space.search.box, self.variance, point.x)
        if np.array_equal(x, point.x):
            return outcome
        moved = self.assess(x)
        return moved._replace(floor=np.where(idle, IDLE_FLOOR, moved.floor))

    def _from(self, x: np.ndarray) -> Search:
        """x fills all the starts, so that the program is that of the whole search."""
        starts = np.tile(x, (len(self.space.unit_starts), 1))
        return self.space.search._replace(starts=starts, tries=np.int64(1))

    def _run(self, plan: Plan, search: Search) -> Outcome:
        return drivers.run(plan, self.data, self.response, search)
