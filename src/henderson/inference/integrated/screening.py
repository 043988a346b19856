"""Spare most nodes of a sample the information, which with many parameters dwarfs the likelihood in cost.

A node's weight is first guessed, from its likelihood and a regression for log √det I. A light node is then
kept only with a probability in proportion to that guess, and counts for that much more if it is. So a poor
guess adds noise, which the estimate of the error sees, but no bias.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from henderson.inference.integrated.cubature import Evaluated, Placed
from henderson.inference.integrated.weights import Weights

# A node is light below this share of the weight that a typical unit of weight sits on. Thinning those adds at
# most that share to the variance of a sum.
LIGHT = 0.5
# So many of the heaviest nodes are kept for each dimension, and the regression takes twice as many.
FEWEST = 6
# Added to the regression's normal equations, so that it needs no full rank.
RIDGE = 0.1


class _Remembered:
    """A function of points (N, d) that is evaluated once at each: a finer stage repeats the one before."""

    def __init__(self, fn: Callable[[np.ndarray], Sequence[np.ndarray]]) -> None:
        self._fn = fn
        self._known: dict[bytes, tuple[np.ndarray, ...]] = {}

    def __call__(self, z: np.ndarray) -> list[np.ndarray]:
        if new := [each for each in z if each.tobytes() not in self._known]:
            found = zip(*self._fn(np.array(new)), strict=True)
            self._known.update(zip((each.tobytes() for each in new), found, strict=True))
        return [np.array(part) for part in zip(*(self._known[each.tobytes()] for each in z), strict=True)]


class Screen:
    """Evaluates the `weights` of the nodes that matter."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._exact = _Remembered(weights.at)
        self._likelihood = _Remembered(lambda z: (weights.likelihood(z),))
        # The latest nodes, (N, d), and log √det I there.
        self._z, self._roots = np.zeros((0, weights.dimensions)), np.zeros(0)

    def _guessed_roots(self, z: np.ndarray) -> np.ndarray:
        """log √det I, as a sum of one hyperbola for each coordinate: far out it is linear."""
        if len(self._z) <= 1:
            return np.zeros(len(z))
        middle, spread = self._z.mean(axis=0), self._z.std(axis=0)

        def columns(z: np.ndarray) -> np.ndarray:
            x = (z - middle) / spread
            return np.hstack([x, np.hypot(x, 1)])

        A = columns(self._z) - columns(self._z).mean(axis=0)
        slopes = np.linalg.solve(A.T @ A + RIDGE * np.eye(A.shape[1]), A.T @ self._roots)
        return columns(z) @ slopes

    def _chances(self, logarithm: np.ndarray) -> np.ndarray:
        guess = np.exp(logarithm - logarithm.max())
        heavy = np.sort(guess)[-min(FEWEST * self._weights.dimensions, len(guess))]
        light = min(LIGHT * np.sum(guess**2) / np.sum(guess), heavy)
        return np.minimum(guess / max(light, np.finfo(float).tiny), 1)

    def evaluate(self, placed: Placed) -> Evaluated:
        """Some of the nodes, which stand for all."""
        (likelihood,) = self._likelihood(placed.z)
        if not np.isfinite(likelihood).any():
            return Evaluated(placed, likelihood, placed.z)
        chances = self._chances(likelihood + placed.volume + self._guessed_roots(placed.z))
        kept = np.random.default_rng(0).random(len(chances)) < chances
        z = placed.z[kept]
        density, theta = self._exact(z)
        sound = np.isfinite(density)
        most = max(2 * FEWEST * self._weights.dimensions, int(sound.sum()))
        self._z = np.vstack([self._z, z[sound]])[-most:]
        self._roots = np.append(self._roots, (density - likelihood[kept])[sound])[-most:]
        thinned = Placed(z, placed.volume[kept] - np.log(chances[kept]), placed.checks[:, kept])
        return Evaluated(thinned, density, theta)
