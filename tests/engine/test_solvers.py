"""The reference solver against the dense oracle, and the fast solvers against the reference."""

import functools
import pickle

import jax
import numpy as np
import pytest
from designs import case, close, frame, visits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import henderson as hd
from henderson.api.model import model_of, systems_of
from henderson.mme import Systems


@functools.cache
def quantities(name, solver):
    """One program for all that a solver gives, at any θ and y."""
    model = model_of(Systems(systems_of(case(name).model).design, solver=solver))
    assert model.solver == solver

    @jax.jit
    def run(theta, y):
        own = model.replace(y=y)
        observed = own.information(theta, kind="observed")
        return own.loglik(theta), own.loglik(theta, "ml"), *own.solve(theta), own.C(theta), observed

    return jax.enable_x64(True)(run)


@pytest.mark.parametrize("name", ["nested", "crossed", "serial", "irregular", "traits"])
def test_the_reference_is_the_dense_oracle(name):
    model, dense, theta, _ = case(name)
    expected = dense.loglik(theta), dense.loglik(theta, "ml"), *dense.solve(theta), dense.C(theta)
    *found, observed = quantities(name, "reference")(theta, model.response)
    for one, other in zip(found, expected, strict=True):
        close(one, other)
    close(observed, dense.information(theta, kind="observed"), 1e-6)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, "nested") for name in ("nested", "crossed", "serial", "irregular", "traits")),
        *((name, "sparse") for name in ("crossed", "serial")),
    ],
)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), at_zero=st.booleans())
def test_a_fast_solver_is_the_reference(name, solver, seed, at_zero):
    model, _, theta, _ = case(name)
    rng, parameters = np.random.default_rng(seed), systems_of(model).design.parameters
    variances = np.array([each.lower == 0 for each in parameters])
    theta = theta * np.where(variances, rng.uniform(1, 30, len(theta)), rng.uniform(0.1, 1, len(theta)))
    if at_zero:
        first = systems_of(model).design.components[0].theta
        theta[first] *= [each.power == 0 for each in parameters[first]]
    y = model.response + rng.normal(size=len(model.y))
    for found, expected in zip(
        quantities(name, solver)(theta, y), quantities(name, "reference")(theta, y), strict=True
    ):
        close(found, expected)


@pytest.mark.filterwarnings("ignore::henderson.HendersonWarning")
def test_the_reference_gives_every_table_at_a_zero_variance():
    data = frame(0, 30, g=6, f=3)
    data.y -= data.groupby("g").y.transform("mean")
    reference, nested = (
        hd.fit("y ~ C(f) + (1 | g)", data, weights="w", solver=solver) for solver in ("reference", "nested")
    )
    assert reference.theta[0] == 0
    Y = np.where(np.eye(30, 3), np.nan, np.column_stack([data.y + data.g, data.x, data.o + data.g]))
    for table in (
        lambda fit: fit.variance_components()[["estimate", "se"]],
        lambda fit: fit.random_effects(),
        lambda fit: fit.random_effects(ddf="integrated"),
        lambda fit: fit.coefficients("cr2"),
        lambda fit: fit.anova(),
        lambda fit: fit.pairwise("f"),
        lambda fit: fit.region(["g[0]", "g[1]"]).mse,
        lambda fit: fit.predict(interval="observation"),
        lambda fit: fit.leverage(),
        lambda fit: fit.model.fit_many(Y).coefficients(),
    ):
        assert_allclose(table(reference), table(nested), rtol=1e-6, atol=1e-9)
    assert pickle.loads(pickle.dumps(reference)).model.solver == "reference"
    assert reference.update(". ~ . - C(f)", method="minqe-ui").model.solver == "reference"


def test_the_reference_kriges_a_term_and_the_residual():
    data = visits(1, 10).assign(at=lambda d: d.t + d.w / 5)
    new = data[:5].assign(at=lambda d: d["at"] + 0.3, t=4, s=[*data.s[:4], 99])
    held = {"s.var": 2, "s.range": 1.5, "Residual.rho": 0.4}
    tables = [
        hd.fit(
            "y ~ x + sp_exp(at | s)", data, residual="ar1(t | s)", weights="w", solver=solver, fixed=held
        ).predict(new, conditional=True, new_levels=True, interval="observation")
        for solver in ("reference", "nested")
    ]
    assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "solver", "message"),
    [
        ("y ~ (1 | g)", "reference", r"too large .* 4,000 rows, 11 effects"),
        ("y ~ x", "sparse", "has none"),
        ("y ~ (1 | g)", "dense", "'auto', 'reference', 'nested', 'sparse'"),
    ],
)
def test_a_solver_refuses_at_once(formula, solver, message):
    with pytest.raises(hd.InputError, match=message):
        hd.Model.from_formula(formula, frame(0, 4000, g=10), solver=solver)
