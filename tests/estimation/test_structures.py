"""Fits with covariance structures, against dense calculations. All data is simulated."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from designs import apart, case, close, each, relationship, same, simulated, us, visits
from oracle import Dense
from scipy import optimize

import henderson as hd

DATA = visits(3, subjects=50)
T, LAG, SAME = DATA.t.to_numpy(), apart(DATA.t), same(DATA.s)
LAGS = np.abs(np.subtract.outer(range(4), range(4)))


def scaled(theta, correlation):
    return np.sqrt(np.outer(theta[:4], theta[:4])) * correlation


def ante(rho):
    return np.array([[np.prod(rho[min(i, j) : max(i, j)]) for j in range(4)] for i in range(4)])


def matern(theta):
    d = LAGS / theta[1]
    return theta[0] * (1 + d) * np.exp(-d)


STRUCTURES = {
    "ar1h(t | s)": ([1, 2, 3, 4, -0.5], lambda t: scaled(t, t[4] ** LAGS)),
    "toeph(t | s)": ([1, 2, 3, 4, 0.5, 0.1, -0.2], lambda t: scaled(t, np.r_[1, t[4:]][LAGS])),
    "adh(t | s)": ([1, 2, 3, 4, 0.7, -0.4, 0.2], lambda t: scaled(t, ante(t[4:]))),
    "sp_gau(t | s)": ([2, 1.5], lambda t: t[0] * np.exp(-((LAGS / t[1]) ** 2))),
    "matern32(t | s)": ([2, 1.5], matern),
}


def assert_matches(fit, dense, truth, ddf="kenward-roger-2009"):
    score = dense.score(fit.theta)
    assert fit.converged
    assert not fit.boundary
    assert fit.loglik > dense.loglik(truth)
    close(fit.loglik, dense.loglik(fit.theta), 1e-11)
    assert score @ fit.theta_cov @ score < 1e-8
    test = fit.test(np.eye(dense.p), ddf=ddf)
    expected = dense.test(fit.theta, np.eye(dense.p), ddf=ddf)
    np.testing.assert_allclose([test.F, test.den_df], [expected.F, expected.den_df], rtol=1e-6)


@pytest.mark.parametrize("residual", STRUCTURES)
@pytest.mark.slow
def test_a_residual_structure(residual):
    theta, block = STRUCTURES[residual]
    model, dense, truth, _ = simulated(
        "y ~ x",
        DATA,
        theta,
        lambda _: np.zeros((0, 0)),
        lambda t: block(t)[np.ix_(T, T)] * SAME,
        1,
        residual=residual,
    )
    assert_matches(model.fit(), dense, truth)


def test_a_factor_analytic_term():
    data = pd.concat([DATA, DATA], ignore_index=True)
    names = hd.Model.from_formula("y ~ x + fa(t | s, rank=1)", data).parameter_names
    loading = np.array(["loading" in name for name in names[:8]])

    def G(t):
        return each(50, np.outer(t[:8][loading], t[:8][loading]) + np.diag(t[:8][~loading]))

    theta = np.r_[np.where(loading, [2, 2, -2, 1.5] * 2, 2.5), 0.3]
    model, dense, truth, _ = simulated(
        "y ~ x + fa(t | s, rank=1)", data, theta, G, lambda t: t[8] * np.eye(len(data)), 2
    )
    assert_matches(model.fit(), dense, truth, "kenward-roger")


def test_a_field_trial():
    data = pd.DataFrame(
        {"row": np.repeat(range(12), 10), "col": [*range(10)] * 12, "y": np.sin(np.arange(120))}
    )
    model, dense, truth, _ = simulated(
        "y ~ row",
        data,
        [3, 0.8, -0.6, 0.7],
        lambda _: np.zeros((0, 0)),
        lambda t: t[0] * t[1] ** apart(data.row) * t[2] ** apart(data.col) + t[3] * np.eye(120),
        3,
        residual="ar1(row) * ar1(col) + nugget",
    )
    assert_matches(model.fit(), dense, truth, "kenward-roger")


def own_ar1(theta):
    return jnp.exp(theta[0]) * jnp.tanh(theta[1]) ** LAGS


def test_a_users_ar1_in_other_parameters():
    data, options = case("serial").data, {"covariances": {"mine": hd.cov.Custom(own_ar1, start=[0, 0.5])}}
    data = data.assign(y=1000 * data.y)
    own = hd.fit("y ~ x + (1 | g) + (1 | d)", data, weights="w", residual="mine(t | s)", **options)
    built_in = hd.fit("y ~ x + (1 | g) + (1 | d)", data, weights="w", residual="ar1(t | s)")
    close(own.loglik, built_in.loglik, 1e-12)
    np.testing.assert_allclose([np.exp(own.theta[2]), np.tanh(own.theta[3])], built_in.theta[2:], rtol=1e-6)
    for ddf in ("kenward-roger", "kenward-roger-2009"):
        np.testing.assert_allclose(own.coefficients(ddf=ddf), built_in.coefficients(ddf=ddf), rtol=1e-5)
    other = (
        own.coefficients(ddf="kenward-roger-1997")["se"]
        / built_in.coefficients(ddf="kenward-roger-1997")["se"]
    )
    assert abs(other - 1).max() > 1e-4


def redundant(theta):
    return (theta[0] + theta[1]) * jnp.eye(4) + theta[2]


def test_parameters_that_are_not_identified_are_named():
    mine = hd.cov.Custom(redundant, start=[1, 1, 0], names=["a", "b", "c"])
    with pytest.warns(hd.HendersonWarning, match=r"identify Residual\.a, Residual\.b at"):
        fit = hd.fit("y ~ x", DATA, residual="mine(t | s)", covariances={"mine": mine})
    np.testing.assert_allclose(
        fit.coefficients(), hd.fit("y ~ x", DATA, residual="cs(t | s)").coefficients(), rtol=1e-5
    )


def test_held_parameters():
    model, dense, *_ = case("serial")
    fit = model.fit(fixed={"Residual.rho": 0.2, "d.var": 0})
    free = [0, 2]
    assert fit.converged
    assert fit.theta[[1, 3]].tolist() == [0, 0.2]
    assert not fit.boundary
    assert np.abs(dense.score(fit.theta)[free]).max() < 1e-6
    Sigma = np.zeros((4, 4))
    Sigma[np.ix_(free, free)] = np.linalg.inv(dense.information(fit.theta)[np.ix_(free, free)])
    close(fit.theta_cov, Sigma, 1e-8)
    assert (
        model.fit(fixed=dict(zip(model.parameter_names, fit.theta, strict=True))).coefficients()["df"]
        == np.inf
    ).all()


def test_a_variance_held_at_zero_holds_its_covariances():
    held = hd.fit("y ~ x + (x | s)", DATA.assign(y=DATA.y + np.sin(DATA.s)), fixed={"s.var(x)": 0})
    close(held.loglik, hd.fit("y ~ x + (1 | s)", DATA.assign(y=DATA.y + np.sin(DATA.s))).loglik, 1e-11)


def test_a_heritability_of_one():
    """With a record a level and a full kernel, the residual variance can be exactly 0."""
    K = relationship(1, 30)
    data = pd.DataFrame({"a": range(30), "y": K.to_numpy() @ np.random.default_rng(2).normal(size=30)})
    fit = hd.fit("y ~ 1 + (1 | a)", data, kernels={"a": K})
    dense = Dense(
        data.y, np.ones((30, 1)), np.eye(30), lambda t: t[0] * K.to_numpy(), lambda t: t[1] * np.eye(30)
    )
    assert fit.theta[1] == 0
    assert dense.score(fit.theta)[1] < 0
    close(fit.loglik, dense.loglik(fit.theta), 1e-11)
    close(fit.random_effects()["se"] ** 2, np.diag(dense.adjusted_mse(fit.theta, np.eye(31)[1:])), 1e-8)


def test_an_optimum_with_a_singular_residual_is_approached_and_reported():
    model, dense, *_ = simulated(
        "y ~ x + (1 | s)",
        DATA,
        [2, 1e-9, 1, 1, 1],
        lambda t: each(50, t[0]),
        lambda t: np.diag(t[1:][T]),
        1,
        residual="diag(t)",
    )
    with pytest.warns(hd.HendersonWarning, match="just short"):
        fit = model.fit()
    edge = optimize.minimize(lambda f: -dense.loglik(np.insert(np.exp(f), 1, 0)), np.zeros(4))
    assert fit.converged
    assert fit.boundary
    assert 0 < -edge.fun - fit.loglik < 2e-4
    close(fit.loglik, dense.loglik(fit.theta), 1e-9)
    close(fit.coefficients()["df"], dense.satterthwaite(fit.theta, np.eye(2)), 1e-4)
    close(fit.coefficients()["se"], np.sqrt(np.diag(dense.adjusted_mse(fit.theta, np.eye(2)))), 1e-4)


def test_an_unstructured_term_reports_its_own_theta():
    model, dense, *_ = case("crossed")
    fit = model.fit()
    assert np.linalg.eigvalsh(us(fit.theta[:3]))[0] > -1e-12
    close(model.fit(start=fit.theta * 3).theta, fit.theta, 1e-6)
    close(fit.loglik, dense.loglik(fit.theta), 1e-12)


def test_a_residual_that_shares_its_blocks_with_a_term_can_end_singular():
    """The second trait has no error of its own."""
    model, dense, _, data = case("complete")
    effects = relationship(1, 47).to_numpy() @ np.random.default_rng(0).normal(size=47)
    data = data.assign(y=np.where(data.t == 1, effects[data.s], data.y))
    fit = hd.fit("y ~ C(t) + us(t | s)", data, kernels={"s": relationship(1, 47)}, residual="us(t | s)")
    dense = Dense(data.y, model.X, model.Z, dense.G, dense.R)
    assert fit.converged
    assert abs(np.linalg.det(us(fit.theta[3:]))) < 1e-12
    close(fit.loglik, dense.loglik(fit.theta), 1e-11)
    close(fit.coefficients()["df"], dense.satterthwaite(fit.theta, np.eye(2)), 1e-8)


def test_many_responses_where_each_level_has_a_covariance_of_its_own():
    """The levels have the same Z, and yet must not be pooled."""
    data = pd.DataFrame({"s": np.repeat(range(40), 6), "at": np.tile([0, 0, 1, 1, 2, 2], 40)})
    data = data.assign(
        at=data["at"] * (1 + data.s / 10), y=np.sin(np.arange(240) // 2) + np.cos(np.arange(240) ** 2)
    )
    model = hd.Model.from_formula("y ~ 1 + sp_exp(at | s)", data)
    fit = model.fit(fixed={"s.range": 2})
    close(model.fit_many(np.tile(data[["y"]], 64), fixed={"s.range": 2}).theta[-1], fit.theta, 1e-6)
