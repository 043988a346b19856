"""Models at the edges of the parameter space, against dense calculations. All data is simulated."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from designs import apart, case, close, each, frame, simulated, visits
from oracle import Dense
from scipy import optimize

import henderson as hd


@pytest.fixture(scope="module")
def centred():
    """A centred genomic kernel, one record a level, and responses with and without a maximum under ML."""
    markers = np.random.default_rng(1).integers(0, 3, (40, 200)).astype(float)
    markers -= markers.mean(axis=0)
    K, data = pd.DataFrame(markers @ markers.T / 200), frame(1, 40, a=40).sort_values("a")
    root = np.linalg.cholesky(K + np.eye(40))
    return K, data, root @ np.random.default_rng(0).normal(size=(40, 12))


def highest_maximum(y, X, K):
    """Of the ML likelihood, by a grid over the ratio of the variances; NaN if it only rises."""

    def loglik(ratio):
        dense = Dense(y, X, np.eye(40), lambda t: t[0] * K.to_numpy(), lambda t: t[1] * np.eye(40))
        theta = np.array([ratio, 1])
        return dense.loglik(theta * (y @ dense.P(theta) @ y) / 40, "ml")

    grid = np.r_[0, np.logspace(-3, 3, 60)]
    values = np.array([-np.inf, *map(loglik, grid)])
    peaks = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:]))
    ends = [(grid[max(i - 1, 0)], grid[i + 1]) for i in peaks]
    found = [-optimize.minimize_scalar(lambda r: -loglik(r), bounds=bounds).fun for bounds in ends]
    return max([*found, *values[1:][peaks]], default=np.nan)


def test_ml_with_a_centred_kernel_takes_the_maximum_and_not_the_pole(centred):
    K, data, Y = centred
    model = hd.Model.from_formula("y ~ x + (1 | a)", data, kernels={"a": K})
    expected = np.array([highest_maximum(y, model.X, K) for y in Y.T])
    with pytest.warns(hd.ConvergenceWarning, match="local maxima"):
        many = model.fit_many(Y, "ml")
    np.testing.assert_allclose(many.loglik, expected, atol=1e-7, rtol=0)

    def fit(j, **options):
        return hd.fit("y ~ x + (1 | a)", data.assign(y=Y[:, j]), kernels={"a": K}, method="ml", **options)

    some, none = np.isfinite(expected).argmax(), np.isnan(expected).argmax()
    for algorithm in ("newton", "lbfgs"):
        with pytest.warns(hd.HendersonWarning, match="highest local maximum"):
            close(fit(some, algorithm=algorithm).loglik, expected[some], 1e-7)
    with pytest.warns(hd.ConvergenceWarning, match="without bound"):
        assert not fit(none).converged


@pytest.mark.parametrize(("seed", "rank"), [(2, 2), (4, 0), (8, 2)])
def test_a_singular_toeplitz_term_is_still_identified(seed, rank):
    data, lags = pd.concat([visits(3)] * 2, ignore_index=True), abs(np.subtract.outer(range(4), range(4)))
    model, dense, *_ = simulated(
        "y ~ x + toep(t | s)",
        data,
        [0, 0, 0, 0, 1],
        lambda t: each(24, t[:4][lags]),
        lambda t: t[4] * np.eye(len(data)),
        seed,
    )
    fit = model.fit()
    assert np.linalg.matrix_rank(fit.theta[:4][lags], 1e-10) == rank
    close(fit.theta_cov, np.linalg.inv(dense.information(fit.theta)), 1e-6)
    close(fit.coefficients()["df"], dense.satterthwaite(fit.theta, np.eye(2)), 1e-6)


def test_a_response_that_the_random_effects_fit_exactly_is_called_so():
    data = frame(3, 96, g=12).assign(f=list("abc") * 32, y=lambda d: np.sin(d.g))
    with pytest.warns(hd.ConvergenceWarning, match="fit the response exactly"):
        hd.fit("y ~ f + (1 | g)", data)


@pytest.mark.parametrize("theta", ["abc", {"c.var": 1}, None, [1, [1, 2]]])
def test_a_theta_that_is_not_numbers_is_refused(theta):
    with jax.enable_x64(True), pytest.raises(hd.InputError, match="theta must be 6 numbers"):
        case("nested").model.loglik(theta)


def test_functions_may_be_a_list_that_holds_traced_numbers():
    model, dense, theta, _ = case("nested")
    with jax.enable_x64(True):
        close(jax.jit(lambda x: model.mse(theta, [[1, x]]))(2.0), dense.mse(theta, [[1, 2]]))


def test_a_weak_field_is_found_at_its_short_range():
    """From a long range the variance goes to 0, where the range no longer moves."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 1000, (50, 2)), columns=["a", "b"])
    distance = np.hypot(apart(data.a), apart(data.b))
    for y in rng.normal(size=(8, 50)):
        with warnings.catch_warnings(action="ignore", category=hd.HendersonWarning):
            fit = hd.fit("y ~ 1", data.assign(y=y), residual="sp_exp(a + b) + nugget")
        dense = Dense(
            y,
            np.ones((50, 1)),
            np.zeros((50, 0)),
            lambda _: np.zeros((0, 0)),
            lambda t: t[0] * np.exp(-distance / t[1]),
        )
        assert fit.loglik > max(dense.loglik([y.var(ddof=1), length]) for length in (3, 5, 10, 20)) - 1e-6
