"""From the names of a method and an algorithm to an estimate."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from henderson.estimation import diagnose, uncertainty
from henderson.estimation.problem import Outcome, Problem
from henderson.inference.methods import one_of

METHODS = ("reml", "ml", "minqe-i", "minqe-ui")


class Estimate(NamedTuple):
    """An `outcome` of a `problem`, with the `warnings` that were issued about it.

    `history` (iterations + 1, k) holds the iterates of the fixed-point algorithm, in the user's θ.
    """

    problem: Problem
    outcome: Outcome
    warnings: tuple[str, ...]
    history: np.ndarray | None = None
    minqe: Any = None

    def root(self, information: str) -> np.ndarray:
        """A root of Σ, in the engine's θ."""
        return uncertainty.root(self.problem, self.outcome, information)


def estimate(problem: Problem, method: str, algorithm: Any) -> Estimate:
    """Estimate θ, and warn of what the user must know."""
    one_of("algorithm", algorithm, ("newton",))
    outcome = problem.solve()
    found = diagnose.remarks(problem, outcome)
    diagnose.warn(found)
    return Estimate(problem, outcome, tuple(text for text, _ in found))
