"""Predictions with a part that is no effect of the fit, but is correlated with its data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from henderson.core.methods import Method
from henderson.cov.base import Structure
from henderson.cov.custom.structure import depends_on_others
from henderson.design import Design
from henderson.formula.coding import CodedDesign
from henderson.inference import wald
from henderson.inference.estimator import Estimator
from henderson.inference.functions import Functions
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.integrated.at_nodes import at_nodes
from henderson.mme import (
    Bias,
    Data,
    Kriged,
    Layout,
    MseParts,
    Response,
    System,
    Targets,
    Unobserved,
    covariances_with,
    krige,
    kriging_parts,
    kriging_runs,
)
from henderson.runtime.compiled import Program

# A part of an MSE below this share of its terms is rounding, as where an observation predicts itself.
ROUNDING = 1e-12
# A covariance of the user's must be the same for two points alone as among others, to this share of it.
SAME_COVARIANCE = 1e-8


class Kriging(NamedTuple):
    """The targets of a `system`: `functions` of b and u, each plus its share of what is `unobserved`."""

    system: System
    functions: Functions
    unobserved: Sequence[Unobserved]

    def runs(self) -> Iterator[tuple[int, Targets]]:
        """The targets as `mme.krige` takes them at any θ, in runs, each with the number that are real."""
        return kriging_runs(self.system, self.functions.on_solution(self.system), self.unobserved)


class _Wanted(NamedTuple):
    layout: Layout
    derivatives: bool
    further: Bias


@Program
def _evaluate(
    wanted: _Wanted, data: Data, response: Response, theta: Array, root: Array, targets: Targets
) -> MseParts:
    if wanted.derivatives:
        return kriging_parts(wanted.layout, data, response, theta, root, targets, wanted.further)
    kriged = krige(wanted.layout, data, response, theta, targets)
    zero = Kriged(*(0 * each for each in kriged))
    return MseParts(kriged, Kriged(*(each[None] for each in zero)), zero, zero)


def _estimates_and_parts(
    estimator: Estimator, kriging: Kriging, method: Method
) -> tuple[np.ndarray, MseParts]:
    system, layout, estimate = kriging.system, kriging.system.layout, estimator.estimates.working
    wanted = _Wanted(layout, not method.plain, method.further(layout))
    root = estimator.root if wanted.derivatives else np.zeros(0)
    runs = []
    for count, targets in kriging.runs():
        found = at_estimate = _evaluate(
            wanted, estimator.data, system.response, estimator.derivatives_at, root, targets
        )
        if not np.array_equal(estimate, estimator.derivatives_at):
            at_estimate = _evaluate(wanted, estimator.data, system.response, estimate, root, targets)
        noise = ROUNDING * found.M.size
        parts = MseParts(*(np.where(abs(part.mse) < noise, 0, part.mse) for part in found))
        runs.append(jax.tree.map(lambda each, count=count: each[..., :count], (at_estimate.M.value, parts)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *runs)


def kriged_table(
    estimator: Estimator,
    kriging: Kriging,
    method: Method,
    hypothesis: Hypothesis,
    extra: MseParts | None,
    offset: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """As `Estimator.table`, for a single fit."""
    for new in kriging.unobserved:
        _require_pairwise(kriging.system.design, new.part, estimator.estimates.theta)
    estimate, parts = _estimates_and_parts(estimator, kriging, method)
    if extra is not None:
        parts = jax.tree.map(np.add, parts, extra)
    # A model without a response has standard errors alone.
    estimate = estimate + (0 if offset is None else offset)
    estimate = np.where(estimator.system.design.has_response, estimate, np.nan)
    columns = wald.table(estimate, parts, estimator.bias(method), method, hypothesis, random=True)
    wald.warn_of_few_df(method, columns["df"][columns["se"] > 0])
    return columns


def _at_node(layout: Layout, data: Data, response: Response, targets: Targets, theta: Array) -> Kriged:
    return krige(layout, data, response, theta, targets)


def kriged_moments(
    estimator: Estimator, kriging: Kriging, theta: np.ndarray, rows: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The predictions of some targets and their MSEs, each (N, rows), at N values of the engine's θ."""
    system, runs = kriging.system, []
    for new in kriging.unobserved:
        _require_pairwise(system.design, new.part, estimator.estimates.theta)
    functions = kriging.functions.rows(rows)
    marked = np.zeros(kriging.functions.size, bool)
    marked[rows] = True
    for count, targets in Kriging(system, functions, [new.rows(marked) for new in kriging.unobserved]).runs():
        size = system.evaluation_size + sum(leaf.size for leaf in jax.tree.leaves(targets))
        found = at_nodes(
            _at_node, system.layout, system.data, system.response, targets, nodes=theta, size=size
        )
        runs.append(
            np.stack([found.value, np.where(found.mse < ROUNDING * found.size, 0, found.mse)])[..., :count]
        )
    values, variances = np.concatenate(runs, axis=-1)
    return values, variances


@Program
def _first_column_twice(structure: Structure, theta: Array, at: Array) -> tuple[Array, Array]:
    """The covariances with the first of the positions: among all of them, and two at a time."""
    return structure.covariance(theta, at)[:, 0], covariances_with(structure, theta, at[:1], at[None])[:, 0]


def _require_pairwise(design: Design, part: int, theta: np.ndarray) -> None:
    """Refuse a covariance of the user's that new points would change for the fitted ones."""
    if not isinstance(design, CodedDesign) or not design.source.covariances:
        return
    name, structure, _, own = design.components[part]
    block, positions = design.residual.block, design.residual.positions
    if part < len(design.terms):
        at = design.terms[part].positions[0]
    else:
        assert block is not None and positions is not None
        at = positions[block == np.bincount(block).argmax()]
    among_all, alone = _first_column_twice(structure, theta[own], at)
    if not np.allclose(alone[1:], among_all[1:], rtol=0, atol=SAME_COVARIANCE * abs(among_all).max()):
        raise depends_on_others(name)
