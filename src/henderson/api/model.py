"""The model y = Xb + Zu + e: its equations as functions of θ, and the ways to fit it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse

from henderson.analysis.power import Power, whole_b, whole_theta
from henderson.analysis.simulate import Simulator
from henderson.api import pure
from henderson.api.fit import Fit
from henderson.api.fits import Fits
from henderson.api.result import Frame, Portable
from henderson.checks import check_level, one_of, positive_count
from henderson.cov import Custom
from henderson.design import Design, effect_names
from henderson.design.precision import Precision
from henderson.errors import InputError, warn
from henderson.estimation import algorithms, diagnoses, implicit, options, pipeline
from henderson.estimation.algorithms import Algorithm
from henderson.estimation.problem import INFORMATION, LIKELIHOODS, METHODS, Problem
from henderson.formula.build import from_formula
from henderson.formula.matrices import from_matrices
from henderson.inference.fitted import Fitted
from henderson.inference.functions import FunctionsLike, parse
from henderson.inference.methods import choose
from henderson.mme import Systems
from henderson.repeated import responses, tables
from henderson.repeated.job import Job
from henderson.repeated.responses import Columnwise, Responses
from henderson.repeated.run import Run
from henderson.runtime.concrete import check_values, needs_values
from henderson.runtime.devices import Devices, take

if TYPE_CHECKING:
    from distributed import Client

Matrix: TypeAlias = "ArrayLike | sparse.sparray | sparse.spmatrix"
# A whole θ, or some parameters by name.
Values: TypeAlias = "ArrayLike | Mapping[str, float]"


class Model(Portable):
    """A linear mixed model y = Xb + Zu + e, with Var(u) = G(θ) and Var(e) = R(θ).

    `Model.from_formula` makes one from data. Called with matrices, it is the paper's simple model, in which
    each Z_i has independent effects with a variance of their own. Rows with a NaN are dropped.

    `G`, `R`, `H`, `C`, `solve`, `mse`, `loglik` and `information` are pure JAX functions of θ, and
    `fit_theta` is one of y. They need float64, and work under jit, grad, jacfwd, hessian and vmap.

    Args:
        y: The response, (n,).
        X: The fixed columns, (n, p).
        Z: A list of matrices (n, r_i), dense or SciPy sparse; or a dict that names them.
        weights: Prior weights, (n,): Var(e_i) is divided by them.
        offset: A known part of the mean, (n,).
        known_variance: Known variances of e, (n,), or its covariance, (n, n), in place of σ²I.

    Example:
        >>> groups = np.repeat(np.eye(3), 2, axis=0)
        >>> model = hd.Model([1, 3, 4, 6, 9, 11], np.ones((6, 1)), [groups])
        >>> model.parameter_names, model.fit().theta.round(2).tolist()
        (('Z1.var', 'Residual.var'), [15.33, 2.0])
    """

    @needs_values
    def __init__(
        self,
        y: ArrayLike,
        X: Matrix,
        Z: Sequence[Matrix] | Mapping[str, Matrix] = (),
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        known_variance: Matrix | None = None,
    ) -> None:
        self._adopt(from_matrices(y, X, Z, weights=weights, offset=offset, known_variance=known_variance))

    @classmethod
    @needs_values
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        residual: str | None = None,
        weights: str | ArrayLike | None = None,
        known_variance: str | Matrix | None = None,
        kernels: Mapping[str, pd.DataFrame | Precision | None] | None = None,
        covariances: Mapping[str, Custom] | None = None,
        *,
        offset: str | ArrayLike | None = None,
    ) -> Model:
        """The model of a formula. Rows with a missing value or a weight of 0 are dropped and counted.

        Args:
            formula: As in lme4, such as "y ~ x + (x | g)". It is code: take none that you do not trust.
            data: A pandas, polars or Arrow frame, a dict of columns, or the path of a file.
            residual: A covariance structure for e, such as "ar1(visit | subject)"; by default σ²I.
            weights: Prior weights, as a column's name or an array: Var(e_i) is divided by them.
            known_variance: Known variances of e, likewise; or its (n, n) covariance, dense or sparse, whose
                blocks may be in any order. They replace σ²I, unless there is a `residual`.
            kernels: {term: K}, where K relates its levels: a labelled matrix, `Pedigree` or `Precision`.
            covariances: {name: hd.cov.Custom}, for structures of your own that the formula calls.
            offset: A known part of the mean, as a column's name or an array.

        Returns:
            The model, not yet fitted.

        Example:
            >>> hd.Model.from_formula("Reaction ~ Days + (1 | Subject)", sleep).parameter_names
            ('Subject.var', 'Residual.var')
        """
        design = from_formula(
            formula,
            data,
            residual=residual,
            weights=weights,
            offset=offset,
            known_variance=known_variance,
            kernels=kernels,
            covariances=covariances,
        )
        model = cls.__new__(cls)
        model._adopt(design)
        return model

    def _adopt(self, design: Design) -> None:
        self._design, self._systems = design, Systems(design)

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

    @needs_values
    def fit(
        self,
        method: str = "reml",
        information: str = "expected",
        algorithm: Algorithm = "newton",
        start: Values | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> Fit[Model]:
        """Estimate θ.

        Args:
            method: "reml", "ml", "minqe-i" or "minqe-ui".
            information: What gives the covariance of θ̂: "expected" as in the paper and pbkrtest, or
                "observed" as in SAS and lmerTest.
            algorithm: "newton", "fixed-point", "lbfgs" or an optax optimizer.
            start: A whole θ or {name: value}: the first start of the search, or the prior of a MINQE.
            fixed: {name: value} for the parameters that are held, and not estimated.

        Returns:
            The fit. If it did not converge, or anything about it is in doubt, there is a warning.

        Example:
            >>> model = hd.Model.from_formula("Reaction ~ Days + (1 | Subject)", sleep)
            >>> model.fit().theta.round(1).tolist()
            [1378.2, 960.5]
        """
        problem = self._problem(one_of("method", method, METHODS), information, start, fixed)
        self._design.require_response("fit")
        algorithms.check(method, algorithm)
        estimates = take(pipeline.estimate_one(problem, algorithm=algorithm), 0)
        for remark in diagnoses.remarks(problem, estimates):
            warn(*remark)
        return Fit(self, Fitted(problem, estimates))

    @needs_values
    def fit_many(
        self,
        Y: ArrayLike | Frame,
        method: str = "reml",
        information: str = "expected",
        *,
        weights: ArrayLike | Frame | None = None,
        start: Values | None = None,
        fixed: Mapping[str, float] | None = None,
        chunk: int | None = None,
        device: Devices = None,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> Fits[Model]:
        """Fit each column of Y in place of the `response`, with the result that `fit` would give.

        Args:
            Y: An array of NumPy, SciPy, JAX or Dask, a memory map or a frame, with a row for each row of the
                data or for each row used. A response with NaN is fitted on its own rows.
            method: "reml" or "ml".
            information: As in `fit`.
            weights: Prior weights in the shape of Y, each response's own. They multiply any that the
                model has. A weight of 0 or NaN leaves a row out.
            start: As in `fit`.
            fixed: As in `fit`.
            chunk: How many responses are read at a time. It changes no result.
            device: A JAX device, a list of them or a platform's name; by default JAX's own choice.
            client: A Dask client, whose workers then do the fits.
            progress: Forces a bar on or off; by default long runs have one on a terminal and in a notebook.

        Returns:
            The fits. One warning sums up those that failed or are in doubt.

        Example:
            >>> Y = np.column_stack([fit.model.response, fit.model.response / 10])
            >>> fit.model.fit_many(Y).b.round(2).tolist()
            [[251.41, 10.47], [25.14, 1.05]]
        """
        problem = self._problem(one_of("method", method, LIKELIHOODS), information, start, fixed)
        given = responses.read(self._design, Y)
        each = Responses(given) if weights is None else responses.with_weights(self._design, given, weights)
        return self._fit_each(Job(problem, device), each, "responses", chunk, client, progress)

    @needs_values
    def scan(
        self,
        S: ArrayLike | Frame,
        method: str = "reml",
        information: str = "expected",
        *,
        start: Values | None = None,
        fixed: Mapping[str, float] | None = None,
        chunk: int | None = None,
        device: Devices = None,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> Fits[Model]:
        """Fit the model once for each column of S, which enters X as its last column, named "scan".

        θ is estimated anew each time, as in an exact genome scan. A kernel is decomposed once for all columns
        that have no NaN.

        Args:
            S: The covariates, in any form that `fit_many` takes for Y, such as a memory map of small
                integers. A column with NaN is fitted on its own rows. One that is constant, or depends on X,
                gets the status "aliased".
            method: "reml" or "ml".
            information: As in `fit`.
            start: As in `fit`.
            fixed: As in `fit`.
            chunk: As in `fit_many`.
            device: As in `fit_many`.
            client: As in `fit_many`.
            progress: As in `fit_many`.

        Returns:
            The fits. Their b and their tables have "scan" after the model's own columns.

        Example:
            >>> S = np.column_stack([sleep["Days"] ** 2, sleep["Days"] > 4])
            >>> fit.model.scan(S).test("scan").p.round(2).tolist()
            [0.2, 0.45]
        """
        problem = self._problem(one_of("method", method, LIKELIHOODS), information, start, fixed)
        self._design.require_response("scan")
        covariates = responses.read(self._design, S, "S")
        job = Job(replace(problem, systems=self._systems.scan), device)
        pipeline.check_scan(job.problem)
        return self._fit_each(job, Responses(None, covariates=covariates), "columns", chunk, client, progress)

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
        chosen, parsed = choose(ddf, problem.reml), parse(problem.batch_space.system, functions)
        simulator, names = self._simulator(theta, b, seed), pd.RangeIndex(positive_count("draws", draws))
        run = Run.of(Job(problem), Responses(Columnwise(names, simulator.responses)), None, None, progress)
        diagnoses.warn_of_many(problem, run.estimates, names, "draws", "They are left out.")
        return Power.of(tables.test(run, parsed, value, chosen).p, alpha, chosen.name, simulator.seed)

    def _fit_each(
        self,
        job: Job,
        each: Responses,
        noun: str,
        chunk: int | None,
        client: Client | None,
        progress: bool | None,
    ) -> Fits[Model]:
        run = Run.of(job, each, chunk, client, progress)
        diagnoses.warn_of_many(
            job.problem, run.estimates, each.names, noun, "Their results are NaN; see .status."
        )
        return Fits(self, run)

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


def model_of(systems: Systems) -> Model:
    """The model of a design that has been made already."""
    model = Model.__new__(Model)
    model._design, model._systems = systems.design, systems
    return model


def systems_of(model: Model) -> Systems:
    """The design and the engine's arrays behind a model."""
    return model._systems


