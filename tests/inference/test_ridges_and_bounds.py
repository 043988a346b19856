"""Inference on a ridge of the likelihood, on a bound, and at extreme scales. The data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import henderson as hd

RANDOM = np.random.default_rng(11)
PANEL = pd.DataFrame({"g": np.arange(40) % 9, "h": RANDOM.integers(4, size=40), "x": RANDOM.normal(size=40)})
PANEL["y"] = PANEL.x + RANDOM.normal(size=9)[PANEL.g] + RANDOM.normal(size=40)
FLAT = PANEL.assign(y=PANEL.y - PANEL.groupby("g").y.transform("mean"))


@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_the_df_are_the_same_all_along_a_ridge():
    random, sequence = np.random.default_rng(2), np.repeat(np.arange(21) % 3, 3)
    data = pd.DataFrame(
        {"subject": np.arange(63) // 3, "drug": np.where(np.arange(63) % 3 == sequence, "T", "R")}
    )
    data["y"] = 2 * random.normal(size=21)[data.subject] + random.normal(size=63) * (1 + (data.drug == "T"))
    model = hd.Model.from_formula("y ~ drug + csh(drug | subject)", data, "diag(drug)")
    identified = model.fit(information="observed", fixed={"Residual.var(T)": 0.5})
    expected, theta = identified.coefficients("satterthwaite"), identified.theta
    assert_allclose(expected.df, 20, rtol=1e-8)
    end = theta + np.array([0, 0.5, 0, 0, -0.5]) * (1 - 1e-7)
    end[2] *= np.sqrt(theta[1] / end[1])
    for start in (None, end):
        found = model.fit(information="observed", start=start).coefficients("satterthwaite")
        assert_allclose(found[["se", "df"]], expected[["se", "df"]], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_a_search_that_slides_to_a_singular_R_comes_back_along_its_ridge():
    subject, place = np.divmod(np.arange(63), 3)
    data = pd.DataFrame({"subject": subject, "drug": np.where(place == subject % 3, "T", "R")})
    checked = 0
    for seed in range(40):
        random = np.random.default_rng(seed)
        data["y"] = (2 + (data.drug == "T")) * random.normal(size=21)[subject] + random.normal(size=63)
        of_R, of_T = data.y[data.drug == "R"].to_numpy().reshape(21, 2), data.y[data.drug == "T"]
        S, within = np.cov(of_R.mean(axis=1), of_T), of_R.var(axis=1, ddof=1).mean()
        # Where these moments lie inside the bounds, the tests are t tests of the subjects' means.
        if S[1, 1] - S[0, 1] ** 2 / (S[0, 0] - within / 2) > 0.4:
            fit = hd.fit(
                "y ~ drug + csh(drug | subject)", data, residual="diag(drug)", information="observed"
            )
            # At the ridge's other end, ρ = 1, the search stops up to 3e-4 standard errors short.
            assert_allclose(
                fit.coefficients("satterthwaite").df, 20, rtol=1e-3 if fit.theta[2] == 1 else 1e-5
            )
            checked += 1
    assert checked >= 20


@pytest.fixture(scope="module")
def flat():
    return hd.fit("y ~ 1 + (1 | g)", FLAT)


def test_a_standard_deviation_of_0_gives_the_df_of_its_variance(flat):
    sd = hd.cov.Custom(lambda t: t[0] ** 2 * jnp.eye(1), [1.0], [(0, None)])
    fit = hd.fit("y ~ 1 + sd(1 | g)", FLAT, covariances={"sd": sd})
    assert fit.theta[0] < 1e-7
    assert_allclose(fit.coefficients().df, flat.coefficients().df, rtol=1e-6)


def test_a_variance_of_0_costs_only_its_own_rows(flat):
    with pytest.warns(hd.HendersonWarning, match="'group' has no interval.*g.var"):
        table = flat.derive(lambda v: {"group": v[0] ** 0.5, "error": v[1] ** 0.5})
    assert table.se.isna().tolist() == [True, False]
    with pytest.warns(hd.HendersonWarning, match="no width"):
        flat.derive(lambda v: v[0] ** 2)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda v: jnp.log1p(v)[np.array([0, 2])], "does not have"),
        (lambda v: v[1].item() * v[1], "item"),
        (lambda v, b: v, "θ alone"),
    ],
)
def test_derive_refuses_what_jax_would_get_wrong(flat, fn, message):
    with pytest.raises(hd.InputError, match=message):
        flat.derive(fn)


@pytest.mark.parametrize("solver", ["nested", "sparse"])
def test_the_mse_after_ml_is_that_of_datta_and_lahiri(solver):
    data = PANEL.assign(area=range(40), v=0.3 + PANEL.h / 4)
    fit = hd.fit("y ~ x + (1 | area)", data, known_variance="v", method="ml", solver=solver)
    X, (A,), D = fit.model.X, fit.theta, data.v.to_numpy()
    W, Phi = 1 / (A + D), np.linalg.inv(X.T / (A + D) @ X)
    variance, B = 2 / np.sum(W**2), D * W
    areas = np.hstack([X, np.eye(40)])
    known, adjusted = (np.diag(fit.mse(areas, kind)) for kind in ("blup", "kackar-harville"))
    bias = -np.trace(Phi @ (X.T * W**2 @ X)) * variance / 2
    assert_allclose(fit.predict(ddf="prasad-rao").se ** 2, 2 * adjusted - known - bias * B**2, rtol=1e-8)


def test_the_likelihood_exists_exactly_where_V_is_definite():
    model = hd.Model.from_formula("y ~ 1 + (1 | g) + (1 | h)", PANEL)
    thetas = np.array([[1, v, 1] for v in (-1, -0.5, -0.2, -0.1, -0.05, 0, 1)])
    same = [np.equal.outer(*[PANEL[name].to_numpy()] * 2) for name in "gh"]
    definite = [np.linalg.eigvalsh(same[0] + v * same[1] + np.eye(40))[0] > 0 for v in thetas[:, 1]]
    with jax.enable_x64(True):
        assert np.isfinite(jax.jit(jax.vmap(model.loglik))(thetas)).tolist() == definite
    assert definite[4] and not definite[0]


@pytest.mark.parametrize("extreme", [{"w": np.append(1e13, np.ones(39))}, {"y": PANEL.y * 1e58}])
def test_extreme_scales_get_a_warning(extreme):
    with pytest.warns(hd.HendersonWarning) as caught:
        hd.fit("y ~ 1 + (1 | g)", PANEL.assign(**{"w": 1.0} | extreme), weights="w")
    assert any("digits" in str(each.message) for each in caught)


def test_weights_in_any_unit_give_the_same_table():
    usual, scaled = (
        hd.fit("y ~ 1 + (1 | g)", PANEL.assign(w=w), weights="w").coefficients() for w in (1.0, 1e140)
    )
    assert_allclose(scaled, usual, rtol=1e-6)


def test_means_see_that_subjects_are_nested():
    data = PANEL.assign(arm=np.where(PANEL.g < 3, "a", "b"), side=np.where(PANEL.h < 2, "l", "r"))
    with pytest.warns(hd.HendersonWarning, match="full rank"):
        fit = hd.fit("y ~ arm + C(g) + side", data)
    cells = fit.predict(pd.DataFrame({"g": range(9), "arm": list("aaabbbbbb"), "side": "l"})).estimate
    assert_allclose(fit.means("side").estimate["l"], (cells[:3].mean() + cells[3:].mean()) / 2)


def test_what_cannot_be_drawn_is_refused(flat):
    with pytest.raises(hd.InputError, match="GiB"):
        flat.simulate(10**13)
    plan = hd.Model.from_formula("~ 1", {"t": range(5)}, "arma(t, p=2)")
    with pytest.raises(hd.InputError, match="stationary"):
        plan.simulate([1, -0.7, 0.5], [0])
