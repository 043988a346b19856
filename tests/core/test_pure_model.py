"""The model as a pytree: `replace`, `fit_theta`, `estimate` and `test`, against fits and the dense oracle."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import case, close, frame
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import henderson as hd
from henderson.core.methods import METHODS

COLUMNS = ["estimate", "se", "df", "t", "p"]
FORMULA = "y ~ x + C(f) + (x | g)"


@pytest.fixture(scope="module")
def data():
    data, rng = frame(0, 80, g=12, f=3), np.random.default_rng(0)
    return data.assign(
        y=data.y + data.o + 3 * rng.normal(size=12)[data.g] + rng.normal(size=12)[data.g] * data.x
    )


@pytest.fixture(scope="module")
def model(data):
    return hd.Model.from_formula(FORMULA, data, weights="w", offset="o")


@pytest.fixture(scope="module")
def study(model):
    @jax.jit
    @jax.vmap
    def run(y, X, Z, weights):
        one = model.replace(y=y, X=X, Z={"g": Z}, weights=weights)
        theta = one.fit_theta()
        return theta, one.loglik(theta), jnp.stack(one.estimate(theta, np.eye(4)), axis=1)

    def one(rows, **changes):
        """The replicate of a frame, beside the model's own."""
        X = np.column_stack([np.ones(80), rows.f == 1, rows.f == 2, rows.x])
        X = X[:, [["Intercept", "C(f)[T.1]", "C(f)[T.2]", "x"].index(name) for name in model.fixed_names]]
        numbers = {
            "y": rows.y,
            "X": X,
            "Z": np.column_stack([np.ones(80), rows.x]),
            "weights": rows.w,
        } | changes
        own = model.response, model.X, model.Z.data.reshape(80, 2), np.ones(80)
        return jax.tree.map(
            lambda both: both[0], run(*map(np.stack, zip(numbers.values(), own, strict=True)))
        )

    return one


@settings(max_examples=8)
@given(seed=st.integers(0, 999), units=st.tuples(*[st.sampled_from([1e-7, 1, 1e7])] * 3))
def test_a_replicate_is_the_fit_of_its_own_data_in_any_units(data, study, seed, units):
    rng, (of_y, of_x, of_w) = np.random.default_rng(seed), units
    rows = data.assign(
        y=data.o + (data.y + rng.normal(size=80)) * of_y,
        x=(data.x + rng.normal(100, 0.3, 80)) * of_x,
        w=rng.uniform(0.2, 5, 80) * of_w * (rng.random(80) > 0.1),
    )
    fit = hd.fit(FORMULA, rows, weights="w", offset="o")
    theta, loglik, table = study(rows.assign(y=rows.y.where(rows.w > 0), x=rows.x.where(rows.w > 0)))
    assert_allclose(theta, fit.theta, rtol=1e-5)
    assert_allclose(loglik, fit.loglik, rtol=1e-9)
    assert_allclose(table, fit.coefficients()[COLUMNS], rtol=1e-5)


def test_what_the_weights_leave_undetermined_is_nan(data, model, study):
    theta, _, table = study(data.assign(w=data.w * (data.f != 2)))
    fit = hd.fit(FORMULA, data[data.f != 2], weights="w", offset="o")
    lost = np.array(model.fixed_names) == "C(f)[T.2]"
    assert_allclose(theta, fit.theta, rtol=1e-6)
    assert_allclose(table[~lost], fit.coefficients()[COLUMNS], rtol=1e-6)
    assert np.isnan(table[lost]).all()


def test_numbers_that_are_no_model_give_nan(data, study):
    first = np.arange(80) == 0
    for changes in (
        {"weights": np.where(first, -1, data.w)},
        {"weights": np.where(first, np.nan, data.w)},
        {"weights": np.zeros(80)},
        {"y": np.where(first, np.inf, data.y)},
        {"y": data.o + 2},
        {"X": np.full((80, 4), np.nan)},
        {"Z": np.full((80, 2), np.nan)},
    ):
        assert all(np.isnan(each).all() for each in study(data, **changes)), changes


@pytest.mark.parametrize("ddf", [name for name, method in METHODS.items() if not method.singly])
def test_every_formula_equals_the_tables(ddf):
    model, fit = case("serial").model, case("serial").model.fit()
    functions = [{"x": 1}, {"Intercept": 1, "g[1]": 1}, {"g[1]": 1, "g[2]": -1}]
    assert_allclose(
        np.array(model.estimate(fit.theta, functions, ddf)).T,
        fit.estimate(functions, ddf)[COLUMNS],
        rtol=1e-6,
    )


def test_a_stated_theta_against_the_dense_oracle_and_outside_its_space():
    model, dense, theta, _ = case("nested")
    F = np.random.default_rng(0).normal(size=(2, model.X.shape[1] + model.Z.shape[1]))
    test = jax.jit(lambda theta, F, value: model.test(theta, F, value))
    found, expected = test(theta, F, 0.3), dense.test(theta, F, value=0.3)
    close([found.F, found.den_df, found.p], [expected.F, expected.den_df, expected.p], 1e-8)
    assert found.num_df == 2
    for other in (theta * [-1e-3, 1, 1, 1, 1, 1], theta * [1, 1, 7, 1, 1, 1], theta * np.nan):
        assert np.isnan(test(other, F, 0.3).p)
    assert np.isnan(test(theta, F[[0, 0]], 0.3).p)


