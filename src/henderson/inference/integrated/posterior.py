"""Weighted values of θ that stand for all of them, at each stage of refinement."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from henderson.errors import NotEstimableError
from henderson.inference.integrated import cubature
from henderson.inference.integrated.cubature import Ellipsoid, Evaluated
from henderson.inference.integrated.screening import Screen
from henderson.inference.integrated.weights import Weights
from henderson.mme import Response
from henderson.search.space import Space

MOST_ROUNDS = 16
# The nodes suit the weights once a round changes the ellipsoid by less than this Kullback–Leibler
# divergence for each dimension.
SETTLED = 0.1
# A round's weights are flattened until they amount to so many nodes for each dimension. The last ellipsoid
# counts for one node a dimension.
NODES_NEEDED = 3
# The powers that they are flattened by, in turn.
FLATTENINGS = 0.7 ** np.arange(32)
# Weights with a finite integral fall at least as exp(−|z|/2), and keep about 0.1% beyond this distance from
# their mode, a factor of a million in a variance. Ten times that share marks those that do not fall.
FAR, FAR_SHARE = 14.0, 0.01
# Nodes with less than this share of the weight are dropped.
NEGLIGIBLE = 1e-11


class WeightedNodes(NamedTuple):
    """N values of the engine's `theta` (N, k), with `weights` (N,) that sum to 1, and `Placed.checks`."""

    theta: np.ndarray
    weights: np.ndarray
    checks: np.ndarray


def no_integral(cause: str) -> NotEstimableError:
    """The error for weights that cannot be normalized."""
    return NotEstimableError(
        f'The weights of ddf="integrated" have no finite integral: {cause}. Simplify the model, bound or '
        'hold the parameter, or take ddf="kenward-roger".'
    )


def _moved(ellipsoid: Ellipsoid, evaluated: Evaluated) -> tuple[Ellipsoid, bool]:
    """The ellipsoid of the weighted nodes, and whether it is much the same as theirs."""
    d, z = len(ellipsoid.middle), ellipsoid.standardized(evaluated.placed.z)
    for power in FLATTENINGS:
        weights = evaluated.weights(power)
        if (effective := 1 / np.sum(weights**2)) >= NODES_NEEDED * d:
            break
    mean = weights @ z
    covariance = (effective * ((z - mean).T * weights) @ (z - mean) + d * np.eye(d)) / (effective + d)
    divergence = (np.trace(covariance) + mean @ mean - d - np.linalg.slogdet(covariance)[1]) / 2
    moved = Ellipsoid(
        ellipsoid.middle + ellipsoid.axes @ mean, ellipsoid.axes @ np.linalg.cholesky(covariance)
    )
    return moved, bool(power == 1 and divergence < SETTLED * d)


class Posterior:
    """That of θ for a `response` in a `space`, with the estimate `theta`. It depends on no function.

    Given a node, a function follows a t law on `df`, with M at the node's θ as the square of its scale.
    `stages` and `resolution` are those of its `Cubature`.
    """

    def __init__(self, space: Space, response: Response, theta: np.ndarray) -> None:
        self._names = np.array(space.system.design.parameter_names)
        self._found = {0: WeightedNodes(theta[None], np.ones(1), np.zeros((1, 1)))}
        self.df, self.stages, self.resolution = np.inf, 1, 0.0
        if space.held.all():
            return
        self._weights = Weights(space, response, theta)
        self.df = self._weights.df
        if not self._weights.dimensions:
            self._found[0] = self._found[0]._replace(theta=self._weights.at(np.zeros((1, 0)))[1])
            return
        self._rule = cubature.for_dimension(self._weights.dimensions)
        self._screen = Screen(self._weights) if self._rule.screened else None
        self._found, self.stages, self.resolution = {}, self._rule.stages, self._rule.resolution
        self._adapt()
        self.nodes(0)

    def _evaluate(self, stage: int) -> Evaluated:
        placed = self._rule.place(self._ellipsoid, self._weights.mirrors, stage)
        if self._screen is None:
            evaluated = Evaluated(placed, *self._weights.at(placed.z))
        else:
            evaluated = self._screen.evaluate(placed)
        if not np.isfinite(evaluated.density).any():
            raise no_integral("they rise towards a θ at which the covariance of y is singular")
        return evaluated

    def _adapt(self) -> None:
        self._ellipsoid = Ellipsoid(self._weights.start, np.linalg.cholesky(self._weights.spread))
        for _ in range(MOST_ROUNDS):
            evaluated = self._evaluate(self._rule.pilot)
            moved, settled = _moved(self._ellipsoid, evaluated)
            if settled and self._rule.pilot == 0:
                self._found[0] = self._checked(evaluated)
                return
            self._ellipsoid = moved
            if settled:
                return

    def _checked(self, evaluated: Evaluated) -> WeightedNodes:
        weights = evaluated.weights()
        far = weights @ (np.abs(evaluated.placed.z - self._weights.start) > FAR)
        if far.max() > FAR_SHARE:
            name = self._names[self._weights.free[int(far.argmax())]]
            raise no_integral(f"they do not fall off towards an end of the range of {name}")
        kept = weights > NEGLIGIBLE
        return WeightedNodes(
            evaluated.theta[kept], weights[kept] / weights[kept].sum(), evaluated.placed.checks[:, kept]
        )

    def nodes(self, stage: int) -> WeightedNodes:
        """Those of a stage below `stages`."""
        if stage not in self._found:
            self._found[stage] = self._checked(self._evaluate(stage))
        return self._found[stage]
