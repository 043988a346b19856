"""`fit_theta` under transformations. Differences are taken through `fit_many`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import henderson as hd


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def differences(model, y, direction, h=1e-3):
    theta = model.fit_many(y[:, None] + h * np.outer(direction, [-2, -1, 1, 2])).theta
    return np.array([1, -8, 8, -1]) @ theta / (12 * h)


def test_needs_float64(oneway, Y):
    with jax.enable_x64(False), pytest.raises(hd.HendersonError, match="float64"):
        oneway.fit_theta(Y[:, 0])


def test_reverse_mode_inside_on_a_bound_and_without_an_optimum(x64, data, oneway, Y, many):
    useless = np.stack([np.ones(len(Y)), np.sin(data.g), np.where(data.g == 0, np.nan, Y[:, 0])])
    both = jax.jit(jax.vmap(lambda y: jax.jacrev(lambda y: (oneway.fit_theta(y),) * 2, has_aux=True)(y)))
    jacobian, theta = both(np.vstack([Y.T, useless]))
    assert_allclose(theta[:40], many.theta, rtol=1e-7)
    assert np.isnan(theta[40:]).all() and np.isnan(jacobian[40:]).all()
    direction, bound = np.cos(np.arange(len(Y))), many.boundary.argmax()
    for j in (bound, 25, 39):
        assert_allclose(
            jacobian[j] @ direction, differences(oneway, Y[:, j], direction), rtol=1e-4, atol=1e-9
        )
    assert not jacobian[bound, 0].any()
    with pytest.raises(hd.InputError, match=r"jax\.vmap"):
        oneway.fit_theta(Y)


def test_forward_mode_along_a_singular_matrix(x64, sleepstudy):
    model = hd.Model.from_formula("Reaction ~ Days + (Days | Subject)", sleepstudy)
    rng = np.random.default_rng(3)
    Y, direction = rng.normal(size=(180, 30)), rng.normal(size=180)
    Y += model.Z @ np.kron(rng.normal(size=(18, 30)), [[0.5], [0.1]])
    many = model.fit_many(Y)
    along = jax.jit(lambda y: jax.jvp(model.fit_theta, (y,), (direction,))[1])
    assert many.boundary.any() and not many.boundary.all()
    for j in (many.boundary.argmax(), many.boundary.argmin()):
        assert_allclose(along(Y[:, j]), differences(model, Y[:, j], direction), rtol=1e-4, atol=1e-7)


def test_with_a_variance_held_under_jit(x64, data, Y):
    model = hd.Model.from_formula("y ~ x + (1 | g)", data)
    theta, gradient = jax.jit(jax.value_and_grad(lambda y: model.fit_theta(y, "ml", fixed={"g.var": 0})[1]))(
        Y[:, 9]
    )
    residuals = Y[:, 9] - model.X @ np.linalg.lstsq(model.X, Y[:, 9])[0]
    assert theta == pytest.approx(np.mean(residuals**2))
    assert_allclose(gradient, 2 * residuals / len(Y), rtol=1e-6)
