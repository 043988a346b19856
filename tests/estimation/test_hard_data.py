"""Data of the kinds that trouble mixed-model programs. All of it is simulated."""

import numpy as np
import pandas as pd
import pytest
from designs import close, each, frame, us
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Dense
from scipy import optimize

import henderson as hd

SLOPES = "y ~ x + (x | g)"


@pytest.fixture(scope="module")
def data():
    data = frame(7, 80, g=10, h=6)
    return data.assign(y=data.y + 3 * np.sin(data.g) + data.x * np.cos(3 * data.g) + np.cos(2 * data.h))


def slope(fit):
    return fit.coefficients().loc["x", ["t", "df", "p"]].to_numpy()


@pytest.mark.parametrize("formula", [SLOPES, "y ~ x + (x || g) + (1 | h)"])
@pytest.mark.parametrize(("x", "y", "w"), [(1e6, 1, 1), (1e-6, 1e6, 1), (1, 1e-6, 1e9), (1e6, 1e-6, 1e-9)])
def test_any_units(data, formula, x, y, w):
    plain = hd.fit(formula, data, weights="w")
    scaled = hd.fit(formula, data.assign(x=data.x * x, y=data.y * y, w=data.w * w), weights="w")
    np.testing.assert_allclose(slope(scaled), slope(plain), rtol=1e-6)
    close(scaled.fitted() / y, plain.fitted(), 1e-7)
    close(scaled.theta[-1] / y**2 / w, plain.theta[-1], 1e-6)


def test_any_origin(data):
    plain, moved = hd.fit(SLOPES, data), hd.fit(SLOPES, data.assign(x=data.x + 2e6, y=data.y + 5e6))
    np.testing.assert_allclose(slope(moved), slope(plain), rtol=1e-6)
    close(moved.loglik, plain.loglik, 1e-8)
    close(moved.predict()["se"], plain.predict()["se"], 1e-6)
    close(moved.test(np.eye(2), [5e6, 0]).F, plain.test(np.eye(2)).F, 1e-6)


def test_order_and_names_do_not_matter(data):
    levels = [f"level {-g}" for g in range(12)]
    other = data.sample(frac=1, random_state=1).assign(
        g=lambda d: pd.Categorical([levels[g] for g in d.g], levels)
    )
    one, two = hd.fit("y ~ x + (x || g) + (1 | h)", data), hd.fit("y ~ (1 | h) + (x || g) + x", other)
    close(two.theta[[1, 2, 0, 3]], one.theta, 1e-7)
    close(two.predict().sort_index().to_numpy(), one.predict().to_numpy(), 1e-6)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_pure_noise_ends_at_the_optimum(seed):
    """Most of these optima are singular. The reference is a dense search over the Cholesky factor."""
    model = hd.Model.from_formula(SLOPES, frame(seed, 30, g=6))
    fit = model.fit()
    dense = Dense(model.y, model.X, model.Z, lambda t: each(6, us(t[:3])), lambda t: t[3] * np.eye(30))

    def deviance(f):
        return -dense.loglik(np.array([f[0] ** 2, f[0] * f[1], f[1] ** 2 + f[2] ** 2, np.exp(f[3])]))

    best = min(optimize.minimize(deviance, start).fun for start in ([1, 0, 1, 0], [0.3, -0.1, 0.01, 0]))
    values = np.linalg.eigvalsh(us(fit.theta[:3]))
    assert fit.converged
    close(fit.loglik, dense.loglik(fit.theta), 1e-11)
    assert fit.loglik > -best - 1e-7
    assert values[0] > -1e-12 * values[1] or not values.any()
    assert fit.boundary == (values[0] <= 1e-10 * values[1])


@pytest.mark.parametrize("ratio", [1e-7, 1e8, 1e16])
def test_an_extreme_variance_ratio(ratio):
    rng = np.random.default_rng(0)
    errors, means = rng.normal(size=(8, 5)), rng.normal(size=8)
    errors -= errors.mean(axis=1, keepdims=True)
    within = np.sum(errors**2) / 32
    y = errors + (means * np.sqrt(within * (ratio + 1 / 5) / means.var(ddof=1)))[:, None]
    fit = hd.fit("y ~ 1 + (1 | g)", {"y": y.ravel(), "g": np.repeat(range(8), 5)})
    assert fit.converged
    assert not fit.boundary
    np.testing.assert_allclose(fit.theta, [ratio * within, within], rtol=1e-6, atol=1e-9)
    close(fit.coefficients()["df"], [7])


def crossed_anova(size):
    rng = np.random.default_rng(1)
    errors, rows, columns = rng.normal(size=(9, 6)), size * rng.normal(size=(9, 1)), size * rng.normal(size=6)
    within = np.sum((errors - errors.mean(0) - errors.mean(1, keepdims=True) + errors.mean()) ** 2) / 40
    y = errors + rows + columns
    theta = [y.mean(1).var(ddof=1) - within / 6, y.mean(0).var(ddof=1) - within / 9, within]
    return {"y": y.ravel(), "g": np.repeat(range(9), 6), "h": np.tile(range(6), 9)}, theta


