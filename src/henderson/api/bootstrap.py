"""The parametric bootstrap: intervals for parameters, prediction intervals and the likelihood-ratio test."""

from __future__ import annotations

from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from henderson.analysis import resampling
from henderson.analysis.comparison import check_comparable
from henderson.analysis.resampling import BootstrapTest, Statistic
from henderson.analysis.simulate import Simulator
from henderson.api.fits import Fits
from henderson.api.pickling import pickled
from henderson.api.result import fitted_of, shallow_copy
from henderson.checks import check_level, positive_count
from henderson.core.methods import METHODS
from henderson.errors import InputError, NotEstimableError
from henderson.estimation import diagnoses
from henderson.inference.fitted import Fitted
from henderson.inference.functions import Functions, FunctionsLike, parse
from henderson.inference.hypothesis import Hypothesis
from henderson.repeated import tables
from henderson.repeated.job import Job
from henderson.repeated.responses import Columnwise, Responses
from henderson.repeated.run import Run
from henderson.report.archive.subjects import Draws
from henderson.runtime.concrete import needs_values
from henderson.runtime.public import Pickled
from henderson.search.status import Status


class OneFit(Protocol):
    """What is needed of `Fit`, which makes the bootstrap and so cannot be imported here."""

    @property
    def model(self) -> object:
        """The model that was fitted."""


FitType = TypeVar("FitType", bound=OneFit)
# Relative to its largest value: a draw that is made again differs by the rounding of a matrix's root alone.
SAME_DRAW = 1e-7


def _check(fitted: Fitted) -> None:
    fitted.design.require_response("The bootstrap")
    if not fitted.maximized:
        raise InputError(
            f'The bootstrap refits by "reml" or "ml", but this fit is by {fitted.problem.method!r}.'
        )
    if not fitted.estimates.converged:
        raise InputError("The bootstrap needs a fit that has converged.")


def _simulator(fitted: Fitted, seed: int | None) -> Simulator:
    return Simulator(fitted.design, fitted.estimates.theta, fitted.estimates.b, seed)


def _refit(fitted: Fitted, responses: Responses, noun: str, chunk: int | None, progress: bool | None) -> Run:
    problem = replace(fitted.problem, information="expected", stated=False)
    run = Run.of(Job(problem), responses, chunk, None, progress)
    if not run.estimates.converged.any():
        label = diagnoses.LABELS[Status(run.estimates.status[0])]
        raise NotEstimableError(f"None of the {len(responses.names):,} draws could be fitted: {label}.")
    diagnoses.warn_of_many(problem, run.estimates, responses.names, noun, "They are left out.")
    return run


