"""The EBLUP of any linear function with its MSE, intervals and tests, for one response or many."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from henderson.checks import check_level
from henderson.core.at_theta import Question, bias_of_theta
from henderson.core.methods import METHODS, Method
from henderson.core.pivots import Joint
from henderson.errors import NotEstimableError, warn
from henderson.estimation.estimates import Estimates
from henderson.estimation.problem import Problem
from henderson.inference import knapp_hartung, wald
from henderson.inference.functions import Functions
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.integrated.averaged import Averaged
from henderson.inference.integrated.posterior import no_integral
from henderson.inference.questions import (
    Coefficients,
    answer,
    as_columns,
    bias_of_ml,
    combine,
    diagonal_parts,
    solve,
    solves_for_each,
)
from henderson.inference.region import Region
from henderson.inference.sandwich import Sandwich, check_fixed
from henderson.inference.scale import WithoutScale
from henderson.mme import (
    Data,
    FixedBasis,
    MseParts,
    Response,
    System,
    same_bases,
)
from henderson.runtime.devices import Alone, Each, Runner, take
from henderson.runtime.triplets import each_times
from henderson.search.status import Status

Result = TypeVar("Result")

# The method whose MSE is M itself.
PLAIN = METHODS["asymptotic"]


class Single(NamedTuple):
    """The `problem` and the `y` of one response. Among many, it may have its `own_rows` or weights."""

    problem: Problem
    y: np.ndarray
    own_rows: bool = False


class Estimator:
    """For the `estimates` of responses that share a `system`. Results have the leading axis that they have.

    `data` are the system's, on the device that the `runner` works on.

    Two things are asked for only when they are needed, and then once: `root`, which gives `Estimates.root`,
    and `responses`, which gives what y adds to the equations. Where the responses have their own weights or
    covariates, `own_bases` is not None: it has the basis of X for each, by its number, that lost a column.

    A method that works `singly` needs an estimator of a `single` response.
    """

    def __init__(
        self,
        system: System,
        data: Data,
        estimates: Estimates,
        root: Callable[[], np.ndarray],
        responses: Callable[[], Response],
        runner: Runner | Alone,
        own_bases: Mapping[int, FixedBasis] | None = None,
        single: Single | None = None,
    ) -> None:
        self.system, self.estimates, self.derivatives_at = system, estimates, estimates.derivatives_at
        self.data = data
        self._root, self._responses, self._runner = root, responses, runner
        self._own_bases, self._single = own_bases, single
        self._fixed_parts: dict[Question, MseParts] = {}

    def _map(self, fn: Callable[..., Result], static: Hashable, *arguments: object, extra: int = 0) -> Result:
        size = self.system.evaluation_size + extra
        return self._runner.map(fn, static, self.data, *arguments, size=size)

    @cached_property
    def responses(self) -> Response:
        """What y adds to the equations."""
        return self._responses()

    @property
    def residual_df(self) -> np.ndarray:
        """n − p of each response, on its own rows."""
        own = self.responses.own
        lost = 0 if own is None or own.aliased is None else own.aliased.sum(axis=-1)
        return np.asarray(self.estimates.nobs - self.system.layout.p + lost)

    def on_responses(
        self,
        fn: Callable[..., Any],
        static: Hashable,
        rows: np.ndarray,
        *own: np.ndarray,
        shared: tuple[object, ...] = (),
    ) -> np.ndarray:
        """`fn(static, data, response, *shared, *own)` for the responses `rows`, each with a row of `own`."""
        if isinstance(self._runner, Alone):
            each = zip(*own, strict=True)
            return np.array([self._map(fn, static, self.responses, *shared, *parts) for parts in each])
        return np.asarray(self._map(fn, static, Each(take(self.responses, rows)), *shared, *map(Each, own)))

    @property
    def _stand_in(self) -> Response | Each:
        """An MSE does not depend on y, so the design's own serves all responses that differ in y alone."""
        return self.system.response if self._own_bases is None else Each(self._responses())

    def estimable(self, K: np.ndarray) -> np.ndarray:
        """Whether the rows of each response determine each function of b, (..., q)."""
        estimable = np.tile(self.system.fixed.estimable(K), (*self.derivatives_at.shape[:-1], 1))
        for j, basis in (self._own_bases or {}).items():
            estimable[j] = basis.estimable(K)
        return estimable

    @cached_property
    def root(self) -> np.ndarray:
        """(..., k, k), with Σ = root root' for the engine's θ."""
        return self._root()

    @cached_property
    def u(self) -> np.ndarray:
        """The EBLUPs of the random effects, (..., r)."""
        solution = self.estimates.solution
        if solution is None:
            own = Each(self._responses()), Each(self.estimates.working)
            solution = np.asarray(self._map(solve, self.system.layout, *own))
        return (self.system.to_effects @ solution.T)[self.estimates.b.shape[-1] :].T

    @cached_property
    def averaged(self) -> Averaged:
        """The inference of its one response that is averaged over θ."""
        assert self._single is not None
        if np.any(self.estimates.status == Status.EXACT_FIT):
            raise no_integral("the effects fit the response exactly")
        problem, y, own_rows = self._single
        # Padding would multiply the work at every node. It pays only where each response has its own shape.
        space = problem.space if own_rows else problem.batch_space
        if self.estimates.rotated.any() or not same_bases(self.system.term_bases, space.system):
            space = space.along(self.system)
        return Averaged(space, y, self.derivatives_at.ravel())

    @cached_property
    def _sandwich(self) -> Sandwich:
        assert self._single is not None
        return Sandwich(self.system, self._single.y, self.estimates.theta.ravel(), self.estimates.b.ravel())

    def _rescaling(self, functions: Functions) -> tuple[np.ndarray, np.ndarray]:
        """Knapp and Hartung's factor Q/(n − p), and n − p."""
        knapp_hartung.check(self.system.design, functions)
        if isinstance(self._runner, Alone):
            self.system.design.require_response('ddf="knapp-hartung"')
        own = Each(self.responses), Each(self.estimates.working)
        Q = np.asarray(self._map(knapp_hartung.squares, self.system.layout, *own))
        return Q / self.residual_df, self.residual_df

    def _by_itself(self, method: Method) -> Averaged | Sandwich:
        return self.averaged if method.averaged else self._sandwich

    def _with_axis(self, result: Result) -> Result:
        """A result for the one response, with the leading axis that the estimates have."""
        return result if self.derivatives_at.ndim == 1 else take(jax.tree.map(np.asarray, result), None)

    @cached_property
    def _bias(self) -> np.ndarray | None:
        if self.system.layout.linear:
            return None
        own = Each(self.derivatives_at), Each(self.root)
        return np.asarray(self._map(bias_of_theta, self.system.layout, self._stand_in, *own))

    def bias(self, method: Method) -> np.ndarray | None:
        """The bias of θ̂ that `Method.mse` takes; None if the method or the model has none."""
        if method.rescaled:
            raise knapp_hartung.refusal("a prediction from correlated errors or places")
        return self._bias if method.unbiased else None

    @cached_property
    def ml_bias(self) -> np.ndarray:
        """z, (..., k), such that the ML estimate of θ has the bias root z."""
        own = Each(self.derivatives_at), Each(self.root)
        return np.asarray(self._map(bias_of_ml, self.system.layout, self._stand_in, *own))

    def _ask(self, question: Question, functions: Coefficients) -> MseParts:
        extra = sum(leaf.size for leaf in jax.tree.leaves(functions))

        def along(root: Each | np.ndarray) -> MseParts:
            return self._map(
                answer, question, self._stand_in, Each(self.derivatives_at), root, functions, extra=extra
            )

        if not question.derivatives:
            return along(np.zeros(0))
        fewer = None if question.further else WithoutScale.of(self.system, self.derivatives_at, self.root)
        return along(Each(self.root)) if fewer is None else fewer.restored(along(Each(fewer.others)))

    def _of_fixed(self, method: Method) -> MseParts:
        question = Question.of(self.system.layout, "fixed_mse", method)
        if question not in self._fixed_parts:
            self._fixed_parts[question] = self._ask(question, None)
        return self._fixed_parts[question]

    def only(self, j: int, method: Method) -> Estimator:
        """The estimator of functions of b for the response j, with its axis. It reuses the work of all."""
        if method.singly:
            return self
        one, single = copy.copy(self), slice(j, j + 1)
        one.estimates, one.derivatives_at = take(self.estimates, single), self.derivatives_at[single]
        one._fixed_parts = {
            Question.of(self.system.layout, "fixed_mse", method): take(self._of_fixed(method), single)
        }
        one._bias = take(self.bias(method), single)
        if self._own_bases is not None:
            one._own_bases = {0: self._own_bases[j]} if j in self._own_bases else {}
        return one

    def value(self, functions: Functions) -> np.ndarray:
        """The EBLUPs of the functions, (..., q)."""
        fixed = each_times(functions.K, self.estimates.b)
        return fixed if functions.L is None else fixed + (functions.L @ self.u.T).T

    def each(self, functions: Functions, method: Method) -> MseParts:
        """The parts of each function's MSE, (..., q)."""
        assert not method.singly
        if functions.L is None and not self.system.has_wide_X:
            return combine(self._of_fixed(method), functions.in_engine(self.system), diagonal=True)
        if (differences := functions.differences) is not None:
            return differences.parts(
                self.together(differences.few.dense_in_engine(self.system), True, method)
            )
        return diagonal_parts(self.system, functions, method, self._ask)

    def together(self, matrix: np.ndarray, random: bool, method: Method) -> MseParts:
        """The parts of the MSE matrix (..., q, q) of functions that are in the engine's coordinates."""
        assert not method.singly
        if not random and not solves_for_each(self.system, len(matrix)):
            return combine(self._of_fixed(method), matrix, diagonal=False)
        if not random:
            matrix = np.pad(matrix, ((0, 0), (self.system.to_effects.shape[1] - matrix.shape[1], 0)))
        q = len(matrix)
        parts = self._ask(Question.of(self.system.layout, "joint_mse", method), as_columns(matrix))
        return MseParts(*(part[..., :q, :q] for part in parts))

    def mse(self, functions: Functions, method: Method) -> np.ndarray:
        """The method's MSE matrix, (..., q, q)."""
        if method.rescaled:
            return self._rescaling(functions)[0][..., None, None] * self.mse(functions, PLAIN)
        if method.singly:
            return self._with_axis(self._by_itself(method).mse(functions))
        parts = self.together(functions.dense_in_engine(self.system), functions.L is not None, method)
        M = method.mse(parts, self.bias(method), 2)
        return (M + np.swapaxes(M, -1, -2)) / 2

    def table(
        self,
        functions: Functions,
        method: Method,
        hypothesis: Hypothesis,
        extra: MseParts | None = None,
        offset: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """The columns of a table. `extra` is a variance, independent of the data, to add to each MSE."""
        hypothesis.for_table(functions.size)
        if method.rescaled:
            factor, df = (each[..., None] for each in self._rescaling(functions))
            se = np.sqrt(factor * self.each(functions, PLAIN).M + (0 if extra is None else extra.M))
            return wald.columns(
                self.value(functions) + (0 if offset is None else offset), se, df + 0 * se, hypothesis
            )
        if method.singly:
            assert extra is None
            found = self._by_itself(method).table(functions, hypothesis, 0.0 if offset is None else offset)
            return {name: self._with_axis(column) for name, column in found.items()}
        parts, random = self.each(functions, method), functions.random
        if extra is not None:
            parts = jax.tree.map(np.add, parts, extra)
            random = random | extra.slopes.any(axis=-2)
        estimate = self.value(functions) + (0 if offset is None else offset)
        columns = wald.table(estimate, parts, self.bias(method), method, hypothesis, random)
        wald.warn_of_few_df(method, columns["df"][random & (columns["se"] > 0)])
        if np.any(functions.random & (columns["se"] == 0)):
            warn(
                "A variance is estimated as 0 and taken as known, so some intervals have no width. "
                'ddf="kenward-roger" with information="expected" allows for its uncertainty.'
            )
        return columns

    def law(self, functions: Functions, method: Method) -> tuple[wald.Span, Joint]:
        """The independent functions that span these, and the joint law of their errors.

        A singular MSE matrix is refused for a single fit. Among many, it is marked in the law.
        """
        random = functions.L is not None
        span = wald.Span.of(functions.jointly_in_engine(self.system))
        if method.rescaled:
            factor, df = (each.item() for each in self._rescaling(functions))
            M = self.together(span.basis, random, PLAIN).M.reshape(len(span.basis), -1)
            return span, self._with_axis(Joint.given(factor * M, 1.0, float(df)))
        if method.robust:
            check_fixed(functions)
            return span, self._with_axis(self._sandwich.law(span.basis[:, -self.system.layout.p :]))
        parts = self.together(span.basis, random, method)
        law = wald.joint(parts, self.bias(method), method, span.mixing, random)
        if law.singular.ndim == 0 and law.singular:
            raise NotEstimableError(
                f"The MSE matrix of {method.name} is not positive definite for these functions, as happens "
                'where a variance is estimated as 0. Use ddf="kenward-roger" with information="expected".'
            )
        return span, law

    def test(self, functions: Functions, value: ArrayLike, method: Method) -> wald.Test:
        """The test that the functions equal `value`."""
        if method.averaged:
            span = self.averaged.span(functions)
            F, scale, df, p = self._with_axis(self.averaged.test(span.basis, span.reduce(value)))
            return wald.Test(F, scale, len(span.basis), df, p, method.name)
        span, law = self.law(functions, method)
        return wald.test(self.value(functions) @ span.unmixing.T - span.reduce(value), law, method)

    def region(self, functions: Functions, method: Method, level: float) -> Region:
        """The values that the test of a single fit does not reject."""
        level = check_level(level)
        if method.averaged:
            span = self.averaged.span(functions)
            reduced, law = self.averaged.law(span.basis, level)
            center = span.mixing @ reduced
        else:
            center, (span, law) = self.value(functions), self.law(functions, method)
            if functions.L is not None:
                wald.warn_of_few_df(method, law.df)
        return Region(tuple(map(str, functions.names)), center, level, method.name, span, law)
