"""Responses with their own gaps, weights or covariate, against the n × n definitions, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from designs import case
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Dense

import henderson as hd
from henderson.estimation import pipeline
from henderson.mme.prepare import row_blocks

pytestmark = pytest.mark.usefixtures("few_lanes")

FORMULA = "y ~ arm + x + (1 | g)"


@pytest.fixture
def singly(monkeypatch):
    """The responses that leave the batch."""
    found, alone = [], pipeline._alone
    monkeypatch.setattr(pipeline, "_alone", lambda *arguments: found.append(1) or alone(*arguments))
    return found


def draws(name, m):
    model, dense, theta, _ = case(name)
    rng = np.random.default_rng(3)
    return model, dense, rng, np.linalg.cholesky(dense.V(theta)) @ rng.normal(size=(len(model.y), m)) + 5


def on_rows(dense, y, rows, weights=None, column=None):
    scale = np.ones(rows.sum()) if weights is None else weights[rows] ** -0.5
    X = dense.X if column is None else np.column_stack([dense.X, column])
    return Dense(
        y[rows],
        X[rows],
        dense.Z[rows],
        dense.G,
        lambda t: dense.R(t)[np.ix_(rows, rows)] * np.outer(scale, scale),
    )


def bias_of_g1(dense, theta, Sigma, L):
    """Datta and Lahiri's term: the change of Var(Lu | y, b) along the bias of the ML estimate."""

    def g1(theta):
        GZ = dense.G(theta) @ dense.Z.T
        return L @ (dense.G(theta) - GZ @ np.linalg.solve(dense.V(theta), GZ.T)) @ L.T

    step = 1e-4 * Sigma @ (dense.score(theta, "ml") - dense.score(theta, "reml"))
    return (g1(theta + step) - g1(theta - step)) / 2e-4


def assert_defined(many, j, dense):
    """θ̂ is no worse than its neighbours, and the tables follow from it."""
    theta, functions = (
        many.theta[j],
        np.eye(dense.X.shape[1] + dense.Z.shape[1])[[0, dense.X.shape[1] - 1, -1]],
    )
    assert many.nobs[j] == len(dense.y)
    assert many.loglik[j] == pytest.approx(dense.loglik(theta, many.method), abs=1e-8)
    assert abs(dense.score(theta, many.method) @ theta) < 1e-5
    if not many.boundary[j]:
        assert_allclose(dense.score(theta, many.method) * theta, 0, atol=1e-5)
    Sigma = np.linalg.inv(dense.information(theta, many.method))
    table = many.estimate(functions, "prasad-rao", arrays=True)
    assert_allclose(
        table["estimate"][j], functions @ np.concatenate(dense.solve(theta)), rtol=1e-7, atol=1e-10
    )
    expected = dense.mse(theta, functions) + 2 * dense.kackar_harville(theta, functions, Sigma)
    if many.method == "ml":
        expected -= bias_of_g1(dense, theta, Sigma, functions[:, dense.X.shape[1] :])
    assert_allclose(table["se"][j] ** 2, np.diag(expected), rtol=1e-6)
    df = many.coefficients("satterthwaite", arrays=True)["df"][j]
    assert_allclose(df, dense.satterthwaite(theta, np.eye(dense.X.shape[1]), Sigma), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("nested", "reml"),
        ("crossed", "ml"),
        ("serial", "reml"),
        ("growth", "ml"),
        ("irregular", "reml"),
        ("kernel", "reml"),
    ],
)
def test_gaps_and_weights_stay_in_the_batch(name, method, singly):
    model, dense, rng, Y = draws(name, 3)
    gaps = rng.random(Y.shape) < 0.1
    gaps[:, 1] |= model.Z[:, [0]].toarray()[:, 0] != 0
    W = None if name == "irregular" else np.exp(rng.normal(size=Y.shape)) * [1, 1e-9, 1e9]
    offset = (model.response - model.y)[:, None]
    many = model.fit_many(np.where(gaps, np.nan, Y + offset), method, weights=W)
    assert many.converged.all() and not singly
    for j in range(3):
        assert_defined(many, j, on_rows(dense, Y[:, j], ~gaps[:, j], None if W is None else W[:, j]))


