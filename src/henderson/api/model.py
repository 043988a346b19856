"""The model y = Xb + Zu + e: the ways to make it, and to fit it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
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
from henderson.api.pickling import pickled
from henderson.api.result import Frame, fit_like, shallow_copy
from henderson.checks import check_level, one_of, positive_count
from henderson.core.methods import choose
from henderson.core.pivots import Estimate, FTest
from henderson.cov import Custom
from henderson.cov.custom.tree import Bounds
from henderson.design import Design, effect_names
from henderson.design.observations import NOTHING, Observations
from henderson.design.precision import Precision
from henderson.design.reparametrized import as_penalty, reparametrized
from henderson.errors import InputError, warn
from henderson.estimation import algorithms, diagnoses, pipeline, stated
from henderson.estimation.algorithms import Algorithm
from henderson.estimation.estimates import Estimates
from henderson.estimation.problem import INFORMATION, LIKELIHOODS, METHODS, Problem
from henderson.formula import replacing
from henderson.formula.build import from_formula
from henderson.formula.matrices import from_matrices
from henderson.inference.fitted import Fitted
from henderson.inference.functions import FunctionsLike, parse
from henderson.inference.hypothesis import Equivalence, Hypothesis
from henderson.mme import SOLVERS, Systems, check_marginal, check_reference, covers_all_rows
from henderson.repeated import responses, tables
from henderson.repeated.job import Job
from henderson.repeated.responses import Columnwise, Responses
from henderson.repeated.run import Run
from henderson.runtime.concrete import is_traced, needs_values, traced_error
from henderson.runtime.devices import take
from henderson.runtime.placement import Devices
from henderson.runtime.public import Pickled

if TYPE_CHECKING:
    from distributed import Client

Matrix: TypeAlias = "ArrayLike | sparse.sparray | sparse.spmatrix"
# A whole θ, or some parameters by name.
Values: TypeAlias = "ArrayLike | Mapping[str, float]"


class Model:
    """A linear mixed model y = Xb + Zu + e, with Var(u) = G(θ) and Var(e) = R(θ).

    `Model.from_formula` makes one from data. Called with matrices, it is the paper's simple model, in which
    each Z_i has independent effects with a variance of their own. Rows with a NaN are dropped.

    A model is a pytree, whose leaves are the numbers that `replace` takes. `fit_theta`, `estimate`, `test`,
    `loglik`, `information`, `solve`, `mse` and `C` are pure JAX functions of θ and of those numbers, and `G`,
    `R` and `H` are ones of θ. They need float64, and work under jit, vmap, jvp and grad.

    Args:
        y: The response, (n,).
        X: The fixed columns, (n, p).
        Z: A list of matrices (n, r_i), dense or SciPy sparse; or a dict that names them.
        weights: Prior weights, (n,): Var(e_i) is divided by them.
        offset: A known part of the mean, (n,).
        known_variance: Known variances of e, (n,), or its covariance, (n, n), in place of σ²I.
        solver: As in `from_formula`.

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
        solver: str = "auto",
    ) -> None:
        design = from_matrices(y, X, Z, weights=weights, offset=offset, known_variance=known_variance)
        self._original, self._new = with_solver(design, solver), NOTHING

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
        solver: str = "auto",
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
            solver: How the equations are solved. "reference" is the paper's dense matrices, for a small
                model. "nested", "sparse" and "marginal" give the same numbers fast; "auto" takes the fastest.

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
        model._original, model._new = with_solver(design, solver), NOTHING
        return model

    def replace(
        self,
        *,
        y: ArrayLike | None = None,
        X: Matrix | None = None,
        Z: Mapping[str, Matrix] | None = None,
        weights: ArrayLike | None = None,
        known_variance: Matrix | None = None,
    ) -> Model:
        """The model on other numbers, any of which may be traced. The groups, θ and the offset stay.

        Each has a row for each row used. If none is traced, the new model can also be fitted.

        Args:
            y: The response as given, like `response`, (n,).
            X: The fixed columns, (n, p). Its rank may differ from the model's.
            Z: {term: (n, effects a level)}: what each row has in the columns of its own level. A term whose
                rows touch several levels takes its whole matrix.
            weights: Prior weights, in place of any that the model has, (n,). A weight of 0 takes a row out,
                whatever its other numbers are.
            known_variance: For a model that has them, (n,); or (n, n), with the same blocks, if it has a
                matrix.

        Returns:
            A new model.

        Example:
            >>> def slope_se(weights):
            ...     weighted = fit.model.replace(weights=weights)
            ...     return weighted.estimate(weighted.fit_theta(), "Days").se[0]
            >>> with jax.enable_x64(True):
            ...     round(float(jax.jit(slope_se)(np.ones(180))), 3)
            1.546
        """
        given = Observations(y, X, {} if Z is None else Z, weights, known_variance)
        return _unflatten(self._original, replacing.checked(self._original.design, given).over(self._new))

    @needs_values
    def reparametrize(self, fn: Callable[[Any], Any], start: Any, bounds: Bounds = None) -> Model:
        """The same model in parameters φ of your own, of which θ is any function.

        In the new model φ takes the place of θ everywhere: in `parameter_names`, `start`, `fixed`,
        `fit.theta` and the pure functions. It may be shorter than θ, which constrains the model.

        Args:
            fn: `fn(phi)` is written in `jax.numpy`, and returns all of θ: an array in the order of
                `parameter_names`, or a dict by those names.
            start: Where the search starts, in the units of the data: a flat list or any pytree, whose shape
                `phi` then has.
            bounds: A closed `(lower, upper)` for each parameter, or for some top-level keys of a dict, with
                None for no limit. Within them, a step to an indefinite G or R is rejected.

        Returns:
            A new model.

        Example:
            >>> def split(phi):
            ...     return phi["total"] * jnp.array([phi["icc"], 1 - phi["icc"]])
            >>> model = hd.Model.from_formula("Reaction ~ Days + (1 | Subject)", sleep)
            >>> shares = model.reparametrize(split, {"icc": 0.5, "total": 2e3}, {"icc": (0, 1)})
            >>> round(float(shares.fit().parameters["icc"]), 3)
            0.589
        """
        design = reparametrized(self._original.design, fn, start, bounds)
        return _unflatten(Systems(design, solver=self._original.solver), self._new)

    @needs_values
    def at(self, theta: Values, method: str = "reml", information: str = "expected") -> Fit[Model]:
        """Every table at a stated θ, as if it were the estimate. Unlike one in `fixed`, it stays uncertain.

        Args:
            theta: All of θ, in the order of `parameter_names` or as {name: value}.
            method: "reml" or "ml": the likelihood whose information gives the covariance of θ̂.
            information: As in `fit`.

        Returns:
            A fit. For a formula without a response, its tables have se and df alone.

        Example:
            >>> plan = hd.Model.from_formula("~ Days + (1 | Subject)", sleep)
            >>> plan.at([1400, 950]).coefficients()[["se", "df"]].round(1).loc["Days"].tolist()
            [0.8, 161.0]
        """
        problem = replace(Problem.of(self._systems, method, information), stated=True)
        if information == "observed":
            self._design.require_response("The observed information")
        values = whole_theta(self._design, theta)
        return self._labelled(
            problem, stated.record(problem, values) if len(values) else pipeline.estimate_one(problem)
        )

    def _labelled(self, problem: Problem, record: Estimates) -> Fit[Model]:
        estimates = take(record, 0)
        for remark in diagnoses.remarks(problem, estimates):
            warn(*remark)
        return Fit(self, Fitted(problem, estimates))

    __copy__ = __deepcopy__ = shallow_copy

    def __reduce__(self) -> Pickled:
        return pickled(self._systems)

    @cached_property
    def _systems(self) -> Systems:
        """Those of the model's present numbers, which must not be traced."""
        if traced := [name for name in self._new.names if is_traced(getattr(self._new, name))]:
            raise traced_error(f"The model's {traced[0]}")
        if not self._new.names:
            return self._original
        design = replacing.replaced_design(self._original.design, self._new)
        return self._original.replaced(design, self._new)

    @property
    def _design(self) -> Design:
        return self._systems.design

    @property
    def _design_without_y(self) -> Design:
        """For what does not depend on y, which may then be traced."""
        if not is_traced(self._new.y):
            return self._design
        return _unflatten(self._original, self._new._replace(y=None))._design

    @property
    def _inputs(self) -> pure.Inputs:
        return pure.Inputs(self._original, self._new)

    def __repr__(self) -> str:
        design, names = self._original.design, ", ".join(self.parameter_names)
        return f"<Model {design.title}: {len(design.y):,} rows, θ = ({names})>"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of θ: the terms in the order written, the residual last."""
        return self._original.design.parameter_names

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The names of b, and of the columns of X."""
        return self._original.design.fixed_names

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The names of u, and of the columns of Z."""
        return tuple(effect_names(self._original.design))

    @property
    def solver(self) -> str:
        """The solver that was taken: "reference", "nested", "sparse" or "marginal"."""
        return self._original.get().layout.solver

    @property
    def response(self) -> np.ndarray:
        """The response as given, on the rows used, (n,). It is what `fit_theta` and `fit_many` replace."""
        if is_traced(self._new):
            return self._inputs.response("model.response")
        self._design.require_response("model.response")
        return self._design.y.copy()

    @property
    def y(self) -> np.ndarray:
        """The y of the equations, (n,): the `response` less any offset."""
        if is_traced(self._new):
            offset = self._original.design.offset
            return self._inputs.response("model.y") - (0 if offset is None else offset)
        self._design.require_response("model.y")
        return self._design.y_less_offset

    @property
    def X(self) -> np.ndarray:
        """The fixed columns on the rows used, (n, p), aliased ones included."""
        if is_traced(self._new):
            return self._original.design.dense_X("model.X").copy() if self._new.X is None else self._new.X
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
        return pure.G(self._original.design, theta)

    def R(self, theta: ArrayLike) -> Array:
        """Var(e), with the weights and the known variances.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.

        Returns:
            The dense (n, n) matrix.
        """
        return pure.R(self._design_without_y, theta)

    def H(self, theta: ArrayLike) -> Array:
        """The matrix of the mixed model equations, [X Z]'R⁻¹[X Z] + diag(0, G⁻¹).

        Args:
            theta: θ, (k,). G must be invertible there.

        Returns:
            The dense (p + r, p + r) matrix.
        """
        return pure.H(self._design_without_y, theta)

    def C(self, theta: ArrayLike) -> Array:
        """H⁻¹, the MSE matrix of (b, u). It exists at a singular G too.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.

        Returns:
            The dense (p + r, p + r) matrix. If X lacks rank, it is the g-inverse that has zeros for the
            aliased columns.
        """
        return pure.C(self._inputs, theta)

    def solve(self, theta: ArrayLike) -> tuple[Array, Array]:
        """Solve the mixed model equations.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.

        Returns:
            The BLUE b, (p,), and the BLUP u, (r,).
        """
        return pure.solve(self._inputs, theta)

    def mse(self, theta: ArrayLike, functions: FunctionsLike) -> Array:
        """The MSE of the BLUP of some functions if θ is known, without forming C.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.
            functions: Λ', with p or p + r columns; or names, as in `Fit.estimate`.

        Returns:
            M = Λ'CΛ, (q, q).
        """
        return pure.mse(self._inputs, theta, functions)

    def loglik(self, theta: ArrayLike, method: str = "reml") -> Array:
        """The log-likelihood, with b profiled out, as SAS and lme4 report it.

        Args:
            theta: θ, (k,), in the order of `parameter_names`.
            method: "reml" or "ml".

        Returns:
            A scalar. It is NaN where the covariance of y is not positive definite.

        Example:
            >>> with jax.enable_x64(True):
            ...     score = jax.grad(fit.model.loglik)(fit.theta)
            ...     bool(abs(score).max() < 1e-8)
            True
        """
        return pure.loglik(self._inputs, theta, one_of("method", method, LIKELIHOODS) == "reml")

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
        return pure.information(self._inputs, theta, reml, observed)

    def fit_theta(
        self,
        y: ArrayLike | None = None,
        method: str = "reml",
        *,
        start: Values | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> Array:
        """θ̂ as a pure JAX function of the model's numbers, and of the values in `start` and `fixed`.

        Its derivatives are those of the optimum; what is on a bound stays there.

        Args:
            y: A response as given, like `model.response`; by default the model's own.
            method: "reml" or "ml".
            start: As in `fit`.
            fixed: As in `fit`.

        Returns:
            θ̂, (k,). It is NaN, as its derivatives are, if y is constant or not finite, if the search does
            not converge, or if the equations are so ill-conditioned there that only `fit` can resolve it.
        """
        pure.require_x64()
        model = self if y is None else self.replace(y=y)
        return pure.fit_theta(model._inputs, one_of("method", method, LIKELIHOODS), start, fixed)

    def estimate(
        self,
        theta: ArrayLike,
        functions: FunctionsLike,
        ddf: str | None = None,
        *,
        method: str = "reml",
        information: str = "expected",
    ) -> Estimate:
        """`Fit.estimate` as a pure JAX function, as if θ were the estimate.

        Args:
            theta: θ, (k,), in the order of `parameter_names`. All of it counts as estimated.
            functions: Linear functions of b and u, as in `Fit.estimate`. A matrix of them may be traced.
            ddf: The small-sample method, as for a `Fit`; but not "integrated" or "cr2".
            method: "reml" or "ml": the likelihood whose information gives the covariance of θ̂.
            information: "expected" or "observed".

        Returns:
            A named tuple of arrays, each (q,): `estimate`, `se`, `df`, `t` and `p`. They are NaN if θ is
            outside its space, or where traced numbers leave a function not estimable. A model without a
            response has `se` and `df` alone.

        Example:
            >>> with jax.enable_x64(True):
            ...     np.asarray(fit.model.estimate(fit.theta, "Days").df).round(2).tolist()
            [17.0]
        """
        return pure.estimate(self._inputs, theta, functions, pure.Options(ddf, method, information))

    def test(
        self,
        theta: ArrayLike,
        functions: FunctionsLike,
        value: ArrayLike = 0,
        ddf: str | None = None,
        *,
        method: str = "reml",
        information: str = "expected",
    ) -> FTest:
        """`Fit.test` as a pure JAX function, as if θ were the estimate.

        Args:
            theta: As in `estimate`.
            functions: As in `estimate`. Redundant ones reduce to their rank, unless they are traced.
            value: One number for all, or one for each. It may be traced.
            ddf: As in `estimate`.
            method: As in `estimate`.
            information: As in `estimate`.

        Returns:
            A named tuple of scalar arrays: `F`, `scale`, `num_df`, `den_df` and `p`. All but `num_df` are NaN
            where `estimate` would be, or if the MSE matrix is singular.

        Example:
            >>> with jax.enable_x64(True):
            ...     round(float(fit.model.test(fit.theta, "Days", value=10).p), 3)
            0.766
        """
        return pure.test(self._inputs, theta, functions, value, pure.Options(ddf, method, information))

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
        alternative: str = "two-sided",
        equivalence: Equivalence = None,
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
            alternative: "greater" or "less" for a one-sided test of one function.
            equivalence: The margins (low, high), for the two one-sided tests of one function.

        Returns:
            The `power`, its Monte Carlo standard error `se`, and the number of draws that `failed`.

        Example:
            >>> found = fit.model.power("Days", fit.theta, {"Days": 5}, draws=400, seed=1)
            >>> abs(found.power - 0.86) < 3 * found.se
            True
        """
        problem = Problem.of(self._systems, method, information, fixed=fixed)
        check_level(alpha, "alpha", 0.05)
        chosen = choose(ddf, problem.reml)
        parsed = parse(problem.batch_space.system, functions)
        jointly = alternative == "two-sided" and equivalence is None
        if not jointly and parsed.size > 1:
            raise InputError(f"A test of one side or of equivalence is for one function, not {parsed.size}.")
        sided = None if jointly else Hypothesis.of(1 - alpha, alternative, value, equivalence).for_table(1)
        simulator = self._simulator(theta, b, seed)
        names = pd.RangeIndex(positive_count("draws", draws))
        run = Run.of(Job(problem), Responses(Columnwise(names, simulator.responses)), None, None, progress)
        diagnoses.warn_of_many(problem, run.estimates, names, "draws", "They are left out.")
        if sided is None:
            p = tables.test(run, parsed, value, chosen).p
        else:
            p = tables.table(run, parsed, chosen, sided)["p"][:, 0]
        return Power.of(p, alpha, chosen.name, simulator.seed)

    @needs_values
    def fit(
        self,
        method: str = "reml",
        information: str = "expected",
        algorithm: Algorithm = "newton",
        start: Values | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        device: Devices = None,
        penalty: Callable[[Array], ArrayLike] | None = None,
        starts: int | None = None,
    ) -> Fit[Model]:
        """Estimate θ.

        Args:
            method: "reml", "ml", "minqe-i" or "minqe-ui". "dersimonian-laird" and "paule-mandel" are the
                moment estimators of one variance beside known ones.
            information: What gives the covariance of θ̂: "expected" as in the paper and pbkrtest, or
                "observed" as in SAS and lmerTest.
            algorithm: "newton", "fixed-point", "lbfgs" or an optax optimizer.
            start: A whole θ or {name: value}: the first start of the search, or the prior of a MINQE.
            fixed: {name: value} for the parameters that are held, and not estimated.
            device: A JAX device or a platform's name, for the fit and its tables. By default a large model
                goes to JAX's own choice, and a small one stays on the CPU, where it is faster.
            penalty: A function of θ in `jax.numpy`, such as minus the log of a prior. The log-likelihood less
                that is maximized, and its information gives the covariance of θ̂. `fit.loglik` is without it.
            starts: The most starts of the search. By default it goes on while the optimum is in doubt. One is
                the fastest, and may end at a local maximum.

        Returns:
            The fit. If it did not converge, or anything about it is in doubt, there is a warning.

        Example:
            >>> model = hd.Model.from_formula("Reaction ~ Days + (1 | Subject)", sleep)
            >>> model.fit().theta.round(1).tolist()
            [1378.2, 960.5]
        """
        problem = Problem.of(self._systems, method, information, start, fixed, starts, allowed=METHODS)
        if penalty is not None and method not in LIKELIHOODS:
            raise InputError(f"method={method!r} maximizes no likelihood, so it takes no penalty.")
        problem = replace(
            problem, device=device, penalty=None if penalty is None else as_penalty(self._design, penalty)
        )
        self._design.require_response("fit")
        algorithms.check(method, algorithm)
        return self._labelled(problem, pipeline.estimate_one(problem, algorithm=algorithm))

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
        starts: int | None = None,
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
            starts: As in `fit`.

        Returns:
            The fits. One warning sums up those that failed or are in doubt.

        Example:
            >>> Y = np.column_stack([fit.model.response, fit.model.response / 10])
            >>> fit.model.fit_many(Y).b.round(2).tolist()
            [[251.41, 10.47], [25.14, 1.05]]
        """
        problem = Problem.of(self._systems, method, information, start, fixed, starts)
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
        starts: int | None = None,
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
            starts: As in `fit`.

        Returns:
            The fits. Their b and their tables have "scan" after the model's own columns.

        Example:
            >>> S = np.column_stack([sleep["Days"] ** 2, sleep["Days"] > 4])
            >>> fit.model.scan(S).test("scan").p.round(2).tolist()
            [0.2, 0.45]
        """
        problem = Problem.of(self._systems, method, information, start, fixed, starts)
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


