"""What the tables of a fit would hold if its estimate were a given θ, by the code that makes them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from henderson.closed_form.validation import UndefinedError
from henderson.core import df
from henderson.core.pivots import Joint
from henderson.errors import HendersonError, NotEstimableError
from henderson.estimation import finish, uncertainty
from henderson.estimation.likelihood import Likelihood
from henderson.estimation.problem import Problem
from henderson.inference import wald
from henderson.inference.fitted import Fitted
from henderson.inference.functions import Functions
from henderson.inference.hypothesis import Hypothesis
from henderson.mme import Systems
from henderson.runtime.devices import take
from henderson.search.status import Status

# The way to the search's coordinates can put a θ on a bound this far beyond it, relative to its size.
ON_THE_BOUND = 1e-12
# No column that is checked depends on it.
LEVEL = 0.95


class EngineTables:
    """`F` is Λ', (q, p + r), and `ddf` names a method. Nothing is compiled until it is asked for."""

    def __init__(self, systems: Systems, theta: np.ndarray, method: str = "reml") -> None:
        self._problem = Problem(systems, method, "expected", start={}, fixed={})
        self._theta = theta

    def Sigma(self) -> np.ndarray:
        """The covariance of θ̂, (k, k)."""
        root = self._fitted.theta_root
        return root @ root.T

    def column(self, F: np.ndarray, name: str, ddf: str) -> np.ndarray:
        """A column of the table of the functions, (q,)."""
        return self._fitted.table(self._functions(F), ddf, Hypothesis(LEVEL))[name].to_numpy()

    def each_M_delta(self, F: np.ndarray) -> np.ndarray:
        """Ṁ_δ of each function by itself, (q,)."""
        return self._fitted.estimator.each(self._functions(F), self._fitted.method(None)).kackar_harville

    def M_delta(self, F: np.ndarray) -> np.ndarray:
        """Ṁ_δ of the functions together, (q, q)."""
        fitted, functions = self._fitted, self._functions(F)
        matrix = functions.dense_in_engine(fitted.system)
        return fitted.estimator.together(matrix, functions.L is not None, fitted.method(None)).kackar_harville

    def adjusted_mse(self, F: np.ndarray) -> np.ndarray:
        """The matrix of Kenward and Roger's test and region, (q, q)."""
        span, law = self._joint(F, "kenward-roger")
        return span.mixing @ law.mse @ span.mixing.T

    def mse(self, F: np.ndarray, ddf: str) -> np.ndarray:
        """The MSE matrix of a method, (q, q)."""
        return self._fitted.estimator.mse(self._functions(F), self._fitted.method(ddf))

    def traces(self, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A₁ and A₂ of what Kenward and Roger's rule was given."""
        return df.traces(self._joint(F, "kenward-roger")[1].N)

    def law(self, F: np.ndarray, ddf: str) -> Joint:
        """The law of the joint test."""
        return self._joint(F, ddf)[1]

    def _joint(self, F: np.ndarray, ddf: str) -> tuple[wald.Span, Joint]:
        try:
            return self._fitted.estimator.law(self._functions(F), self._fitted.method(ddf))
        except NotEstimableError as refusal:
            raise UndefinedError("The tables refuse a joint test: its MSE matrix is singular.") from refusal

    def _functions(self, F: np.ndarray) -> Functions:
        K, L = np.split(F, [len(self._problem.design.fixed_names)], axis=1)
        return Functions(range(len(F)), K, sparse.csr_array(L) if L.any() else None)

    @cached_property
    def _fitted(self) -> Fitted:
        """The record of a search that ends at θ. Its Σ is left for `pipeline.theta_root` to form."""
        try:
            likelihood = Likelihood(self._problem.space)
        except HendersonError as refusal:
            raise UndefinedError(f"This model has no fit, and so no tables. {refusal}") from refusal
        working, box = likelihood.system.from_theta @ self._theta, likelihood.space.search.box
        x = likelihood.coordinates(working)
        inside = np.clip(x, box.lower, box.upper)
        outcome = likelihood.assess(inside, exact=True)
        if outcome.point.status == Status.BAD_START or not np.allclose(inside, x, rtol=ON_THE_BOUND, atol=0):
            raise UndefinedError("This theta is outside the space that a fit searches, so it has no tables.")
        if not outcome.jacobian.any(axis=0).all():
            raise UndefinedError("The search's coordinates fold at this theta: the tables take Σ beside it.")
        if uncertainty.spectrum(outcome, self._problem.held).flat().any():
            raise UndefinedError("The likelihood is flat in a direction that the tables leave out of Σ.")
        estimates = take(finish.record_one(likelihood, outcome), 0)
        return Fitted(self._problem, estimates._replace(working=working, derivatives_at=working, root=None))