@pytest.mark.parametrize("name", ["nested", "serial", "kernel", "complete"])
@pytest.mark.slow
def test_a_scan_adds_each_column_to_X(name, singly):
    model, dense, rng, _ = draws(name, 1)
    S = rng.integers(3, size=(len(model.y), 4)) * [1, 1e4, 1e-4, 1.0]
    S[:4, 3] = np.nan if name != "complete" else 0
    many = model.scan(S)
    assert many.converged.all() and not singly
    assert many.coefficients().index[dense.X.shape[1]] == (0, "scan")
    for j, column in enumerate(S.T):
        assert_defined(many, j, on_rows(dense, model.y, ~np.isnan(column), column=column))


def test_a_kernel_is_decomposed_once_and_odd_columns_spoil_no_other(monkeypatch):
    data, kernel = case("kernel").data, case("kernel").model._design.terms[0].kernel
    model = hd.Model.from_formula("y ~ x + (1 | a)", data, kernels={"a": pd.DataFrame(kernel)})
    calls, rotation = [], row_blocks.by_rotation
    monkeypatch.setattr(row_blocks, "by_rotation", lambda *arguments: calls.append(1) or rotation(*arguments))
    S = pd.DataFrame(
        np.random.default_rng(0).integers(3, size=(len(data), 3)), columns=[*"abc"], dtype=np.int8
    )
    odd = S.assign(
        zero=0, constant=2, aliased=3 - data.x, infinite=np.where(data.a == 0, np.inf, 1), empty=np.nan
    )
    with pytest.warns(hd.HendersonWarning, match="3 have a scanned column that is constant"):
        many = model.scan(odd, chunk=3)
    assert len(calls) == 1
    assert list(many.status[3:]) == ["aliased"] * 3 + ["infinite", "not estimable"]
    assert_array_equal(many.b[:3], model.scan(S.to_numpy()).b)
    far = model.scan(S + 1e7).test("scan")
    assert_allclose(far.F, many.test("scan").F[:3], rtol=1e-6)
    one = hd.fit("y ~ x + s + (1 | a)", data.assign(s=S.b), kernels={"a": pd.DataFrame(kernel)})
    assert_allclose(many.coefficients().loc["b"], one.coefficients(), rtol=1e-6)
    assert many.test(["x", "scan"]).p[1] == pytest.approx(one.test(["x", "s"]).p, rel=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_lost_level_of_a_factor_stays_in_the_batch(data, Y, method, singly):
    formula, Y = f"{FORMULA} + (1 | h)", Y[:, 30:33].copy()
    for j, arm in enumerate("abc"):
        Y[data.arm == arm, j] = np.nan
    with pytest.warns(hd.HendersonWarning, match="3 have rows that leave some fixed effects undetermined"):
        many = hd.Model.from_formula(formula, data).fit_many(Y, method)
    assert not singly
    for j in range(3):
        one = hd.fit(formula, data.assign(y=Y[:, j]), method=method)
        assert many.loglik[j] == pytest.approx(one.loglik, abs=1e-8)
        assert_allclose(many.estimate("x").loc[j], one.estimate("x"), rtol=1e-5)
        effects = many.random_effects("h", "prasad-rao").loc[j]
        assert_allclose(effects, one.random_effects("h", "prasad-rao"), rtol=1e-5, atol=1e-9)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(-12, 12), st.integers(1, 9))
def test_weights_give_the_single_fit_in_any_unit_and_chunk(data, oneway, Y, seed, power, chunk):
    rng = np.random.default_rng(seed)
    Y, W = Y[:, 10:19], np.exp(rng.normal(size=(len(Y), 9))) * 10**power
    W[rng.random(W.shape) < 0.05], W[rng.random(W.shape) < 0.05] = 0, np.nan
    many, j = oneway.fit_many(Y, weights=W, chunk=chunk), seed % 9
    assert_array_equal(many.theta[j], oneway.fit_many(Y[:, [j]], weights=W[:, [j]]).theta[0])
    one = hd.fit(FORMULA, data.assign(y=Y[:, j]), weights=W[:, j])
    assert (many.nobs[j], many.boundary[j]) == (one.nobs, one.boundary)
    assert_allclose(many.theta[j], one.theta, rtol=1e-6)
    assert_allclose(many.coefficients().loc[j], one.coefficients(), rtol=1e-5)


def test_the_observed_information_under_own_weights_is_that_of_the_single_fit(singly):
    rng, formula = np.random.default_rng(0), "y ~ virus + (1 | donor)"
    data = pd.DataFrame({"donor": np.repeat(range(16), 3), "virus": [*"abc"] * 16, "y": 0.0})
    W = np.exp(rng.normal(0, 0.5, (48, 12)))
    Y = rng.normal(size=(16, 12))[data.donor] + rng.normal(size=W.shape) / np.sqrt(W)
    many = hd.Model.from_formula(formula, data).fit_many(Y, weights=W, information="observed")
    assert not singly
    for j in range(12):
        one = hd.fit(formula, data.assign(y=Y[:, j]), weights=W[:, j], information="observed")
        assert_allclose(
            many.coefficients("satterthwaite").loc[j], one.coefficients("satterthwaite"), rtol=1e-6
        )