def test_redundant_functions_reduce_to_their_rank():
    model = hd.Model.from_formula("y ~ x + o + (1 | g)", frame(1, 40, g=8))
    fit, F = model.fit(), np.array([[0, 1, 0], [0, 1, 1], [0, 0, 1e-9]])
    for ddf in ("kenward-roger", "satterthwaite"):
        found, expected = model.test(fit.theta, F, [1, 3, 2e-9], ddf), fit.test(F, [1, 3, 2e-9], ddf)
        close(found, [expected.F, expected.scale, 2, expected.den_df, expected.p], 1e-7)
    with pytest.raises(hd.InputError, match="contradict"):
        model.test(fit.theta, F, [1, 0, 0])


def test_a_model_without_a_response_has_standard_errors_and_df():
    """Those of the paired t test."""
    plan = hd.Model.from_formula("~ arm + (1 | pair)", {"arm": [0, 1] * 6, "pair": np.repeat(range(6), 2)})
    for unit in (1e-12, 1e12):
        found = plan.estimate(np.array([0, 3]) * unit, "arm", "satterthwaite")
        assert_allclose([found.se[0], found.df[0]], [np.sqrt(unit), 5])
        assert np.isnan([found.estimate, found.t, found.p]).all()
    with pytest.raises(hd.InputError, match="needs a response"):
        plan.fit_theta()


def test_a_residual_variance_of_zero_with_traced_weights():
    rng, row = np.random.default_rng(2), np.arange(60)
    y = np.cumsum(np.cumsum(rng.normal(size=(12, 5)), axis=1), axis=1).ravel()
    model = hd.Model.from_formula(
        "y ~ 1 + ar1(t | s)", {"y": y, "s": row // 5, "t": row % 5}, weights=1 + row % 2
    )
    theta = model.fit().theta
    assert theta[-1] == 0
    assert_allclose(jax.jit(hd.Model.fit_theta)(model), theta, rtol=1e-6)


def test_known_covariances():
    data = frame(3, 24, g=6)
    K = np.kron(np.eye(8), 0.4 + 0.6 * np.eye(3))
    model = hd.Model.from_formula("y ~ x + (1 | g)", data, known_variance=K)
    other = K**2 * np.sqrt(np.outer(data.w, data.w))
    loglik = jax.jit(lambda K: model.replace(known_variance=K).loglik([0.5]))
    expected = hd.Model.from_formula("y ~ x + (1 | g)", data, known_variance=other)
    assert_allclose(loglik(other), expected.loglik([0.5]), rtol=1e-12)
    assert_allclose(model.replace(known_variance=other).fit().loglik, expected.fit().loglik, rtol=1e-12)
    assert np.isnan(loglik(other + 0.01))
    with pytest.raises(hd.InputError, match="keeps apart"):
        model.replace(known_variance=other + 0.01).fit()


def test_the_leaves_are_the_numbers(data, model):
    paths, tree = jax.tree.flatten_with_path(model)
    assert [jax.tree_util.keystr(path) for path, _ in paths] == [".y", ".X", ".Z['g']", ".weights"]
    assert_array_equal(paths[2][1], np.column_stack([np.ones(80), data.x]))
    other = model.replace(y=2 * data.y)
    assert jax.tree.structure(other) == tree
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), model, other)
    assert_array_equal(jax.vmap(lambda each: each.y)(stacked), [model.y, other.y])
    assert repr(stacked) == repr(model)


def test_a_replaced_model_is_fitted_saved_and_pickled(data, model, tmp_path):
    rows = data.assign(y=data.y[::-1].to_numpy(), w=data.w * (data.index % 9 > 0))
    fit = model.replace(y=rows.y).replace(weights=rows.w).fit()
    expected = hd.fit(FORMULA, rows, weights="w", offset="o")
    fit.save(tmp_path / "replaced.fit")
    for each in (fit, hd.load(tmp_path / "replaced.fit"), pickle.loads(pickle.dumps(fit.model)).fit()):
        assert (each.nobs, each.dropped) == (expected.nobs, expected.dropped)
        assert_allclose(each.means("f"), expected.means("f"), rtol=1e-7)
    with pytest.raises(hd.InputError, match="were replaced"):
        fit.update(". ~ . - x")
    with pytest.raises(hd.InputError, match="terms of a formula"):
        model.replace(X=model.X + 1).fit().means("f")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, v: m.replace(y=v).fit(), "model's y is traced"),
        (lambda m, v: m.replace(weights=v).R(np.ones(4)), "model's weights is traced"),
        (lambda m, v: m.estimate(v[:4], "x", "integrated"), "cannot be traced"),
        (lambda m, v: m.test(v[:4], "x", ddf="cr2"), "cannot be traced"),
        (lambda m, v: m.estimate(v[:4], {"x": v[0]}), "must be a matrix"),
        (lambda m, v: m.test(v[:4], "x", v), "one for each"),
        (lambda m, v: m.estimate(v[:4], "x", "kenward-roger", method="ml"), "defined for REML"),
        (lambda m, v: m.replace(y=v[:9]), "has 9 rows"),
        (lambda m, v: m.replace(X=v), r"must be \(80, 4\)"),
        (lambda m, v: m.replace(Z={"G": v}), "Did you mean 'g'"),
        (lambda m, v: m.replace(Z=[v]), "term: matrix"),
        (lambda m, v: m.replace(known_variance=v), "no known_variance"),
        (lambda m, v: m.replace(y=1j * v), "complex"),
        (lambda m, v: m.replace(weights=-np.ones(80)), "negative"),
        (lambda m, v: m.replace(y=np.full(80, np.nan)).fit(), "weight of 0 takes a row out"),
    ],
)
def test_what_cannot_be_traced_or_used_is_named(model, call, message):
    with pytest.raises(hd.InputError, match=message):
        jax.eval_shape(lambda v: call(model, v), np.ones(80))
