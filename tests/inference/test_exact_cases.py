"""Designs for which the answer is known exactly: balanced ANOVA, the paired t-test and Hotelling's T²."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import henderson as hd


def long(values, *names):
    index = pd.MultiIndex.from_product(
        [[f"{n}{i}" for i in range(s)] for n, s in zip(names, values.shape, strict=True)], names=names
    )
    return pd.DataFrame({"y": values.ravel()}, index).reset_index()


@settings(max_examples=25)
@given(st.integers(2, 12), st.integers(2, 6), st.integers(0, 10**6))
def test_one_way_anova(groups, size, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))
    between, within = size * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
    fit = hd.fit("y ~ 1 + (1 | g)", long(y, "g", "i"))
    assert fit.converged
    assert fit.boundary == (between < within)
    if fit.boundary:
        assert fit.theta[0] == 0
        np.testing.assert_allclose(fit.theta[1], y.var(ddof=1), rtol=1e-7)
    else:
        np.testing.assert_allclose(fit.theta, [(between - within) / size, within], atol=1e-7 * between)
        np.testing.assert_allclose(fit.coefficients()["se"], np.sqrt(between / y.size), rtol=1e-7)
    np.testing.assert_allclose(fit.coefficients()["df"], groups - 1)


@pytest.mark.parametrize("ddf", ["kenward-roger", "satterthwaite"])
@pytest.mark.parametrize("blocks", [2, 3, 5])
def test_split_plot(blocks, ddf):
    """With 2 and 3 blocks the whole plots have 2 and 4 df, where the general formula is 0/0."""
    rng = np.random.default_rng(blocks)
    y = (
        40 * rng.normal(size=(blocks, 1, 1))
        + 5 * rng.normal(size=(blocks, 3, 1))
        + rng.normal(size=(blocks, 3, 4))
    )
    fit = hd.fit("y ~ a + b + (1 | block / a)", long(y, "block", "a", "b"))
    plots = y.mean(axis=2)
    error = plots - plots.mean(axis=0) - plots.mean(axis=1, keepdims=True) + plots.mean()
    df = 2 * (blocks - 1)
    F = blocks * plots.mean(axis=0).var(ddof=1) / (np.sum(error**2) / df)
    test = fit.test(["a[T.a1]", "a[T.a2]"], ddf=ddf)
    assert not fit.boundary
    np.testing.assert_allclose(
        [test.F, test.scale, test.den_df, test.p], [F, 1, df, stats.f.sf(F, 2, df)], rtol=1e-6
    )
    np.testing.assert_allclose(
        fit.coefficients(ddf=ddf)["df"].iloc[1:], [df] * 2 + [9 * blocks - 3] * 3, rtol=1e-6
    )


def test_no_random_term_is_least_squares():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=9), "y": rng.normal(size=9)})
    row, line = hd.fit("y ~ x", data).coefficients().loc["x"], stats.linregress(data.x, data.y)
    np.testing.assert_allclose(row[["estimate", "se", "df", "p"]], [line.slope, line.stderr, 7, line.pvalue])


def test_known_variances_alone_give_the_weighted_mean():
    data = pd.DataFrame({"y": [1.0, 2.5, 0.3], "v": [0.5, 2, 0.1]})
    row = hd.fit("y ~ 1", data, known_variance="v").coefficients().iloc[0]
    expected = [np.average(data.y, weights=1 / data.v), np.sum(1 / data.v) ** -0.5, np.inf]
    np.testing.assert_allclose(row[["estimate", "se", "df"]], expected)


def repeated_measures(visits):
    rng = np.random.default_rng(visits)
    return rng.normal(size=(9, visits)) @ rng.normal(size=(visits, visits)) + np.arange(visits)


@pytest.mark.parametrize(
    ("structure", "ddf"), [("us", "kenward-roger"), ("us", "satterthwaite"), ("csh", "kenward-roger-2009")]
)
def test_the_paired_t_test(structure, ddf):
    y = repeated_measures(2)
    row = hd.fit("y ~ t", long(y, "s", "t"), residual=f"{structure}(t | s)").coefficients(ddf=ddf).iloc[1]
    paired = stats.ttest_rel(y[:, 1], y[:, 0])
    np.testing.assert_allclose(row[["t", "df", "p"]], [paired.statistic, 8, paired.pvalue], rtol=1e-6)


def test_hotellings_t_squared():
    y = repeated_measures(3)
    changes = y[:, 1:] - y[:, :1]
    T2 = 9 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    test = hd.fit("y ~ t", long(y, "s", "t"), residual="us(t | s)").test(["t[T.t1]", "t[T.t2]"])
    np.testing.assert_allclose([test.F, test.den_df], [T2 * 7 / (2 * 8), 7], rtol=1e-6)
