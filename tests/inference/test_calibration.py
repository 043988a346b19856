"""Intervals for random effects keep their level, on simulated data from one unbalanced one-way design."""

import functools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from oracle import Dense
from scipy import stats

import henderson as hd
from henderson.core import df

DRAWS, ADJUSTED = 10_000, "kenward-roger-adjusted-df"
Z = np.repeat(np.eye(10), [2, 2, 3, 3, 4, 4, 5, 5, 6, 6], axis=0)
X = np.ones((len(Z), 1))
# The effect and the mean of the smallest group and of the largest.
FUNCTIONS = np.column_stack([[0, 0, 1, 1], np.eye(10)[[0, 9, 0, 9]]])


@functools.cache
def simulated(ratio):
    """The responses, their fits, and the true values of the functions."""
    rng = np.random.default_rng(2012)
    u = np.sqrt(ratio) * rng.normal(size=(10, DRAWS))
    Y = Z @ u + rng.normal(size=(len(Z), DRAWS))
    fits = hd.Model(Y[:, 0], X, [Z]).fit_many(Y)
    assert fits.converged.all()
    return Y, fits, (FUNCTIONS[:, 1:] @ u).T


def intervals(ratio, ddf):
    """The coverage and the median width for each function."""
    _, fits, truth = simulated(ratio)
    table = fits.estimate(FUNCTIONS, ddf, arrays=True)
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return covered.mean(axis=0), np.median(table["upper"] - table["lower"], axis=0)


def test_the_adjusted_mse_is_nearly_unbiased_where_the_plain_one_is_too_small():
    _, fits, truth = simulated(1)
    with pytest.warns(hd.HendersonWarning, match="no width"):
        plain = fits.estimate(FUNCTIONS, "asymptotic", arrays=True)
    adjusted = fits.estimate(FUNCTIONS, "prasad-rao", arrays=True)
    mse = np.mean((plain["estimate"] - truth) ** 2, axis=0)
    # The Monte Carlo error of each ratio is 0.015.
    np.testing.assert_allclose(np.mean(adjusted["se"] ** 2, axis=0) / mse, 1, atol=0.05)
    assert np.mean(plain["se"] ** 2 / mse) < 0.9


@pytest.mark.parametrize("ratio", [0.1, 0.5, 2])
@pytest.mark.parametrize("ddf", [None, ADJUSTED])
def test_intervals_cover(ratio, ddf):
    assert intervals(ratio, ddf)[0].min() >= 0.93


def test_the_plug_in_interval_does_not_cover():
    with pytest.warns(hd.HendersonWarning, match="no width"):
        assert intervals(0.5, "asymptotic")[0].max() < 0.93


def test_adjusted_df_halve_the_intervals_of_a_small_variance():
    assert np.all(intervals(0.1, ADJUSTED)[1][:2] < intervals(0.1, None)[1][:2] / 2)


@pytest.mark.parametrize("rows", [[0], [3], [0, 1], [0, 1, 2]])
@pytest.mark.parametrize("random", [False, True])
def test_adjusted_df_against_the_dense_calculation(rows, random, monkeypatch):
    y = simulated(1)[0][:, 0]
    wide = np.column_stack([X, np.random.default_rng(0).normal(size=(len(Z), 3))])
    fit, dense = hd.Model(y, wide, [Z]).fit(), Dense.simple(y, wide, [Z])
    functions = np.hstack([np.eye(4), random * FUNCTIONS[:, 1:]])[rows]
    mse, slopes = dense.adjusted_mse(fit.theta, functions), dense.mse_gradient(fit.theta, functions)
    Sigma, N = np.linalg.inv(dense.information(fit.theta)), np.linalg.solve(mse, slopes)
    A = np.einsum("ij,iaa,jbb", Sigma, N, N), np.einsum("ij,iab,jba", Sigma, N, N)
    monkeypatch.setattr(dense, "A1_A2", lambda *_: A)
    test, table = fit.test(functions, ddf=ADJUSTED), fit.estimate(functions, ADJUSTED)
    found = [test.F, test.scale, test.num_df, test.den_df, test.p]
    np.testing.assert_allclose(found, dense.test(fit.theta, functions), rtol=1e-7)
    variance = np.einsum("ij,iaa,jaa->a", Sigma, slopes, slopes)
    np.testing.assert_allclose(table["se"] ** 2, np.diag(mse), rtol=1e-7)
    np.testing.assert_allclose(table["df"], 2 * np.diag(mse) ** 2 / variance, rtol=1e-7)


def with_traces(q, A1, A2):
    """Derivatives N that have these traces."""
    N = np.zeros((2, q, q))
    N[0] = np.sqrt(A1) / q * np.eye(q)
    N[1, 0, 1] = N[1, 1, 0] = np.sqrt(max(A2 - A1 / q, 0) / 2)
    return N


def critical(q, law):
    return stats.f.isf(0.05, q, law.df) / law.scale


@given(st.integers(2, 30), st.floats(0.01, 5), st.floats(0, 1))
@example(2, 0.99, 0.9)
@example(3, 1, 0.5)
@example(10, 0.803, 0.5)
def test_a_region_for_random_effects_is_neither_tiny_nor_huge(q, A2_over_q, share):
    law = df.KENWARD_ROGER.law(with_traces(q, share * q**2 * A2_over_q, q * A2_over_q), True)
    balanced = stats.f.isf(0.05, q, max(2 / A2_over_q, 1))
    assert max(stats.chi2.isf(0.05, q) / q, balanced / 2) < critical(q, law) < 2 * balanced
    assert not law.fallback


def test_the_pole_of_the_scale_makes_nothing_significant():
    q, A2 = 10, np.linspace(7.5, 8.5, 1001)
    law = df.kenward_roger(np.array([with_traces(q, q * each / 2, each) for each in A2]))
    assert np.all(critical(q, law) > stats.f.isf(0.05, q, 2 * q / A2) / 2)
    assert law.fallback[-1] and not law.fallback[0]


@pytest.mark.parametrize(("q", "m"), [(q, q + spare) for q in (2, 3, 7) for spare in (0, 1, 2, 3, 20)])
def test_hotelling_is_exact_down_to_one_df(q, m):
    law = df.kenward_roger(with_traces(q, 2 * q / m, q * (q + 1) / m))
    np.testing.assert_allclose([law.scale, law.df, law.fallback], [(m - q + 1) / m, m - q + 1, 0])
