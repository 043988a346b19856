"""What JAX would get wrong in a user's function is either put right or refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose

import henderson as hd

LAG = np.abs(np.subtract.outer(np.arange(3.0), np.arange(3.0)))
RANDOM = np.random.default_rng(5)
DATA = pd.DataFrame({"g": np.arange(36) // 3, "t": np.arange(36) % 3, "y": RANDOM.normal(size=36)})


def model_of(fn, data=DATA, **kind):
    own = hd.cov.Custom(fn, [1, 0.4], [(0, None), (0.01, None)], **kind)
    return hd.Model.from_formula("y ~ 1", data, "own(t | g)", covariances={"own": own})


@jax.custom_jvp
def ruled(x):
    return jnp.exp(lax.stop_gradient(x))


ruled.defjvp(lambda x, dx: (ruled(x[0]), ruled(x[0]) * dx[0]))


def guarded(t):
    return t[0] * jnp.where(LAG > 0, jnp.exp(-jnp.sqrt((t[1] * LAG) ** 2)), 1)


def looped(t):
    def step(state):
        return state[0] + 1, state[1] * jnp.where(state[0] < LAG, jnp.exp(-t[1]), 1)

    return t[0] * lax.while_loop(lambda state: state[0] < 2, step, (0, jnp.ones((3, 3))))[1]


def scanned(t):
    return t[0] * lax.map(lambda row: ruled(-t[1] * row), jnp.asarray(LAG))


@pytest.mark.parametrize("fn", [guarded, looped, scanned])
def test_reverse_derivatives_are_right_where_jax_has_none(fn):
    theta = np.array([1.3, 0.7])
    R = model_of(fn).R
    with jax.enable_x64(True):
        found = jax.jit(jax.hessian(lambda t: R(t)[:3, :3].sum()))(theta)
    mixed, second = -(LAG * np.exp(-0.7 * LAG)).sum(), 1.3 * (LAG**2 * np.exp(-0.7 * LAG)).sum()
    assert_allclose(found, [[0, mixed], [mixed, second]], atol=1e-12)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda t: jnp.exp(t)[2] * jnp.eye(3), "IndexError"),
        (lambda t: t[0].item() * jnp.eye(3), r"\.item\(\)"),
        (lambda t: jnp.eye(3) * (t[0] if t[1] > 0 else 1.0), "in place of `if`"),
        (lambda t: jnp.eye(3) * jax.pure_callback(np.exp, t[0], t[0]), "callback needs"),
        (lambda t: jnp.eye(3) * jnp.log(t[1] - 1), "theta2 = 0.4"),
    ],
)
def test_what_cannot_be_differentiated_is_refused_with_its_cause(fn, message):
    with pytest.raises(hd.InputError, match=f"'own'.*{message}"):
        model_of(fn)


@pytest.mark.parametrize("scale", [jnp.std, jnp.max, len])
def test_a_kernel_that_scales_its_points_needs_the_same_points_in_each_group(scale):
    def fn(t, x):
        return t[0] * jnp.exp(-t[1] * abs(x - x.T) / scale(x))

    with pytest.raises(hd.InputError, match="depends on the other points"):
        model_of(fn, DATA[1:], coordinates=True)
    with jax.enable_x64(True):
        R = jax.jit(model_of(fn, DATA[:3], coordinates=True).R)(np.ones(2))
        assert_allclose(R, np.exp(-LAG / scale(np.arange(3.0))))


@pytest.mark.parametrize("labels", [None, [2, 0, 1]])
def test_a_level_without_a_response_keeps_its_row_of_the_matrix(labels):
    K = np.array([[2, 1, 0.5], [1, 3, 0.2], [0.5, 0.2, 4]])
    own = hd.cov.Custom(lambda p: p["var"] * K, {"var": 1.0}, {"var": (0, None)}, labels=labels)
    data = DATA.assign(y=DATA.y.where(DATA.t != 1))
    model = hd.Model.from_formula("y ~ own(t)", data, covariances={"own": own})
    place = np.argsort(labels or range(3))[data.t[data.t != 1]]
    with jax.enable_x64(True):
        assert_allclose(model.Z @ jax.jit(model.G)(np.ones(2)) @ model.Z.T, K[np.ix_(place, place)])
    assert len(model.effect_names) == 3


def identity(parameters):
    return parameters["layer"][0].sum() * parameters["var"] * jnp.eye(3)


def test_a_pytree_is_named_by_its_paths_and_bounded_by_its_keys():
    own = hd.cov.Custom(
        identity, {"var": 2.0, "layer": [np.ones((1, 2)), 0.5]}, {"layer": (0, 9)}, labels=["a", "b", "c"]
    )
    assert repr(own) == "Custom(identity, layer.0[0,0]=1, layer.0[0,1]=1, layer.1=0.5, var=2)"
    assert repr(pickle.loads(pickle.dumps(own))) == repr(own)
    with pytest.raises(hd.InputError, match=r"start of layer.1, 0.5, is outside"):
        hd.cov.Custom(identity, {"layer": [1.0, 0.5]}, {"layer": (1, None)})
    with pytest.raises(hd.InputError, match="names 'vra'"):
        hd.cov.Custom(identity, {"var": 1.0}, {"vra": (0, None)})
    with pytest.raises(hd.InputError, match="lack the level"):
        hd.Model.from_formula("y ~ own(t)", DATA, covariances={"own": own})


def test_a_large_constant_is_not_taken_for_float32():
    assert len(model_of(lambda t: jnp.minimum(t[0] * jnp.exp(-t[1] * LAG), 1e12)).parameter_names) == 2