def with_solver(design: Design, solver: str) -> Systems:
    """A model that its solver cannot take is refused at once."""
    if one_of("solver", solver, ("auto", *SOLVERS)) == "reference":
        check_reference(design)
    if solver == "marginal" or (solver == "auto" and covers_all_rows(design)):
        check_marginal(design)
    if solver == "sparse" and not design.terms:
        raise InputError('solver="sparse" eliminates random effects, and this model has none. Take "auto".')
    return Systems(design, solver=solver)


def _flatten(model: Model) -> tuple[list[tuple[object, object]], Systems]:
    """The leaves are the numbers that `replace` takes. All else is static, and `replace` keeps it."""
    numbers = model._new.over(model._original.observations)._asdict()
    return [(jax.tree_util.GetAttrKey(name), leaf) for name, leaf in numbers.items()], model._original


def _unflatten(original: Systems, numbers: Iterable[object]) -> Model:
    model = Model.__new__(Model)
    model._original, model._new = original, Observations._make(numbers).apart_from(original.observations)
    return model


jax.tree_util.register_pytree_with_keys(Model, _flatten, _unflatten)


def model_of(systems: Systems) -> Model:
    """The model of a design that has been made already."""
    model = Model.__new__(Model)
    model._original, model._new = systems.origin or (systems, NOTHING)
    vars(model)["_systems"] = systems
    return model


@fit_like.register(Model)
def _fit_like(_: Model, fitted: Fitted) -> Fit[Model]:
    return Fit(model_of(fitted.problem.systems), fitted)


def systems_of(model: Model) -> Systems:
    """The design and the engine's arrays behind a model."""
    return model._systems


def by_reference(model: Model) -> Model:
    """The same model with the reference solver."""
    return model_of(with_solver(model._design, "reference"))
