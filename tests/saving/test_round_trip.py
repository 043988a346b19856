"""A loaded fit gives what the saved one gives."""

import copy
import pickle
import pickletools
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse

import henderson as hd
from henderson.api.model import systems_of
from henderson.estimation.estimates import Estimates
from henderson.report.archive import fitting
from henderson.search.status import Status

INTERCEPTS = "y ~ x + (1 | g)"
LAGS = abs(np.arange(4)[:, None] - np.arange(4))
EXACT = {"rtol": 1e-12, "atol": 1e-12}


def decay(theta):
    return theta[0] * jnp.exp(-theta[1] * LAGS)


def custom(fn=decay, **options):
    return {"mine": hd.cov.Custom(fn, [1, 0.5], [(0, None), (0, None)], **options)}


def again(result, path, **options):
    result.save(path)
    return hd.load(path, **options)


def assert_same_fit(loaded, fit):
    assert loaded.summary() == fit.summary()
    for name in ("theta", "theta_cov", "b", "loglik", "aic", "nobs", "dropped", "converged", "boundary"):
        assert_array_equal(getattr(loaded, name), getattr(fit, name), name)
    assert_frame_equal(loaded.coefficients(), fit.coefficients(), **EXACT)
    # The EBLUPs are solved for again, by another program.
    assert_series_equal(loaded.fitted(), fit.fitted(), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ml", "information": "observed"},
        {"method": "minqe-ui", "start": [2, 1]},
        {"fixed": {"Residual.var": 1.5}},
        {"algorithm": "fixed-point"},
    ],
    ids=lambda options: " ".join(options),
)
def test_each_way_to_fit(fit, options, path):
    fit = fit.model.fit(**options)
    loaded = again(fit, path)
    assert_same_fit(loaded, fit)
    assert (loaded.method, loaded.information) == (fit.method, fit.information)
    assert_array_equal(loaded.history, fit.history)
    if fit.minqe:
        assert_array_equal(loaded.minqe.matrix, fit.minqe.matrix)


def test_all_that_comes_after_a_fit(fit, saved):
    loaded = hd.load(saved)
    assert_frame_equal(loaded.random_effects(), fit.random_effects(), **EXACT)
    assert_frame_equal(loaded.anova(), fit.anova(), **EXACT)
    assert_frame_equal(loaded.simulate(2, seed=1), fit.simulate(2, seed=1), **EXACT)
    assert_frame_equal(loaded.profile("g.var").intervals, fit.profile("g.var").intervals, **EXACT)
    assert_array_equal(loaded.bootstrap(20, seed=1).theta, fit.bootstrap(20, seed=1).theta)
    assert_array_equal(loaded.model.fit().theta, fit.theta)
    held = fit.model.fit(fixed={"Residual.var": 1.5})
    assert_frame_equal(hd.compare(held, loaded), hd.compare(held, fit))


def test_new_rows_are_coded_as_before_whatever_became_of_the_frame(data, path):
    data, offset = data.copy(), np.linspace(0, 1, len(data))
    data.loc[10, "x"], data.loc[16, "w"] = np.nan, 0
    fit = hd.fit("y ~ scale(x) + offset(t) + (1 | g)", data, weights="w")
    shifted = hd.fit(INTERCEPTS, data, offset=offset)
    data.loc[:, ["x", "y", "w"]], data.loc[7, "g"], offset[:] = 1.0, "s1", 0
    new = {"x": [3.0, -1.0], "t": [1, 2], "g": ["s3", "new"], "w": [1.0, 2.0]}
    options = {"new_levels": True, "interval": "observation"}
    loaded = again(fit, path)
    assert loaded.dropped == 2
    assert_frame_equal(loaded.predict(new, **options), fit.predict(new, **options), **EXACT)
    assert_same_fit(again(shifted, path), shifted)


