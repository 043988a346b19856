"""The model y = Xb + Zu + e: the ways to make it, and to fit it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from henderson.api.fit import Fit
from henderson.api.fits import Fits
from henderson.api.model_equations import Values
from henderson.api.model_planning import Planning
from henderson.api.result import Frame
from henderson.checks import one_of
from henderson.cov import Custom
from henderson.design.precision import Precision
from henderson.errors import warn
from henderson.estimation import algorithms, diagnoses, pipeline
from henderson.estimation.algorithms import Algorithm
from henderson.estimation.problem import LIKELIHOODS, METHODS
from henderson.formula.build import from_formula
from henderson.formula.matrices import from_matrices
from henderson.inference.fitted import Fitted
from henderson.mme import Systems
from henderson.repeated import responses
from henderson.repeated.job import Job
from henderson.repeated.responses import Responses
from henderson.repeated.run import Run
from henderson.runtime.concrete import needs_values
from henderson.runtime.devices import take
from henderson.runtime.placement import Devices

if TYPE_CHECKING:
    from distributed import Client

Matrix: TypeAlias = "ArrayLike | sparse.sparray | sparse.spmatrix"


class Model(Planning):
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
        design = from_matrices(y, X, Z, weights=weights, offset=offset, known_variance=known_variance)
        self._systems = Systems(design)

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
        model._systems = Systems(design)
        return model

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


def model_of(systems: Systems) -> Model:
    """The model of a design that has been made already."""
    model = Model.__new__(Model)
    model._systems = systems
    return model


def systems_of(model: Model) -> Systems:
    """The design and the engine's arrays behind a model."""
    return model._systems