@needs_values
def fit(
    formula: str,
    data: Frame,
    *,
    residual: str | None = None,
    weights: str | ArrayLike | None = None,
    known_variance: str | Matrix | None = None,
    kernels: Mapping[str, pd.DataFrame | Precision | None] | None = None,
    covariances: Mapping[str, Custom] | None = None,
    offset: str | ArrayLike | None = None,
    **options: Any,
) -> Fit[Model]:
    """Fit a linear mixed model, in one step: `Model.from_formula(formula, data, …).fit(**options)`.

    Rows with a missing value or a weight of 0 are dropped and counted.

    Args:
        formula: As in lme4, such as "y ~ x + (x | g)". It is code: take none that you do not trust.
        data: A pandas, polars or Arrow frame, a dict of columns, or the path of a file.
        residual: A covariance structure for e, such as "ar1(visit | subject)"; by default σ²I.
        weights: Prior weights, as a column's name or an array: Var(e_i) is divided by them.
        known_variance: Known variances of e, likewise; or its (n, n) covariance, dense or sparse, whose
            blocks may be in any order. They replace σ²I, unless there is a `residual`.
        kernels: {term: K}, where K relates its levels: a labelled matrix, `Pedigree` or `Precision`.
        covariances: {name: hd.cov.Custom}, for structures of your own that the formula calls.
        offset: A known part of the mean, as a column's name or an array.
        options: Those of `Model.fit`: `method` ("reml" by default), `information`, `algorithm`, `start`
            and `fixed`.

    Returns:
        The fit, whose `summary()` shows it whole.

    Example:
        >>> fit = hd.fit("Reaction ~ Days + (Days | Subject)", sleep)
        >>> round(fit.loglik, 2)
        -871.81
    """
    for name in options.keys() - {"method", "information", "algorithm", "start", "fixed"}:
        hint = f" It belongs to the tables, as in fit.summary({name}=…)." if name in ("ddf", "level") else ""
        raise InputError(f"fit has no option {name!r}.{hint}")
    model = Model.from_formula(
        formula, data, residual, weights, known_variance, kernels, covariances, offset=offset
    )
    return model.fit(**options)
