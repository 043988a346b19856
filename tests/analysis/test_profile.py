import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import henderson as hd

FALL = stats.chi2.ppf(0.95, 1) / 2


def loglik(model, V, reml):
    """From the n × n covariance."""
    X, y, inverse = model.X, model.y, np.linalg.inv(V)
    normal = X.T @ inverse @ X
    r = y - X @ np.linalg.solve(normal, X.T @ inverse @ y)
    value = np.linalg.slogdet(V)[1] + r @ inverse @ r + (len(y) - reml * X.shape[1]) * np.log(2 * np.pi)
    return -(value + reml * np.linalg.slogdet(normal)[1]) / 2


def maximum(fn, start):
    return -optimize.minimize(lambda x: -fn(*x), start, method="BFGS").fun


def test_intervals_are_lme4s(slopes, reference):
    names = ["Subject.var(Intercept)", "Subject.cor(Days,Intercept)", "Subject.var(Days)", "Residual.var"]
    expected = np.array(reference["confint"]) ** np.array([2, 1, 2, 2])[:, None]
    assert_allclose(slopes.profile(names).intervals[["lower", "upper"]], expected, rtol=2e-5)


def test_a_variance_of_zero_is_its_own_lower_end(dyestuff):
    profile, Z = dyestuff.profile(), dyestuff.model.Z.toarray()
    estimate, lower, upper = profile.intervals.loc["Batch.var"]
    assert estimate == lower == 0

    def dense(value):
        return maximum(lambda sd: loglik(dyestuff.model, value * Z @ Z.T + sd**2 * np.eye(30), True), [4])

    assert dense(upper) == pytest.approx(dyestuff.loglik - FALL, abs=1e-6)
    curve = profile.curves.query("parameter == 'Batch.var'")
    assert_allclose(curve["loglik"], [dense(value) for value in curve["value"]], atol=1e-6)
    assert curve["zeta"].is_monotonic_increasing


@pytest.fixture(scope="module")
def singular(sleep):
    """A simulated response in which each subject's slope is a multiple of its intercept."""
    random = np.random.default_rng(3)
    effect = random.normal(size=18).repeat(10)
    data = sleep.assign(y=effect * (0.6 + 0.15 * sleep["Days"]) + random.normal(size=180))
    fit = hd.fit("y ~ Days + (Days | Subject)", data, method="ml")
    assert fit.boundary
    return fit


def slope_loglik(fit, G, sd):
    Z = fit.model.Z.toarray()
    return loglik(fit.model, Z @ np.kron(np.eye(18), G) @ Z.T + sd**2 * np.eye(180), False)


def test_a_correlation_reaches_its_bound(singular):
    estimate, lower, upper = singular.profile("Subject.cor(Days,Intercept)").intervals.iloc[0]
    assert (estimate, upper) == pytest.approx((1, 1), abs=1e-9)

    def dense(a, b, sd):
        return slope_loglik(singular, [[a * a, lower * abs(a * b)], [lower * abs(a * b), b * b]], sd)

    assert maximum(dense, [0.5, 0.2, 1]) == pytest.approx(singular.loglik - FALL, abs=1e-6)


@pytest.mark.parametrize(
    ("fixed", "root"),
    [
        ({"Subject.var(Intercept)": 0.25}, lambda a, b: [[0.5, 0], [a, b]]),
        ({"Subject.cov(Days,Intercept)": 0.2}, lambda a, b: [[a, 0], [0.2 / a, b]]),
        (
            {"Subject.var(Intercept)": 0.25, "Subject.var(Days)": 0.01},
            lambda a, b: [[0.5, 0], [0.1 * np.cos(a), 0.1 * np.sin(a)]],
        ),
    ],
)
def test_a_fit_with_held_entries_ends_on_a_singular_matrix(singular, fixed, root):
    fit = singular.model.fit("ml", fixed=fixed)
    assert fit.converged and fit.boundary
    assert fit.theta[1] ** 2 == pytest.approx(fit.theta[0] * fit.theta[2], rel=1e-12)

    def dense(a, b, sd):
        return slope_loglik(singular, np.array(root(a, b)) @ np.transpose(root(a, b)), sd)

    assert fit.loglik == pytest.approx(maximum(dense, [0.4, 0.1, 1]), abs=1e-6)


def test_a_range_may_have_no_upper_end():
    """A simulated random walk is an exponential field of infinite range."""
    data = pd.DataFrame({"t": np.arange(24.0), "y": np.random.default_rng(0).normal(size=24).cumsum()})
    fit = hd.fit("y ~ 1", data, residual="sp_exp(t)")
    _, lower, upper = fit.profile("Residual.range").intervals.iloc[0]
    distance = np.abs(np.subtract.outer(np.arange(24), np.arange(24)))

    def dense(length):
        return maximum(lambda v: loglik(fit.model, np.exp(v - distance / length), True), [np.log(length)])

    assert upper == np.inf and dense(1e6) > fit.loglik - FALL
    assert dense(lower) == pytest.approx(fit.loglik - FALL, abs=1e-6)


def test_refusals(dyestuff):
    with pytest.raises(hd.InputError, match=r"Did you mean 'Batch\.var'"):
        dyestuff.profile("batch.var")
    with pytest.raises(hd.InputError, match="is held"):
        dyestuff.model.fit(fixed={"Batch.var": 1}).profile("Batch.var")
    with pytest.raises(hd.InputError, match="level"):
        dyestuff.profile(level=95)
