"""The default intervals and the profile, against n × n calculations and closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense_roots import DenseRoots
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import henderson as hd

Z = stats.norm.ppf(0.975)
ONE_WAY, ENDS = "Yield ~ 1 + (1 | Batch)", ["lower", "upper"]
POSITIVE, SHARE = (1e-9, None), (0, 0.999)


def same(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == labels)


def forms(theta):
    """One variance and one share, each in several forms."""
    share = theta[0] / theta.sum()
    return {
        "var": theta[0],
        "sd": theta[0] ** 0.5,
        "log": jnp.log(theta[0]),
        "share": share,
        "ratio": theta[1] / theta[0],
    }


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 1e7]))
def test_a_share_with_weights_and_an_offset_in_any_unit(dyestuff, seed, unit):
    random = np.random.default_rng(seed)
    w, offset, group = random.uniform(0.5, 3, 30), random.normal(size=30), np.arange(30) // 5
    y = np.linspace(-2, 2, 6)[group] + random.normal(size=30) / np.sqrt(w)
    data = dyestuff.assign(Yield=unit * (y + offset), w=w, o=unit * offset).sample(frac=1, random_state=seed)
    found = hd.fit(ONE_WAY, data, weights="w", offset="o").confint(forms).loc["share"]

    def V(phi):
        return phi[1] * (phi[0] * same(group) + (1 - phi[0]) * np.diag(1 / w))

    dense = DenseRoots(y, np.ones((30, 1)), V, [0.5, 3], [SHARE, POSITIVE])
    assert_allclose([dense.modified(found[end]) for end in ENDS], [Z, -Z], atol=1e-5)


def test_the_exact_limits_of_a_balanced_share_are_nearly_met(batches):
    """0.083836 and 0.847877 come from the F law. The profile is off by 0.02."""
    assert_allclose(batches.confint(forms).loc["share", ENDS], [0.083836, 0.847877], atol=5e-4)


@pytest.mark.parametrize("name", ["batches", "at_zero"])
def test_the_limits_do_not_depend_on_the_form_of_a_function(name, request):
    var, sd, log, share, ratio = request.getfixturevalue(name).confint(forms)[ENDS].to_numpy()
    assert_allclose([sd**2, np.exp(log)], [var, var], rtol=1e-6)
    assert_allclose(1 / (1 + ratio[::-1]), share, rtol=1e-6)


def test_an_estimate_of_0_has_an_interval_that_holds_the_profile(at_zero):
    found, profile = (
        at_zero.confint(forms, method=each).loc["var"] for each in ("modified-profile", "profile")
    )
    y, group = at_zero.model.y, same(np.arange(30) // 5)
    dense = DenseRoots(
        y, np.ones((30, 1)), lambda phi: phi[0] * group + phi[1] * np.eye(30), [1, 9], [(0, None), POSITIVE]
    )
    assert found["lower"] == profile["lower"] == 0
    assert_allclose(dense.r(profile["upper"])[0], -Z, atol=1e-6)

    # The efficient score is a difference of the two mean squares, on 5 and 24 df.
    r, (between, within) = dense.r(found["upper"])
    df, spread = np.array([5, 24]), np.array([5 * between + within, -within])
    skewness = np.sum(8 * spread**3 / df**2) / np.sum(2 * spread**2 / df) ** 1.5
    assert_allclose(r + skewness / 6, -Z, atol=1e-6)


def test_one_sided_limits_and_the_test_that_they_invert(batches):
    two = batches.confint(forms, 0.9)
    greater, less = (batches.confint(forms, alternative=side) for side in ("greater", "less"))
    assert_allclose([greater["lower"], less["upper"]], [two["lower"], two["upper"]], rtol=1e-6)
    assert greater["upper"].tolist() == [np.inf, np.inf, np.inf, 1, np.inf]
    assert less["lower"].tolist() == [0, 0, -np.inf, 0, 0]
    assert_allclose(batches.test_theta(forms, two["lower"], alternative="greater")["p"], 0.05, rtol=1e-5)
    assert_allclose(batches.test_theta(forms, two["upper"])["p"], 0.1, rtol=1e-5)


def test_near_the_estimate_r_star_is_that_of_the_closed_form(batches):
    """The residual's mean square is σ²χ²/24 by itself, and then u = √12 (x − 1) for x = σ̂²/σ²."""

    def closed(x):
        r = np.sign(x - 1) * np.sqrt(24 * (x - 1 - np.log(x)))
        return r + np.log(np.sqrt(12) * (x - 1) / r) / r

    for x in (0.9, 0.999, 1.004, 1.2):
        assert_allclose(
            batches.test_theta("Residual.var", batches.theta[1] / x)["statistic"], closed(x), atol=1e-5
        )
    median = batches.confint("Residual.var", 0.5, alternative="greater")["lower"]
    assert_allclose(median, batches.theta[1] / optimize.brentq(closed, 0.9, 0.999), rtol=1e-5)


