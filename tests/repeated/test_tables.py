"""The analyses of many fits are those of the single ones, and power is that of the exact test."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import henderson as hd
from henderson.analysis import multiplicity, studentized_range

FORMULA = "y ~ arm + x + (1 | g)"
LACKING = "ignore:.*(undetermined|There are NaN):henderson.HendersonWarning"


@pytest.fixture(scope="module")
def gapped(data, oneway, Y):
    """A complete response, one with gaps, one that lacks an arm, and a constant; and the single fits."""
    Y = Y[:, 30:34].copy()
    Y[[0, 1, 9, 17, 33], 1] = Y[data.arm == "b", 2] = np.nan
    Y[:, 3] = 1
    with pytest.warns(hd.HendersonWarning):
        many = oneway.fit_many(Y)
    return many, [hd.fit(FORMULA, data.assign(y=y)) for y in Y.T[:3]]


@pytest.mark.filterwarnings(LACKING)
@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.anova(),
        lambda fit: fit.anova(1, "satterthwaite"),
        lambda fit: fit.means("arm"),
        lambda fit: fit.means("arm", by="x", at={"x": [0, 2]}, level=0.9),
        lambda fit: fit.pairwise("arm"),
        lambda fit: fit.pairwise("arm", by="x", at={"x": [0, 2]}, adjust="holm"),
        lambda fit: fit.derive(lambda theta: {"share": theta[0] / theta.sum()}, scale="logit"),
    ],
)
def test_each_analysis_is_that_of_the_single_fit(gapped, ask):
    many, singles = gapped
    table = ask(many)
    for j, one in enumerate(singles):
        expected, found = ask(one), table.loc[j].dropna()
        assert list(found.index) == list(expected.index) and list(found) == list(expected)
        assert_allclose(found, expected, rtol=1e-5)
    assert table.loc[3].isna().all(axis=None)


def test_fractions_on_an_edge_have_no_logit_interval(many):
    with pytest.warns(hd.HendersonWarning, match=f"{many.boundary.sum()} have no interval"):
        table = many.derive(lambda theta: theta / jnp.sum(theta), scale="logit", arrays=True)
    assert_allclose(table["estimate"], many.theta / many.theta.sum(axis=1, keepdims=True))
    assert np.array_equal(np.isnan(table["lower"]).any(axis=1), many.boundary)


def test_derived_values_of_an_unstructured_term(sleepstudy):
    fit = hd.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
    table = fit.model.fit_many(fit.model.response[:, None]).derive(lambda theta: theta)
    assert_allclose(table["se"], fit.variance_components()["se"], rtol=1e-6)


@pytest.mark.filterwarnings(LACKING)
def test_p_is_adjusted_over_the_responses_that_have_one(gapped, many):
    table = many.coefficients(arrays=True, across="bh")
    assert_allclose(table["p_adjusted"], stats.false_discovery_control(table["p"], axis=0))
    test = gapped[0].test("x", across="holm").to_frame()
    assert test.p_adjusted.min() == pytest.approx(min(3 * test.p.min(), 1)) and np.isnan(test.p_adjusted[3])
    with pytest.raises(hd.InputError, match="across is 'fdr'"):
        many.anova(across="fdr")


@given(st.lists(st.floats(0, 1) | st.just(np.nan), min_size=1, max_size=12))
def test_the_stepwise_rules_follow_their_definitions(values):
    p = np.array(values)
    known = np.sort(p[~np.isnan(p)])
    for rule in ("bh", "holm"):
        for own, found in zip(p, multiplicity.across_responses(p, rule), strict=True):
            bh = [x * len(known) / (i + 1) for i, x in enumerate(known) if x >= own]
            holm = [x * (len(known) - i) for i, x in enumerate(known) if x <= own]
            assert_allclose(
                found, np.nan if np.isnan(own) else min(1, min(bh) if rule == "bh" else max(holm))
            )


@settings(max_examples=25)
@given(st.floats(0, 9), st.sampled_from([2, 3, 10, 200]), st.floats(0, 9) | st.just(np.inf))
def test_the_studentized_range_is_scipys(q, k, log_df):
    df = np.exp([log_df])
    law = studentized_range.of_means(k)
    tail = np.exp(law.log_tail(np.array([q / np.sqrt(2)]), df))
    assert_allclose(tail, stats.studentized_range.sf(q, k, df), rtol=1e-6, atol=1e-10)
    assert_allclose(np.exp(law.log_tail(law.quantile(0.99, df), df)), 0.01)


@pytest.mark.parametrize("df", [0.6, 1, 7.5, 400])
def test_the_range_of_two_is_a_t_far_into_the_tail(df):
    t = np.array([0.01, 2, 30, 1e3])
    expected = np.log(2) + stats.t.logsf(t, df)
    found = studentized_range.of_means(2).log_tail(t, np.full(4, df))
    assert_allclose(found[expected > -600], expected[expected > -600], rtol=0, atol=1e-6)


@pytest.fixture(scope="module")
def plan():
    """Twelve clusters of five in two arms, and no response."""
    return hd.Model.from_formula(
        "~ arm + (1 | g)", pd.DataFrame({"g": range(60)}).mod(12).assign(arm=lambda d: d.g % 2)
    )


@pytest.mark.parametrize("effect", [0, 3])
def test_power_is_that_of_the_t_test_on_the_cluster_means(plan, effect):
    found = plan.power("arm", {"g.var": 4, "Residual.var": 1}, {"arm": effect}, 4000, seed=1, alpha=0.1)
    exact = stats.nct(10, effect / np.sqrt(2 * (4 + 1 / 5) / 6))
    assert (
        abs(found.power - exact.sf(stats.t.isf(0.05, 10)) - exact.cdf(stats.t.ppf(0.05, 10))) < 3 * found.se
    )
    assert (found.draws, found.failed, found.ddf) == (4000, 0, "kenward-roger")
    p = plan.fit_many(plan.simulate([4, 1], [0, effect], 4000, seed=1)).test("arm").p
    assert found.power == np.mean(p <= 0.1)


def test_a_model_simulates_as_its_fit_does(oneway):
    fit = oneway.fit()
    assert oneway.simulate(fit.theta, fit.coefficients()["estimate"][::-1], 3, seed=2).equals(
        fit.simulate(3, seed=2)
    )


def test_bad_input(plan, oneway, Y):
    for call, message in [
        (plan.fit, "needs a response"),
        (lambda: plan.y, "needs a response"),
        (lambda: plan.scan(np.ones((60, 1))), "needs a response"),
        (lambda: plan.simulate({"g.var": 1}, [0, 0]), "lacks Residual.var"),
        (lambda: plan.simulate([-1, 1], [0, 0]), "outside"),
        (lambda: plan.simulate([1, 1], [0]), "b needs"),
        (lambda: plan.simulate([1, 1], {"arms": 1}), "Did you mean 'arm'"),
        (lambda: plan.power("arm", [1, 1], [0, 0], alpha=5), "alpha is 5"),
        (lambda: oneway.scan(Y[:, :1]).anova(), "scanned column"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            call()
