"""Functions by name, regions, estimability, and the cases that the paper leaves open."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from designs import close, frame
from oracle import Dense
from scipy import sparse, stats

import henderson as hd
from henderson.core import df

FORMULA = "y ~ x + (1 | g)"


@pytest.fixture(scope="module")
def data():
    data = frame(5, 40, g=8)
    return data.assign(y=data.y + data.x + 2 * np.sin(data.g))


@pytest.fixture(scope="module")
def fit(data):
    return hd.fit(FORMULA, data)


@pytest.fixture(scope="module")
def flat(data):
    """The group means are equal, so their variance is 0."""
    return hd.fit(FORMULA, data.assign(y=data.x + data.o - data.groupby("g").o.transform("mean")))


def test_every_way_to_give_functions(fit):
    matrix = np.zeros((2, 10))
    matrix[0, 1], matrix[1, [0, 4, 5]] = 1, [1, 1, -2]
    second = {"Intercept": 1, "g[2]": 1, "g[3]": -2}
    expected = fit.estimate(matrix).to_numpy()
    for functions in (
        sparse.csr_array(matrix),
        ["x", second],
        {"a": "x", "b": second},
        pd.DataFrame([{"x": 1}, second]).fillna(0),
    ):
        close(fit.estimate(functions).to_numpy(), expected)
    assert list(fit.estimate(["x", second]).index) == ["x", "Intercept + g[2] - 2*g[3]"]
    assert (fit.model.fixed_names[1], fit.model.effect_names[3]) == ("x", "g[3]")
    close(fit.estimate([0, 1]).to_numpy(), expected[:1])
    close(fit.estimate("g[7]").to_numpy(), fit.random_effects("g").tail(1).to_numpy())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.estimate("intercept"), "no effect named 'intercept'.*Intercept"),
        (lambda fit: fit.estimate(np.ones((2, 3))), r"p = 2 .* p \+ r = 10"),
        (lambda fit: fit.estimate([1, np.nan]), "not finite"),
        (lambda fit: fit.test([0, 0]), "nothing to test"),
        (lambda fit: fit.test("x", [1, 2]), "one for each"),
        (lambda fit: fit.test(["x", {"x": 2}], [1, 1]), "contradict"),
        (lambda fit: fit.coefficients(ddf="KR"), "kenward-roger"),
        (lambda fit: fit.coefficients(level=95), "between 0 and 1"),
        (lambda fit: fit.random_effects("h"), "no random term 'h'"),
        (lambda fit: fit.predict(pd.DataFrame({"x": [1], "g": [99]})), "99"),
        (lambda fit: fit.model.fit(method="ml").coefficients(ddf="kenward-roger"), "defined for REML"),
        (lambda fit: fit.model.fit(fixed={"g.variance": 1}), "g.var"),
        (lambda fit: fit.model.fit(start=[-1, 1]), "outside"),
        (lambda fit: fit.model.fit(start=[1, 0]), "not finite at the start"),
        (lambda fit: fit.derive(lambda theta: theta[1] / theta[2]), r"θ\[1\] is Residual.var"),
        (lambda fit: hd.fit(FORMULA, {}, ddf="asymptotic"), "belongs to the tables"),
        (lambda fit: fit.model.loglik(fit.theta), "jax_enable_x64"),
        (lambda fit: fit.derive(lambda theta: np.exp(theta)), "jax.numpy"),
        (lambda fit: fit.derive(lambda theta: {"sum": theta.sum(), "sd": theta**0.5}), "'sd' does not"),
    ],
)
def test_a_bad_argument_is_named(fit, call, message):
    with pytest.raises(hd.HendersonError, match=message):
        call(fit)


def test_a_region_holds_what_its_test_does_not_reject(fit):
    names = ["x", "g[0]", "g[1]"]
    region = fit.region(names, level=0.9)
    for axis in region.axes:
        close(fit.test(names, region.center + axis).p, 0.1, 1e-8)
        assert region.center + 0.999 * axis in region
        assert not region.contains(region.center - 1.001 * axis)
    close(region.intervals()["upper"] - region.center, np.linalg.norm(region.axes, axis=0))
    close(region.mse, fit.mse(names))


def test_redundant_rows_reduce_to_their_rank(fit):
    pairs = [{"g[0]": 1, "g[1]": -1}, {"g[1]": 1, "g[2]": -1}, {"g[0]": 1, "g[2]": -1}]
    two, three = fit.test(pairs[:2], [1, 2]), fit.test(pairs, [1, 2, 3])
    close([three.F, three.num_df, three.den_df], [two.F, 2, two.den_df])
    region = fit.region(pairs)
    assert len(region.axes) == 2
    assert region.center in region
    assert region.center + np.array([0, 0, 1e-3]) not in region


@pytest.mark.parametrize("ddf", ["kenward-roger", "kenward-roger-moments", "prasad-rao"])
def test_a_zero_variance_leaves_every_interval_a_width(flat, ddf):
    assert flat.theta[0] == 0
    assert flat.boundary
    assert flat.converged
    names = list(flat.random_effects().index)
    table = flat.estimate([*names, dict.fromkeys(names, 1), {"Intercept": 1, "g[0]": 1}], ddf=ddf)
    assert not table.isna().any().any()
    assert (table["upper"] - table["lower"] > 0.01).all()
    assert (table["df"] >= 1).all()
    dense = Dense.simple(flat.model.y, flat.model.X, [flat.model.Z])
    close(table["se"].iloc[:8] ** 2, np.diag(dense.adjusted_mse(flat.theta, np.eye(10)[2:])))
    assert np.isfinite(flat.region(names, ddf=ddf).axes).all()
    assert flat.test(names, ddf=ddf).p == pytest.approx(1)


def test_a_plug_in_mse_of_zero_is_reported(flat):
    with pytest.warns(hd.HendersonWarning, match="no width"):
        assert (flat.random_effects(ddf="satterthwaite")["p"] == 1).all()
    with pytest.raises(hd.NotEstimableError, match="estimated as 0"):
        flat.test(["g[0]", "g[1]"], ddf="asymptotic")


def test_the_observed_information_holds_a_bound(flat):
    fit = flat.model.fit(information="observed")
    close(fit.coefficients()["df"], [38, 38], 1e-7)
    assert not fit.theta_cov[0].any()


@pytest.mark.parametrize(
    ("each", "expected"), [([3, 6], 3.6), ([2, 9], 2), ([1.2, 30], 1.2), ([0.7], 0.7), ([5, 5, 5], 5)]
)
def test_fai_cornelius_with_few_df(each, expected):
    close(df.fai_cornelius(np.diag(np.sqrt(2 / np.array(each)))[None]).df, expected)


def test_aliased_columns(data, fit):
    with pytest.warns(hd.HendersonWarning, match="twice.*c"):
        aliased = hd.fit("y ~ x + twice + c + (1 | g)", data.assign(twice=2e6 * data.x, c=3.0))
    assert aliased.aliased == ("twice", "c")
    close(aliased.loglik, fit.loglik)
    close(aliased.estimate({"x": 1, "twice": 2e6}).to_numpy(), fit.estimate("x").to_numpy(), 1e-7)
    close(aliased.predict().to_numpy(), fit.predict().to_numpy(), 1e-7)
    assert aliased.coefficients().loc["twice"].isna().all()
    with pytest.raises(hd.NotEstimableError, match=r"'?x'? is not estimable"):
        aliased.test(["x"])
    with pytest.raises(hd.NotEstimableError, match="not estimable"):
        aliased.predict(data.assign(twice=1.0, c=3.0))


def test_predictions_line_up_with_rows_that_miss_a_value(data, fit):
    new = data.head(3).assign(x=[1, np.nan, 2]).set_axis(list("abc"))
    table = fit.predict(new)
    assert table.loc["b"].isna().all()
    close(table.loc[["a", "c"]].to_numpy(), fit.predict(new.dropna()).to_numpy())


def test_a_derived_quantity(fit):
    between, within = fit.theta
    icc, gradient = between / (between + within), np.array([within, -between]) / (between + within) ** 2
    se = np.sqrt(gradient @ fit.theta_cov @ gradient)
    row = fit.derive(lambda theta: {"icc": theta[0] / jnp.sum(theta)}).loc["icc"]
    close(row, [icc, se, *stats.norm.interval(0.95, icc, se)])
    odds = fit.derive(lambda theta: theta[0] / theta[1], scale="log").iloc[0]
    share = fit.derive(lambda theta: theta[0] / theta.sum(), scale="logit").iloc[0]
    close(share["upper"], odds["upper"] / (1 + odds["upper"]))


def test_a_fit_is_immutable_and_can_be_pickled(fit):
    with pytest.raises(AttributeError):
        fit.theta = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.b[0] = 0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).random_effects(), fit.random_effects())