def test_a_rotated_fit_keeps_the_digits_that_theta_has_lost(data, path):
    fit = hd.fit("huge ~ t + (t | g)", data)
    assert fit._fitted.estimates.rotated
    assert_same_fit(again(fit, path), fit)


def test_what_was_in_doubt_stays_so_without_a_new_warning(data, path, monkeypatch):
    monkeypatch.setattr("henderson.search.space.MOST_STEPS", 2)
    with warnings.catch_warnings(action="ignore"):
        stopped = hd.fit("y ~ x + I(2 * x) + (1 | g)", data.replace({"g": {"s1": "S0"}}))
        negative = hd.fit("flat ~ x + (1 | g)", data, method="minqe-ui")
    assert not stopped.converged
    assert_same_fit(again(stopped, path), stopped)
    loaded = again(negative, path)
    assert loaded.summary() == negative.summary()
    with pytest.raises(hd.NotEstimableError, match="negative variance"):
        loaded.coefficients()


def test_matrices(data, path):
    y, Z = data.y.mask(data.index == 13), pd.get_dummies(data.g).astype(float)
    fit = hd.Model(y, data[["x"]].assign(one=1.0), {"subject": Z}, weights=data.w).fit()
    loaded = again(fit, path)
    assert_same_fit(loaded, fit)
    assert loaded.model.effect_names == fit.model.effect_names


def models(data):
    groups = data[["arm", "g"]].drop_duplicates()
    A = np.random.default_rng(0).normal(size=(24, 40))
    nested = pd.MultiIndex.from_frame(groups)
    formula = hd.Model.from_formula
    yield formula(
        "y ~ x + (1 | g) + (0 + x | g)",
        data,
        kernels={"g": pd.DataFrame(A @ A.T, groups.g, groups.g), "g.1": None},
    )
    yield formula(
        "y ~ poly(x, 2) + (1 | arm:g)", data, kernels={"arm:g": pd.DataFrame(A @ A.T, nested, nested)}
    )
    yield formula("y ~ arm + sp_exp(x | g)", data.iloc[3:], "us(t | g)", known_variance="w")
    yield formula("y ~ 0", data, known_variance=data.w)
    yield hd.Model(data.y.to_numpy(), np.ones((96, 1)), [sparse.random_array((96, 7), density=0.4, rng=1)])


def test_a_pickled_model_has_the_same_arrays(data):
    for model in models(data):
        loaded = pickle.loads(pickle.dumps(model))
        for name in ("y", "X", "parameter_names", "fixed_names", "effect_names"):
            assert_array_equal(getattr(loaded, name), getattr(model, name))
        assert_array_equal(loaded.Z.toarray(), model.Z.toarray())
        for now, before in zip(*(systems_of(each).design.terms for each in (loaded, model)), strict=True):
            assert_array_equal(now.kernel, before.kernel)


def test_a_custom_is_handed_in_again_and_checked(data, path):
    unused = {"other": hd.cov.Custom(lambda theta: theta[0] * jnp.eye(2), [1])}
    fit = hd.fit("y ~ x", data, residual="mine(t | g)", covariances=custom() | unused)
    assert_same_fit(again(fit, path, covariances=custom(lambda theta: decay(theta))), fit)
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit)
    with pytest.raises(hd.InputError, match=r"'mine'.*Hand it in again"):
        hd.load(path)
    rate = fit.theta[1]
    for other in (
        custom(lambda theta: decay(theta).at[3, 3].multiply(1 + 1e-7)),
        custom(lambda theta: decay(theta.at[1].set((theta[1] + rate) / 2))),
        custom(names=["var", "rate"]),
    ):
        with pytest.raises(hd.InputError, match="'mine' does not give the model"):
            hd.load(path, covariances=other)


