"""Fits, their tables and their tests against the n × n definitions."""

import functools

import numpy as np
import pytest
from designs import BUILDERS, case, close
from scipy import stats

from henderson.api.result import fitted_of
from henderson.inference.scale import WithoutScale
from henderson.mme.prepare import system

DDF = [
    "asymptotic",
    "satterthwaite",
    "prasad-rao",
    "kenward-roger",
    "kenward-roger-moments",
    "kenward-roger-1997",
    "kenward-roger-2009",
]


@functools.cache
def fitted(name):
    return case(name).model.fit(), case(name).dense


def assert_optimum(fit, dense, method="reml"):
    """No feasible point nearby is better, and inside the space the score is 0."""
    assert fit.converged
    close(fit.loglik, dense.loglik(fit.theta, method), 1e-12)
    score, information = dense.score(fit.theta, method), dense.information(fit.theta, method)
    free = ~fit.variance_components()["boundary"].to_numpy()
    assert score[free] @ np.linalg.solve(information[np.ix_(free, free)], score[free]) < 1e-8
    assert abs(score @ fit.theta) < 1e-3


@pytest.mark.parametrize("name", BUILDERS)
def test_estimates_and_every_eblup(name):
    fit, dense = fitted(name)
    assert_optimum(fit, dense)
    close(np.r_[fit.b, fit.u], np.concatenate(dense.solve(fit.theta)))
    close(fit.theta_cov, np.linalg.inv(dense.information(fit.theta)), 1e-8)
    effects, table = np.eye(dense.p + dense.r)[dense.p :], fit.random_effects()
    close(table["estimate"], fit.u)
    close(table["se"] ** 2, np.diag(dense.adjusted_mse(fit.theta, effects)), 1e-8)
    with np.errstate(divide="ignore", invalid="ignore"):
        close(1 / table["df"], 1 / np.fmax(dense.satterthwaite(fit.theta, effects), 1), 1e-8)


@pytest.mark.parametrize("name", ["nested", "serial", "irregular", "growth"])
@pytest.mark.slow
def test_the_large_model_path_finds_the_same_fit(name, monkeypatch):
    monkeypatch.setattr(system, "LARGE_WORK", 0)
    model, dense, *_ = BUILDERS[name](1)
    fit = model.fit()
    assert_optimum(fit, dense)
    close(fit.loglik, fitted(name)[0].loglik, 1e-9)
    close(fit.mse(np.eye(dense.p)), dense.adjusted_mse(fit.theta, np.eye(dense.p)), 1e-8)


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("random", [False, True])
def test_each_method(ddf, random):
    fit, dense = fitted("serial")
    functions = np.random.default_rng(3).normal(size=(2, dense.p + random * dense.r))
    test, expected = (
        fit.test(functions, [1, 2], ddf=ddf),
        dense.test(fit.theta, functions, ddf=ddf, value=[1, 2]),
    )
    np.testing.assert_allclose([test.F, test.scale, test.num_df, test.den_df, test.p], expected, rtol=1e-7)
    for row, function in zip(fit.estimate(functions, ddf=ddf).itertuples(), functions, strict=True):
        single = dense.test(fit.theta, function[None], ddf=ddf)
        np.testing.assert_allclose([row.t**2, row.df, row.p], [single.F, single.den_df, single.p], rtol=1e-7)
        close(fit.test(function, row.upper, ddf=ddf).p, 0.05, 1e-7)


def test_the_kinds_of_mse():
    fit, dense = fitted("serial")
    functions = np.random.default_rng(4).normal(size=(3, dense.p + dense.r))
    M, correction = dense.mse(fit.theta, functions), dense.kackar_harville(fit.theta, functions)
    for times, kind in enumerate(["blup", "kackar-harville", "prasad-rao"]):
        close(fit.mse(functions, kind=kind), M + times * correction)


@pytest.mark.parametrize("name", ["nested", "sparse", "kernel"])
def test_predictions_for_the_fitted_rows(name):
    (fit, dense), data = fitted(name), case(name).data
    rows, table = np.hstack([dense.X, dense.Z]), fit.predict(data)
    offset = data.o if name == "nested" else 0
    close(table["estimate"], dense.estimate(fit.theta, rows) + offset)
    close(table["se"] ** 2, np.diag(dense.adjusted_mse(fit.theta, rows)), 1e-8)
    close(fit.predict().to_numpy(), table.to_numpy())
    close(fit.fitted(), table["estimate"])
    close(fit.residuals(), data.y - table["estimate"])
    close(fit.predict(data, random=False)["estimate"], dense.X @ fit.b + offset)


def test_a_new_level_and_a_new_observation():
    (fit, dense), data = fitted("nested"), case("nested").data
    new = data.head(2).assign(a=[99, 99], b=[99, 99], c=[99, 99])
    theta, X = fit.theta, np.c_[np.ones(2), new.x]
    table = fit.predict(new, new_levels=True, interval="observation")
    slopes = np.c_[X[:, 0], X[:, 0], 2 * new.x, new.x**2, X[:, 0], 1 / new.w]
    close(table["estimate"], X @ fit.b + new.o)
    close(table["se"] ** 2, np.diag(dense.adjusted_mse(theta, X)) + slopes @ theta)
    g = np.einsum("kaa->ak", dense.mse_gradient(theta, X)) + slopes
    df = (
        2
        * (np.diag(dense.mse(theta, X)) + slopes @ theta) ** 2
        / np.einsum("ai,ij,aj->a", g, fit.theta_cov, g)
    )
    close(table["upper"] - table["estimate"], stats.t.ppf(0.975, df) * table["se"], 1e-8)


def test_ml_with_the_observed_information():
    model, dense, *_ = case("serial")
    fit = model.fit(method="ml", information="observed")
    assert_optimum(fit, dense, "ml")
    Sigma = np.linalg.inv(dense.information(fit.theta, "ml", "observed"))
    close(fit.theta_cov, Sigma, 1e-7)
    close(fit.coefficients()["df"], dense.satterthwaite(fit.theta, np.eye(2), Sigma), 1e-7)


@pytest.mark.parametrize("held", [False, True])
def test_a_large_model_needs_no_derivative_along_theta(held, monkeypatch):
    monkeypatch.setattr(system, "LARGE_WORK", 0)
    model, dense, *_ = BUILDERS["nested"](1)
    free = fitted("nested")[0]
    fit = model.fit(fixed={model.parameter_names[-1]: free.theta[-1]} if held else None)
    own = fitted_of(fit, "this test").estimator
    assert (WithoutScale.of(own.system, own.derivatives_at, own.root) is None) == held
    if not held:
        effects, table = np.eye(dense.p + dense.r)[dense.p :], fit.random_effects()
        close(table["se"] ** 2, np.diag(dense.adjusted_mse(fit.theta, effects)), 1e-8)
        close(1 / table["df"], 1 / np.fmax(dense.satterthwaite(fit.theta, effects), 1), 1e-8)