def test_a_large_ratio_with_crossed_terms():
    data, theta = crossed_anova(1e4)
    fit = hd.fit("y ~ 1 + (1 | g) + (1 | h)", data)
    assert fit.converged
    np.testing.assert_allclose(fit.theta, theta, rtol=1e-5)
    with pytest.warns(hd.HendersonWarning):
        hd.fit("y ~ 1 + (1 | g) + (1 | h)", crossed_anova(1e7)[0])


def test_a_response_that_is_fitted_exactly(data):
    with pytest.raises(hd.NotEstimableError, match="fit y exactly"):
        hd.fit(SLOPES, data.assign(y=1e6 + 3 * data.x))
    with pytest.warns(hd.ConvergenceWarning, match="exactly"):
        assert not hd.fit("y ~ 1 + (1 | g)", data.assign(y=np.sin(data.g))).converged


def test_a_term_that_is_also_fixed_is_named(data):
    with pytest.warns(hd.HendersonWarning, match=r"do not identify g\.var at"):
        fit = hd.fit("y ~ x + C(g) + (1 | g)", data.assign(g=data.g % 3))
    assert fit.converged
    close(fit.coefficients().loc["x", "df"], 76, 1e-6)


def test_a_dense_part_that_is_too_large_is_refused():
    a, b, c = np.random.default_rng(0).integers(10_000, size=(3, 150_000))
    with pytest.raises(hd.InputError, match=r"limit is 12,000"):
        hd.fit("y ~ 1 + (1 | a) + (1 | b) + (1 | c)", {"y": np.sin(a + b), "a": a, "b": b, "c": c})


@pytest.mark.parametrize("seed", range(8))
def test_a_huge_singular_covariance_along_an_oblique_direction(seed):
    data, rng = frame(seed, 30, g=6), np.random.default_rng(seed)
    model = hd.Model.from_formula(
        SLOPES, data.assign(y=data.y + 100 * rng.normal(size=6)[data.g] * (data.x - 1))
    )
    fit = model.fit()
    dense = Dense(model.y, model.X, model.Z, lambda t: each(6, us(t[:3])), lambda t: t[3] * np.eye(30))
    G, score = us(fit.theta[:3]), dense.score(fit.theta)
    slope = us(score[:3] * [1, 0.5, 1])
    assert fit.converged
    # The conditions for a maximum over the cone.
    assert np.linalg.eigvalsh(slope)[1] < 1e-5
    assert abs(np.sum(slope * G)) + abs(score[3]) < 1e-4


def test_a_singular_covariance_that_dwarfs_the_residual():
    """In a balanced design the slope has the t-test of the groups' own slopes, whatever G is."""
    rng, x = np.random.default_rng(3), np.arange(5.0)
    y = 1e5 * rng.normal(size=(7, 1)) * (x + 3) + 5 * rng.normal(size=(7, 1)) + rng.normal(size=(7, 5))
    fit = hd.fit(SLOPES, {"y": y.ravel(), "x": np.tile(x, 7), "g": np.repeat(range(7), 5)})
    lines = np.polyfit(x, y.T, 1)
    across = lines[1] - 3 * lines[0]
    row = fit.estimate({"Intercept": 1, "x": -3}).iloc[0]
    assert fit.converged
    np.testing.assert_allclose(
        row[["estimate", "se", "df"]], [across.mean(), across.std(ddof=1) / 7**0.5, 6], rtol=1e-5
    )


def long_inverse(A):
    """By Gauss–Jordan elimination in long doubles."""
    A = np.hstack([A, np.eye(len(A))]).astype(np.longdouble)
    for j in range(len(A)):
        pivot_row = A[j] / A[j, j]
        A -= np.outer(A[:, j], pivot_row)
        A[j] = pivot_row
    return A[:, len(A) :]


@pytest.mark.parametrize("crossed", ["", " + (1 | c)"])
def test_an_outer_term_whose_columns_sum_to_an_inner_one_keeps_its_digits(crossed):
    rng, residual = np.random.default_rng(0), 1e-7
    b, c, f = (rng.integers(levels, size=80) for levels in (18, 5, 3))
    data = {"y": rng.normal(size=80), "a": b // 3, "b": b, "c": c, "f": f.astype(str)}
    model = hd.Model.from_formula("y ~ f + diag(f | a) + (1 | b)" + crossed, data)
    *variances, last = model.parameter_names
    fit = model.fit(fixed=dict.fromkeys(variances, 1) | {last: residual})
    W = np.hstack([model.Z.toarray(), model.X]).astype(np.longdouble)
    H = W.T @ W / residual + np.diag(np.arange(W.shape[1]) < model.Z.shape[1])
    se = pd.concat([fit.random_effects(ddf="asymptotic").se, fit.coefficients(ddf="asymptotic").se])
    close(se**2, np.diag(long_inverse(H)).astype(float), 1e-6)
