"""Planning a study: responses at stated parameters, and the power of a test on them."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
from numpy.typing import ArrayLike

from henderson.analysis.power import Power, whole_b, whole_theta
from henderson.analysis.simulate import Simulator
from henderson.api.model_equations import ModelEquations, Values
from henderson.checks import check_level, one_of, positive_count
from henderson.estimation import diagnoses
from henderson.estimation.problem import LIKELIHOODS
from henderson.inference.functions import FunctionsLike, parse
from henderson.inference.methods import choose
from henderson.repeated import tables
from henderson.repeated.job import Job
from henderson.repeated.responses import Columnwise, Responses
from henderson.repeated.run import Run
from henderson.runtime.concrete import needs_values


class Planning(ModelEquations):
    """The methods of `Model` that need no response."""

    @needs_values
    def simulate(self, theta: Values, b: Values, draws: int = 1, seed: int | None = None) -> pd.DataFrame:
        """Draw responses at stated parameters. The formula needs no left side, as in "~ x + (1 | g)".

        Args:
            theta: All of θ, in the order of `parameter_names` or as {name: value}.
            b: All of b in the order of `fixed_names`, or {name: value} for those that are not 0.
            draws: How many.
            seed: It fixes the draws: draw j is the same however many there are.

        Returns:
            One response a column, with any offset, indexed by the rows used.

        Example:
            >>> plan = hd.Model.from_formula("~ Days + (1 | Subject)", sleep)
            >>> plan.simulate([1400, 950], {"Intercept": 250, "Days": 10}, draws=3, seed=1).shape
            (180, 3)
        """
        return self._simulator(theta, b, seed).frame(draws)

    def _simulator(self, theta: Values, b: Values, seed: int | None) -> Simulator:
        return Simulator(self._design, whole_theta(self._design, theta), whole_b(self._design, b), seed)

    @needs_values
    def power(
        self,
        functions: FunctionsLike,
        theta: Values,
        b: Values,
        draws: int = 1000,
        seed: int | None = None,
        *,
        value: ArrayLike = 0,
        ddf: str | None = None,
        alpha: float = 0.05,
        method: str = "reml",
        information: str = "expected",
        fixed: Mapping[str, float] | None = None,
        progress: bool | None = None,
    ) -> Power:
        """The power of a test: the responses of `simulate` are each fitted, and tested as `Fit.test` does.

        Args:
            functions: The linear functions that are tested jointly, as in `Fit.test`.
            theta: The true θ, as in `simulate`.
            b: The true b, as in `simulate`.
            draws: How many responses.
            seed: As in `simulate`.
            value: What the hypothesis says that the functions are.
            ddf: The small-sample method; by default "kenward-roger", and "satterthwaite" under ML.
            alpha: The size of the test.
            method: "reml" or "ml".
            information: As in `fit`.
            fixed: As in `fit`.
            progress: As in `fit_many`.

        Returns:
            The `power`, its Monte Carlo standard error `se`, and the number of draws that `failed`.

        Example:
            >>> found = fit.model.power("Days", fit.theta, {"Days": 5}, draws=400, seed=1)
            >>> abs(found.power - 0.86) < 3 * found.se
            True
        """
        problem = self._problem(one_of("method", method, LIKELIHOODS), information, None, fixed)
        check_level(alpha, "alpha", 0.05)
        chosen = choose(ddf, problem.reml)
        parsed = parse(problem.batch_space.system, functions)
        simulator = self._simulator(theta, b, seed)
        names = pd.RangeIndex(positive_count("draws", draws))
        run = Run.of(Job(problem), Responses(Columnwise(names, simulator.responses)), None, None, progress)
        diagnoses.warn_of_many(problem, run.estimates, names, "draws", "They are left out.")
        return Power.of(tables.test(run, parsed, value, chosen).p, alpha, chosen.name, simulator.seed)
