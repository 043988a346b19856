"""Each column of `fit_many` is its single fit, on simulated designs of every structure, easy and hard."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from designs import relationship
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import Dense

import henderson as hd

pytestmark = pytest.mark.usefixtures("few_lanes")

GROUPS, VISITS = 14, 4
LAG = np.abs(np.subtract.outer(np.arange(VISITS), np.arange(VISITS)))
MINE = hd.cov.Custom(lambda t: t[0] * jnp.exp(-t[1] * LAG), [1, 1], [(0, None), (0.01, 20)])
MODELS = {
    "slopes": ("(x | g)", {"weights": "w", "offset": "o"}),
    "crossed": ("(1 | g) + (1 | t)", {"method": "ml"}),
    "held": ("(x | g)", {"fixed": {"g.var(x)": 0.3}, "information": "observed"}),
    "kernel": ("(1 | g)", {"kernels": {"g": relationship(0, GROUPS)}, "known_variance": "w"}),
    "toep term": ("toep(t | g)", {"known_variance": "w"}),
    "ar1 term": ("ar1(t | g)", {}),
    **{
        name: ("1", {"residual": f"{name}(t | g)"})
        for name in ("us", "diag", "cs", "csh", "ar1h", "toeph", "adh", "fa", "sp_gau", "matern32")
    },
    "sum": ("1", {"residual": "sp_exp(t | g) + nugget"}),
    "product": ("1", {"residual": "ar1(t | g) * diag(arm | g)"}),
    "strata": ("1", {"residual": "cs(t | g, by=arm)"}),
    "custom": ("1", {"residual": "mine(t | g)", "covariances": {"mine": MINE}}),
}
# What each warning of a single fit is called where many are summed up.
SUMMED_UP = {
    "did not converge": "did not converge",
    "do not identify": "do not identify",
    "stops just short": "stop just short",
    "correct digits.": "correct digits",
    "highest local maximum": "are local maxima",
}


def design(rng):
    """The same rows are missing in each, so that they share their programs."""
    g, t = np.divmod(np.delete(np.arange(GROUPS * VISITS), [2, 9, 11, 20, 33, 47]), VISITS)
    numbers = {"x": rng.normal(size=len(g)), "w": rng.uniform(0.5, 2, len(g)), "o": rng.normal(size=len(g))}
    return pd.DataFrame({"g": g, "t": t, "arm": g % 2, "y": 0.0} | numbers)


def responses(rng, data):
    """Noise, which ends on a bound; plain effects; a singular covariance; and one that dwarfs the noise."""
    noise, first, second = rng.normal(size=(3, len(data))), *rng.normal(size=(2, GROUPS))[:, data.g]
    x, t = data.x.to_numpy(), data.t.to_numpy()
    plain = noise[1] + first + second * (x + t) / 2
    oblique = noise[2] + 1e4 * first * (1 + x) + second * (1 - x)
    return np.column_stack([noise[0], plain, plain * 1e-5 + 3, noise[0] / 10 + first * (-1) ** t, oblique])


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(each.message) for each in caught)


def table_of(fit):
    """Where a single fit refuses its table, one of many has NaN."""
    try:
        return said(fit.coefficients)[0][["estimate", "se", "df"]]
    except hd.NotEstimableError:
        return {"se": np.nan, "df": np.nan}


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=1, phases=[Phase.explicit, Phase.generate])
@given(seed=st.integers(1, 10**6))
@example(seed=0)
@pytest.mark.slow
def test_each_column_is_its_single_fit(name, seed):
    rng, (terms, options) = np.random.default_rng(seed), MODELS[name]
    data = design(rng)
    Y = responses(rng, data)
    how = {key: options[key] for key in options.keys() & {"method", "information", "fixed"}}
    what = {key: options[key] for key in options.keys() - how.keys()}
    model = hd.Model.from_formula(f"y ~ x + {terms}", data, **what)
    many = said(lambda: model.fit_many(Y, **how))[0]
    table = said(lambda: many.coefficients(arrays=True))[0]
    for j, y in enumerate(Y.T):
        one, text = said(lambda y=y: hd.fit(f"y ~ x + {terms}", data.assign(y=y), **options))
        summed = said(lambda y=y: model.fit_many(y[:, None], **how))[1]
        assert {b for a, b in SUMMED_UP.items() if a in text} == {
            b for b in SUMMED_UP.values() if b in summed
        }
        assert many.status[j] == ("converged" if one.converged else "not converged")
        if one.converged:
            assert many.loglik[j] == pytest.approx(one.loglik, abs=1e-6, rel=1e-13)
            assert many.boundary[j] == one.boundary
            assert_allclose(many.theta[j], one.theta, rtol=1e-4, atol=1e-9 * np.abs(one.theta).max())
            for column, expected in table_of(one).items():
                assert_allclose(table[column][j], expected, rtol=1e-4)


@pytest.fixture(scope="module")
def collinear():
    """A model whose first search stops far short of the maximum."""
    rng = np.random.default_rng(0)
    data = design(rng)
    data["y"] = responses(rng, data)[:, -1]
    return hd.Model.from_formula("y ~ x + (x | g)", data, weights="w", offset="o")


def test_a_covariance_that_is_huge_in_one_direction(collinear):
    many, one = collinear.fit_many(collinear.response[:, None]), collinear.fit()
    # In the basis 1 + x, 1 − x the dense calculation keeps its digits.
    turn = np.array([[1, 1], [1, -1]]) / 2
    G = turn @ many.theta[0][[[0, 1], [1, 2]]] @ turn
    Z = collinear.Z @ np.kron(np.eye(GROUPS), 2 * turn)
    weights = collinear._design.residual.weights
    dense = Dense(
        collinear.y, collinear.X, Z, lambda _: np.kron(np.eye(GROUPS), G), lambda t: np.diag(t[3] / weights)
    )
    assert many.loglik[0] == pytest.approx(dense.loglik(many.theta[0]), abs=1e-4)
    assert_allclose(many.random_effects().loc[0], one.random_effects(), rtol=1e-6)


def test_the_pure_fit_is_right_or_nan(collinear):
    with jax.enable_x64(True):
        theta = np.asarray(collinear.fit_theta(collinear.response))
    assert np.isnan(theta).all() or np.allclose(theta, collinear.fit().theta, rtol=1e-4)


def test_the_response_as_given_has_its_offset_taken_once(oneway, data):
    model = hd.Model.from_formula("y ~ arm + x + (1 | g)", data, offset="o")
    assert_allclose(model.response - model.y, data.o)
    assert_allclose(model.fit_many(model.response[:, None]).theta[0], model.fit().theta, rtol=1e-7)


@pytest.mark.parametrize("start", [{"Residual.var": 0}, {"g.cov(x,Intercept)": 1e12}])
def test_a_start_that_is_no_model_is_refused_by_both(collinear, start):
    for call in (collinear.fit, lambda start: collinear.fit_many(collinear.response[:, None], start=start)):
        with pytest.raises(hd.InputError, match="start"):
            call(start=start)


def test_every_warning_points_at_the_caller(data, oneway, Y):
    flat = hd.Model.from_formula("y ~ arm + x + (1 | g)", data.assign(y=np.sin(data.g)))
    many = oneway.fit_many(Y, information="observed", chunk=8)
    for call in (flat.fit, lambda: flat.fit_many(flat.response[:, None]), many.random_effects):
        with pytest.warns(hd.HendersonWarning) as caught:
            call()
        assert {each.filename for each in caught} == {__file__}
