"""The space in which θ is searched for: its coordinates, its bounds and its starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from henderson.cov.base import Axis, Parameter
from henderson.cov.custom.recording import Recording
from henderson.mme import Layout, Response, System
from henderson.runtime.devices import Alone, Runner
from henderson.runtime.placement import Devices
from henderson.search import starts
from henderson.search.feasible import Box
from henderson.search.newton import Plan, Search
from henderson.search.step import NETWORK

MOST_STEPS = 300
# The starts of a large model, and of one whose two variances have only a ratio to differ in.
FEW_TRIES = 3
# The best candidates of a factor-analytic matrix, which are tried however sure the first optimum seems.
FACTOR_TRIES = 8
# The most starts × rows × parameters: with more rows a search costs more, and rival optima are rarer.
BUDGET = 100_000
# How near a bound, in standard errors, an optimum may be a local one: in a linear model, and in any other.
DOUBT, SHAPE_DOUBT = 2.0, 4.0
# A shape crosses its box in no fewer steps than this. A leap could end where V is stationary.
STEPS_ACROSS = 4


def _search_layout(layout: Layout, held: np.ndarray) -> Layout:
    """The layout with each structure in the coordinates that suit the search."""
    parts = [
        part.search(tuple(held[own].tolist())) for part, own in zip(layout.parts, layout.slices, strict=True)
    ]
    residual = None if layout.residual is None else parts[-1]
    return replace(layout, terms=tuple(parts[: len(layout.terms)]), residual=residual)


def _parameters(system: System, layout: Layout) -> list[Parameter]:
    parameters = []
    for i, (part, component) in enumerate(zip(layout.parts, system.design.owners, strict=False)):
        axes = component.axes
        if i < len(system.bases) and system.bases[i].to_theta is not None:
            # The columns were made orthogonal, and share the term's variance equally.
            axes = (Axis(axes[0].labels, np.full(len(axes[0].labels), len(axes[0].labels))),)
        parameters += part.parameters(axes)
    return parameters


def _effort(system: System, layout: Layout, table: starts.StartTable, count: int) -> tuple[int, int, float]:
    """The `least`, `tries` and `doubt` of a search that has `count` starts."""
    known = system.design.residual.known is not None
    if layout.large:
        least = FEW_TRIES if table.factors or known else 1
        return least, FEW_TRIES, -np.inf if layout.linear else 0.0
    # No few starts would cover the space of a network.
    if layout.by_user and np.sum(table.shape & np.isinf(table.lower) & np.isinf(table.upper)) >= NETWORK:
        return 1, FEW_TRIES, -np.inf
    usual = FEW_TRIES if layout.count < 3 else len(starts.SHARES)
    if known:
        return count, count, DOUBT
    if layout.linear:
        return 1, usual, DOUBT
    tries = int(np.clip(BUDGET / (system.nobs * max(layout.count, 1)), usual, count))
    return (min(tries, FACTOR_TRIES) if table.factors else usual), tries, SHAPE_DOUBT


class Space:
    """For the likelihood of a `system`, from `start` and with `fixed`, both by parameter number.

    Their values are the user's, so a term that they touch in part must have its own θ in the system.
    Nothing here depends on the design's own y: `search` lacks the starts, which each response gets anew. A
    `count` of starts overrules the usual effort.
    """

    def __init__(
        self,
        system: System,
        reml: bool,
        start: Mapping[int, float],
        fixed: Mapping[int, float],
        device: Devices = None,
        penalty: Recording | None = None,
        count: int | None = None,
    ) -> None:
        self.system, self.start, self.fixed, self.device = system, start, fixed, device
        self.count = count
        self.held = np.array([i in fixed for i in range(system.layout.count)], bool)
        layout = replace(_search_layout(system.layout, self.held), penalty=penalty)
        parameters = _parameters(system, layout)
        table = starts.StartTable(system, layout, parameters, {*start, *fixed})
        self.plan = Plan(layout, reml, exact=not layout.large, factors=table.factors)
        self.unit_starts = table.rows()
        lower, upper, first = table.lower, table.upper, self.unit_starts[0]
        reach = np.where(table.bounded & np.isinf(table.reach), (upper - lower) / STEPS_ACROSS, table.reach)
        cut_off = np.array([each.cut_off for each in parameters], bool)
        box = Box(lower, upper, reach, table.power, np.abs(np.where(first, first, 1)), cut_off)
        self.given = starts.Given.of(system, len(self.unit_starts), start, fixed) if start or fixed else None
        if fixed:
            box = Alone().map(starts.holding, layout, box, self.given, self.unit_starts, size=1)
        least, tries, doubt = _effort(system, layout, table, len(self.unit_starts))
        least, tries = (min(n + table.rival_count, len(self.unit_starts)) for n in (least, tries))
        if count is not None:
            least = tries = min(count, len(self.unit_starts))
        self.search = Search(
            box=box,
            starts=None,
            least=np.int64(least),
            tries=np.int64(tries),
            steps=np.int64(MOST_STEPS),
            doubt=np.float64(doubt),
            given=np.bool_(bool(start)),
        )

    @property
    def needs_variance(self) -> bool:
        """Whether a response that X fits exactly leaves nothing to estimate θ from."""
        return self.system.design.residual.known is None and not self.held.all()

    def along(self, system: System) -> Space:
        """The same space in another system of the design."""
        return Space(
            system, self.plan.reml, self.start, self.fixed, self.device, self.plan.layout.penalty, self.count
        )

    def starts_for(self, responses: Response, runner: Runner | Alone) -> tuple[np.ndarray, np.ndarray]:
        """The starts (..., tries, k) of the responses, and what puts a user's start outside, (..., k)."""
        data, box = self.system.data, self.search.box
        return starts.for_responses(self.plan, data, box, self.unit_starts, self.given, responses, runner.map)
