import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from henderson.cov import Custom
from henderson.cov.catalogue import catalogue
from henderson.cov.compose import Product
from henderson.cov.serial import Autoregressive
from henderson.errors import InputError

LAG = linalg.toeplitz(np.arange(3))
PLACES = np.array([[0.0, 0.0], [3.0, 4.0], [0.0, 1.0], [2.0, 2.0]])


def decay(theta):
    return theta[0] * jnp.exp(-theta[1] * LAG)


def cauchy(theta, x):
    return theta[0] / (1 + ((x[:, None] - x) ** 2).sum(-1) / theta[1])


def build(custom):
    family = catalogue({"mine": custom})["mine"]
    return family.build(2, PLACES) if family.coordinates else family.build(3, None)


def test_picks_the_levels_that_a_subject_has():
    structure = build(Custom(decay, [2, 0.5], [(0, None), (None, 9)], ["var", "decay"]))
    with jax.enable_x64(True):
        matrix = jax.jit(structure.covariance)(np.array([3, math.log(2)]), np.array([[2.0], [0.0]]))
    np.testing.assert_allclose(matrix, [[3, 0.75], [0.75, 3]], rtol=1e-14)
    assert [(p.name, p.start, p.lower, p.upper, p.power) for p in structure.parameters(())] == [
        ("var", 2, 0, math.inf, 0),
        ("decay", 0.5, -math.inf, 9, 0),
    ]
    assert not structure.definite
    # It may be a correlation matrix, so the other factor keeps its variance.
    assert Product((structure, Autoregressive())).count == 4


def test_takes_coordinates():
    structure = build(Custom(cauchy, [1, 1], coordinates=True))
    with jax.enable_x64(True):
        matrix = jax.jit(structure.covariance)(np.array([3.0, 5.0]), PLACES[:2])
    np.testing.assert_allclose(matrix, [[3, 0.5], [0.5, 3]], rtol=1e-14)
    assert structure.dims == 2


def test_the_same_function_shares_its_programs():
    assert len({build(Custom(decay, [2, 0.5])), build(Custom(decay, [1, 3], names=["a", "b"]))}) == 1


@pytest.mark.parametrize("change", [{"power": 1 + 1e-12}, {"lag": 2.0 * LAG}])
def test_a_function_whose_constants_changed_shares_nothing(change):
    constants = {"power": 1.0, "lag": 1.0 * LAG}

    def fn(theta):
        return jnp.exp(-(theta[0] ** constants["power"]) * constants["lag"])

    before = build(Custom(fn, [1]))
    constants.update(change)
    assert build(Custom(fn, [1])) != before


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda th: th[0] * jnp.eye(4), r"shape \(4, 4\), but 3 columns"),
        (lambda th: th[0], r"shape \(\)"),
        (lambda th: jnp.eye(3) * th[0] + np.tri(3), "not symmetric"),
        (lambda th: jnp.eye(3).at[0, 1].set(th[0] - 1), "not symmetric as theta1 moves"),
        (lambda th: th[0] * LAG, "not positive semi-definite"),
        (lambda th: th[0] * np.diag([1e12, 1, -1e-3]), "not positive semi-definite"),
        (lambda th: jnp.log(-th[0]) * jnp.eye(3), "NaN or an infinity"),
        (lambda th: jnp.exp(-jnp.sqrt(th[0] * LAG)), "derivative in theta1"),
        (lambda th: (th[0] * jnp.eye(3)).astype("float32"), "float32"),
        (lambda th: np.exp(th[0]) * np.eye(3), "cannot trace"),
        (lambda th: jnp.eye(3) if th[0] > 0 else None, "cannot trace"),
        (lambda th, x: x, "cannot trace.*missing 1 required"),
        (decay, "index 1 is out of bounds"),
    ],
)
def test_a_faulty_function_is_refused_with_the_reason(fn, message):
    with pytest.raises(InputError, match=message):
        build(Custom(fn, [1.0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(3), [1]), "function of theta"),
        ((decay, []), "`start`"),
        ((decay, [1, np.nan]), "`start`"),
        ((decay, ["a", 1]), "`start`"),
        ((decay, [1, 1], (0, 2)), "`bounds`"),
        ((decay, [1, 1], [(0, 2)]), "`bounds`"),
        ((decay, [1, 1], [(0, 2), (2, 0)]), "`bounds`"),
        ((decay, [1, 3], [(0, 2), (0, 2)]), "start of theta2"),
        ((decay, [1, 1], None, ["a", "a"]), "`names`"),
        ((decay, [1, 1], None, "ab"), "`names`"),
    ],
)
def test_faulty_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Custom(*arguments)


@pytest.mark.parametrize(
    ("covariances", "message"),
    [
        ({"ar1": Custom(decay, [1, 1])}, "built-in"),
        ({"my own": Custom(decay, [1, 1])}, "a name that a formula can call"),
        ({"mine": decay}, "must be a hd.cov.Custom"),
        (Custom(decay, [1, 1]), "must be a dict"),
    ],
)
def test_faulty_covariances_are_refused(covariances, message):
    with pytest.raises(InputError, match=message):
        catalogue(covariances)
