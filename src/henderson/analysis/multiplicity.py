"""p-values and intervals that hold for a whole family at once: of contrasts, or of responses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from henderson.analysis import dunnett, studentized_range
from henderson.analysis.largest_t import LargestT
from henderson.checks import one_of
from henderson.errors import InputError
from henderson.inference.hypothesis import Hypothesis
from henderson.runtime.tails import t_critical, t_tails

# These refer each t to the law of the largest. "dunnett" and "mvt" are two names for one.
SINGLE_STEP = ("tukey", "dunnett", "mvt")
ADJUSTMENTS = (*SINGLE_STEP, "holm", "bonferroni", "none")
ACROSS = ("bh", "holm")


def _stepwise(p: np.ndarray, rule: str) -> np.ndarray:
    """Holm's or Benjamini and Hochberg's p along the last axis. A NaN is no test, and stays."""
    order = np.argsort(p, axis=-1)
    ordered, rank = np.take_along_axis(p, order, -1), np.arange(1, p.shape[-1] + 1)
    tests = np.sum(~np.isnan(p), axis=-1, keepdims=True)
    if rule == "holm":
        stepped = np.maximum.accumulate(ordered * (tests + 1 - rank), axis=-1)
    else:
        stepped = np.fmin.accumulate((ordered * tests / rank)[..., ::-1], axis=-1)[..., ::-1]
    return np.minimum(np.take_along_axis(stepped, np.argsort(order, axis=-1), -1), 1)


def across_responses(p: np.ndarray, across: str) -> np.ndarray:
    """The p-values (m, ...), with the responses that have one as the family of each function."""
    return np.moveaxis(_stepwise(np.moveaxis(p, 0, -1), one_of("across", across, ACROSS)), -1, 0)


def range_laws(pairs: sparse.csr_array, tested: np.ndarray) -> list[LargestT | None]:
    """For each response, Tukey's law of the means that its `tested` (..., q) differences compare.

    `pairs` (q, means) marks the two means of each difference.
    """
    counts = np.count_nonzero(np.atleast_2d(tested) @ pairs, axis=-1).tolist()
    laws = {k: studentized_range.of_means(k) if k > 2 else None for k in set(counts)}
    return [laws[k] for k in counts]


def joint_laws(mse: np.ndarray, tested: np.ndarray, tails: int) -> list[LargestT | None]:
    """For each response, the law of its `tested` (..., q) functions, from their `mse` (..., q, q)."""
    q = tested.shape[-1]
    laws: list[LargestT | None] = []
    for whole, own in zip(mse.reshape(-1, q, q), tested.reshape(-1, q), strict=True):
        matrix = whole[np.ix_(own, own)]
        # At a zero variance an MSE can be 0. That function counts as independent, which is the safe side.
        deviations = np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), np.inf))
        correlation = matrix / np.outer(deviations, deviations)
        np.fill_diagonal(correlation, 1)
        laws.append(dunnett.of_correlation(correlation, tails) if own.any() else None)
    return laws


def _by_law(laws: Sequence[LargestT | None], marked: np.ndarray) -> Iterator[tuple[LargestT, np.ndarray]]:
    """Each law, with those of the `marked` rows (..., q) whose responses have it."""
    numbers = {law: number for number, law in enumerate(dict.fromkeys(laws))}
    own = np.reshape([numbers[law] for law in laws], (*marked.shape[:-1], 1))
    for law, number in numbers.items():
        if law is not None and (rows := (own == number) & marked).any():
            yield law, rows


def _single_step(t: np.ndarray, df: np.ndarray, laws: Sequence[LargestT | None]) -> np.ndarray:
    """The probability (..., q) that the largest of a response's family exceeds t."""
    p = np.where(np.isinf(t), t < 0, np.nan)
    for law, rows in _by_law(laws, np.isfinite(t)):
        p[rows] = np.exp(law.log_tail(t[rows], df[rows]))
    return p


def adjusted(
    table: Mapping[str, np.ndarray],
    adjust: str,
    laws: Callable[[int], Sequence[LargestT | None]],
    hypothesis: Hypothesis,
    at_levels: Callable[[Hypothesis], Mapping[str, np.ndarray]] | None = None,
) -> dict[str, np.ndarray]:
    """The columns (..., q) of a family, with p, lower and upper adjusted.

    A row that is NaN is not in the family. For one tail or two, `laws` gives that of the largest t for each
    response, or None where it has no family. Holm's method has no intervals of its own, so it gets
    Bonferroni's.

    Where the rows follow no t law, `at_levels` gives their table with a level for each, (q,). A row then
    counts with the t that has its p, and its interval has the level of the critical value.
    """
    estimate, t, df, p = (np.asarray(table[name]) for name in ("estimate", "t", "df", "p"))
    tests, sides = np.sum(~np.isnan(estimate), axis=-1, keepdims=True), len(hypothesis.sides)
    if adjust == "none" or np.all(tests <= 1):
        return dict(table)
    if hypothesis.tail >= 0.5:
        raise InputError(f"One-sided limits of a family need a level above 0.5, not {hypothesis.level:g}.")
    if adjust in SINGLE_STEP:
        tails = hypothesis.test_tails
        # It is positive on the side of the alternative.
        evidence = np.copysign(t, tails / 2 - p) if at_levels is None else t_critical(2 * p / tails, df)
        stepped, critical = _single_step(evidence, df, laws(tails)), np.full(t.shape, np.nan)
        for law, rows in _by_law(laws(sides), ~np.isnan(t)):
            critical[rows] = law.quantile(float(hypothesis.level), df[rows])
    else:
        critical = t_critical(2 * hypothesis.tail / np.maximum(tests, 1), df)
        stepped = _stepwise(p, "holm") if adjust == "holm" else np.minimum(p * tests, 1)
    if at_levels is None:
        stretch = critical / t_critical(2 * hypothesis.tail, df)
        ends = {end: estimate + (np.asarray(table[end]) - estimate) * stretch for end in ("lower", "upper")}
    else:
        wider = at_levels(hypothesis._replace(level=1 - t_tails(critical, df).ravel() * sides / 2))
        ends = {end: wider[end] for end in ("lower", "upper")}
    changed = {"p": stepped, **ends}
    return {**table, **{name: np.where(tests > 1, values, table[name]) for name, values in changed.items()}}
