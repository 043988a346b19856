"""A traced function gives in NumPy what XLA gives."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import close
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from henderson.cov.serial import Autoregressive
from henderson.runtime import compiled
from henderson.runtime.compiled import Program, own_settings
from henderson.runtime.contract import contract
from henderson.runtime.interpreter import Interpreted
from henderson.runtime.linalg import eigh, invert
from henderson.runtime.numpy_rules import NoRule


def inverse(A, definite, size):
    wide = jnp.kron(jnp.eye(size // 4), A) + 0.1
    return invert((wide @ wide.T + jnp.eye(size) if definite else wide)[:, :, None], definite)


# Each takes a matrix (4, 4), and five indices of which some are out of its bounds.
FUNCTIONS = {
    "gather": lambda A, i: (A[i], A[:, i], A[i, i], A.at[i].get(mode="fill", fill_value=7.0)),
    "batched gather": lambda A, i: jax.vmap(lambda row, j: row[j])(A, i[:4]),
    "scatter": lambda A, i: (A.at[i].add(1.0), A.at[:, i].add(2.0, mode="clip"), A.at[i, i].multiply(3.0)),
    "windows": lambda A, i: (
        lax.dynamic_slice(A, (i[0], i[1]), (2, 3)),
        lax.dynamic_update_slice(A, -A[:2, :3], (i[2], i[3])),
    ),
    "padding": lambda A, _: (lax.pad(A, 1.0, [(1, -1, 2), (-2, 3, 0)]), A[::-2, 1::2]),
    "integers": lambda _, i: (i // 3, i % 3, lax.div(i, 2), lax.rem(i, -2), jnp.argmax(i), i**2),
    "products": lambda A, _: (A @ A.T, contract("ij,kj->kij", A, A), jnp.einsum("ij,ij->i", A, A)),
    "sorting": lambda A, i: (
        jnp.argsort(i),
        jnp.sort(A, axis=0),
        jnp.argsort(jnp.where(A > 0, A, jnp.nan)),
        jnp.lexsort((A[0], i[:4])),
    ),
    "angles": lambda A, _: jnp.arctan2(A, -A.T),
    "loops": lambda A, i: (
        lax.scan(lambda total, row: (total + row, total), A[0], A, reverse=True),
        lax.cond(i[0] > 0, jnp.sin, jnp.cos, A),
    ),
    "small inverses": lambda A, _: (inverse(A, True, 4), inverse(A, False, 4)),
    "large inverses": lambda A, _: (inverse(A, True, 28), inverse(A, False, 28)),
    "eigenvalues": lambda A, _: eigh(A + A.T)[0],
    "a Hessian": lambda A, i: jax.hessian(lambda B: inverse(B[i[:4] % 4], True, 4)[1][0])(A),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@own_settings()
def test_it_agrees_with_xla(name):
    jitted, example = jax.jit(FUNCTIONS[name]), (np.eye(4), np.arange(5))
    interpreted = Interpreted(jitted.trace(*example).jaxpr)

    @settings(max_examples=20)
    @given(st.integers(0, 999), st.lists(st.integers(-6, 6), min_size=5, max_size=5))
    def agree(seed, indices):
        arguments = np.random.default_rng(seed).normal(size=(4, 4)) + 3 * np.eye(4), np.array(indices)
        for ours, theirs in zip(interpreted(*arguments), jax.tree.leaves(jitted(*arguments)), strict=True):
            assert ours.dtype == theirs.dtype
            close(ours, theirs, 1e-11)

    agree()


@pytest.mark.parametrize("size", [4, 28])
def test_a_matrix_that_is_not_definite_has_no_log_determinant(size):
    logdet = Program(lambda _, A: invert(A[:, :, None], definite=True)[1])
    assert np.isnan(logdet(None, np.diag([1.0] * (size - 1) + [-1.0]))).all()


@own_settings()
def test_what_has_no_rule_is_compiled():
    with pytest.raises(NoRule):
        Interpreted(jax.make_jaxpr(jax.scipy.special.erf)(0.5))
    close(Program(lambda _, x: jax.scipy.special.erf(x))(None, np.float64(0.5)), 0.5204998778130465, 1e-15)


def test_a_function_that_is_called_once_may_do_more_work_in_numpy(monkeypatch):
    monkeypatch.setattr(compiled, "store", SimpleNamespace(call=lambda *_: "compiled"))
    medium, large = np.linspace(0, 1, 200_000), np.linspace(0, 1, 2000)
    assert Program(lambda _, x: jnp.exp(x))(None, medium) == "compiled"
    close(Program(lambda _, x: jnp.exp(x), once=True)(None, medium), np.exp(medium), 1e-15)
    assert Program(lambda _, x: contract("i,j->ij", x, x), once=True)(None, large) == "compiled"


def test_a_result_shares_no_memory_with_an_argument_or_a_later_result():
    run, x = Program(lambda _, x: (x.T, jnp.arange(3.0))), np.ones((2, 2))
    for result in run(None, x):
        result[:] = 9
    assert (x == 1).all()
    close(run(None, x)[1], [0, 1, 2], 0)


@pytest.mark.parametrize("rho", [-1, -0.6, 0, 1e-200, 0.999999, 1])
@own_settings()
def test_powers_of_a_correlation_and_their_derivatives(rho):
    k = np.arange(60)

    def powers(rho):
        return Autoregressive().covariance(jnp.stack([1.0, rho]), k[:, None])[0]

    close(powers(float(rho)), float(rho) ** k, 1e-14)
    second = jax.jacfwd(jax.jacfwd(powers))(float(rho))
    close(second, k * (k - 1) * float(rho) ** np.maximum(k - 2, 0), 1e-14)
