"""One fit as all later work sees it: a problem, and the record of its one response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from henderson.core.methods import Method
from henderson.errors import NotEstimableError
from henderson.estimation import diagnoses, pipeline
from henderson.estimation.estimates import Estimates
from henderson.estimation.problem import LIKELIHOODS, Problem
from henderson.inference.estimator import Estimator, Single
from henderson.inference.functions import Functions, coefficients_of
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.predict import own_rows
from henderson.mme import System
from henderson.runtime.devices import Alone


def _check_solution(problem: Problem, estimates: Estimates) -> None:
    if not (problem.stated or np.isfinite(estimates.loglik)):
        raise NotEstimableError(
            "The covariance of y is not positive definite at this MINQE, so b and u do not exist. "
            'Fit with method="reml".'
        )


def _check_inference(problem: Problem, estimates: Estimates) -> None:
    if estimates.outside.any():
        raise NotEstimableError(
            f"{diagnoses.negative_minqe(problem.design, estimates)} Standard errors and tests need a "
            'valid covariance: fit with method="reml", or hold that variance at 0 with fixed=.'
        )
    _check_solution(problem, estimates)


@dataclass(frozen=True, eq=False)
class _Root:
    """The root of Σ that a fit and its estimator share.

    If the estimator asked the fit for it, their cycle would keep the arrays of both until a collection.
    """

    problem: Problem
    system: System
    estimates: Estimates

    @cached_property
    def working(self) -> np.ndarray:
        """`Estimates.root`, formed now if the fit left it. A MINQE has a Σ of its own."""
        _check_inference(self.problem, self.estimates)
        root = self.estimates.root
        return pipeline.theta_root(self.problem, self.system, self.estimates) if root is None else root

    def definite(self) -> np.ndarray:
        """The same, refused where there is no Σ."""
        if not np.isfinite(self.working).all():
            raise NotEstimableError(
                "The observed information is not positive definite at this estimate. "
                'Fit with information="expected".'
            )
        return self.working


class Fitted:
    """`estimates` is the record of the design's own y, without its axis of responses."""

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        self.problem, self.design, self.estimates = problem, problem.design, estimates

    def with_expected_information(self) -> Fitted:
        """The same estimate, with the Σ of the expected information."""
        if self.problem.information == "expected":
            return self
        return Fitted(replace(self.problem, information="expected"), self.estimates._replace(root=None))

    @cached_property
    def system(self) -> System:
        """The engine's arrays, in the basis of the estimate."""
        return pipeline.system_of(self.problem, self.estimates)

    @property
    def loglik(self) -> float:
        """The log-likelihood at θ̂."""
        return float(self.estimates.loglik)

    @property
    def parameter_count(self) -> int:
        """The rank of X, plus the parameters of θ that are estimated."""
        return self.system.layout.p + int(np.sum(~self.problem.held))

    def criterion(self, penalty: float) -> float:
        """−2 loglik + `penalty` for each parameter: 2 for the AIC, and log n for the BIC."""
        self.problem.require_maximum("An information criterion")
        return -2 * self.loglik + penalty * self.parameter_count

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.criterion(float(np.log(len(self.design.y))))

    @property
    def aliased(self) -> tuple[str, ...]:
        """The columns of X that depend on earlier ones."""
        return diagnoses.aliased(self.system)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user was told about the fit."""
        return tuple(text for text, _ in diagnoses.remarks(self.problem, self.estimates))

    @property
    def admissible(self) -> bool:
        """Whether θ̂ is a model to infer from. Only a MINQE can fail to be."""
        return self.problem.stated or (not self.estimates.outside.any() and bool(np.isfinite(self.loglik)))

    def check_solution(self) -> None:
        """Refuse b and u where they do not exist."""
        _check_solution(self.problem, self.estimates)

    def check_inference(self) -> None:
        """Refuse standard errors and tests where they do not exist."""
        _check_inference(self.problem, self.estimates)

    @property
    def maximized(self) -> bool:
        """Whether the method maximizes a likelihood."""
        return self.problem.method in LIKELIHOODS

    @cached_property
    def _root(self) -> _Root:
        return _Root(self.problem, self.system, self.estimates)

    @property
    def working_root(self) -> np.ndarray:
        """(k, k), with Σ = root root' for the engine's θ. It is not finite where there is no Σ."""
        return self._root.working

    @property
    def theta_root(self) -> np.ndarray:
        """(k, k), with Σ = root root' for the user's θ."""
        return self.system.to_theta @ self._root.definite()

    @cached_property
    def estimator(self) -> Estimator:
        """The estimator of any function of b and u."""
        self.check_solution()
        system, single = self.system, Single(self.problem, self.design.y)
        data = system.data_on(self.problem.device)
        return Estimator(
            system, data, self.estimates, self._root.definite, lambda: system.response, Alone(), single=single
        )

    def method(self, ddf: str | None) -> Method:
        """The df method of that name, or the default, for a fit that allows inference."""
        self.check_inference()
        return self.problem.method_of(ddf)

    def table(self, functions: Functions, ddf: str | None, hypothesis: Hypothesis) -> pd.DataFrame:
        """The usual table of the functions, each by itself."""
        return pd.DataFrame(
            self.estimator.table(functions, self.method(ddf), hypothesis), index=functions.names
        )

    def coefficients(self, ddf: str | None, hypothesis: Hypothesis) -> pd.DataFrame:
        """The table of b, with NaN for an aliased column."""
        table = self.table(coefficients_of(self.design), ddf, hypothesis)
        if self.aliased:
            table.loc[list(self.aliased)] = np.nan
        return table

    def fitted_values(self, random: bool | Sequence[str]) -> pd.Series:
        """Xb + Zu and any offset, with all random terms, none, or those named."""
        rows, estimator = own_rows(self.design, random), self.estimator
        values = (
            rows.X @ self.estimates.b + rows.Z @ estimator.u + (0 if rows.offset is None else rows.offset)
        )
        return pd.Series(values, index=rows.index, name="fitted")
