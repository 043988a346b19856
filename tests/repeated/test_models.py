"""Each kind of model gives what a single fit gives, or what the n × n definitions give."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense

import henderson as hd
from henderson.core.methods import METHODS
from henderson.estimation.batch import has_one_optimum
from henderson.estimation.problem import Problem
from henderson.mme.prepare import system


def assert_same(many, j, one, ddf=None):
    assert_allclose(many.theta[j], one.theta, rtol=1e-6, atol=1e-7 * np.abs(one.theta).max(initial=0))
    assert_allclose(many.b[j], one.b, rtol=1e-6)
    assert many.loglik[j] == pytest.approx(one.loglik, abs=1e-8)
    assert (many.boundary[j], many.nobs[j]) == (one.boundary, one.nobs)
    assert_allclose(many.coefficients(ddf).loc[j], one.coefficients(ddf), rtol=1e-5)


def test_every_table_equals_that_of_a_single_fit(data, Y, many):
    functions = ["x", {"Intercept": 1, "g[0]": 1}, {"g[1]": 1, "g[2]": -1}]
    assert many.boundary.any() and not many.boundary.all()
    for j in (many.boundary.argmax(), 20, 39):
        one = hd.fit("y ~ arm + x + (1 | g)", data.assign(y=Y[:, j]))
        for ddf in (name for name in METHODS if name != "knapp-hartung"):
            assert_same(many, j, one, ddf)
        for ours, theirs in [
            (many.random_effects(level=0.9).loc[j], one.random_effects(level=0.9)),
            (many.estimate(functions).loc[j], one.estimate(functions)),
        ]:
            assert list(ours.index) == list(theirs.index) and list(ours) == list(theirs)
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
        for hypothesis, ddf in [(["arm[T.b]", "arm[T.c]"], "satterthwaite"), (functions, "kenward-roger")]:
            ours, theirs = many.test(hypothesis, 0.1, ddf).to_frame().loc[j], one.test(hypothesis, 0.1, ddf)
            assert_allclose(ours, [getattr(theirs, name) for name in ours.index], rtol=1e-5)


def test_arrays_hold_what_the_frame_holds(many):
    frame, arrays = many.coefficients(), many.coefficients(arrays=True)
    assert frame.index.names == ["response", "name"]
    assert arrays["p"].shape == (40, 4) and arrays["p"][7, 3] == frame.loc[(7, "x"), "p"]
    assert_allclose(many.test("x").p, arrays["p"][:, 3], rtol=1e-9)
    assert list(many.to_frame()) == ["g.var", "Residual.var", "loglik", "nobs", "boundary", "status"]


def test_balanced_slopes_need_one_start_and_may_be_singular(sleepstudy):
    formula = "Reaction ~ Days + (Days | Subject)"
    model, rng = hd.Model.from_formula(formula, sleepstudy), np.random.default_rng(2)
    Y = model.Z @ (rng.normal(size=(36, 5000)) * np.tile([0.3, 0.05], 18)[:, None]) + rng.normal(
        size=(180, 5000)
    )
    many = model.fit_many(Y * 10.0 ** rng.integers(-6, 7, 5000))
    assert many.converged.all() and 0.2 < many.boundary.mean() < 0.9
    many = model.fit_many(Y[:, :25])
    for j in range(25):
        assert_same(many, j, hd.fit(formula, sleepstudy.assign(Reaction=Y[:, j])))

    def single(formula, data):
        return has_one_optimum(
            Problem.of(hd.Model.from_formula(formula, data)._systems, "reml", "expected").batch_space
        )

    assert single(formula, sleepstudy)
    assert not single(formula, sleepstudy[1:])
    assert not single(f"{formula} + x", sleepstudy.assign(x=Y[:, 0]))
    assert not single("Reaction ~ 1 + (Days | Subject)", sleepstudy)


def test_blocked_residual_with_weights_offset_and_observed_information(data, Y):
    options = {"residual": "ar1(t | g)", "weights": "w", "offset": "o"}
    Y = Y[:, 20:23].copy()
    Y[[0, 1, 2, 3, 30], 2] = np.nan
    many = hd.Model.from_formula("y ~ x", data, **options).fit_many(Y, information="observed")
    for j in range(3):
        one = hd.fit("y ~ x", data.assign(y=Y[:, j]), information="observed", **options)
        assert_same(many, j, one, "kenward-roger-2009")


def assert_defined(many, Y, X, Z, G, R, free=slice(None)):
    """The last response: θ̂ is a stationary point, and the tables follow from it."""
    dense, theta = Dense(Y[:, -1], X, Z, G, R), many.theta[-1]
    assert many.converged.all() and not many.boundary[-1]
    assert_allclose(dense.score(theta, many.method)[free], 0, atol=1e-3)
    assert many.loglik[-1] == pytest.approx(dense.loglik(theta, many.method), abs=1e-8)
    Sigma, K = np.zeros((len(theta),) * 2), np.eye(X.shape[1])
    Sigma[free, free] = np.linalg.inv(dense.information(theta, many.method)[free, free])
    table = many.coefficients("satterthwaite", arrays=True)
    assert_allclose(table["estimate"][-1], dense.solve(theta)[0], rtol=1e-8)
    assert_allclose(table["se"][-1] ** 2, np.diag(dense.mse(theta, K)), rtol=1e-8)
    assert_allclose(table["df"][-1], dense.satterthwaite(theta, K, Sigma), rtol=1e-6)


@pytest.mark.parametrize("large", [False, True])
def test_crossed_terms_by_ml_with_a_variance_held(data, Y, large, monkeypatch):
    if large:
        monkeypatch.setattr(system, "LARGE_WORK", 0)
    model = hd.Model.from_formula("y ~ x + (1 | h) + (1 | g)", data)
    many = model.fit_many(Y[:, -3:], "ml", fixed={"h.var": 0.3})
    assert model._systems.get().layout.large == large and (many.theta[:, 0] == 0.3).all()
    G, R = lambda t: np.diag(np.repeat(t[:2], [4, 12])), lambda t: t[2] * np.eye(len(Y))
    assert_defined(many, Y, model.X, model.Z, G, R, free=slice(1, None))


def test_kernel_with_known_variances(data, Y):
    K = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12))))
    model = hd.Model.from_formula("y ~ x + (1 | g)", data, known_variance="w", kernels={"g": K})
    G, R = lambda t: t[0] * K.to_numpy(), lambda _: np.diag(data.w)
    assert_defined(model.fit_many(Y), Y, model.X, model.Z, G, R)


def test_custom_structure(data, Y):
    custom = hd.cov.Custom(lambda t: jnp.exp(t[0]) * (jnp.eye(12) + 0.1), start=[0.0])
    model = hd.Model.from_formula("y ~ x + mine(g)", data, covariances={"mine": custom})
    G, R = lambda t: np.exp(t[0]) * (np.eye(12) + 0.1), lambda t: t[1] * np.eye(len(Y))
    assert_defined(model.fit_many(Y[:, 30:]), Y, model.X, model.Z, G, R)


def test_known_covariance_is_weighted_least_squares(data, Y):
    model = hd.Model.from_formula("y ~ x", data, known_variance="w")
    many, X = model.fit_many(Y[:, :3]), model.X / data.w.to_numpy()[:, None]
    assert many.theta.shape == (3, 0) and not many.boundary.any()
    assert_allclose(many.b.T, np.linalg.solve(X.T @ model.X, X.T @ Y[:, :3]))
    assert_allclose(many.coefficients(arrays=True)["se"][2] ** 2, np.diag(np.linalg.inv(X.T @ model.X)))
