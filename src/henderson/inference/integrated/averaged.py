"""Tables, tests and regions of one response, averaged over θ."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array
from scipy import sparse

from henderson.core.at_theta import Question
from henderson.core.pivots import SINGULAR, Joint
from henderson.design import limits
from henderson.design.limits import NUMBERS_AT_ONCE
from henderson.errors import NotEstimableError, warn
from henderson.inference import wald
from henderson.inference.functions import Functions
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.integrated.at_nodes import at_nodes
from henderson.inference.integrated.mixtures import JointMixture, Mixture, matched
from henderson.inference.integrated.posterior import Posterior
from henderson.inference.questions import Coefficients, answer, as_columns, portions, solve
from henderson.mme import Bias, Data, Layout, Numbers, Response, pad
from henderson.runtime.devices import power_of_two, take
from henderson.runtime.tails import f_quantile, f_survival
from henderson.search.space import Space

# The nodes are refined while an end of an interval is uncertain by more than this share of its length.
TOLERANCE = 0.02
# se and df are those of the t law that has the mixture's intervals at these two levels.
INNER, OUTER = 0.5, 0.95
# What stands in for a variance of exactly 0.
TINY = 1e-300
# A joint law holds a few arrays with a matrix for each node. Each has at most so many numbers.
MOST_JOINT_NUMBERS = 50_000_000

# From N values of the engine's θ and a run of the functions, their means and variances, each (N, ·).
Moments = Callable[[np.ndarray, slice], tuple[np.ndarray, np.ndarray]]


def _solve(
    static: tuple[Layout, Question], data: Data, response: Response, functions: Coefficients, theta: Array
) -> tuple[Array, Numbers]:
    layout, question = static
    M = answer(question, data, response, theta, theta[:0], functions).M
    return solve(layout, data, response, theta), M


def _warn_of_error(error: float) -> None:
    if error > TOLERANCE:
        warn(
            f'The average over θ of ddf="integrated" has not settled: an end of an interval is uncertain by '
            f"up to {error:.1%} of its length. The data say little of some parameters; a simpler model helps."
        )


class Averaged:
    """For the response `y` in a `space`, whose estimate is the engine's `theta`."""

    def __init__(self, space: Space, y: np.ndarray, theta: np.ndarray) -> None:
        self._system, self._response = space.system, take(space.system.respond(y[None]), 0)
        self._posterior = Posterior(space, self._response, theta)

    def span(self, functions: Functions) -> wald.Span:
        """The independent functions that span these, as `law` and `test` take them."""
        return wald.Span.of(functions.jointly_in_engine(self._system))

    def _at(
        self,
        theta: np.ndarray,
        matrix: np.ndarray | sparse.csr_array,
        question: Question,
        asked: Coefficients,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The BLUPs (N, q) of the rows of a `matrix` on the whole solution, and the answers at each θ."""
        system, means, answers = self._system, [], []
        size = system.evaluation_size + sum(leaf.size for leaf in jax.tree.leaves(asked))
        shift = pad(self._response.shift[::-1], matrix.shape[1])[::-1]
        most = max(1, NUMBERS_AT_ONCE // matrix.shape[1])
        for start in range(0, len(theta), most):
            run = theta[start : start + most]
            solution, found = at_nodes(
                _solve, (system.layout, question), system.data, self._response, asked, nodes=run, size=size
            )
            means.append((matrix @ (solution + shift).T).T)
            answers.append(found)
        return np.concatenate(means), np.concatenate(answers)

    def moments(self, functions: Functions, theta: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The `Moments` of functions of b and u."""
        found = []
        for portion in portions(self._system, functions.rows(rows)):
            question = Question(portion.layout, portion.kind, derivatives=False, further=Bias.NONE)
            matrix = portion.functions.on_solution(self._system)
            means, M = self._at(theta, matrix, question, portion.coefficients)
            found.append(np.stack([means, M[:, : portion.functions.size]]))
        means, variances = np.concatenate(found, axis=-1)
        return means, variances

    def table(
        self, functions: Functions, hypothesis: Hypothesis, offset: np.ndarray | float
    ) -> dict[str, np.ndarray]:
        """The `wald.COLUMNS` of functions of b and u."""
        return self.table_of(partial(self.moments, functions), hypothesis, np.full(functions.size, offset))

    def table_of(self, moments: Moments, hypothesis: Hypothesis, offset: np.ndarray) -> dict[str, np.ndarray]:
        """The `wald.COLUMNS` of q functions, each with its `offset`, (q,).

        Each is refined for itself, so its row is the same alone and among others.
        """
        table, errors = np.empty((len(wald.COLUMNS), len(offset))), np.full(len(offset), np.inf)
        for stage in range(self._posterior.stages):
            if not np.any(errors > TOLERANCE):
                break
            nodes = self._posterior.nodes(stage)
            most = power_of_two(NUMBERS_AT_ONCE / len(nodes.theta))
            for run in (slice(start, start + most) for start in range(0, len(offset), most)):
                if (left := errors[run] > TOLERANCE).any():
                    # The whole run is evaluated, since each new number of functions would be compiled.
                    means, variances = moments(nodes.theta, run)
                    rows = run.start + np.flatnonzero(left)
                    mixture = Mixture(
                        nodes, self._posterior.df, means[:, left] + offset[rows], variances[:, left]
                    )
                    table[:, rows], errors[rows] = _columns(
                        mixture, hypothesis.rows(rows), self._posterior.resolution
                    )
        _warn_of_error(errors.max(initial=0))
        return dict(zip(wald.COLUMNS, table, strict=True))

    def _single(self, matrix: np.ndarray, level: float, value: float = 0.0) -> dict[str, np.ndarray]:
        def moments(theta: np.ndarray, _: slice) -> tuple[np.ndarray, np.ndarray]:
            means, M = self._jointly(matrix, theta)
            return means, M[:, 0]

        return self.table_of(moments, Hypothesis(level), np.array([-value]))

    def _jointly(self, matrix: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means (N, q) and M (N, q, q) of functions in the engine's coordinates, of b or of all."""
        system, q = self._system, len(matrix)
        matrix = pad(matrix[:, ::-1], system.to_effects.shape[1])[:, ::-1]
        question = Question(system.layout, "joint_mse", derivatives=False, further=Bias.NONE)
        means, M = self._at(theta, matrix, question, as_columns(matrix))
        return means, M[:, :q, :q]

    def _joint(self, matrix: np.ndarray, level: float) -> tuple[JointMixture, Joint]:
        """The mixture, and the scaled F law that has its ellipsoids at `INNER`, `OUTER` and the `level`."""
        q = len(matrix)
        for stage in range(self._posterior.stages):
            nodes = self._posterior.nodes(stage)
            numbers = len(nodes.theta) * q**2
            if stage and numbers > MOST_JOINT_NUMBERS:
                break
            what = f'The size of the joint law of {q:,} functions under ddf="integrated"'
            limits.check(what, numbers, MOST_JOINT_NUMBERS, 'Take fewer, or ddf="kenward-roger".')
            means, M = self._jointly(matrix, nodes.theta)
            _check_definite(M[nodes.weights.argmax()])
            mixture = JointMixture(nodes, self._posterior.df, means, M)
            radii = {each: mixture.radius(each) for each in {INNER, OUTER, level}}
            if (error := max(float(each.error / each.value / 2) for each in radii.values())) <= TOLERANCE:
                break
        _warn_of_error(error)
        size, df = matched(q, {each: radii[each].value for each in (INNER, OUTER)})
        scale = q * f_quantile(level, q, df) * (size / radii[level].value) ** 2
        return mixture, Joint.given(size**2 * mixture.shape, scale, df)

    def law(self, matrix: np.ndarray, level: float) -> tuple[np.ndarray, Joint]:
        """The center and the law of the region of independent functions in the engine's coordinates."""
        if len(matrix) > 1:
            mixture, law = self._joint(matrix, level)
            return mixture.mean, law
        row = self._single(matrix, level)
        _check_definite(square := row["se"][None] ** 2)
        half, df = (row["upper"] - row["lower"]) / 2, row["df"][0]
        scale = f_quantile(level, 1, df) * (row["se"][0] / half[0]) ** 2
        return row["lower"] + half, Joint.given(square, scale, df)

    def test(self, matrix: np.ndarray, value: np.ndarray) -> tuple[float, float, float, float]:
        """F, κ, ν and p, for the test that those functions equal `value`."""
        if len(matrix) == 1:
            row = self._single(matrix, OUTER, value[0])
            _check_definite(row["se"][None] ** 2)
            return float(row["t"][0] ** 2), 1.0, float(row["df"][0]), float(row["p"][0])
        mixture, law = self._joint(matrix, OUTER)
        difference = mixture.mean - value
        F = difference @ np.linalg.solve(law.mse, difference) / len(matrix)
        matched_p = f_survival(F, len(matrix), law.df)
        p = _extended(mixture.p(value), matched_p, self._posterior.resolution)
        return float(F), 1.0, float(law.df), float(p)

    def mse(self, functions: Functions) -> np.ndarray:
        """(q, q): the squares of the table's se, with the correlations of the functions' region."""
        se = self.table(functions, Hypothesis(OUTER), 0.0)["se"]
        span = self.span(functions)
        shape = span.mixing @ self.law(span.basis, OUTER)[1].mse @ span.mixing.T
        stretch = se / np.sqrt(np.maximum(np.diag(shape), TINY))
        return (shape + shape.T) / 2 * np.outer(stretch, stretch)


def _extended(p: np.ndarray | float, matched_p: np.ndarray, resolution: float) -> np.ndarray:
    """A p below the `resolution` rests on θ beyond the nodes, and is too small. The matched law bounds it."""
    return np.maximum(p, np.minimum(matched_p, resolution))


def _check_definite(M: np.ndarray) -> None:
    size = np.sqrt(np.maximum(np.diag(M), TINY))
    if np.linalg.eigvalsh(M / size / size[:, None])[0] <= len(M) * SINGULAR:
        raise NotEstimableError(
            "Some combination of these functions has no error at any θ, as where a variance is held at 0."
        )


@np.errstate(divide="ignore", invalid="ignore")
def _columns(mixture: Mixture, hypothesis: Hypothesis, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """The `wald.COLUMNS` (7, q), and the error of the worse end of each interval over its length."""
    inner, outer = (
        {side: mixture.reach((1 - each) / 2, side) for side in (-1, 1)} for each in (INNER, OUTER)
    )
    usual = np.all(hypothesis.tail == (1 - OUTER) / 2)
    ends = outer if usual else {side: mixture.reach(hypothesis.tail, side) for side in (-1, 1)}
    halves = {INNER: (inner[-1].value + inner[1].value) / 2, OUTER: (outer[-1].value + outer[1].value) / 2}
    se, df = matched(1, halves)
    estimate = mixture.mean

    def beyond(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = np.where((estimate == value) & (se == 0), 0, (estimate - value) / se)
        return t, _extended(2 * mixture.tail(value), f_survival(t**2, 1, df), resolution) / 2

    test, bounds = hypothesis.test(beyond), hypothesis.limits(estimate, lambda side: ends[side].value)
    length = np.abs(ends[-1].value + ends[1].value)
    error = np.where(length > 0, np.maximum(ends[-1].error, ends[1].error) / length, 0)
    return np.array([estimate, se, df, *test.values(), *bounds.values()]), error