@pytest.mark.parametrize("ratio", [3e3, 3e5])
def test_precise_slopes_with_gaps_keep_their_digits(ratio, singly):
    """Subjects with one visit make Z'Z singular along an oblique direction."""
    rng, formula = np.random.default_rng(0), "y ~ t + (t | g)"
    data = pd.DataFrame({"g": np.repeat(range(20), 4), "t": rng.uniform(0, 2, 80), "y": 0.0})
    intercepts, slopes = rng.normal(size=(2, 20))[:, data.g]
    y = intercepts + slopes * data.t + rng.normal(size=80) * (2 / ratio) ** 0.5
    y[(data.g < 8) & (data.index % 4 > 0)] = np.nan
    many = hd.Model.from_formula(formula, data).fit_many(y.to_numpy()[:, None])
    one = hd.fit(formula, data.assign(y=y))
    assert bool(singly) == (ratio > 1e4)
    assert many.loglik[0] == pytest.approx(one.loglik, abs=1e-6)
    assert_allclose(many.theta[0], one.theta, rtol=1e-6)
    assert_allclose(many.coefficients().loc[0], one.coefficients(), rtol=1e-6)


def test_what_the_batch_cannot_finish_has_its_own_weights_too(data, oneway, Y, singly):
    y, w = Y[:, 5] + 1e5 * np.sin(data.g.to_numpy()), data.w.to_numpy() * (np.arange(len(Y)) > 1)
    many = oneway.fit_many(y[:, None], weights=w[:, None])
    one = hd.fit(FORMULA, data.assign(y=y), weights=w)
    assert singly
    assert_allclose(many.random_effects().loc[0], one.random_effects(), rtol=1e-6)


def test_fixed_effects_of_responses_with_gaps_do_not_need_Y_again(oneway, Y):
    Y = Y[:, 20:23].copy()
    Y[0, 1] = np.nan
    many = oneway.fit_many(Y)
    before = many.coefficients()
    Y[:] = 0
    assert many.coefficients().equals(before)


def test_bad_input_names_the_response(data, oneway, Y):
    Y = pd.DataFrame(Y[:, :3], data.index, ["p", "q", "r"])
    W = Y * 0 + 1
    for weights, message in [
        (W.assign(q=-1), "response 'q' is negative in row 0"),
        (W.assign(r=np.inf), "response 'r' is infinite"),
        (W[["p", "q"]], "response 'r' has none"),
        (W[["q", "p", "r"]], "response 'p' stands where weights has 'q'"),
        (W[::-1], "another order"),
        (W.to_numpy()[1:], "weights has 53 rows"),
        (W.p, "n × m"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            oneway.fit_many(Y, weights=weights)
    with pytest.raises(hd.InputError, match="not both"):
        hd.Model.from_formula(FORMULA, data, known_variance="w").fit_many(Y, weights=W)
    with pytest.raises(hd.InputError, match="named 'scan'"):
        hd.Model.from_formula("y ~ scan + (1 | g)", data.assign(scan=data.x)).scan(Y)
    with pytest.raises(hd.NotEstimableError, match="exactly"):
        hd.Model.from_formula(FORMULA, data.assign(y=1)).scan(Y)
    many = oneway.fit_many(Y, weights=W)
    W.iloc[0, 0] = 2
    with pytest.raises(hd.InputError, match="weights has changed"):
        many.coefficients()


def test_weights_and_scans_are_saved(oneway, Y, tmp_path):
    W, S = np.exp(Y[:, :3]), Y[:, 3:6].copy()
    W[0, 0], S[1, 1], S[:, 2] = 0, np.nan, 1
    with pytest.warns(hd.HendersonWarning, match="scanned column"):
        runs = oneway.fit_many(Y[:, 30:33], weights=W), oneway.scan(S)
    for many in runs:
        many.save(tmp_path / "many.fit")
        loaded = hd.load(tmp_path / "many.fit")
        assert loaded.to_frame().equals(many.to_frame()) and loaded.model.fixed_names == oneway.fixed_names
        assert loaded.coefficients().equals(many.coefficients())
        assert loaded.random_effects().equals(many.random_effects())