class Bootstrap(Generic[FitType]):
    """The result of `Fit.bootstrap`.

    Attributes:
        fit: The fit that was drawn from.
        draws: The number of draws, which are the columns of `fit.simulate(draws, seed)`.
        seed: The seed, also if none was given.
        fits: The fits of the draws.
        failed: The number that could not be fitted. They are NaN, and left out of every interval and test.

    Example:
        >>> boot = fit.bootstrap(199, seed=1)
        >>> lower, upper = boot.intervals().loc["Days", ["lower", "upper"]]
        >>> bool(lower < fit.b[1] < upper)
        True
    """

    def __init__(
        self, fit: FitType, seed: int, run: Run, chunk: int | None = None, progress: bool | None = None
    ) -> None:
        self._drawn_from, self._run = fitted_of(fit, "The bootstrap"), run
        self._chunk, self._progress = chunk, progress
        self.fit, self.seed, self.fits = fit, seed, Fits(fit.model, run)
        self.draws = len(self.fits)
        self.failed = int(np.sum(~self.fits.converged))

    def __repr__(self) -> str:
        return f"<Bootstrap of {self.draws:,} draws, of which {self.failed:,} failed>"

    __copy__ = __deepcopy__ = shallow_copy

    def __reduce__(self) -> Pickled:
        return pickled(Draws(self._drawn_from, self.seed, self._run))

    def _true_values(self, functions: Functions) -> np.ndarray:
        """Those behind each draw, (draws, q). The u are drawn again, also where Y comes from a pickle."""
        simulator, first = _simulator(self._drawn_from, self.seed), slice(0, 1)
        stored = self._run.read(first).y.T
        gap = np.abs(simulator.responses(first) - stored).max()
        if functions.L is not None and gap > SAME_DRAW * np.abs(stored).max():
            raise InputError(
                "The seed gives other draws here than where this bootstrap was made, so the random effects "
                "behind them are not known. Run it again."
            )
        return simulator.true_values(functions, self.draws)

    @property
    def theta(self) -> np.ndarray:
        """θ̂ of each draw, (draws, k)."""
        return self.fits.theta

    @property
    def b(self) -> np.ndarray:
        """The fixed effects of each draw, (draws, p)."""
        return self.fits.b

    @needs_values
    def intervals(self, fn: Statistic | None = None, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals for θ and b, or for a function of them.

        Args:
            fn: `fn(theta, b)` takes NumPy vectors, and returns a number, an array or {name: number}.
            level: The level of the intervals.

        Returns:
            A row for each value: estimate, se, lower and upper.
        """
        check_level(level)
        design, estimates, converged = (
            self._drawn_from.design,
            self._drawn_from.estimates,
            self.fits.converged,
        )
        theta = np.vstack([estimates.theta, self.theta[converged]])
        b = np.vstack([estimates.b, self.b[converged]])
        if fn is not None:
            return resampling.percentile_table(*resampling.evaluate(fn, theta, b), level)
        b[:, self._drawn_from.system.fixed.aliased] = np.nan
        return resampling.percentile_table(
            np.hstack([theta, b]), [*design.parameter_names, *design.fixed_names], level
        )

    @needs_values
    def estimate(self, functions: FunctionsLike, level: float = 0.95) -> pd.DataFrame:
        """Studentized intervals for functions w of b and u.

        |t| is referred to |ŵ − w|/se over the draws, where w holds the u behind each draw. A variance
        estimated as 0 draws every u as 0, which makes prediction look easier than it is. So with random
        effects the reference is never lighter-tailed than the normal, which holds if θ is known.

        Args:
            functions: Linear functions of b and u, as in `Fit.estimate`.
            level: The level of the intervals.

        Returns:
            A row for each function: estimate, se, t, p, lower and upper. `se` is the root of the Prasad–Rao
            MSE with the expected information, which is positive at a zero variance.
        """
        fitted, method = self._drawn_from.with_expected_information(), METHODS["prasad-rao"]
        parsed = parse(fitted.system, functions)
        table = fitted.estimator.table(parsed, method, Hypothesis.of(level))
        drawn = tables.table(self._run, parsed, method, Hypothesis.of(level))
        errors = drawn["estimate"] - self._true_values(parsed)
        converged = self.fits.converged
        columns = resampling.studentized_columns(
            table, errors[converged], drawn["se"][converged], parsed.random, level
        )
        return pd.DataFrame(columns, index=parsed.names)

    def test(self, larger: OneFit) -> BootstrapTest:
        """The likelihood-ratio test of this fit against a larger one.

        Args:
            larger: The fit of a model that holds this one. It is fitted to the same draws.

        Returns:
            The test, with its `statistic` and `p`.
        """
        large = fitted_of(larger, "The test against a larger model")
        check_comparable(self._drawn_from, large)
        _check(large)
        statistic = resampling.observed_statistic(self._drawn_from.loglik, large.loglik)
        run = _refit(large, self._run.responses, "draws under the larger model", self._chunk, self._progress)
        refits = Fits(larger.model, run)
        return resampling.ratio_test(statistic, self.fits.loglik, refits.loglik)


def bootstrap(
    fit: FitType, draws: int, seed: int | None, chunk: int | None, progress: bool | None
) -> Bootstrap[FitType]:
    """Draw responses from a fit, and fit each."""
    _check(fitted := fitted_of(fit, "The bootstrap"))
    names = pd.RangeIndex(positive_count("draws", draws))
    simulator = _simulator(fitted, seed)
    run = _refit(fitted, Responses(Columnwise(names, simulator.responses)), "draws", chunk, progress)
    return Bootstrap(fit, simulator.seed, run, chunk, progress)
