"""What Y may be, and what becomes of a response that is incomplete or useless."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import henderson as hd
from henderson.estimation import routes
from henderson.repeated import schedule

FORMULA = "y ~ arm + x + (1 | g)"


def test_any_container(oneway, Y, many, tmp_path):
    np.save(tmp_path / "Y.npy", Y)
    names = [f"gene{j}" for j in range(40)]
    with jax.enable_x64(True):
        on_device = jax.numpy.asarray(Y)
    frames = pd.DataFrame(Y, columns=names).astype("Float64"), pl.DataFrame(Y, schema=names)
    for each in (
        np.load(tmp_path / "Y.npy", mmap_mode="r"),
        on_device,
        Y.tolist(),
        sparse.csr_array(Y),
        *frames,
    ):
        assert_array_equal(oneway.fit_many(each, chunk=16).theta, many.theta)
    for frame in frames:
        assert oneway.fit_many(frame).coefficients().loc["gene3"].equals(many.coefficients().loc[3])


def test_a_boolean_column_counts_as_0_and_1_in_any_frame(oneway, Y):
    columns = {"y": Y[:, 0], "high": Y[:, 1] > np.median(Y[:, 1])}
    expected = oneway.fit_many(np.column_stack(list(columns.values()))).theta
    for frame in (pd.DataFrame(columns), pl.DataFrame(columns)):
        assert_array_equal(oneway.fit_many(frame).theta, expected)


@settings(max_examples=15)
@given(st.permutations(range(40)), st.integers(1, 40), st.integers(3, 50))
def test_a_result_depends_on_its_own_response_alone(oneway, Y, many, order, m, chunk):
    some = oneway.fit_many(Y[:, order[:m]], chunk=chunk)
    for name in ("theta", "b", "loglik"):
        assert_array_equal(getattr(some, name), getattr(many, name)[order[:m]])


@settings(max_examples=15)
@given(st.floats(-30, 30), st.floats(-100, 100))
def test_scale_and_location(oneway, Y, many, power, shift):
    moved = oneway.fit_many((Y + shift) * 10**power)
    assert_allclose(moved.theta / 100**power, many.theta, rtol=1e-6)


def test_rows_as_given_or_as_used(data, Y, many):
    longer = pd.concat([data[:1].assign(x=np.nan), data], ignore_index=True)
    model = hd.Model.from_formula(FORMULA, longer)
    assert_array_equal(model.fit_many(np.vstack([np.full(40, np.inf), Y])).theta, many.theta)
    assert_array_equal(model.fit_many(Y).theta, many.theta)


@pytest.mark.parametrize("common", [256, 1])
def test_missing_values(data, oneway, Y, many, common, monkeypatch):
    monkeypatch.setattr(routes, "COMMON", common)
    Y = Y[:, 30:35].copy()
    Y[data.g == 4, 1] = Y[data.g == 4, 3] = Y[[0, 9, 33], 2] = np.nan
    fits = oneway.fit_many(np.ma.masked_equal(np.nan_to_num(Y, nan=-99), -99))
    assert_array_equal(fits.theta[[0, 4]], many.theta[[30, 34]])
    for j in (1, 2, 3):
        one = hd.fit(FORMULA, data.assign(y=Y[:, j]))
        assert fits.nobs[j] == one.nobs < len(Y) and fits.loglik[j] == pytest.approx(one.loglik, abs=1e-8)
        assert_allclose(fits.coefficients().loc[j], one.coefficients(), rtol=1e-5)
    unseen = fits.estimate("g[4]", "asymptotic").loc[1].iloc[0]
    assert unseen.estimate == 0 and unseen.se**2 == pytest.approx(fits.theta[1, 0])


def test_effects_that_the_missing_rows_leave_open(data, oneway, Y):
    Y = Y[:, 30:33].copy()
    Y[data.arm == "a", 0] = Y[data.arm == "c", 1] = np.nan
    with pytest.warns(hd.HendersonWarning, match="2 have rows that leave some fixed effects undetermined"):
        fits = oneway.fit_many(Y)
    assert np.isnan(fits.b).tolist() == [[True, True, True, False], [False, False, True, False], [False] * 4]
    with pytest.warns(hd.HendersonWarning, match="not estimable on their rows"):
        assert_array_equal(np.isnan(fits.coefficients(arrays=True)["p"]), np.isnan(fits.b))
    with pytest.warns(hd.HendersonWarning, match="NaN for 1 of"):
        test = fits.test({"arm[T.c]": 1, "arm[T.b]": -1})
    assert np.isnan(test.p).tolist() == [False, True, False]
    assert test.p[0] == pytest.approx(hd.fit(FORMULA, data.assign(y=Y[:, 0])).test("arm[T.c]").p, rel=1e-5)


def test_a_useless_response_spoils_no_other(data, oneway, Y, many):
    Y = Y[:, :9].copy()
    Y[:, 1], Y[:, 2], Y[5, 3], Y[:, 4], Y[2:, 5] = 7, 2 * data.x, -np.inf, np.nan, np.nan
    Y[:, 6], Y[:, 7] = np.sin(data.g), Y[:, 7] * 1e200
    with pytest.warns(hd.ConvergenceWarning, match="Of 9 responses, 1 did not converge") as caught:
        fits = oneway.fit_many(Y)
    assert len(caught) == 1 and caught[0].filename == __file__
    expected = [
        "constant",
        "constant",
        "infinite",
        "not estimable",
        "not estimable",
        "not converged",
        "failed",
    ]
    assert list(fits.status) == ["converged", *expected, "converged"]
    assert_array_equal(fits.theta[[0, 8]], many.theta[[0, 8]])
    for values in (
        fits.theta,
        fits.b,
        fits.loglik,
        fits.test("x").p,
        *fits.random_effects(arrays=True).values(),
    ):
        assert np.isnan(values[1:8]).all() and not np.isnan(values[[0, 8]]).any()


def test_aliased_columns_are_left_out(data, Y, many):
    model = hd.Model.from_formula("y ~ arm + x + z + (1 | g)", data.assign(z=2 * data.x))
    with pytest.warns(hd.HendersonWarning, match="full rank: 'z'"):
        p = model.fit_many(Y).coefficients(arrays=True)["p"]
    assert np.isnan(p[:, 4]).all()
    assert_allclose(p[:, :4], many.coefficients(arrays=True)["p"], rtol=1e-6)


def test_a_flat_likelihood_is_reported(data, oneway, Y):
    Y = Y[:, -2:].copy()
    Y[data.g > 2, 0] = np.nan
    with pytest.warns(hd.HendersonWarning, match=r"1 do not identify every covariance parameter.*\('0'\)"):
        oneway.fit_many(Y)


def test_a_changed_Y_is_refused(oneway, Y):
    Y = Y.copy()
    fits = oneway.fit_many(Y)
    Y[[0, 1], 5] = Y[[1, 0], 5]
    with pytest.raises(hd.InputError, match="Y has changed"):
        fits.random_effects()


def test_bad_input(data, oneway, Y):
    frame = pd.DataFrame(Y, index=data.index)
    for bad, options, message in [
        (Y[:, 0], {}, "n × m"),
        (Y[:, :0], {}, "n × m"),
        (Y[1:], {}, "53 rows"),
        (Y.T, {}, "transpose"),
        (Y + 1j, {}, "real numbers"),
        ("genes", {}, "array or a frame"),
        (frame.assign(name="a"), {}, "'name' is not numeric"),
        (frame[::-1], {}, "another order"),
        (Y, {"chunk": 0}, "chunk is 0"),
        (Y, {"method": "minqe-i"}, "method is"),
        (Y, {"device": 0}, "device is"),
        (Y, {"device": "abacus"}, "no 'abacus' device"),
        (Y, {"client": 2}, "Client"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            oneway.fit_many(bad, **options)


def test_memory_grows_by_less_than_Y(sleepstudy, tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "MOST_THREADS", 1)
    model = hd.Model.from_formula("Reaction ~ Days + (Days | Subject)", sleepstudy)
    np.save(tmp_path / "Y.npy", np.random.default_rng(0).normal(size=(180, 12_000)).astype(np.float32))
    Y, peaks = np.load(tmp_path / "Y.npy", mmap_mode="r"), []
    model.fit_many(Y[:, :1])
    for m in (2000, 12_000):
        tracemalloc.start()
        model.fit_many(Y[:, :m], chunk=1000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 10_000 < 8 * 45


def test_progress_shows_only_if_asked_for_or_watched(oneway, Y, capsys, monkeypatch):
    monkeypatch.setattr(schedule, "SECONDS_BEFORE_A_BAR", 0)
    for watched, progress, shown in [
        (False, None, False),
        (False, True, True),
        (True, None, True),
        (True, False, False),
    ]:
        monkeypatch.setattr(schedule, "watched", lambda watched=watched: watched)
        oneway.fit_many(Y, chunk=10, progress=progress)
        assert ("40/40" in capsys.readouterr().err) == shown
