"""What is compiled, and how often."""

import contextlib
import gc
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest
from designs import close, frame

import henderson as hd
from henderson.api.result import fitted_of
from henderson.runtime.compiled import own_settings
from henderson.runtime.contract import contract


@contextlib.contextmanager
def traces():
    names = []

    def listen(event, _, **details):
        if event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def cold():
    """No search or table is known, whatever earlier tests have fitted."""
    jax.clear_caches()


def analyse(seed, n, groups):
    fit = hd.fit("y ~ x + w + o + I(x**2) + (1 | g)", frame(seed, n, g=groups))
    return fit.coefficients(), fit.random_effects()


def test_a_second_fit_of_the_same_shape_traces_nothing(cold):
    with traces() as first:
        analyse(0, 100, 20)
    with traces() as second:
        analyse(1, 150, 31)
    assert "search_from" in first
    assert second == []


@pytest.mark.parametrize("spec", ["ijl,jkl->ikl", "jil,jkl->ikl"])
@own_settings()
def test_a_batch_of_large_blocks_times_shared_vectors(spec):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, 30, 30, 2)), rng.normal(size=(30, 1, 2))
    found = jax.vmap(lambda each: contract(spec, each, B))(A)
    close(found, [np.einsum(spec, each, B) for each in A], 1e-12)


def test_200_sizes_share_a_few_programs(cold):
    with traces() as names:
        for groups in range(5, 1005, 5):
            hd.fit("y ~ x + w + o + (1 | g)", frame(groups, 3 * groups + 5, g=groups))
    # One each for up to 32, 64, 256 and 1,024 groups.
    assert 1 <= names.count("jit(search_from)") <= 4


@pytest.mark.timeout(200)
def test_thousands_of_blocks_do_not_hang():
    """Batched LAPACK calls under a Hessian can deadlock in JAX 0.10. Balanced data has an exact answer."""
    y = np.random.default_rng(0).normal(size=(3000, 8)).cumsum(axis=1)
    data = {"y": y.ravel(), "s": np.repeat(range(3000), 8), "t": np.tile(range(8), 3000)}
    fit = hd.fit("y ~ 0 + C(t)", data, residual="us(t | s)")
    close(fit.theta, np.cov(y.T)[np.tril_indices(8)], 1e-6)
    close(fit.coefficients()["df"], np.full(8, 2999), 1e-6)


def test_importing_changes_no_setting_and_names_are_not_hidden_by_modules():
    code = (
        "import sys, henderson as hd; assert 'jax' not in sys.modules;"
        "import henderson.api.fit, henderson.verification.verify, jax; from henderson import *;"
        "assert callable(hd.fit) and callable(hd.verify) and not jax.config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("method", ["reml", "minqe-ui"])
def test_a_fit_frees_its_arrays_without_the_garbage_collector(method):
    formula, data = "y ~ x + (1 | g)", frame(0, 60, g=8)
    # JAX's tracing leaves cycles of its own.
    hd.fit(formula, data, method=method).variance_components()
    hd.fit(formula, data).coefficients()
    gc.disable()
    try:
        fit = hd.fit(formula, data, method=method)
        fit.coefficients()
        assert (fit.minqe is None) == (method == "reml")
        system = weakref.ref(fitted_of(fit, "this test").system)
        del fit
        assert system() is None
    finally:
        gc.enable()
