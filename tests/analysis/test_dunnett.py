"""The law of the largest |t| for any correlations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import henderson as hd
from henderson.analysis import dunnett, studentized_range

T = np.array([0.1, 1, 2, 3, 5, 9])


def correlation(root):
    root = root / np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def tail(law, df):
    return np.exp(law.log_tail(T, np.full(len(T), df)))


@pytest.mark.parametrize(
    ("treatments", "df", "level", "tabled"),
    [(2, 5, 0.95, 3.03), (3, 20, 0.95, 2.54), (9, 10, 0.95, 3.24), (4, np.inf, 0.99, 3.00)],
)
def test_critical_values_are_those_of_dunnetts_table(treatments, df, level, tabled):
    law = dunnett.of_correlation((1 + np.eye(treatments)) / 2)
    assert law.quantile(level, np.array([df]))[0] == pytest.approx(tabled, abs=0.005)


def test_independent_members_follow_sidak():
    expected = -np.expm1(7 * np.log1p(-2 * special.ndtr(-T)))
    assert_allclose(tail(dunnett.of_correlation(np.eye(7)), np.inf), expected, rtol=1e-6)


@pytest.mark.parametrize(("means", "rtol"), [(3, 1e-6), (6, 1e-5), (12, 1e-3), (30, 1e-3)])
def test_all_differences_follow_the_studentized_range(means, rtol):
    first, second = np.triu_indices(means, 1)
    law = dunnett.of_correlation(correlation(np.eye(means)[first] - np.eye(means)[second]))
    assert_allclose(tail(law, 7.5), tail(studentized_range.of_means(means), 7.5), rtol=rtol)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(2, 6))
def test_any_correlations_in_any_order_and_with_repeats(seed, q):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(q, q + 1))
    law = dunnett.of_correlation(correlation(root))
    ends = np.full(q, law.quantile(0.9, np.array([np.inf]))[0])
    normal = stats.multivariate_normal(cov=correlation(root), seed=0, maxpts=100_000)
    assert normal.cdf(ends, lower_limit=-ends) == pytest.approx(0.9, abs=1e-4)
    shuffled = rng.permutation(np.vstack([root, root[:1]])) * rng.choice([-1, 1], (q + 1, 1))
    assert_allclose(tail(dunnett.of_correlation(correlation(shuffled)), 9), tail(law, 9), rtol=1e-7)


def test_a_matrix_that_is_no_correlation_is_refused():
    with pytest.raises(hd.NotEstimableError, match="no joint law"):
        dunnett.of_correlation(1.7 * np.eye(4) - 0.7)
