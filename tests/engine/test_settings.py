"""Under the user's settings of JAX, and within the user's transformations."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import close

import henderson as hd
from henderson.runtime import linalg
from henderson.runtime.compiled import Program, own_settings
from henderson.runtime.concrete import needs_values

# Balanced, so REML gives the estimates of the analysis of variance. The mean square within groups is 1.
DATA = {"y": np.array([1.0, 2, 4, 3, 9, 7]), "g": [0, 0, 1, 1, 2, 2]}
BETWEEN = 2 * np.var([1.5, 3.5, 8], ddof=1)
THETA = np.array([(BETWEEN - 1) / 2, 1])

SETTINGS = {
    "strict dtypes": lambda: jax.numpy_dtype_promotion("strict"),
    "strict ranks": lambda: jax.numpy_rank_promotion("raise"),
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "no jit": jax.disable_jit,
    "no transfers": lambda: jax.transfer_guard("disallow_explicit"),
    "leaks": jax.checking_leaks,
    "low precision": lambda: jax.default_matmul_precision("BF16_BF16_F32"),
    "float32": lambda: jax.enable_x64(False),
}
TRANSFORMATIONS = {
    "jit": jax.jit,
    "grad": jax.grad,
    "vmap": lambda fn: lambda x: jax.vmap(fn)(jnp.full(1, x))[0],
}


@contextlib.contextmanager
def under(*names):
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(SETTINGS[name]())
        yield


def fit():
    return hd.fit("y ~ 1 + (1 | g)", DATA)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_program_runs_as_written_and_leaves_the_setting_as_it_was(name):
    def offending(_, A, counts):
        assert isinstance(A, jax.core.Tracer)
        return A @ A + counts, jnp.log(counts - 1.0)

    A = np.array([[1, 1 / 3], [1 / 7, 1]])
    with under(name):
        before = dict(jax.config.values)
        product, logs = Program(offending)(None, A, np.arange(2))
        assert jax.config.values == before
    close(product, A @ A + np.arange(2), 1e-14)
    np.testing.assert_array_equal(logs, [np.nan, -np.inf])


def test_a_fit_and_its_tables_under_all_the_settings():
    with under(*SETTINGS):
        fitted = fit()
        se = fitted.coefficients()["se"]
        total = fitted.derive(lambda theta: theta @ np.array([2, 1]))
    close(fitted.theta, THETA, 1e-7)
    close(se, [np.sqrt(BETWEEN / 6)], 1e-7)
    close(total[["estimate", "se"]], [[BETWEEN, BETWEEN]], 1e-7)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_fit_of_concrete_data_is_a_constant_of_the_transformed_function(name):
    def scaled(x):
        return x * float(fit().derive(lambda theta: theta[0] / theta[1])["estimate"].iloc[0])

    with jax.checking_leaks():
        close(TRANSFORMATIONS[name](scaled)(1.0), THETA[0], 1e-6)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_derived_function_that_reads_a_traced_value_is_refused(name):
    fitted = fit()
    with pytest.raises(hd.InputError, match="function reads is traced"):
        TRANSFORMATIONS[name](lambda x: fitted.derive(lambda theta: x * theta[0]))(1.0)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: [1.0, x], lambda x: {"a": [(x,)], 2: None}])
def test_a_traced_argument_is_named(wrap):
    checked = needs_values(lambda first, second, **more: 1.0)
    assert checked(0, wrap(jnp.ones(2))) == 1
    with pytest.raises(hd.InputError, match=r"^second is traced"):
        jax.jit(lambda x: checked(0, wrap(x)))(1.0)
    with pytest.raises(hd.InputError, match=r"^third is traced"):
        jax.jit(lambda x: checked(0, 0, third=wrap(x)))(1.0)


def test_a_product_keeps_its_precision_in_the_backward_pass():
    A = np.random.default_rng(0).normal(size=(3, 3))

    @own_settings(traced=True)
    def square(x):
        return x @ (A @ x)

    with jax.enable_x64(True), under("low precision"):
        gradient = jax.grad(square)(jnp.asarray(A[0]))
    close(gradient, (A + A.T) @ A[0], 1e-14)


def test_the_rules_that_run_after_a_call_keep_our_settings():
    """A block this large goes to LAPACK, under a batching rule of its own."""
    A = np.cov(np.random.default_rng(0).normal(size=(linalg.ELEMENTWISE_INVERSE + 1, 60)))

    @jax.jit
    @own_settings(traced=True)
    def logdet(shift):
        return linalg.invert((A + shift * np.eye(len(A)))[:, :, None])[1][0]

    with jax.enable_x64(True), under("strict dtypes", "strict ranks", "low precision"):
        second = jax.jit(jax.vmap(jax.hessian(logdet)))(np.array([1.0, 2.0]))
    close(second, [-np.sum((np.linalg.eigvalsh(A) + shift) ** -2) for shift in (1, 2)], 1e-12)


STRICT = [name for name in SETTINGS if name not in ("float32", "no transfers")]
ONES = np.ones(6)
Z = np.repeat(np.eye(3), 2, axis=0)


def model():
    return hd.Model.from_formula("y ~ 1 + (1 | g)", DATA)


def dense_loglik(theta):
    V = theta[0] * Z @ Z.T + theta[1] * np.eye(6)
    precision = ONES @ jnp.linalg.solve(V, ONES)
    e = DATA["y"] - ONES @ jnp.linalg.solve(V, DATA["y"]) / precision
    return -(jnp.linalg.slogdet(V)[1] + jnp.log(precision) + e @ jnp.linalg.solve(V, e)) / 2


def test_the_likelihood_has_its_derivatives_under_strict_settings():
    with jax.enable_x64(True):
        expected = jax.jit(jax.hessian(dense_loglik))(THETA)
        with under(*STRICT):
            close(jax.hessian(model().loglik)(THETA), expected, 1e-10)


@pytest.mark.parametrize("name", ["loglik", "solve", "information", "G", "R", "H", "C"])
def test_each_pure_function_can_be_differentiated_under_strict_settings(name):
    """`ar1` has a rule of its own. Tracing shows a promotion, so nothing is compiled."""
    serial = hd.Model.from_formula("y ~ 1 + (1 | g)", DATA | {"t": [0, 1] * 3}, "ar1(t | g)")
    with jax.enable_x64(True), under(*STRICT):
        slopes = jax.eval_shape(jax.jacrev(getattr(serial, name)), np.array([1, 1, 0.5]))
    assert all(each.shape[-1] == 3 and each.dtype == float for each in jax.tree.leaves(slopes))


def test_the_estimate_has_its_gradient_under_strict_settings():
    y = DATA["y"]
    with jax.enable_x64(True), under(*STRICT):
        gradient = jax.grad(lambda y: model().fit_theta(y)[1])(y)
    close(gradient, 2 * (y - Z @ Z.T @ y / 2) / 3, 1e-6)


def test_a_custom_structure_is_checked_within_jit_and_under_all_the_settings():
    def names():
        mine = {"mine": hd.cov.Custom(lambda theta: theta[0] * jnp.eye(2, dtype=int), start=[1.0])}
        made = hd.Model.from_formula("y ~ 1", DATA | {"t": [0, 1] * 3}, "mine(t | g)", covariances=mine)
        assert len(made.parameter_names) == 1

    with under(*SETTINGS):
        names()
    jax.jit(names)()


CALLS = {
    "data": lambda x: hd.fit("y ~ 1 + (1 | g)", DATA | {"y": x * ONES}),
    "weights": lambda x: hd.fit("y ~ 1 + (1 | g)", DATA, weights=x * ONES),
    "Z": lambda x: hd.Model(DATA["y"], ONES, [x * Z]),
    "start": lambda x: model().fit(start=[x, 1]),
    "Y": lambda x: model().fit_many(x * Z),
    "functions": lambda x: fit().estimate({"Intercept": x}),
    "value": lambda x: fit().test("Intercept", x),
    "theta": lambda x: hd.verify(model(), [x, 1]),
}


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize("argument", CALLS)
def test_traced_values_are_refused_by_name(argument, transformation):
    with pytest.raises(hd.InputError, match=f"^{argument} is traced"):
        TRANSFORMATIONS[transformation](CALLS[argument])(1.0)


def test_concrete_arrays_of_jax_are_data_within_jit():
    y = jnp.asarray(DATA["y"])

    def estimate():
        return hd.fit("y ~ 1 + (1 | g)", DATA | {"y": y}).theta

    close(jax.jit(estimate)(), THETA, 1e-6)
