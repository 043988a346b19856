"""`confint` and `test_theta`: their arguments, their columns, and what the user is told."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from henderson.analysis.intervals.delta import Satterthwaite, Wald
from henderson.analysis.intervals.estimands import Estimands, Of
from henderson.analysis.intervals.inversion import ModifiedProfile, PlainProfile
from henderson.analysis.intervals.method import Procedure
from henderson.analysis.intervals.mls import ModifiedLargeSample
from henderson.analysis.intervals.q_profile import QProfile
from henderson.analysis.intervals.surface import Surface
from henderson.checks import check_level, one_of
from henderson.errors import InputError, NotEstimableError, warn
from henderson.estimation.problem import Problem
from henderson.inference.estimator import Estimator
from henderson.inference.fitted import Fitted
from henderson.inference.hypothesis import SIDES
from henderson.inference.wald import as_values

DEFAULT = "modified-profile"
METHODS: dict[str, type[Procedure]] = {
    DEFAULT: ModifiedProfile,
    "profile": PlainProfile,
    "satterthwaite": Satterthwaite,
    "mls": ModifiedLargeSample,
    "q-profile": QProfile,
    "wald": Wald,
}
ENDS = {-1: "lower", 1: "upper"}
# A figure shows the curve this much beyond its quantiles.
MARGIN = 0.6

_NOT_SMOOTH = (
    "the search failed there, as it does where a function is not smooth or the likelihood has no maximum"
)


class Answer(NamedTuple):
    """The `columns` of a table, and the `remarks` that some of its rows come with; each is (m, q)."""

    columns: dict[str, np.ndarray]
    remarks: dict[str, np.ndarray]


class IntervalQuery(NamedTuple):
    """Intervals at a `level`, or else tests of the `value` (q,), for some `estimands`."""

    estimands: Estimands
    method: str
    alternative: str
    level: float | None
    value: np.ndarray | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        theta: np.ndarray,
        of: Of,
        method: str,
        alternative: str,
        level: float | None = None,
        value: ArrayLike | None = None,
    ) -> IntervalQuery:
        """From the user's arguments, which are checked. `theta` is an estimate."""
        one_of("alternative", alternative, SIDES)
        METHODS[one_of("method", method, METHODS)].check(problem)
        estimands = Estimands.of(problem, of, theta)
        if level is not None:
            return cls(estimands, method, alternative, check_level(level), None)
        return cls(estimands, method, alternative, None, as_values(value, len(estimands.labels), "value"))  # type: ignore[arg-type]

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of its table."""
        return (
            ("estimate", "lower", "upper") if self.value is None else ("estimate", "value", "statistic", "p")
        )

    @np.errstate(all="ignore")
    def answer(self, problem: Problem, estimator: Estimator) -> Answer:
        """For the responses of an estimator."""
        method = METHODS[self.method](problem, Surface(problem, estimator, self.estimands))
        q = len(self.estimands.labels)
        columns, failures = self._limits(method) if self.value is None else self._test(method, self.value)
        explained = np.any([np.zeros(len(method.estimate), bool), *method.refusals.values()], axis=0)
        failures = {cause: marked & ~explained for cause, marked in failures.items()}
        remarks = method.refusals | failures | method.doubts
        if isinstance(method, PlainProfile):
            remarks["is not defined at the estimate of θ, as where a variance is 0"] = np.isnan(
                method.estimate
            )
        return Answer(
            {
                name: column.reshape(-1, q)
                for name, column in ({"estimate": method.estimate} | columns).items()
            },
            {cause: marked.reshape(-1, q) for cause, marked in remarks.items() if marked.any()},
        )

    def _limits(self, method: Procedure) -> Answer:
        assert self.level is not None
        sides, surface = SIDES[self.alternative], method.surface
        found = dict(zip(sides, method.limits(sides, (1 - self.level) / len(sides)), strict=True))
        failures = {f"has no {ENDS[side]} limit: {_NOT_SMOOTH}": np.isnan(found[side]) for side in sides}
        for side in set(ENDS) - set(sides):
            found[side] = np.where(
                np.isnan(found[-side]), np.nan, surface.range_end(np.arange(len(surface.row)), side)
            )
        return Answer({name: found[side] for side, name in ENDS.items()}, failures)

    def _test(self, method: Procedure, values: np.ndarray) -> Answer:
        surface = method.surface
        lanes, value = np.arange(len(surface.row)), values[surface.which]
        low, high = surface.range_end(lanes, -1), surface.range_end(lanes, 1)
        if not isinstance(method, Wald) or isinstance(method, Satterthwaite):
            for i in np.flatnonzero(((value < low) | (value > high)) & (low < high))[:1]:
                raise InputError(
                    f"The value {value[i]:g} is outside the range of "
                    f"{self.estimands.describe(surface.which[i])}, which is {low[i]:g} to {high[i]:g}."
                )
        statistic = method.statistic(value)
        tails = [special.ndtr(side * statistic) for side in SIDES[self.alternative]]
        columns = {"value": value, "statistic": statistic, "p": len(tails) * np.min(tails, axis=0)}
        return Answer(columns, {f"has no test of its value: {_NOT_SMOOTH}": np.isnan(statistic)})

    def tell(self, remarks: dict[str, np.ndarray], where: str = "") -> list[str]:
        """A sentence for each remark and function, which ends with `where`."""
        sentences = [
            f"{self.estimands.describe(j)} {cause}{where}."
            for cause, marked in remarks.items()
            for j in np.flatnonzero(marked.any(axis=0)).tolist()
        ]
        return [sentence[0].upper() + sentence[1:] for sentence in sentences]


def _request(fitted: Fitted, of: Of, method: str, alternative: str, **asked: object) -> IntervalQuery:
    request = IntervalQuery.of(fitted.problem, fitted.estimates.theta, of, method, alternative, **asked)  # type: ignore[arg-type]
    if not fitted.estimates.converged:
        raise NotEstimableError(
            "The fit did not converge, so its covariance parameters have no intervals or tests."
        )
    if not issubclass(METHODS[method], Wald):
        fitted.design.require_response(f"method={method!r}")
    fitted.check_inference()
    return request


def _table(fitted: Fitted, request: IntervalQuery) -> pd.DataFrame:
    """A table in which nothing was found is an error. Any other comes with a warning of what it lacks."""
    columns, remarks = request.answer(fitted.problem, fitted.estimator)
    table = pd.DataFrame(
        {name: column[0] for name, column in columns.items()}, index=request.estimands.labels
    )
    if sentences := request.tell(remarks):
        if all(np.isnan(columns[name]).all() for name in request.columns[-2:]):
            raise NotEstimableError(" ".join(sentences))
        warn(" ".join(sentences))
    return table


def confint(
    fitted: Fitted, of: Of = None, level: float = 0.95, method: str = DEFAULT, alternative: str = "two-sided"
) -> pd.DataFrame:
    """The table of `Fit.confint`."""
    return _table(fitted, _request(fitted, of, method, alternative, level=check_level(level)))


def test(
    fitted: Fitted, of: Of, value: ArrayLike, method: str = DEFAULT, alternative: str = "two-sided"
) -> pd.DataFrame:
    """The table of `Fit.test_theta`."""
    return _table(fitted, _request(fitted, of, method, alternative, value=value))


@np.errstate(all="ignore")
def curves(fitted: Fitted, of: Of, level: float) -> pd.DataFrame:
    """Points of r and r* beyond the quantiles of the `level`: name, value, r and statistic."""
    estimands = _request(fitted, of, DEFAULT, "two-sided", level=level).estimands
    method = ModifiedProfile(fitted.problem, Surface(fitted.problem, fitted.estimator, estimands))
    found = pd.DataFrame(method.curves(float(special.ndtri((1 + level) / 2)) + MARGIN))
    return found.assign(name=[estimands.labels[lane] for lane in found.pop("lane")])