@pytest.mark.filterwarnings("ignore::henderson.HendersonWarning")
def test_many_fits_with_gaps_and_failures(fit, path, monkeypatch):
    monkeypatch.setattr(fitting, "NUMBERS_AT_ONCE", 2 * fit.nobs)
    Y = fit.simulate(5, seed=2).set_axis(list("abcde"), axis=1)
    Y.iloc[:2, 1], Y["c"], Y.iloc[0, 3] = np.nan, 1.0, np.inf
    many = fit.model.fit_many(Y)
    loaded = again(many, path)
    assert loaded.status.tolist() == ["converged", "converged", "constant", "infinite", "converged"]
    assert_frame_equal(loaded.to_frame(), many.to_frame(), check_exact=True)
    assert_frame_equal(loaded.random_effects(), many.random_effects(), **EXACT)


def test_responses_that_have_changed_are_not_saved(fit, saved):
    Y, before = fit.simulate(2, seed=2).to_numpy(copy=True), saved.read_bytes()
    many = fit.model.fit_many(Y)
    Y[0, 1] += 1
    with pytest.raises(hd.InputError, match="Y has changed"):
        many.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_the_format_has_every_status_and_field():
    assert set(fitting.STATUSES.values()) == set(Status)
    arrays = [fitting.RENAMED.get(name, name) for name in fitting.ARRAYS]
    assert set(Estimates._fields) == {*arrays, "status", "root", "history", "gaps", "solution"}


@pytest.fixture(scope="module")
def results(fit):
    held = fit.model.fit(fixed={"Residual.var": 1.5})
    boot = held.bootstrap(39, seed=1)
    return {
        "fit": fit,
        "model": fit.model,
        "boot": boot,
        "fits": boot.fits,
        "test": fit.test("x", ddf="asymptotic"),
        "tests": boot.fits.test("x"),
        "region": fit.region([{"x": 1}, {"x": 2}, "Intercept"]),
        "profile": fit.profile("g.var"),
        "bootstrap test": boot.test(fit),
        "minqe": fit.model.fit("minqe-ui").minqe,
        "summary": fit.summary(),
        "custom": custom(names=["var", "rate"])["mine"],
        "error": hd.InputError("no"),
        "warning": hd.ConvergenceWarning("short"),
    }


@pytest.mark.parametrize("protocol", [0, pickle.HIGHEST_PROTOCOL])
def test_a_pickle_names_nothing_internal(results, protocol):
    for name, result in results.items():
        content = pickle.dumps(result, protocol)
        words = [each for _, each, _ in pickletools.genops(content) if isinstance(each, str)]
        assert not [word for word in words if word.startswith("henderson.")], name
        loaded = pickle.loads(content)
        assert (type(loaded), repr(loaded)) == (type(result), repr(result))


def test_unpickled_results_still_work(results):
    loaded, subject = pickle.loads(pickle.dumps(results)), {"Intercept": 1, "g[s1]": 1}
    assert_frame_equal(loaded["boot"].estimate(subject), results["boot"].estimate(subject), **EXACT)
    assert loaded["boot"].test(loaded["fit"]).p == results["bootstrap test"].p
    assert_frame_equal(loaded["tests"].to_frame(), results["tests"].to_frame())
    assert_frame_equal(loaded["profile"].curves, results["profile"].curves)
    assert_allclose(loaded["region"].axes, results["region"].axes)
    center = results["region"].center
    assert center in loaded["region"]
    assert center + np.array([1e-3, 0, 0]) not in loaded["region"]
    assert loaded["test"] == results["test"]
    assert loaded["summary"].html() == results["summary"].html()


def test_a_bootstrap_whose_seed_draws_otherwise_does_not_predict(results):
    boot = copy.copy(results["boot"])
    boot.seed += 1
    with pytest.raises(hd.InputError, match="other draws"):
        boot.estimate("g[s1]")


def test_a_copy_shares_its_arrays(results):
    for make in (copy.copy, copy.deepcopy):
        assert np.shares_memory(make(results["fit"]).theta, results["fit"].theta)
        assert all(repr(make(result)) == repr(result) for result in results.values())
