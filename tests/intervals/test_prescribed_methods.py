"""Satterthwaite, MLS, Wald and the exact ratio against mean squares; meta-analysis against metafor 3.8-1."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import henderson as hd

ENDS = ["lower", "upper"]


def sums(theta):
    return {"total": theta.sum(), "sd": theta.sum() ** 0.5, "between": theta[0]}


@pytest.fixture(scope="module")
def squares(dyestuff):
    """The mean squares between and within the batches, on 5 and 24 df."""
    by_batch = dyestuff.groupby("Batch")["Yield"]
    return np.array([5 * by_batch.mean().var(), by_batch.var().mean()])


def test_satterthwaite_has_the_df_of_the_mean_squares(batches, squares):
    terms = squares * [1 / 5, 4 / 5]
    df = terms.sum() ** 2 / np.sum(terms**2 / [5, 24])
    total = df * terms.sum() / stats.chi2.ppf([0.975, 0.025], df)
    assert_allclose(
        batches.confint(sums, method="satterthwaite")[ENDS][:2], [total, np.sqrt(total)], rtol=1e-7
    )


def test_mls_is_graybill_and_wangs_and_tings(batches, squares):
    df, found = np.array([5, 24]), batches.confint(sums, method="mls")[ENDS]
    G, H = 1 - df / stats.chi2.ppf(0.975, df), df / stats.chi2.ppf(0.025, df) - 1
    terms = squares * [1 / 5, 4 / 5]
    total = terms.sum() + np.array([-np.linalg.norm(G * terms), np.linalg.norm(H * terms)])
    (a, b), (F, f) = squares / 5, stats.f.ppf([0.975, 0.025], 5, 24)
    below = (G[0] * a) ** 2 + (H[1] * b) ** 2 + ((F - 1) ** 2 - (G[0] * F) ** 2 - H[1] ** 2) / F * a * b
    above = (H[0] * a) ** 2 + (G[1] * b) ** 2 + ((1 - f) ** 2 - (H[0] * f) ** 2 - G[1] ** 2) / f * a * b
    assert_allclose(found, [total, np.sqrt(total), [a - b - below**0.5, a - b + above**0.5]], rtol=1e-7)


def test_wald_is_derive(batches):
    assert_allclose(
        batches.confint(sums, method="wald"), batches.derive(sums)[["estimate", *ENDS]], rtol=1e-12
    )


@pytest.mark.parametrize("method", ["profile", "satterthwaite", "mls", "wald"])
def test_each_test_is_that_of_its_interval(batches, method):
    limits = batches.confint(sums, 0.9, method=method)
    for end, side in zip(ENDS, ["greater", "less"], strict=True):
        assert_allclose(
            batches.test_theta(sums, limits[end], method=method, alternative=side)["p"], 0.05, rtol=1e-5
        )


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_exact_ratio_of_a_balanced_design_has_the_F_law(dyestuff, squares, method):
    small, large = (hd.fit(f"Yield ~ 1{more}", dyestuff, method=method) for more in ("", " + (1 | Batch)"))
    table = hd.compare(small, large, test="exact", seed=1)
    p = stats.f.sf(squares[0] / squares[1], 5, 24)
    assert abs(table["p"][1] - p) < 3 * table["p_se"][1] < 0.001
    assert table.equals(hd.compare(small, large, test="exact", seed=1))


def test_the_exact_law_names_the_bootstrap_where_it_does_not_hold(batches):
    held = batches.model.fit(fixed={"Batch.var": 100})
    with pytest.raises(hd.InputError, match=r"not exact.*bootstrap"):
        hd.compare(held, batches, test="exact")


# rma(y, v, mods = ~x, method =, test = "knha"): τ², the slope, its se and its p.
METAFOR = {
    "reml": [0.1171141819, 0.316793782, 0.09349136421, 0.01470313325],
    "dersimonian-laird": [0.1302358079, 0.3169545379, 0.09307833694, 0.01440264129],
    "paule-mandel": [0.09018619012, 0.3161611031, 0.09460007471, 0.01557147588],
}


@pytest.mark.parametrize("method", METAFOR)
def test_a_meta_regression(studies, method):
    fit = hd.fit("y ~ x + (1 | study)", studies, known_variance="v", method=method)
    fit = pickle.loads(pickle.dumps(fit))
    slope = fit.coefficients("knapp-hartung").loc["x"]
    assert_allclose(
        [*fit.theta, *slope[["estimate", "se", "p"]], slope["df"]], [*METAFOR[method], 6], rtol=1e-7
    )
    assert_allclose(fit.test("x", ddf="knapp-hartung").p, slope["p"])
    assert_allclose(fit.confint(method="q-profile")[ENDS], [[0, 0.7828319828]], rtol=1e-7)
    assert "knapp-hartung" in fit.summary("knapp-hartung")
    if method == "dersimonian-laird":
        assert_allclose(fit.variance_components()["se"], 0.1359103596, rtol=1e-7)


def test_the_q_profile_of_monotone_functions_and_a_prediction(studies):
    fit = hd.fit("y ~ 1 + (1 | study)", studies, known_variance="v")
    tau2 = np.array([0.1040226086, 1.879072355])

    def forms(theta):
        return jnp.array([theta[0] ** 0.5, 1 / theta[0]])

    limits = fit.confint(forms, method="q-profile")
    assert_allclose(limits[ENDS], [np.sqrt(tau2), 1 / tau2[::-1]], rtol=1e-7)
    assert_allclose(
        fit.test_theta(forms, limits["lower"], method="q-profile", alternative="greater")["p"], 0.025
    )
    new = fit.predict({"study": [99]}, "knapp-hartung", new_levels=True)
    assert_allclose(new[ENDS], [[-0.8933442867, 2.267054606]], rtol=1e-7)


def test_studies_that_agree_too_well(studies):
    model = hd.Model.from_formula(
        "y ~ 1 + (1 | study)", studies.assign(y=studies["y"] / 20), known_variance="v"
    )
    for method in ("dersimonian-laird", "paule-mandel"):
        fit = model.fit(method=method)
        assert fit.theta[0] == 0 and fit.boundary
    with pytest.warns(hd.HendersonWarning, match="empty Q-profile"):
        assert fit.confint(method="q-profile")[ENDS].to_numpy().tolist() == [[0, 0]]


def test_many_meta_analyses_in_one_frame(studies):
    sets = {"all": studies, "some": studies[2:]}
    many = hd.fit_by(
        "y ~ 1 + (1 | study)", pd.concat(sets, names=["set"]).reset_index(), "set", known_variance="v"
    )
    assert_allclose(
        many.confint(method="q-profile").loc["all"][ENDS], [[0.1040226086, 1.879072355]], rtol=1e-7
    )
    for name, data in sets.items():
        one = hd.fit("y ~ 1 + (1 | study)", data, known_variance="v")
        assert_allclose(many.confint().loc[name], one.confint(), rtol=1e-6)
        assert_allclose(
            many.coefficients("knapp-hartung").loc[name], one.coefficients("knapp-hartung"), rtol=1e-6
        )