def test_a_variance_of_0_is_tested_as_the_F_law_does(batches):
    assert_allclose(
        batches.test_theta("Batch.var", 0, alternative="greater")["p"], stats.f.sf(4.59827, 5, 24), rtol=0.02
    )


def test_a_total_is_explained_by_the_component_that_does_it_best(casks):
    """The batches' variance is 0 at θ̂, and stays so at first. Far above the estimate it takes over."""
    data = casks.assign(site=(casks["batch"] > "E").astype(int))
    data["strength"] -= data.groupby("site")["strength"].transform("mean")
    fit = hd.fit("strength ~ 1 + (1 | site) + (1 | sample)", data)
    upper = fit.confint(jnp.sum, method="profile")["upper"].item()
    site, sample = same(data["site"]), same(data["sample"])

    def V(phi):
        return phi[0] * (phi[1] * site + (1 - phi[1]) * (phi[2] * sample + (1 - phi[2]) * np.eye(60)))

    dense = DenseRoots(data["strength"], np.ones((60, 1)), V, [10, 0.1, 0.9], [POSITIVE, SHARE, SHARE])
    r, tilde = dense.r(upper, [[0, 0.9], [0.6, 0.9]])
    assert dense.hat[1] == 0 < tilde[1]
    assert_allclose(r, -Z, atol=1e-5)


def test_the_correlation_of_a_random_slope():
    random, t, group = np.random.default_rng(3), np.tile(np.arange(4.0), 12), np.arange(48) // 4
    u = random.normal(size=(12, 2))[group]
    y = 2 * u[:, 0] + u[:, 1] * t + 0.5 * random.normal(size=48)
    fit = hd.fit("y ~ t + (t | g)", {"y": y, "t": t, "g": group})
    found = fit.confint("g.cor(t,Intercept)").iloc[0]

    def V(phi):
        G = phi[1] ** 2 + phi[0] * phi[1] * phi[2] * (t[:, None] + t) + phi[2] ** 2 * np.outer(t, t)
        return G * same(group) + phi[3] * np.eye(48)

    dense = DenseRoots(y, np.column_stack([t**0, t]), V, [0, 2, 1, 0.3], [(-1, 1), *[POSITIVE] * 3])
    assert_allclose([dense.modified(found[end]) for end in ENDS], [Z, -Z], atol=1e-5)

    # Without slopes in the data, their variance may be 0, and then any correlation fits.
    flat = hd.fit("y ~ t + (t | g)", {"y": y - u[:, 1] * t, "t": t, "g": group})
    assert flat.confint("g.cor(t,Intercept)")[ENDS].to_numpy().tolist() == [[-1, 1]]


def test_serial_errors():
    random, visit, group = np.random.default_rng(5), np.tile(np.arange(5), 6), np.arange(30) // 5

    def V(phi):
        return phi[1] * phi[0] ** np.abs(visit[:, None] - visit) * same(group)

    y = np.linalg.cholesky(V([0.6, 2])) @ random.normal(size=30)
    model = hd.Model.from_formula("y ~ 1", {"y": y, "visit": visit, "g": group}, residual="ar1(visit | g)")
    found = model.fit().confint("Residual.rho").iloc[0]
    dense = DenseRoots(y, np.ones((30, 1)), V, [0.5, 2], [(-0.99, 0.99), POSITIVE])
    assert_allclose([dense.modified(found[end]) for end in ENDS], [Z, -Z], atol=1e-5)


def test_a_variance_of_0_in_logarithms_is_on_a_bound_all_the_same(at_zero):
    logged = at_zero.model.reparametrize(jnp.exp, np.array([1.0, 2.0])).fit()
    assert not logged.boundary
    assert_allclose(logged.confint(jnp.exp), at_zero.confint(), rtol=1e-5, atol=1e-9)


def test_many_fits_give_the_answers_of_single_ones(dyestuff, batches):
    Y = pd.DataFrame(batches.model.simulate([1.0, 4.0], {}, draws=4, seed=3))
    Y[Y.columns[-1]] = 1.0
    with pytest.warns(hd.HendersonWarning, match="constant"):
        many = batches.model.fit_many(Y)
    assert 0 < many.boundary.sum() < 3
    limits, tests = many.confint(), many.test_theta("Batch.var", 3.0, across="holm")
    for name in Y.columns[:-1]:
        one = hd.fit(ONE_WAY, dyestuff.assign(Yield=Y[name]))
        assert_allclose(limits.loc[name], one.confint(), rtol=1e-6)
        assert_allclose(tests.loc[name].iloc[:, :4], one.test_theta("Batch.var", 3.0), rtol=1e-6)
    assert limits.loc[Y.columns[-1]].isna().all(axis=None)
