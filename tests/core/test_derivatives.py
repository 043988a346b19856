"""Derivatives in the data, against differences of whole fits, which never see a tracer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import frame, relationship, visits
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from pedigrees import herd

import henderson as hd

pytestmark = pytest.mark.filterwarnings("ignore::henderson.HendersonWarning")


def traced(model, joint, ddf, **options):
    theta = model.fit_theta()
    test = model.test(theta, joint, 0.1, ddf, **options)
    return jnp.concatenate([theta, jnp.stack([test.F, 1 / test.den_df, test.p])])


def fitted(model, joint, ddf, **options):
    fit = model.fit(**options)
    test = fit.test(joint, 0.1, ddf)
    return np.array([*fit.theta, test.F, 1 / test.den_df, test.p])


def direction_for(numbers, seed=0):
    """Each number moves by a share of itself, so that zeros stay."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: leaf * rng.uniform(-1, 1, leaf.shape), numbers)


def differences(fn, numbers, direction, h=1e-3):
    values = [fn(jax.tree.map(lambda a, d, i=i: a + i * h * d, numbers, direction)) for i in (-2, -1, 1, 2)]
    return np.array([1, -8, 8, -1]) @ np.array(values) / (12 * h)


def check(along, whole_fit, model):
    direction = direction_for(model)
    value, slope = along(model, direction)
    assert_allclose(value, whole_fit(model), rtol=1e-6, atol=1e-9)
    assert_allclose(slope, differences(whole_fit, model, direction), rtol=1e-5, atol=1e-6)
    return slope


def forward(fn):
    return jax.jit(lambda model, direction: jax.jvp(fn, (model,), (direction,)))


def with_effects(data, seed, **scales):
    rng = np.random.default_rng(seed)
    effects = sum(scale * rng.normal(size=data[name].max() + 1)[data[name]] for name, scale in scales.items())
    return data.assign(y=effects + rng.normal(size=len(data)))


def test_reverse_mode_in_all_the_numbers_inside_and_at_a_zero_variance():
    data = with_effects(frame(1, 40, g=8), 1, g=1.5)
    model = hd.Model.from_formula("y ~ x + (1 | g)", data, weights="w", offset="o")
    functions = ["x", {"x": 1, "g[2]": 1}]

    def columns(model):
        theta = model.fit_theta()
        return jnp.concatenate([theta, *model.estimate(theta, functions)])

    def whole_fit(model):
        fit = model.fit()
        return np.append(fit.theta, fit.estimate(functions)[["estimate", "se", "df", "t", "p"]].T)

    jacobian = jax.jit(jax.jacrev(lambda model: (columns(model),) * 2, has_aux=True))

    def along(model, direction):
        found, value = jacobian(model)
        return value, jax.vmap(lambda row: ravel_pytree(row)[0])(found) @ ravel_pytree(direction)[0]

    check(along, whole_fit, model)
    flat = model.replace(y=data.o + data.y - data.groupby("g").y.transform("mean"))
    assert flat.fit().theta[0] == 0
    assert check(along, whole_fit, flat)[0] == 0


@pytest.mark.slow
def test_random_slopes_inside_and_on_a_singular_matrix_with_the_observed_information():
    data = frame(2, 70, g=12)
    model = hd.Model.from_formula("y ~ x + (x | g)", data, weights="w")
    options = {"joint": ["Intercept", "x"], "ddf": "satterthwaite", "information": "observed"}
    along, Y = (
        forward(functools.partial(traced, **options)),
        model.simulate([2, 0.6, 0.3, 1], [0, 0], 12, seed=1),
    )
    singular = model.fit_many(Y).boundary
    assert singular.any() and not singular.all()
    for j in (singular.argmax(), singular.argmin()):
        check(along, functools.partial(fitted, **options), model.replace(y=Y[j]))


def exponential(theta, at):
    return theta[0] * jnp.exp(-jnp.abs(at - at.T) / theta[1])


def serial():
    data = visits(3, 14).assign(g=lambda d: d.s // 2)
    return hd.Model.from_formula("y ~ x + (1 | g)", with_effects(data, 3, s=1, g=1), "ar1(t | s)", "w")


def custom_beside_known_variances():
    data = with_effects(visits(4, 12).assign(at=lambda d: d.t + d.w / 5, v=lambda d: d.w / 8), 4, s=1.5)
    mine = hd.cov.Custom(exponential, [1, 2], [(0, None), (0.01, 100)], coordinates=True)
    return hd.Model.from_formula("y ~ x + mine(at | s)", data, known_variance="v", covariances={"mine": mine})


def kernel():
    data = with_effects(frame(5, 50, a=12), 5, a=1.5)
    return hd.Model.from_formula("y ~ x + (1 | a)", data, weights="w", kernels={"a": relationship(5, 14)})


def pedigree():
    parents, data = herd(6, 30)
    kernels = {"id": hd.Pedigree(parents)}
    return hd.Model.from_formula("y ~ x + (1 | id)", data, weights="w", kernels=kernels, solver="sparse")


@pytest.mark.parametrize(
    ("make", "ddf"),
    [
        (serial, "kenward-roger-2009"),
        (custom_beside_known_variances, "kenward-roger-moments"),
        (kernel, "kenward-roger"),
        (pedigree, "asymptotic"),
    ],
)
@pytest.mark.slow
def test_structures(make, ddf):
    options = {"joint": ["Intercept", "x"], "ddf": ddf}
    check(forward(functools.partial(traced, **options)), functools.partial(fitted, **options), make())


@pytest.mark.slow
def test_a_balanced_design_whose_eigenvalues_tie():
    rng, row = np.random.default_rng(7), np.arange(24)
    data = {"g": row // 3, "arm": row % 3, "y": rng.normal(size=24) + 2 * rng.normal(size=8)[row // 3]}
    model = hd.Model.from_formula("y ~ C(arm) + (1 | g)", data, weights=np.ones(24))
    theta, functions = model.fit().theta, np.array([[0, 1, 1], [0, np.sqrt(3), -np.sqrt(3)]])

    @jax.jit
    def tests(model):
        return jnp.array(
            [model.test(theta, functions, 0, ddf)[3:] for ddf in ("kenward-roger", "satterthwaite")]
        )

    direction = direction_for(model)
    value, slope = jax.jvp(tests, (model,), (direction,))
    assert_allclose(value[:, 0], 14)
    assert_allclose(slope.ravel(), differences(lambda m: tests(m).ravel(), model, direction), atol=1e-5)


def test_the_values_of_start_and_fixed():
    model = hd.Model.from_formula(
        "y ~ x + (1 | g) + (1 | h)", with_effects(frame(8, 50, g=9, h=5), 8, g=1, h=2)
    )

    def theta(held, start):
        return model.fit_theta(method="ml", fixed={"g.var": held}, start={"h.var": start})

    along = jax.jit(lambda *values: jax.jvp(theta, values, (1.0, 1.0)))
    value, slope = along(0.7, 3.0)
    assert_allclose(value, model.fit("ml", fixed={"g.var": 0.7}).theta, rtol=1e-7)
    assert_allclose(
        slope, differences(lambda v: model.fit("ml", fixed={"g.var": v}).theta, 0.7, 1.0), rtol=1e-5
    )
    for values in ((-1.0, 3.0), (0.7, -3.0), (np.nan, 3.0)):
        assert np.isnan(along(*values)).all()
