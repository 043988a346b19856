"""Simulation against the model's own moments, and the bootstrap against exact distributions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import henderson as hd
from henderson.analysis.simulate import Simulator
from henderson.api.model import systems_of
from henderson.search import space


def cases(data):
    g, h, t, w, x = (data[name].to_numpy() for name in "ghtwx")
    same, lag, K = g[:, None] == g, np.abs(t[:, None] - t), 0.5 + np.kron(np.eye(6), np.ones((2, 2)))
    distance, slope = np.abs(x[:, None] - x), np.outer(1 + t / 2, 1 + t / 2)
    return [
        ("(t | g) + (1 | h)", {"weights": "w"}, [1, 0.5, 0.25, 0, 2], same * slope + np.diag(2 / w)),
        ("(1 | h)", {"residual": "ar1(t | g)", "weights": "w"}, [1, 2, -0.7],
         (h[:, None] == h) + same * 2 * (-0.7) ** lag / np.sqrt(np.outer(w, w))),
        ("(1 | g)", {"kernels": {"g": pd.DataFrame(K)}, "known_variance": "w"}, [2],
         2 * K[g][:, g] + np.diag(w)),
        ("sp_exp(x | g)", {"residual": "nugget", "known_variance": "w"}, [3, 0.8, 1],
         same * 3 * np.exp(-distance / 0.8) + np.diag(1 + w)),
    ]  # fmt: skip


@pytest.mark.parametrize("case", range(4))
def test_draws_have_the_mean_and_covariance_of_the_model(data, case):
    data = data.sample(frac=1, random_state=0)
    terms, options, theta, V = cases(data)[case]
    model = hd.Model.from_formula(f"y ~ x + {terms}", data, offset="o", **options)
    Y = Simulator(systems_of(model).design, np.array(theta, float), np.arange(2), 0).responses(
        slice(0, 20_000)
    )
    white = np.linalg.solve(np.linalg.cholesky(V), Y - (data.x + data.o).to_numpy()[:, None])
    # Five standard errors.
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(20_000)
    assert np.abs(white @ white.T / 20_000 - np.eye(len(V))).max() < 5 * np.sqrt(2 / 20_000)


@pytest.fixture(scope="module")
def fit(oneway):
    return oneway.fit()


def test_simulate(data, fit):
    Y = fit.simulate(200, seed=1)
    assert Y.index.equals(data.index) and Y.iloc[:, :70].equals(fit.simulate(70, seed=1))
    assert not np.any(fit.simulate(200, seed=2) == Y) and not fit.simulate().equals(fit.simulate())
    errors = fit.simulate(4000, seed=1, conditional=True).sub(fit.fitted(), axis=0).to_numpy()
    assert stats.kstest(errors.ravel() / np.sqrt(fit.theta[1]), "norm").pvalue > 0.001
    for draws, seed in [(0, 1), (2.5, 1), (1, -1), (1, "a")]:
        with pytest.raises(hd.InputError, match="whole number"):
            fit.simulate(draws, seed)


def test_the_seed_alone_decides(fit):
    first = fit.bootstrap(150)
    assert_array_equal(first.theta, fit.model.fit_many(fit.simulate(150, first.seed)).theta)
    for chunk in (7, 100):
        again = fit.bootstrap(150, first.seed, chunk=chunk)
        assert again.intervals().equals(first.intervals())
        assert_allclose(again.estimate(["x", "g[0]"]), first.estimate(["x", "g[0]"]), rtol=1e-12)


@pytest.fixture(scope="module")
def balanced():
    """Eight groups of five, far from a zero variance, where the analysis of variance is exact."""
    rng, (g, t) = np.random.default_rng(4), np.divmod(np.arange(40), 5)
    return pd.DataFrame(
        {"g": g, "t": t - 2.0, "y": 5 * rng.normal(size=8)[g] + rng.normal(size=40) + 0.15 * t}
    )


def test_intervals_match_the_exact_distributions(balanced):
    fit = hd.fit("y ~ 1 + (1 | g)", balanced)
    boot, (between, within) = fit.bootstrap(20_000, 0), fit.theta
    table, tails = boot.intervals(level=0.9), [0.05, 0.95]
    assert_allclose(
        table.loc["Residual.var", ["lower", "upper"]], within * stats.chi2.ppf(tails, 32) / 32, rtol=0.015
    )
    assert table.se["Intercept"] == pytest.approx(np.sqrt((between + within / 5) / 8), rel=0.02)
    ratio = boot.intervals(lambda theta, b: {"F": 1 + 5 * theta[0] / theta[1]}, 0.9).loc["F"]
    assert_allclose(ratio[["lower", "upper"]] / ratio.estimate, stats.f.ppf(tails, 7, 32), rtol=0.04)
    mean = boot.estimate("Intercept").iloc[0]
    assert (mean.upper - mean.estimate) / mean.se == pytest.approx(stats.t.ppf(0.975, 7), rel=0.025)
    assert mean.p == pytest.approx(2 * stats.t.sf(abs(mean.t), 7), abs=0.012)
    # With so large a variance, a group's mean is predicted by its own rows, on the df within groups.
    group = boot.estimate({"Intercept": 1, "g[0]": 1}).iloc[0]
    assert (group.upper - group.estimate) / group.se == pytest.approx(stats.t.ppf(0.975, 32), rel=0.025)
    with pytest.raises(hd.InputError, match="needs 39 draws"):
        fit.bootstrap(38, 0).intervals()
    with pytest.raises(hd.InputError, match="fn is not finite"):
        boot.intervals(lambda theta, b: np.inf)


def test_prediction_at_a_zero_variance(data, Y, many):
    fit = hd.fit("y ~ arm + x + (1 | g)", data.assign(y=Y[:, many.boundary.argmax()]))
    table, normal = fit.bootstrap(300, 0).estimate("g[0]"), fit.estimate("g[0]", "prasad-rao")
    assert fit.theta[0] == 0 and table.p.item() == 1
    assert 0 < normal.upper.item() <= table.upper.item() * (1 + 1e-12) < 2 * normal.upper.item()


def test_likelihood_ratio_of_a_variance_is_the_F_test(balanced):
    data = balanced.assign(y=np.random.default_rng(6).normal(size=40) + 0.5 * np.sin(balanced.g))
    small, large = hd.fit("y ~ 1", data), hd.fit("y ~ 1 + (1 | g)", data)
    test = small.bootstrap(20_000, 0).test(large)
    exact = stats.f_oneway(*data.y.to_numpy().reshape(8, 5))
    assert exact.statistic > 1 and (test.draws, test.failed) == (20_000, 0)
    assert test.p == pytest.approx(exact.pvalue, abs=4 * np.sqrt(exact.pvalue / 20_000))
    assert np.mean(test.statistics < 1e-6) == pytest.approx(stats.f.cdf(1, 7, 32), abs=0.015)
    flat = data.assign(y=data.y - data.groupby("g").y.transform("mean"))
    assert hd.fit("y ~ 1", flat).bootstrap(99, 0).test(hd.fit("y ~ 1 + (1 | g)", flat)).p == 1
    with pytest.raises(hd.InputError, match="not nested"):
        large.bootstrap(10, 0).test(small)


def test_failed_draws_are_counted_and_left_out(fit, monkeypatch):
    monkeypatch.setattr(space, "MOST_STEPS", 2)
    with pytest.warns(hd.ConvergenceWarning, match=r"Of 400 draws, \d+ did not converge.*left out"):
        boot = fit.bootstrap(400, 0)
    assert 0 < boot.failed == np.isnan(boot.theta[:, 0]).sum() < 400
    assert np.isfinite(boot.intervals(level=0.5)).all(axis=None)
