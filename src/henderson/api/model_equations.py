"""What a model has before it is fitted: its names, its matrices, and its equations as functions of θ."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse

from henderson.api import pure
from henderson.api.result import Portable
from henderson.checks import one_of
from henderson.design import Design, effect_names
from henderson.estimation import implicit, options
from henderson.estimation.problem import INFORMATION, LIKELIHOODS, Problem
from henderson.inference.functions import FunctionsLike
from henderson.mme import Systems
from henderson.runtime.concrete import check_values

# A whole θ, or some parameters by name.
Values: TypeAlias = "ArrayLike | Mapping[str, float]"


class ModelEquations(Portable):
    """The part of `Model` that names its effects and parameters, and its pure JAX functions."""

    _systems: Systems

    @property
    def _design(self) -> Design:
        return self._systems.design

    def _subject(self) -> Systems:
        return self._systems

    def _problem(self, method: str, information: str, start: Values | None, fixed: Values | None) -> Problem:
        return Problem(
            self._systems,
            method,
            one_of("information", information, INFORMATION),
            options.by_number(self._design, "start", start),
            options.by_number(self._design, "fixed", fixed),
        )

    def __repr__(self) -> str:
        design, names = self._design, ", ".join(self.parameter_names)
        return f"<Model {design.title}: {len(design.y):,} rows, θ = ({names})>"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of θ: the terms in the order written, the residual last."""
        return self._design.parameter_names

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The names of b, and of the columns of X."""
        return self._design.fixed_names

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The names of u, and of the columns of Z."""
        return tuple(effect_names(self._design))

    @property
    def response(self) -> np.ndarray:
        """The response as given, on the rows used, (n,). It is what `fit_theta` and `fit_many` replace."""
        self._design.require_response("model.response")
        return self._design.y.copy()

    @property
    def y(self) -> np.ndarray:
        """The y of the equations, (n,): the `response` less any offset."""
        self._design.require_response("model.y")
        return self._design.y_less_offset

    @property
    def X(self) -> np.ndarray:
        """The fixed columns on the rows used, (n, p), aliased ones included."""
        return self._design.dense_X("model.X").copy()

    @property
    def Z(self) -> sparse.csr_array:
        """The random columns on the rows used, (n, r): the terms side by side, each level by level."""
        return self._design.Z.copy()

    def G(self, theta: ArrayLike) -> Array:
        """Var(u).

        Args:
            theta: θ, (k,), in the order of `parameter_names`.

        Returns:
            The dense (r, r) matrix.
        """
        return pure.G(self._design, theta)

    def R(self, theta: ArrayLike) -> Array:
        """Var(e), with the weights and the known variances.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.

        Returns:
            The dense (n, n) matrix.
        """
        return pure.R(self._design, theta)

    def H(self, theta: ArrayLike) -> Array:
        """The matrix of the mixed model equations, [X Z]'R⁻¹[X Z] + diag(0, G⁻¹).

        Args:
            theta: θ, (k,). G must be invertible there.

        Returns:
            The dense (p + r, p + r) matrix.
        """
        return pure.H(self._design, theta)

    def C(self, theta: ArrayLike) -> Array:
        """H⁻¹, the MSE matrix of (b, u). It exists at a singular G too.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.

        Returns:
            The dense (p + r, p + r) matrix. If X lacks rank, it is the g-inverse that has zeros for the
            aliased columns.
        """
        return pure.C(self._systems.get(), theta)

    def solve(self, theta: ArrayLike) -> tuple[Array, Array]:
        """Solve the mixed model equations.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.

        Returns:
            The BLUE b, (p,), and the BLUP u, (r,).
        """
        self._design.require_response("solve")
        return pure.solve(self._systems.get(), theta)

    def mse(self, theta: ArrayLike, functions: FunctionsLike) -> Array:
        """The MSE of the BLUP of some functions if θ is known, without forming C.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.
            functions: Λ', with p or p + r columns; or names, as in `Fit.estimate`.

        Returns:
            M = Λ'CΛ, (q, q).
        """
        return pure.mse(self._systems.get(), theta, functions)

    def loglik(self, theta: ArrayLike, method: str = "reml") -> Array:
        """The log-likelihood, with b profiled out, as SAS and lme4 report it.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.
            method: "reml" or "ml".

        Returns:
            A scalar.

        Example:
            >>> with jax.enable_x64(True):
            ...     score = jax.grad(fit.model.loglik)(fit.theta)
            ...     bool(abs(score).max() < 1e-8)
            True
        """
        self._design.require_response("loglik")
        return pure.loglik(self._systems.get(), theta, one_of("method", method, LIKELIHOODS) == "reml")

    def information(self, theta: ArrayLike, method: str = "reml", kind: str = "expected") -> Array:
        """The information about θ.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.
            method: "reml" or "ml".
            kind: "expected", or "observed" for minus the Hessian of `loglik`.

        Returns:
            The (k, k) matrix.
        """
        reml = one_of("method", method, LIKELIHOODS) == "reml"
        observed = one_of("kind", kind, INFORMATION) == "observed"
        if observed:
            self._design.require_response("The observed information")
        return pure.information(self._systems.get(), theta, reml, observed)

    def fit_theta(
        self,
        y: ArrayLike,
        method: str = "reml",
        *,
        start: Values | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> Array:
        """θ̂ as a pure JAX function of the response, for jit, vmap, grad and jacfwd.

        Its derivatives are those of the optimum; what is on a bound stays there.

        Args:
            y: A response as given, like `model.response`: any offset is subtracted here.
            method: "reml" or "ml".
            start: As in `fit`.
            fixed: As in `fit`.

        Returns:
            θ̂, (k,). It is NaN, as its derivatives are, if y is constant or not finite, if the search does
            not converge, or if an unstructured G is so ill-conditioned that only `fit` can resolve it.
        """
        pure.require_x64()
        check_values(start=start, fixed=fixed)
        return implicit.fit_theta(
            self._problem(one_of("method", method, LIKELIHOODS), "expected", start, fixed), y
        )
